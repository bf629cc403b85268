"""From the solved scene `u` to the result. What the model left in the residual `r = f - Hu` is given back.

By default that is its smooth part, so the flux of faint things is kept and the noise is not. Under
`resolution` the result is `Tu + r = f + (T - H) u`, with `T` a Gaussian: the input, with the PSF exchanged
wherever the model is sure of the scene.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array
from solvers.core.errors import InputError
from solvers.core.psf import FWHM_PER_SIGMA, core_widths, equivalent_sigmas
from solvers.engine.problem import Problem
from solvers.measure import local
from solvers.methods.auto.maps import Maps
from solvers.methods.auto.points import compact_light, fit_points
from solvers.methods.auto.settings import AutoSettings
from solvers.operators.filters import correlated

# The narrowest Gaussian that stays round between pixels. With its position's spread it is 1.5 pixels wide.
_ROUND = 0.6
# Sharing a point between two pixels adds up to this much to its variance.
_BETWEEN_PIXELS = 0.25
# Peaks are refitted from about so many deviations of the noise. A wide `T` hides a faint galaxy's knots.
_SURE, _SURE_FOR_MEASURING = 2.0, 0.5
# Half the FWHM of a Moffat PSF is this share of the FWHM of its equivalent Gaussian.
_LEAST_SHARE = 0.4
# In deviations of the noise.
_RING = 6.0
_STEPS, _STEPS_TO_POINTS = 52, 200


class Finished(NamedTuple):
    """On the frame's pixels, in the solver's units."""

    image: Array
    fitted: Array
    points: Array
    """The part of `image` that is stars and beads."""


def finish(problem: Problem, settings: AutoSettings, maps: Maps, scene: Array, variance: Array) -> Finished:
    window = problem.domain.window
    start = compact_light(problem, scene, maps, _SURE_FOR_MEASURING if settings.resolution else _SURE)
    rest = scene - start
    refit = partial(fit_points, problem, maps, variance, rest, start)
    if settings.resolution:
        sigmas = _output_sigmas(problem, settings.resolution)
        # Points are fitted under a PSF that is narrower by that spread, and so come out with it. Some of it
        # lies in tails that do not widen a star's core.
        spreads = np.minimum(sigmas**2, _BETWEEN_PIXELS) * (np.array(problem.frame.psf.shape) > 1)
        blob = [np.array([-spread / 2, 1 + spread, -spread / 2]) for spread in spreads]
        points = refit(blob, _STEPS_TO_POINTS)
        fitted, residual = _fit(problem, maps, rest + correlated(points, blob))
        points = _on_frame(problem, points, np.sqrt(sigmas**2 - 0.6 * spreads))
        image = _on_frame(problem, rest, sigmas) + points + residual
    else:
        blob = [local.gaussian_taps(sigma) for sigma in _blob_sigmas(maps, settings.source_width)]
        points = correlated(refit(blob, _STEPS), blob)
        fitted, residual = _fit(problem, maps, rest + points)
        image, points = _with_light(problem, maps, rest + points, residual), points[window]
    return Finished(image, fitted, points)


def doubts_of_measuring(
    problem: Problem, resolution: tuple[float, ...], maps: Maps, image: Array
) -> Iterator[str]:
    """The residual holds a wrong PSF's misfit, and this product adds all of it back."""
    if np.any(_output_sigmas(problem, resolution) < _LEAST_SHARE * np.array(maps.widths)):
        yield "resolution is under half the PSF's width, so an error in the PSF may show as false sources"
    window = problem.domain.window
    depths = (maps.floor - image) / maps.noise
    depths = depths[problem.used & (problem.data[window] > maps.floor - 3 * maps.noise)]
    if np.count_nonzero(depths > _RING) >= 3:
        yield f"bright sources have dark rings, {depths.max():.0f} times the noise: the PSF is too wide"


def spare_light(image: Array, points: Array, valid: Array, psf: Array) -> Array:
    """Move the light of stars that were sharpened into invalid pixels to the valid ones beside them.

    What the blur itself had put on those pixels stays lost, so the valid pixels keep the input's flux.
    """
    if valid.all() or not points[~valid].any():
        return image
    gathered = np.where(valid, 0, np.maximum(points - local.smoothed(points, equivalent_sigmas(psf)), 0))
    room = local.smoothed(valid.astype(image.dtype), 1.0)
    return np.asarray(image + valid * local.smoothed(gathered / np.maximum(room, 0.05), 1.0))


def _fit(problem: Problem, maps: Maps, scene: Array) -> tuple[Array, Array]:
    """`Hu` and `r` on the frame. `r` is 0 where there are no data, and where a bound is met."""
    window = problem.domain.window
    fitted = problem.domain.blur(scene, problem.threads)[window]
    residual = problem.data[window] - fitted
    residual[np.isnan(residual)] = 0
    return fitted, np.maximum(residual, 0, out=residual, where=maps.saturated)


def _with_light(problem: Problem, maps: Maps, scene: Array, residual: Array) -> Array:
    """The residual is shared between the model's light, as in a step of Richardson-Lucy, and the noise.

    Beside a bright star it then rescales the star. Added where it lies, it would dig a moat.
    """
    domain, threads, window = problem.domain, problem.threads, problem.domain.window
    light, noise, ratio = np.maximum(scene - domain.extended(maps.floor), 0), maps.noise, domain.zeros()
    ratio[window] = residual / (np.maximum(domain.blur(light, threads)[window], 0) + noise)
    # Along an axis with no blur nothing is smoothed, so a sharp frame comes back as it was.
    sigmas = np.maximum(1.2 * np.array(maps.widths), 1.3) * (np.array(core_widths(domain.psf, 0.999)) > 1)
    scaled = scene + light * domain.blur(ratio, threads, adjoint=True)
    return np.asarray(scaled[window] + local.smoothed(ratio[window] * noise, sigmas))


def _blob_sigmas(maps: Maps, source_width: float | None) -> Array:
    widths = np.array(maps.widths)
    if source_width is not None:
        return np.asarray(source_width * widths)
    return np.asarray(np.minimum(widths, _ROUND) * (np.arange(len(widths)) >= len(widths) - 2))


def _output_sigmas(problem: Problem, resolution: tuple[float, ...]) -> Array:
    spacing = np.array(problem.spacing)
    if len(resolution) == 1:
        return np.asarray(resolution[0] * spacing[-1] / spacing / FWHM_PER_SIGMA)
    if len(resolution) != len(spacing):
        raise InputError(f"resolution takes one width, or one for each of the PSF's {len(spacing)} axes")
    return np.asarray(np.array(resolution) / FWHM_PER_SIGMA)


def _on_frame(problem: Problem, scene: Array, sigmas: Array) -> Array:
    """Smoothed, without the pixels that only round the grid up, and cut to the frame."""
    domain = problem.domain
    return local.smoothed(scene[tuple(slice(n) for n in domain.extent)], sigmas)[domain.window]
