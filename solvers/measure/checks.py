"""Measures of a restoration that need no truth, and the doubts that follow from them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array, Box, dot
from solvers.core.errors import DivergenceError
from solvers.core.observation import Observation
from solvers.core.result import Harm, Outcome
from solvers.measure import local
from solvers.measure.harm import harm_of
from solvers.measure.noise import LEAST_NOISE, noise_of, pixel_variance
from solvers.measure.patches import frame_patches
from solvers.measure.sampling import boxes_of
from solvers.measure.sharpness import scale_of
from solvers.measure.spectrum import mtf_squared

_POOR_FIT, _LOW_SIGMA, _HIGH_SIGMA = 2.0, 0.4, 2.5
# Detectors have fewer defects than this share of their pixels.
_MOST_DEFECTS = 0.02

PSF_WARNING = (
    "the frame holds detail that this PSF could not have passed: "
    "the PSF is too wide or of the wrong shape, or hot pixels need masking"
)
_HARMS = {
    "noise_gain": "noise was amplified {:.1f} times in the quiet parts; check the PSF, or lower the weight",
    "pits": "{:.1%} of the pixels lie far under anything near them in the input; check the PSF and the mask",
    "undershoot": "values reach {:.1f} times the input's range below it; check the PSF and the mask",
    "lost": "{:.0%} of the sources left much of their light in the residual; raise the weight, or use auto",
}


class Doubt(NamedTuple):
    reason: str
    verdict: str = "doubtful"


def check_bounds(frame: Observation, outcome: Outcome) -> None:
    """Raise where the result goes far lower than any scene could that was blurred into this frame."""
    low, high = frame.extremes
    deepest = float(np.min(outcome.image, where=True if frame.valid.all() else frame.valid, initial=np.inf))
    # A dark point is deeper than its image by the inverse of the PSF's peak. Rounding adds a little.
    if not deepest >= low - 10 * (high - low) / frame.psf.max() - 1e-3 * abs(low) - 1e-30:
        raise DivergenceError(
            f"the solve diverged: it reaches {deepest:.3g}, and the frame spans {low:.3g} to {high:.3g}; "
            "mask filled areas, and check the PSF, sigma and the weight"
        )


def diagnose(frame: Observation, outcome: Outcome) -> tuple[dict[str, float], list[Doubt]]:
    """For a frame with valid pixels:

    residual_ratio  the rms of `f - Hû` in units of the noise; a little under 1 for a sound fit
    whiteness       1 less the residual's largest correlation between near pixels; near 1 if no scene is left
    flux_change     the change in the sum of the valid pixels, over the sum of their sizes
    noise_gain      as in `Harm`; 1 if no noise was amplified
    """
    boxes = boxes_of(frame.image)
    residuals = [_residual(frame, outcome, box) for box in boxes]
    known = [np.isfinite(residual) for residual in residuals]
    sizes = np.abs(
        np.concatenate([r.ravel() if k.all() else r[k] for r, k in zip(residuals, known, strict=True)])
    )
    for residual, is_known in zip(residuals, known, strict=True):
        residual[~is_known] = 0
    energy = sum(dot(residual, residual) for residual in residuals)
    measures = {
        "residual_ratio": math.sqrt(energy / max(sizes.size, 1)),
        "whiteness": 1 - _largest_correlation(residuals) / energy if energy else 1.0,
        "flux_change": _flux_change(frame, outcome.image),
    }
    doubts = [*_of_fit(frame, outcome, sizes, energy), *_of_input(frame, outcome)]
    if harm := outcome.harm or harm_of(frame, outcome):
        measures["noise_gain"] = harm.noise_gain
        found = ((name, harm.verdict(name)) for name in Harm.LIMITS)
        doubts[:0] = [
            Doubt(_HARMS[n].format(getattr(harm, n)), verdict) for n, verdict in found if verdict != "good"
        ]
    return measures, doubts


def _of_fit(frame: Observation, outcome: Outcome, sizes: Array, energy: float) -> Iterator[Doubt]:
    """From the typical pixel, so that the misfit of a few bright stars does not count."""
    settings, least = outcome.settings, 3 * LEAST_NOISE * frame.moments[1]
    if sizes.size < 100 or not least:
        return
    typical, sigma = local.typical(sizes) / local.MEDIAN_SIZE, settings.sigma or 0.0
    # However low the noise is thought to be, a residual that a viewer could see is a poor fit.
    if typical > _POOR_FIT and typical * max(sigma, least / 3) > 3 * least:
        yield Doubt(
            f"poor fit: the residual is {typical:.1f} times the noise; "
            "check the PSF, the noise level and the weight, and mask saturated or filled pixels"
        )
    # Noise where the PSF passes nothing cannot be fitted by any sound scene.
    stopped = float(np.mean(mtf_squared(frame.psf, (32,) * frame.psf.ndim) < 1e-5))
    if (
        sigma > least
        and energy / sizes.size < 0.1 * stopped / noise_of(frame, settings.saturation).correlation ** 6
    ):
        yield Doubt(
            f"the residual is only {typical:.2f} times the noise: the noise was fitted, or is stated too high"
        )
    if frame.variance is not None or settings.noise == "poisson" or _psf_scale(outcome) < 1:
        return
    noise = noise_of(frame, settings.saturation)
    shown = f"the noise that the frame shows, {noise.sigma:.3g}"
    if noise.is_plain and noise.sigma > least and sigma < _LOW_SIGMA * noise.sigma:
        yield Doubt(f"sigma={sigma:.3g} is far below {shown}; the result may be mostly noise")
    if sigma > _HIGH_SIGMA * noise.sigma > least and not getattr(settings, "shot", None):
        yield Doubt(f"sigma={sigma:.3g} is far above {shown}, so the result is smooth")


def _of_input(frame: Observation, outcome: Outcome) -> Iterator[Doubt]:
    saturation, low, high = outcome.settings.saturation, *frame.extremes
    if low == high:
        return
    patches = frame_patches(frame, saturation)
    sound, spikes, fill = patches.sound, patches.spikes, patches.fill
    if outcome.defects is None and (spikes or fill):
        yield Doubt("hot pixels, cosmic rays or unmarked fill were fitted as light; mask them, or use auto")
    if outcome.defects is not None and spikes > _MOST_DEFECTS * sum(patch.size for patch in sound):
        yield Doubt("so many pixels are too sharp for this PSF that they may be the scene's; check the PSF")
    if (scale := _psf_scale(outcome)) < 1:
        yield Doubt(PSF_WARNING)
        yield Doubt(f"the PSF was narrowed to {scale:.0%} of its width; psf_scale=1 takes it as given")
    elif scale_of(frame, saturation) < 1:
        yield Doubt(PSF_WARNING)


def _psf_scale(outcome: Outcome) -> float:
    return getattr(outcome.settings, "psf_scale", None) or 1.0


def _residual(frame: Observation, outcome: Outcome, box: Box) -> Array:
    """In units of each pixel's noise, and NaN where the pixel was not fitted."""
    settings, spread = outcome.settings, frame.moments[1]
    observed, fitted = frame.image[box].copy(), outcome.fitted[box]
    if not spread:
        return np.asarray(observed * 0)
    if outcome.defects is not None:
        observed[outcome.defects[box]] = np.nan
    if settings.saturation is not None:
        observed[observed >= settings.saturation] = np.nan
    given = None if frame.variance is None else frame.variance[box]
    variance = pixel_variance(fitted, settings, given, getattr(settings, "shot", None))
    # Under a tenth of a photon, one count would outweigh the rest of the frame.
    least = 0.3 / settings.gain if settings.noise == "poisson" else LEAST_NOISE * spread
    deviation = (
        max(settings.sigma or 0.0, least) if variance is None else np.maximum(np.sqrt(variance), least)
    )
    return np.asarray((observed - fitted) / deviation, np.float32)


def _largest_correlation(residuals: list[Array]) -> float:
    """The largest sum of products of pixels one or two apart along an axis."""
    sums = []
    for axis in range(residuals[0].ndim):
        for lag in (1, 2):
            late, early = ((slice(None),) * axis + (part,) for part in (slice(lag, None), slice(-lag)))
            sums.append(sum(dot(residual[late], residual[early]) for residual in residuals))
    return max(map(abs, sums))


def _flux_change(frame: Observation, restored: Array) -> float:
    before = local.moments(frame.image)
    after = local.moments(restored if frame.valid.all() else restored[frame.valid])
    return (after.mean - before.mean) / before.size if before.size else 0.0
