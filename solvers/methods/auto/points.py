"""Stars and beads, fitted again as a layer of their own.

A prior on differences makes cones and specks of them. So the compact peaks are taken out of the scene, and
solved for as Gaussian blobs `T` of no negative height, with the rest of the scene held still:

    minimise  Σ (m - d log m)      over p >= 0,      m = HTp + c,   d = f - H rest + c

That is the likelihood of photon counts on a background `c`, which is a few deviations of the noise. The steps
are Richardson-Lucy's with momentum, so a bright star settles as fast as a faint one. They are few: what the
data hardly decide stays as the prior left it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from solvers.core.arrays import Array
from solvers.engine.problem import Problem
from solvers.kernels.stamps import relative_misfit
from solvers.measure import local
from solvers.methods.auto.maps import Maps
from solvers.operators.bands import by_bands
from solvers.operators.points import point_blur

# Light under so many deviations of the noise moves more slowly.
_BACKGROUND = 5.0
# A source of which the frame sees less than this share is left nearly as it is.
_LEAST_SEEN = 0.2
# A pixel's weight slows the sources around it, even where it is a bound that they meet.
_HEAVIEST = 4.0


def compact_light(problem: Problem, scene: Array, maps: Maps, sigmas: float) -> Array:
    """The part of the scene that is in isolated peaks over `sigmas` high. It fades out for anything else."""
    widths = [max(width, 0.7) for width in maps.widths]
    sides = [2 * math.ceil(2.5 * width) + 1 for width in widths]
    light = np.maximum(scene - problem.domain.extended(maps.floor), 0)
    peaks = np.minimum(scene - local.highest(local.lowest(scene, sides), sides), light)
    near = local.smoothed(peaks, widths)
    # A star holds most of the light above the floor, and a glint in a texture does not.
    light = local.smoothed(light, widths)
    light += problem.domain.extended(sigmas * maps.noise)
    # Smoothed three times as widely, a line falls to a third, and a point to a ninth.
    top, wide = local.highest(near, sides), local.smoothed(peaks, [3 * width for width in widths])

    def kept(peaks: Array, detail: Array, near: Array, light: Array, top: Array, wide: Array) -> Array:
        share, fall = (
            np.clip((near / light - 0.4) / 0.3, 0, 1),
            np.clip((top / (wide + 1e-9) - 3) / 1.5, 0, 1),
        )
        return np.asarray(peaks * detail * share * fall)

    return by_bands(kept, peaks, problem.domain.extended(maps.detail), near, light, top, wide, out=peaks)


def fit_points(
    problem: Problem,
    maps: Maps,
    variance: Array,
    rest: Array,
    start: Array,
    blob: Sequence[Array],
    steps: int,
) -> Array:
    """`p`, from a positive `start`. `blob` holds the taps of `T` along each axis."""
    domain, places = problem.domain, np.flatnonzero(start != 0)
    if not places.size:
        return start
    blur = point_blur(domain, places, blob, problem.threads)
    data = problem.data - domain.blur(rest, problem.threads)
    weights = np.isfinite(data).astype(data.dtype)
    if maps.weights is not None:
        weights *= np.minimum(maps.weights, _HEAVIEST)
    data[np.isnan(data)] = 0
    reach = np.maximum(blur.adjoint(weights), _LEAST_SEEN)
    np.negative(weights, out=weights, where=domain.extended(maps.saturated))
    background = domain.extended(_BACKGROUND * maps.correlation * np.sqrt(variance))
    points = ahead = start.take(places).astype(data.dtype)
    least = 1e-7 * points
    for step in range(steps):
        misfit = blur(ahead)
        relative_misfit(blur.runs, misfit.ravel(), data.ravel(), weights.ravel(), background.ravel())
        moved = ahead * np.maximum(1 + blur.adjoint(misfit) / reach, 0)
        # A pixel that the momentum took to zero could never come back.
        points, ahead = moved, np.maximum(moved + step / (step + 3) * (moved - points), 0.3 * moved + least)
    fitted = domain.zeros()
    fitted.put(places, points)
    return fitted
