"""A finishing pass that gives back the texture which a variational prior flattens.

Each round takes a regularised inverse step towards the data, and removes the noise of that step by Wiener
shrinkage in a sliding DCT, guided by the picture so far:

    z = u + (HᵀH + sigma²/s²)⁻¹ Hᵀ(f - Hu);      u = shrink(z, pilot = (u + u₀) / 2)

`s`, the error expected of `u`, follows the local detail and falls from round to round. Every block position
takes part in the last round and the gains are smooth, so no grid of blocks shows.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy import fft

from solvers.core.arrays import Array
from solvers.engine.problem import Problem
from solvers.kernels.sliding_dct import SIDE
from solvers.measure.spectrum import mtf_squared
from solvers.operators.bands import by_bands
from solvers.operators.sliding_dct import SlidingDct

# For each round: the factor on `s`, and the first row at which blocks begin with the step to the next.
_SCHEDULE = (1.3, (0, 2)), (0.9, (1, 2)), (0.6, (0, 1))
# The share of s² that a step leaves in the picture, beside the noise that it lets in.
_LEFT_ERROR = 0.1
# `s` over sigma, at which steps are taken. Each pixel gets a mix of the two around its own.
_RATIOS = (2.0, 8.0, 32.0)
_SPECTRUM_SIDE = 64
_WAVES = np.cos(np.pi / SIDE * np.outer(np.arange(SIDE), np.arange(SIDE) + 0.5))
_RESPONSES = (
    np.abs(fft.fft(_WAVES, _SPECTRUM_SIDE)) ** 2 / np.sum(_WAVES**2, axis=1, keepdims=True) / _SPECTRUM_SIDE
)


def can_refine(problem: Problem) -> bool:
    domain = problem.domain
    return len(domain.shape) == 2 and min(domain.extent) >= SIDE


def refined(
    problem: Problem, scene: Array, noise: Array, error: Array, floor: Array | None, trust: Array | None
) -> Array:
    """All are on the grid, in the solver's units. `error` is `s`, and `trust` weighs the residual."""
    domain, threads = problem.domain, problem.threads
    covered = tuple(slice(n) for n in domain.extent)
    edges = "wrap" if domain.boundary == "periodic" else "symmetric"
    place = by_bands(_place, error, noise)
    shares = [by_bands(partial(_share, k), place) for k in range(len(_RATIOS))]
    blocks = SlidingDct(noise[covered] ** 2, [share[covered] for share in shares], edges, threads)
    passed = mtf_squared(domain.psf, (_SPECTRUM_SIDE,) * 2)
    inverse, image, step = problem.diagonal(), scene.copy(), np.empty_like(scene)
    for factor, rows in _SCHEDULE:
        residual, ratios = problem.residual(image), factor * np.array(_RATIOS)
        if trust is not None:
            residual *= trust
        for k, part in enumerate(inverse.inverses(residual, ratios**-2)):
            part *= shares[k]
            np.add(step if k else image, part, out=step)
        image += scene
        image /= 2
        variances = np.stack([ratio**2 * (_let_in(passed, ratio**-2) + _LEFT_ERROR) for ratio in ratios], -1)
        blocks.shrink(step[covered], image[covered], variances, rows)
        if floor is not None:
            np.maximum(image, floor, out=image)
    # Under the lowest ratio the pass fades out.
    return by_bands(
        lambda old, new, at: old + np.clip(at + 1, 0, 1) * (new - old), scene, image, place, out=image
    )


def _place(error: Array, noise: Array) -> Array:
    """Among the `_RATIOS`, as an index."""
    return np.asarray(
        np.log(np.clip(error / noise, 1e-3, np.inf) / _RATIOS[0]) / math.log(_RATIOS[1] / _RATIOS[0])
    )


def _share(index: int, place: Array) -> Array:
    return np.asarray(1 - np.abs(place.clip(max(index - 1, 0), min(index + 1, len(_RATIOS) - 1)) - index))


def _let_in(passed: Array, ridge: float) -> Array:
    """The variance of an inverse step's noise in each DCT coefficient, as a share of `s²`."""
    spectrum = ridge * passed / (passed + ridge) ** 2
    halves = _RESPONSES[:, : passed.shape[1]].copy()
    halves[:, 1:-1] *= 2
    return np.asarray(_RESPONSES @ spectrum @ halves.T)
