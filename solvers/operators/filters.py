"""Separable filters with mirrored borders, several times faster than SciPy's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels import filters as kernels
from solvers.kernels import holes
from solvers.kernels.lanes import LANES


def correlated(values: Array, taps: Sequence[Array]) -> Array:
    """A float image of two or three axes, under an odd number of `taps` along each."""
    *depth, down, across = (np.asarray(each, values.dtype) for each in taps)
    values = np.ascontiguousarray(values)
    if depth and len(depth[0]) > 1:
        values = _in_planes(values.reshape(1, len(values), -1), depth[0], np.ones(1, values.dtype)).reshape(
            values.shape
        )
    return _in_planes(values.reshape(-1, *values.shape[-2:]), down, across).reshape(values.shape)


def _in_planes(planes: Array, down: Array, across: Array) -> Array:
    _, height, width = planes.shape
    rows, columns = _mirrored(height, len(down) // 2) * width, _mirrored(width, len(across) // 2)
    out, line = np.empty_like(planes), np.empty((4, len(columns)), planes.dtype)
    kernels.correlate(
        writable(planes).ravel(), rows, down, columns, across, np.arange(len(across)), line, out
    )
    return out


@lru_cache(maxsize=64)
def _mirrored(length: int, reach: int) -> Array:
    return np.pad(np.arange(length), reach, "symmetric")


def writable(values: Array) -> Array:
    """Numba would compile a kernel again for an array that is read-only."""
    return values if values.flags.carray else np.array(values, order="C")


def extreme(values: Array, sides: Sequence[int], pick: np.ufunc) -> Array:
    """`np.minimum` or `np.maximum` over a box with odd `sides`, of a mask or of floats without NaN."""
    if values.dtype == bool:
        is_even = values.all() or not values.any()
        return values.copy() if is_even else extreme(values.astype(np.float32), sides, pick) > 0
    shape, highest = values.shape, pick is np.maximum
    *depth, down, across = (int(min(side // 2, n - 1)) for side, n in zip(sides, shape, strict=True))
    if any(depth):
        values = _extreme_in_planes(values.reshape(1, shape[0], -1), depth[0], 0, highest)
    return _extreme_in_planes(values.reshape(-1, *shape[-2:]), down, across, highest).reshape(shape)


def _extreme_in_planes(planes: Array, down: int, across: int, highest: bool) -> Array:
    _, height, width = planes.shape
    scratch = np.empty((min(2 * down + 1, height) + 3) * width + 4 * across, planes.dtype)
    out = np.empty(planes.shape, planes.dtype)
    kernels.extreme(writable(planes).ravel(), down, across, highest, scratch, out)
    return out


def running_median(values: Array, axis: int, reach: int) -> Array:
    """Of a float array without NaN, over `reach` to either side. Ends get the nearest whole window's."""
    if axis == values.ndim - 1:
        return _transposed(running_median(_transposed(values), axis - 1, reach))
    lines = writable(values).reshape(-1, values.shape[axis], math.prod(values.shape[axis + 1 :]))
    width = lines.shape[-1]
    if width < LANES:
        lines = np.pad(lines, [(0, 0), (0, 0), (0, LANES - width)])
    out = np.empty_like(lines)
    kernels.running_median(lines, np.empty((-(-width // LANES), 2 * reach + 1, LANES), lines.dtype), out)
    out[:, :reach], out[:, -reach:] = out[:, reach, np.newaxis], out[:, -reach - 1, np.newaxis]
    return out[..., :width].reshape(values.shape)


def _transposed(values: Array) -> Array:
    *depth, height, width = values.shape
    if min(height, width) < LANES:
        return values.swapaxes(-1, -2)
    out = np.empty((*depth, width, height), values.dtype)
    kernels.transposed(writable(values).reshape(-1, height, width), out.reshape(-1, width, height))
    return out


def filled(image: Array) -> Array:
    """Replace each NaN by the mean of the smallest block around it that holds a value."""
    if image.size == 1 or not np.isnan(image).any():
        return image
    fine = writable(image).reshape(-1, *image.shape[-2:])
    coarse, out = np.empty([(n + 1) // 2 for n in fine.shape], fine.dtype), np.empty_like(fine)
    holes.halve(fine, coarse)
    holes.fill(fine, filled(coarse), out)
    return out.reshape(image.shape)
