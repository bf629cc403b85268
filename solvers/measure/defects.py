"""Pixels that are no picture of the scene, found before anything else is measured.

Light that has passed the PSF cannot stand much above its neighbours. For a scene that is nowhere under a
level `base`, and any step `d`,

    f(x) - base  <=  ratio (mean of f(x - d) and f(x + d)  -  base)
    ratio = max 2 h(x) / (h(x - d) + h(x + d))

Hot pixels, cosmic rays and bad lines break this by more than the noise. Dead ones break it upside down.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from solvers.core.arrays import Array
from solvers.core.psf import kept_by_psf
from solvers.kernels.statistics import mark_too_sharp
from solvers.measure import local
from solvers.operators.filters import filled, writable

_STEPS = ((0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0))
# Whatever the PSF is said to be, a star as narrow as a Gaussian of FWHM 1.6 is never a defect.
_LEAST_RATIO = 3.0
# Under one pixel in a million of pure noise is flagged.
_SIGMAS = 6.0
_WINDOW = 7
# Each pass takes a layer off a thick track.
_PASSES = 3
_PLATEAU_SIDE = 5
_FEWEST_CLIPPED = 4


@dataclass(frozen=True, eq=False)
class Defects:
    spikes: Array
    """Hot and dead pixels, cosmic rays and bad lines."""
    fill: Array
    """Areas of one value whose edges no blur has touched: unmarked padding."""
    saturated: Array
    """Pixels that hold at least their value."""

    @property
    def left_out(self) -> Array:
        return np.asarray(self.spikes | self.fill)

    def sound(self, image: Array) -> Array:
        """The image with NaN at all of these."""
        unsound = self.spikes | self.fill | self.saturated
        return np.where(unsound, np.nan, image) if unsound.any() else image


def find_defects(image: Array, psf: Array, saturation: float | None = None, search: bool = True) -> Defects:
    """`image` has NaN where invalid, and the rank of `psf`. Without `search`, only `saturation` counts."""
    nothing = np.zeros(image.shape, bool)
    saturated = nothing if saturation is None else image >= saturation
    valid = np.isfinite(image)
    if not search or min(image.shape[-2:]) < _WINDOW or not valid.any():
        return Defects(nothing, nothing, saturated)
    step = local.quantum(image)
    fill = _fill(image if saturation is None else np.where(saturated, np.nan, image), step)
    # A drawing or a map of labels is all plateaus, and pads nothing.
    if fill.any() and (valid & ~fill & ~saturated).any():
        image, valid = np.where(fill, np.nan, image), valid & ~fill
    else:
        fill = nothing
    if saturation is None:
        top = image == np.nanmax(image)
        is_clipped = _FEWEST_CLIPPED <= np.count_nonzero(top) < np.count_nonzero(valid) / 2
        saturated = top if is_clipped else nothing
    spikes = _spikes(image, valid, psf, step, saturated)
    return Defects(spikes, fill, saturated & ~spikes)


def _fill(image: Array, step: float) -> Array:
    found, level = np.zeros(image.shape, bool), image[..., 1:] == image[..., :-1]
    if np.count_nonzero(level) < _PLATEAU_SIDE * (_PLATEAU_SIDE - 1):
        return found
    # Even in a corner, a plateau has three rows of three.
    level = level[..., 1:] & level[..., :-1]
    if not (level[..., 2:, :] & level[..., 1:-1, :] & level[..., :-2, :]).any():
        return found
    sides, around = local.in_plane(image.ndim, _PLATEAU_SIDE), local.in_plane(image.ndim, 3)
    valid = np.isfinite(image)
    ranked = image if valid.all() else np.where(valid, image, np.finfo(image.dtype).max)
    cores = (local.lowest(ranked, sides) == local.highest(ranked, sides)) & valid
    values, counts = np.unique(image[cores], return_counts=True)
    # Compression leaves flat patches too, but of many values.
    for value in values[
        (counts > counts.sum() / 5) | np.isin(values, (np.nanmin(image), 0, np.nanmax(image)))
    ]:
        from scipy import ndimage  # Slow to import, and most frames have no plateau.

        same = image == value
        grown = [ndimage.binary_propagation(cores & same, np.ones(around, bool), same)]
        for _ in range(3):
            grown.append(local.highest(grown[-1], around))
        first, third = (np.abs(image[grown[k] & ~grown[k - 1] & valid] - value) for k in (1, 3))
        # A blurred edge, or a clipped slope, takes three pixels to get three times as far.
        if first.size and third.size and np.median(first) > max(2 / 3 * np.median(third), 1.5 * step):
            found |= grown[0]
    return found


def _spikes(image: Array, valid: Array, psf: Array, step: float, saturated: Array) -> Array:
    ratios, sample = _ratios(psf), image.ravel()[::7][valid.ravel()[::7]]
    pixels = filled(image - (local.typical(sample) if sample.size else 0))
    whole = local.of_blocks(np.logical_and, valid)
    found, noise = np.zeros(image.shape, bool), _roughness(pixels, whole, step)
    for _ in range(_PASSES):
        new = _too_sharp(pixels, noise, ratios, saturated) & valid & ~found
        if not new.any():
            break
        found |= new
        _patch(pixels, new)
    if found.any():
        found |= _dropouts(image, found, noise)
    # A bad line may be faint in each pixel, and plain along its length.
    for axis, across in ((-2, (0, 1)), (-1, (1, 0))):
        if image.shape[axis] > 2 * local.BLOCK:
            # The mean obeys the bound, and the median is not raised by one bright spot.
            mean, least = local.mean_along(pixels, axis, local.BLOCK + 1), noise / math.sqrt(local.BLOCK)
            test = partial(_too_sharp, ratios={across: ratios[across]}, saturated=saturated)
            # The mean's own roughness only clears pixels, so it is not measured unless some need that.
            if (line := test(mean, least) & valid).any():
                least = np.maximum(_roughness(mean, whole, step), least)
                line &= test(mean, least)
            if line.any():
                sides = [local.BLOCK + 1 if k == axis else 1 for k in range(-image.ndim, 0)]
                found |= line & test(local.median(pixels, sides), least)
            if found.any():
                _complete_lines(np.moveaxis(found, axis, -1), np.moveaxis(valid, axis, -1))
    return found


def _dropouts(image: Array, spikes: Array, noise: Array) -> Array:
    """The pixels beside spikes that lie far under both their neighbours along a row or a column.

    A dropout in a bright star makes the sound pixels around it look too sharp, and would be fitted alone.
    """
    found, (height, width) = np.zeros(spikes.shape, bool), spikes.shape[-2:]
    *planes, y, x = np.nonzero(spikes)
    for down, across in ((0, 1), (0, -1), (1, 0), (-1, 0)):
        here, beyond = (
            (*planes, (y + k * down).clip(0, height - 1), (x + k * across).clip(0, width - 1)) for k in (1, 2)
        )
        blocks = (
            np.minimum(at // local.BLOCK, n - 1) for at, n in zip((y, x), noise.shape[-2:], strict=True)
        )
        rim = np.minimum(image[(*planes, y, x)], image[beyond])
        is_deep = rim - image[here] > _SIGMAS * noise[(*planes, *blocks)]
        found[tuple(at[is_deep] for at in here)] = True
    return found


def _complete_lines(found: Array, valid: Array) -> None:
    """Where a bad row crosses strong detail it cannot be seen, but it is still there."""
    rows = found.any(axis=-1)
    lines, known = found[rows], valid[rows]
    lines |= (local.mean_along(lines.astype(np.float32), -1, 4 * local.BLOCK + 1) > 1 / 3) & known
    found[rows] = lines | (lines.mean(axis=-1, keepdims=True) > 1 / 2) & known


@kept_by_psf
def _ratios(psf: Array) -> dict[tuple[int, int], float]:
    return {step: max(_ratio(psf, step) ** 2, _LEAST_RATIO ** np.dot(step, step)) for step in _STEPS}


def _ratio(psf: Array, offset: tuple[int, int]) -> float:
    """The most that a point's image stands above its two neighbours at `offset`."""
    padded = np.pad(np.maximum(psf, 0), [(0, 0)] * (psf.ndim - 2) + [(2, 2)] * 2)
    bright = psf >= 0.1 * psf.max()
    return float((psf[bright] / np.maximum(_neighbours(padded, offset)[bright], 1e-6 * psf.max())).max())


