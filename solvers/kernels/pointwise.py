"""Splits whose proximal map acts on each pixel alone. Arrays are (rows, columns), and pieces are rows.

Each `state` is `v = x + b`, the split variable plus its Bregman variable, with `x = prox(v)`. The scalars
come in an array `numbers` of the images' type, so that float32 loops stay in float32.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.jit import inner, kernel

Kernel = Callable[..., None]


@inner
def _gaussian(v: float, f: float, strength: float, one: float) -> float:
    """The minimiser of `strength/2 (x - f)² + 1/2 (x - v)²`, or `v` where `f` is NaN."""
    return f + (v - f) / (one + strength) if f == f else v


@inner
def _poisson(v: float, f: float, strength: float, dark: float, half: float) -> float:
    """The minimiser of `strength (m - (f - dark) log m) + 1/2 (x - v)²` with `m = x - dark`."""
    middle = half * (v - dark - strength)
    product = strength * (f - dark)
    root = np.sqrt(middle * middle + product)
    # Of the two forms of the quadratic's root, take the one that does not cancel.
    mean = middle + root if middle >= 0 else product / (root - middle)
    return dark + mean if f == f else v


@kernel
def gaussian_advance(
    first: int,
    last: int,
    residual: Array,
    state: Array,
    data: Array,
    weights: Array,
    numbers: Array,
    sums: Array,
) -> None:
    """`v += relaxation (Hu - x)`, from the `residual` `Hu - (x - b)`.

    `numbers` holds strength and relaxation; `weights` may be a single row.
    `sums[row]` gets the sum of `(Hu - x)²` and the weighted sum of `(x - f)²` for the new `v`. `sums[row, 4]`
    gets the part of the former from pixels without data.
    """
    strength, relaxation = numbers[0], numbers[1]
    zero, one = numbers.dtype.type(0), numbers.dtype.type(1)
    for row in range(first, last):
        r, v, f, w = residual[row], state[row], data[row], weights[row % weights.shape[0]]
        gap = drift = misfit = zero
        for j in range(v.size):
            valid = f[j] == f[j]
            keep = one / (one + strength * w[j])
            step = r[j] - ((one - keep) * (v[j] - f[j]) if valid else zero)
            moved = v[j] + relaxation * step
            error = keep * (moved - f[j]) if valid else zero
            gap += step * step
            drift += zero if valid else step * step
            misfit += w[j] * error * error
            v[j] = moved
        sums[row, 0], sums[row, 1], sums[row, 4] = gap, misfit, drift


@kernel
def gaussian_reflect(
    first: int, last: int, out: Array, state: Array, data: Array, weights: Array, numbers: Array, sums: Array
) -> None:
    """`out ← x - b` and `v ← x + b`, after `b` is rescaled. `numbers` holds strength and rescale.

    `sums[row, 2]` gets the sum of `b²`.
    """
    strength, rescale = numbers[0], numbers[1]
    zero, one = numbers.dtype.type(0), numbers.dtype.type(1)
    for row in range(first, last):
        target, v, f, w = out[row], state[row], data[row], weights[row % weights.shape[0]]
        bregman = zero
        for j in range(v.size):
            x = _gaussian(v[j], f[j], strength * w[j], one)
            b = v[j] - x
            bregman += b * b
            v[j], target[j] = x + rescale * b, x - rescale * b
        sums[row, 2] = bregman


@kernel
def poisson_advance(
    first: int, last: int, residual: Array, state: Array, data: Array, numbers: Array, sums: Array
) -> None:
    """`gaussian_advance` for photon counts. `numbers` holds strength, relaxation, dark and one photon's size.

    The misfit is Pearson's sum, with half a photon added to the variance so that dark pixels stay finite.
    `sums[row, 3]` gets the value that noise alone would give it.
    """
    strength, relaxation, dark, photon = numbers[0], numbers[1], numbers[2], numbers[3]
    zero, half, one = numbers.dtype.type(0), numbers.dtype.type(0.5), numbers.dtype.type(1)
    for row in range(first, last):
        r, v, f = residual[row], state[row], data[row]
        gap = drift = misfit = expected = zero
        for j in range(v.size):
            step = r[j] - (v[j] - _poisson(v[j], f[j], strength, dark, half))
            moved = v[j] + relaxation * step
            x = _poisson(moved, f[j], strength, dark, half)
            precision = one / (x - dark + half * photon)
            valid = f[j] == f[j]
            gap += step * step
            drift += zero if valid else step * step
            misfit += (x - f[j]) * (x - f[j]) * precision if valid else zero
            expected += photon * (x - dark) * precision if valid else zero
            v[j] = moved
        sums[row, 0], sums[row, 1], sums[row, 3], sums[row, 4] = gap, misfit, expected, drift


@kernel
def poisson_reflect(
    first: int, last: int, out: Array, state: Array, data: Array, numbers: Array, sums: Array
) -> None:
    """`gaussian_reflect` for photon counts. `numbers` holds strength, rescale and dark."""
    strength, rescale, dark = numbers[0], numbers[1], numbers[2]
    zero, half = numbers.dtype.type(0), numbers.dtype.type(0.5)
    for row in range(first, last):
        target, v, f = out[row], state[row], data[row]
        bregman = zero
        for j in range(v.size):
            x = _poisson(v[j], f[j], strength, dark, half)
            b = v[j] - x
            bregman += b * b
            v[j], target[j] = x + rescale * b, x - rescale * b
        sums[row, 2] = bregman


@kernel
def dual_step(
    first: int, last: int, dual: Array, field: Array, norms: Array, numbers: Array, implicit: bool
) -> None:
    """A step on a dual variable `p`. It and `field` are (rows, components, columns); `norms` is scratch.

        explicit:  p ← kappa p + (1 - kappa) clip(p + step field, radius)
        implicit:  p ← (p + step field) / (1 + step |field| / radius)

    `numbers` holds step, radius and kappa.
    """
    step, radius, kappa = numbers[0], numbers[1], numbers[2]
    zero, one, tiny = numbers.dtype.type(0), numbers.dtype.type(1), numbers.dtype.type(1e-30)
    carried = zero if implicit else one
    for row in range(first, last):
        norm = norms[row]
        for j in range(norm.size):
            norm[j] = tiny
        for c in range(dual.shape[1]):
            p, g = dual[row, c], field[row, c]
            for j in range(norm.size):
                value = carried * p[j] + step * g[j]
                norm[j] += value * value
        for j in range(norm.size):
            excess = np.sqrt(norm[j]) / radius
            norm[j] = (one - kappa) / (one + excess if implicit else (excess if excess > one else one))
        for c in range(dual.shape[1]):
            p, g = dual[row, c], field[row, c]
            for j in range(norm.size):
                p[j] = kappa * p[j] + norm[j] * (p[j] + step * g[j])
