"""What `auto` knows of each pixel before it solves. All is local, so a crop gets what the whole gets."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from solvers.core.arrays import Array
from solvers.core.psf import equivalent_sigmas
from solvers.engine.problem import Problem
from solvers.measure import local
from solvers.measure.floor import local_floor, reach_sides
from solvers.methods.auto.settings import AutoSettings
from solvers.operators.bands import by_bands
from solvers.operators.filters import filled

# The local power at the PSF's scale, over the noise's, from which detail begins to count and counts in full.
# Pure noise passes the first at one pixel in fifty, and never reaches the second.
_FAINT, _PLAIN = 1.6, 4.0
# Beside a bright edge a photograph may be dark by this share of it. Anywhere else that is ringing.
_FRINGE = 0.4
# A saturated pixel's bound is certain, so it outweighs the neighbours that a wrong PSF would have it match.
_BOUND_WEIGHT = 50.0
# Edges drift to where the prior is light, so it follows a given variance only over so many cores.
_SLOW = 3.0


@dataclass(frozen=True, eq=False)
class Maps:
    """Arrays in the problem's units. `weights` are on its grid, and the others on the frame."""

    variance: Array
    """Of the noise, as the solve feels it: the harmonic mean over the PSF's core."""
    weights: Array | None
    """Of the pixels against their neighbours. The slow part of the variance goes to the prior instead."""
    saturated: Array
    floor: Array
    detail: Array
    """From 0 where the frame shows only noise to 1 where it surely shows more."""
    guesses: Array
    """For the pixels that are not fitted, in a row."""
    widths: tuple[float, ...]
    """The PSF's `equivalent_sigmas`."""
    correlation: float

    @property
    def noise(self) -> Array:
        """The deviation of white noise as strong as the frame's in the pass band."""
        return np.asarray(self.correlation * np.sqrt(self.variance))


def maps_for(problem: Problem, settings: AutoSettings, saturated: Array) -> Maps:
    psf, correlation = problem.frame.psf, settings.correlation or 1.0
    pixels, widths = local.continued(problem.data[problem.domain.window]), equivalent_sigmas(psf)
    variance, weights = _variance(problem, settings, pixels, core_sigmas(widths))
    variance *= (settings.caution or 1) ** 2
    if saturated.any():
        weights = np.where(saturated, _BOUND_WEIGHT, 1 if weights is None else weights)
    noise = correlation * np.sqrt(variance)
    floor = local_floor(pixels, psf, noise, _FRINGE * (psf.ndim == 2) * local.ramp(correlation, 1.4, 1.1))
    if settings.sky is not None and settings.above_sky:
        floor = np.full_like(floor, problem.level(settings.sky))
    floor -= (settings.sky_margin or 0) / problem.scale
    if settings.least is not None:
        floor = np.maximum(floor, problem.level(settings.least))
    return Maps(
        variance.astype(pixels.dtype, copy=False),
        None if weights is None else problem.domain.extended(weights),
        saturated,
        floor.astype(pixels.dtype, copy=False),
        _detail(pixels, noise, widths),
        pixels[~problem.used],
        widths,
        correlation,
    )


def core_sigmas(widths: tuple[float, ...]) -> list[float]:
    """Smoothing by these shows the level that a pixel's noise follows."""
    return [max(0.7 * width, 0.7) for width in widths]


def model_variance(problem: Problem, settings: AutoSettings, maps: Maps, pixels: Array) -> Array:
    """Of the PSF's own error, from the frame's `pixels`."""
    level = local.smoothed(pixels, core_sigmas(maps.widths))
    level -= local.lowest(level, reach_sides(problem.frame.psf))
    level *= settings.model_error or 0
    return np.asarray(np.square(level, out=level))


def _variance(
    problem: Problem, settings: AutoSettings, pixels: Array, core: list[float]
) -> tuple[Array, Array | None]:
    even, scale = (problem.noise / problem.scale) ** 2, problem.scale
    if problem.frame.variance is not None:
        precision = problem.weights.reshape(problem.data.shape)[problem.domain.window]
        nearby = local.smoothed(filled(np.where(problem.used, precision, np.nan)), [_SLOW * n for n in core])
        return even / nearby, precision / nearby
    if problem.poisson:
        photon = 1 / (settings.gain * scale)
        # Where no photon came, a tenth of one might have.
        return photon * np.maximum(local.smoothed(pixels, core) - problem.dark, 0.1 * photon), None
    if shot := settings.shot:
        above = np.maximum(local.smoothed(pixels, core) - problem.level(shot.dark_level), 0)
        return (shot.dark_sigma / scale) ** 2 + shot.slope / scale * above, None
    return np.full_like(pixels, even), None


def _detail(pixels: Array, noise: Array, widths: tuple[float, ...]) -> Array:
    """From the power of a difference of Gaussians at the PSF's scale, against that of the noise."""
    inner = np.array(
        [max(1.2 * width, 0.7) * (size > 1) for width, size in zip(widths, pixels.shape, strict=True)]
    )
    band = local.smoothed(pixels, inner)
    band -= local.smoothed(pixels, 2.5 * inner)
    # The overlap of two Gaussians is the square of a third, whose variance is the mean of theirs.
    gains = [local.noise_gain(scale * inner) ** 2 for scale in (1, 2.5, math.sqrt((1 + 2.5**2) / 2))]
    faint = _FAINT * max(gains[0] + gains[1] - 2 * gains[2], 1e-9)

    def share(power: Array, variance: Array) -> Array:
        return np.asarray(
            np.clip(np.log(power / (faint * variance) + 1e-9) / math.log(_PLAIN / _FAINT), 0, 1)
        )

    power = local.smoothed(np.square(band, out=band), 3 * inner)
    return by_bands(share, power, local.smoothed(noise**2, inner), out=power)