def _neighbours(padded: Array, offset: tuple[int, int]) -> Array:
    """The mean of the two pixels at `offset`, in an array that has two more on each side."""
    (down, across), (height, width) = offset, padded.shape[-2:]
    one, other = (
        padded[..., 2 + sign * down : height - 2 + sign * down, 2 + sign * across : width - 2 + sign * across]
        for sign in (1, -1)
    )
    return np.asarray((one + other) / 2)


def _too_sharp(pixels: Array, noise: Array, ratios: dict[tuple[int, int], float], saturated: Array) -> Array:
    """`noise` is by block. Beside a clipped top the scene has no known ceiling, so no dip is too sharp."""
    found = np.zeros(pixels.shape, bool)
    planes, clipped, noise, marks = (
        writable(each).reshape(-1, *each.shape[-2:]) for each in (pixels, saturated, noise, found)
    )
    steps, allowed = np.array([*ratios]), np.array([*ratios.values()])
    line = np.empty(pixels.shape[-1], pixels.dtype)
    mark_too_sharp(planes, clipped, noise, local.BLOCK, steps, allowed, _SIGMAS, line, marks)
    return found


def _roughness(pixels: Array, whole: Array, step: float) -> Array:
    """For each block, the deviation of neighbours in the roughest nearby. A `whole` one has no gaps."""
    sizes, steps = np.empty_like(pixels, order="C"), np.empty_like(pixels, order="C")
    flat, width = pixels.ravel(), pixels.shape[-1]
    np.subtract(flat[1:], flat[:-1], out=sizes.ravel()[:-1])
    np.subtract(flat[width:], flat[:-width], out=steps.ravel()[:-width])
    sizes[..., -1], steps[..., -1, :] = sizes[..., -2], steps[..., -2, :]
    np.add(np.abs(sizes, out=sizes), np.abs(steps, out=steps), out=sizes)
    del steps
    ranked = local.blocks(sizes)
    ranked.sort(axis=-1)
    # For white noise, that sum has these quantiles in deviations. Sparse counts show only in the upper one.
    by_block, upper = ranked[..., ranked.shape[-1] // 2] / 2.06, ranked[..., 9 * ranked.shape[-1] // 10] / 4.1
    by_block = np.maximum(by_block, max(step, local.quantile(upper[whole], 0.25) if whole.any() else 0))
    return local.highest(by_block, local.in_plane(pixels.ndim, 3))


def _patch(pixels: Array, wrong: Array) -> None:
    """Put the median of its 5x5 neighbourhood in place of each `wrong` pixel."""
    *planes, rows, columns = places = np.unravel_index(np.flatnonzero(wrong), wrong.shape)
    down, across = (np.pad(np.arange(n), 2, "reflect") for n in pixels.shape[-2:])
    y, x = np.indices((5, 5)).reshape(2, -1, 1)
    pixels[places] = np.sort(pixels[(*planes, down[rows + y], across[columns + x])], axis=0)[12]
