"""Whether a restoration has harmed a frame. The two are compared directly, with no estimate of the noise."""

from __future__ import annotations

import math

import numpy as np

from solvers.core.arrays import Array, Box, fast_shape
from solvers.core.observation import Observation
from solvers.core.psf import equivalent_sigmas
from solvers.core.result import Harm, Outcome
from solvers.measure import local
from solvers.measure.floor import local_floor, reach_sides
from solvers.measure.noise.bands import Powers, mean_power, powers_of
from solvers.measure.sampling import boxes_of
from solvers.operators.domain import kept_domain
from solvers.operators.filters import filled
from solvers.operators.threads import Threads

# In deviations of the input's quiet parts: how deep a pit is, and how high a source.
_SIGNIFICANT = 5.0
# A pit also lies this share of the local contrast under the floor, and a harmed source has lost this share.
_DEEP, _MUCH = 0.15, 0.3
# Fewer sources, or pits, than this may be chance.
_FEW = 5


def harm_of(frame: Observation, outcome: Outcome) -> Harm | None:
    """None for a frame that is too small or too flat to show any."""
    low, high = frame.extremes
    if high == low or min(frame.image.shape[-2:]) < local.BLOCK:
        return None
    pairs = [pair for box in boxes_of(frame.image) if (pair := _pair(frame, outcome, box))]
    if not (powers := _powers(frame, outcome.settings.saturation, pairs)):
        return None
    old = powers[0]
    had, has = (np.median(each.passes[:, old.quiet], axis=1) for each in powers)
    # Sharpening a texture rightly raises its power, up to about that of the scene that the input implies.
    allowed = np.maximum(had, 2 * old.scene_heights(np.maximum(had - had.min(), 0)) * old.filters.sharp_scene)
    # Nor is roughness a harm while it is far too slight to see.
    unseen = 1e-5 * (local.moments(old.planes, old.origin).deviation / old.span) ** 2
    variance = max(mean_power(np.minimum(had, had[len(had) // 2 :].max())), unseen)
    gain = math.sqrt(1 + mean_power(np.maximum(has - allowed, 0)) / variance)
    sigma = math.sqrt(variance) * old.span / (high - low)
    scaled = ([np.asarray((each - low) / (high - low), np.float32) for each in pair] for pair in pairs)
    counts = np.array([_counts(before, after, frame.psf, sigma) for before, after in scaled])
    pits, pixels, lost, sources, _ = counts.sum(axis=0)
    # The product for measuring holds all of the residual.
    keeps_all = bool(getattr(outcome.settings, "resolution", None))
    return Harm(
        gain,
        max(pits - _FEW, 0) / pixels,
        counts[:, -1].max(),
        0.0 if keeps_all else lost / max(sources, _FEW),
    )


def _pair(frame: Observation, outcome: Outcome, box: Box) -> list[Array]:
    """The frame and the result in a box, with NaN where a pixel was not fitted. Empty if none was."""
    usable = frame.valid[box] if outcome.defects is None else frame.valid[box] & ~outcome.defects[box]
    dtype = np.result_type(frame.image, outcome.image)
    pair = [np.asarray(image[box], dtype) for image in (frame.image, outcome.image)]
    if usable.all():
        return pair
    return [np.where(usable, each, np.nan) for each in pair] if usable.any() else []


def _powers(
    frame: Observation, saturation: float | None, pairs: list[list[Array]]
) -> tuple[Powers, Powers] | None:
    """Before and after. None if there are no blocks to measure them in."""
    if not pairs:
        return None
    before, after = (
        np.concatenate([pair[k].reshape(-1, *pair[k].shape[-2:]) for pair in pairs]) for k in (0, 1)
    )
    if not (seen := np.isfinite(before).any(axis=(1, 2))).all():
        before, after = before[seen], after[seen]
    if np.nanmin(before) == np.nanmax(before):
        return None
    # The noise of a small frame was read in the same pixels, unless it has defects.
    old = powers_of(frame, saturation) if before.size == frame.image.size else None
    if not (old and _is_same(old.planes, before)):
        old = Powers(before, frame.psf)
    return (old, Powers(after, frame.psf, old)) if old.levels.size else None


def _is_same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and bool(((one == other) | np.isnan(one) & np.isnan(other)).all())


def _counts(before: Array, after: Array, psf: Array, sigma: float) -> tuple[float, ...]:
    """Pits among the valid pixels, dimmed sources among all, and the depth of the deepest pit."""
    valid, sides = np.isfinite(before), reach_sides(psf)
    before, after = filled(before), filled(after)
    depths = (np.minimum(local_floor(before, psf, sigma), before) - _SIGNIFICANT * sigma - after) * valid
    pits, deepest = 0, max(float(depths.max()), 0)
    if deepest:
        contrast = local.highest(before, sides) - local.lowest(before, sides)
        pits = int(np.count_nonzero(depths > _DEEP * contrast))
    return pits, int(np.count_nonzero(valid)), *_sources(before, after, valid, psf, sigma), deepest


def _sources(before: Array, after: Array, valid: Array, psf: Array, sigma: float) -> tuple[int, int]:
    """How many were dimmed, and how many there are."""
    sides, widths = reach_sides(psf), [2 * width for width in equivalent_sigmas(psf)]
    smooth = local.smoothed(before, widths)
    light = smooth - local.median(smooth, [2 * side + 1 for side in sides])
    scatter = max(sigma * local.noise_gain(widths), local.typical(np.abs(light)) / local.MEDIAN_SIZE)
    sources = light > _SIGNIFICANT * scatter
    # Light crosses a border or a hole unseen.
    down, across = (side // 2 for side in sides[-2:])
    height, width = valid.shape[-2:]
    sources[..., :down, :] = sources[..., max(height - down, 0) :, :] = False
    sources[..., :across] = sources[..., max(width - across, 0) :] = False
    if sources.any():
        sources &= (smooth == local.highest(smooth, sides)) & local.lowest(valid, sides)
    if not sources.any():
        return 0, 0
    left = smooth[sources] - local.smoothed(_blurred(after, psf), widths)[sources]
    return int(np.count_nonzero(left > _MUCH * light[sources])), left.size


def _blurred(image: Array, psf: Array) -> Array:
    """With mirrored borders."""
    margins = [min(size // 2, n) for size, n in zip(psf.shape, image.shape, strict=True)]
    grid = fast_shape(tuple(n + 2 * margin for n, margin in zip(image.shape, margins, strict=True)))
    padded = np.pad(
        image, [(m, size - n - m) for m, size, n in zip(margins, grid, image.shape, strict=True)], "symmetric"
    )
    blurred = kept_domain(grid, psf, "periodic", "float32").blur(padded, Threads())
    return blurred[tuple(slice(margin, margin + n) for margin, n in zip(margins, image.shape, strict=True))]
