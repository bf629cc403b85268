"""Robust statistics of a frame, and of each pixel's neighbourhood."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels import statistics
from solvers.operators import filters

BLOCK = 16
"""The side of the blocks in which noise is measured."""
MEDIAN_SIZE = 0.6745
"""The median size of a normal deviate."""


def smoothed(values: Array, sigmas: Sequence[float] | Array | float) -> Array:
    """Under a Gaussian, with mirrored borders. The sum is kept."""
    each = np.full(values.ndim, sigmas, float).tolist()
    return filters.correlated(values, [_kept_taps(sigma) for sigma in each])


def gaussian_taps(sigma: float) -> Array:
    reach = int(3 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)
    return np.asarray(taps / taps.sum())


_kept_taps = lru_cache(maxsize=64)(gaussian_taps)


def mean_along(values: Array, axis: int, side: int) -> Array:
    """The running mean of an odd number of pixels, with mirrored borders."""
    taps = [np.ones(1)] * values.ndim
    taps[axis] = np.full(side, 1 / side)
    return filters.correlated(values, taps)


def smoothed_where(values: Array, known: Array, sigmas: Sequence[float] | Array | float) -> Array:
    """The same from the `known` pixels alone. Where few are near, it fades to 0."""
    if known.all():
        return smoothed(values, sigmas)
    share = smoothed(known.astype(values.dtype), sigmas)
    total = smoothed(_only(known, values), sigmas)
    total /= share.clip(0.25, np.inf, out=share)
    return total


def _only(known: Array, values: Array) -> Array:
    """With zeros elsewhere. Where few are unknown, this is several times as fast as `np.where`."""
    values = values.copy()
    values[~known] = 0
    return values


def continued(image: Array) -> Array:
    """With its NaN filled. Near valid pixels the filling depends on those alone, wherever a tile is cut."""
    known = np.isfinite(image)
    if known.all():
        return image
    values, share, gaps = _only(known, image), known.astype(image.dtype), np.flatnonzero(~known)
    guess = filters.filled(image).take(gaps)
    for sigma in (6.0, 1.5):
        total, count = (smoothed(each, sigma).take(gaps) for each in (values, share))
        guess = (total + 1e-3 * guess) / (count + 1e-3)
    values.put(gaps, guess)
    return values


def noise_gain(sigmas: Sequence[float] | Array) -> float:
    """What `smoothed` multiplies the deviation of white noise by."""
    return math.prod(float(min((4 * math.pi * sigma**2) ** -0.25, 1)) for sigma in sigmas if sigma)


def lowest(values: Array, sides: Sequence[int]) -> Array:
    return filters.extreme(values, sides, np.minimum)


def highest(values: Array, sides: Sequence[int]) -> Array:
    return filters.extreme(values, sides, np.maximum)


def median(values: Array, sides: Sequence[int]) -> Array:
    """The running median along each axis in turn, which keeps steps and ramps as a true one does.

    Near a border it is that of the nearest whole window.
    """
    for axis, side in enumerate(sides):
        if reach := min(side // 2, (values.shape[axis] - 1) // 2):
            values = filters.running_median(values, axis, reach)
    return np.ascontiguousarray(values)


def in_plane(rank: int, side: int) -> tuple[int, ...]:
    """The sides of a square window that stays within one plane."""
    return (*(1,) * (rank - 2), side, side)


def _in_blocks(shape: Sequence[int]) -> tuple[int, ...]:
    """With each of the last two axes as a number of whole blocks and their side."""
    *planes, height, width = shape
    rows, columns = min(BLOCK, height), min(BLOCK, width)
    return *planes, height // rows, rows, width // columns, columns


def blocks(values: Array) -> Array:
    """Each plane's whole blocks, as (..., down, across, pixels). They are smaller in a small plane."""
    *planes, down, rows, across, columns = _in_blocks(values.shape)
    cut = values[..., : down * rows, : across * columns].reshape(*planes, down, rows, across, columns)
    return cut.swapaxes(-2, -3).reshape(*planes, down, across, rows * columns)


def of_blocks(reduction: np.ufunc, values: Array) -> Array:
    """`reduction.reduce` over each of the `blocks`, without their copy."""
    *planes, down, rows, across, columns = _in_blocks(values.shape)
    strips = reduction.reduce(values[..., : down * rows, :].reshape(*planes, down, rows, -1), axis=-2)
    return np.asarray(
        reduction.reduceat(strips[..., : across * columns], np.arange(across) * columns, axis=-1)
    )


def quantile(values: Array, share: float = 0.5) -> float:
    """As NumPy's, of floats without NaN, and many times faster."""
    rank, part = divmod(share * (values.size - 1), 1)
    ranked = values.flatten()
    statistics.select(ranked, int(rank))
    low = float(ranked[int(rank)])
    return low + part * (float(ranked[int(rank) + 1 :].min()) - low) if part else low


def typical(values: Array) -> float:
    """The median, which for many values is that of some ten thousands of them."""
    return quantile(values.ravel()[:: values.size // 2**15 | 1])


class Moments(NamedTuple):
    """Of the values that are not NaN."""

    number: int
    mean: float
    size: float
    """The mean of the absolute values."""
    deviation: float


def moments(values: Array, origin: float = 0.0) -> Moments:
    """Of `values - origin`, in one pass. The deviation needs an `origin` among the values."""
    flat = filters.writable(values).ravel()
    number, total, sizes, squares = statistics.sums(flat, float(origin), 1.0)
    unit, count = 1.0, max(number, 1)
    if sizes and not 1e-100 < sizes < 1e100:
        # The squares have left the range of floats.
        unit = sizes
        squares = statistics.sums(flat, float(origin), 1 / unit)[-1]
    variance = max(squares / count - (total / unit / count) ** 2, 0)
    return Moments(number, total / count, sizes / count, unit * math.sqrt(variance))


def quantum(values: Array) -> float:
    """The step in which the values were rounded or counted, and about 0 for continuous ones."""
    # A small sample will do unless a few values fill it.
    for most in (2**12, 2**16):
        ranked = np.sort(values.ravel()[:: math.ceil(values.size / most) | 1])
        steps = np.diff(ranked[np.isfinite(ranked)])
        steps = steps[steps > 0]
        if steps.size > 2**10:
            break
    # A drawing in two or three tones has wide steps that are no rounding.
    return float(steps.min()) if steps.size > 1 else 0.0


def fullness(pixels: Array) -> float:
    """1 if the contrast is spread over the frame, and 0 if a few pixels hold it, as among stars."""
    # The mean distance is least from the median, so a sample's is near enough.
    about = moments(pixels, typical(pixels))
    # For a normal distribution this ratio is 0.8, and for a crowd of stars up to 0.5.
    return ramp(about.size / about.deviation, 0.5, 0.6) if about.deviation else 0.0


def ramp(value: float, none: float, full: float) -> float:
    """0 at `none` and 1 at `full`, so that no choice jumps."""
    return float(min(max((value - none) / (full - none), 0), 1))
