"""Sums, fits and tests of pixels that NumPy would take many passes over."""

from __future__ import annotations

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.jit import any_bool, any_int, kernel, outlined


@kernel
def sums(values: Array, origin: float, factor: float) -> tuple[int, float, float, float]:
    """Of `(values - origin) factor` in float64, without NaN: the count, sum, sum of sizes and of squares."""
    count, total, sizes, squares = 0, 0.0, 0.0, 0.0
    for j in range(values.size):
        count += values[j] == values[j]
    for j in range(values.size):
        value = ((values[j] if values[j] == values[j] else origin) - origin) * factor
        total += value
        sizes += abs(value)
        squares += value * value
    return count, total, sizes, squares


@outlined
def _gather(values: Array, pivot: float, with_equal: bool) -> int:
    """Move the values under `pivot` to the front, without a branch, and count them."""
    count = np.uintp(0)
    for j in range(values.size):
        value = values[j]
        values[j], values[count] = values[count], value
        count += np.uintp(not value > pivot if with_equal else value < pivot)
    return int(any_int(count))


@kernel
def select(values: Array, rank: int) -> None:
    """Reorder `values` so that the one at `rank` has none larger before it, and none smaller after it."""
    low, high, seed = 0, values.size, 1
    while high - low > 1:
        # Pivots from scattered places keep a regular pattern from being slow.
        seed, size = seed * 48271 % 2147483647, high - low
        a, b, c = values[low + seed % size], values[low + seed // 3 % size], values[low + seed // 7 % size]
        pivot = max(min(a, b), min(max(a, b), c))
        split = low + _gather(values[low:high], pivot, any_bool(False))
        if split == low:
            split += _gather(values[low:high], pivot, any_bool(True))
            if rank < split:
                return
        low, high = (low, split) if rank < split else (split, high)


@kernel
def rise(values: Array, totals: Array, counts: Array) -> float:
    """The squared distance from `values` to the nearest sequence that never rises. The rest is scratch.

    Neighbours in the wrong order are pooled to their mean (Ayer and others, 1955).
    """
    pools, distance = 0, 0.0
    for j in range(values.size):
        total, count = values[j], 1.0
        while pools and total / count > totals[pools - 1] / counts[pools - 1]:
            pools -= 1
            gap = total / count - totals[pools] / counts[pools]
            distance += gap * gap * count * counts[pools] / (count + counts[pools])
            total, count = total + totals[pools], count + counts[pools]
        totals[pools], counts[pools] = total, count
        pools += 1
    return distance


@outlined
def _is_too_sharp(
    plane: Array, clipped: Array, y: int, x: int, sigma: float, steps: Array, ratios: Array, sigmas: float
) -> bool:
    bottom, right = plane.shape[0] - 1, plane.shape[1] - 1
    pixel = low = high = plane[y, x]
    is_capped = True
    for row in range(max(y - 3, 0), min(y + 3, bottom) + 1):
        for column in range(max(x - 3, 0), min(x + 3, right) + 1):
            low, high = min(low, plane[row, column]), max(high, plane[row, column])
            is_capped &= not clipped[row, column]
    for k in range(ratios.size):
        down, across = steps[k, 0], steps[k, 1]
        one = plane[min(y + down, bottom), min(max(x + across, 0), right)]
        beside = 0.5 * (one + plane[max(y - down, 0), min(max(x - across, 0), right)])
        # Neighbours that happen to be the window's extreme must still be allowed their noise.
        if pixel - low - sigmas * sigma > ratios[k] * max(beside - low, sigma):
            return True
        if is_capped and high - pixel - sigmas * sigma > ratios[k] * max(high - beside, sigma):
            return True
    return False


@kernel
def mark_too_sharp(
    pixels: Array,
    clipped: Array,
    noise: Array,
    block: int,
    steps: Array,
    ratios: Array,
    sigmas: float,
    line: Array,
    found: Array,
) -> None:
    """Mark where a pixel is further from the lowest of the 7x7 around it than its neighbours allow.

    The same goes for the highest, unless one of them is `clipped`. Arrays are (planes, rows, columns), and
    `noise` has a value for each `block`. Neighbours lie one of the `steps` to either side, each with its
    allowed ratio, and `sigmas` is the margin. `line` has room for a row.
    """
    planes, height, width = pixels.shape
    for z in range(planes):
        plane = pixels[z]
        for y in range(height):
            # Such a pixel is at least `sigmas + ratio - 1` deviations from its neighbours, and few are.
            for x in range(width):
                line[x] = 0
            for k in range(ratios.size):
                across, share = steps[k, 1], line.dtype.type(0.5 / (sigmas + ratios[k] - 1))
                edge, here = abs(across), plane[y]
                below, above = plane[min(y + steps[k, 0], height - 1)], plane[max(y - steps[k, 0], 0)]
                middle, one, other, most = (
                    here[edge:],
                    below[edge + across :],
                    above[edge - across :],
                    line[edge:],
                )
                for x in range(width - 2 * edge):
                    size = share * abs(middle[x] - one[x] + (middle[x] - other[x]))
                    most[x] = size if size > most[x] else most[x]
                for n in range(2 * edge):
                    x = n if n < edge else width - 2 * edge + n
                    pair = (
                        below[min(max(x + across, 0), width - 1)] + above[min(max(x - across, 0), width - 1)]
                    )
                    line[x] = max(line[x], share * abs(2 * here[x] - pair))
            by_block = noise[z, min(y // block, noise.shape[1] - 1)]
            least, suspects = by_block[0], 0
            for k in range(by_block.size):
                least = min(least, by_block[k])
            for x in range(width):
                suspects += line[x] > least
            for x in range(width if suspects else 0):
                if line[x] > least:
                    sigma = by_block[min(x // block, by_block.size - 1)]
                    if line[x] > sigma:
                        found[z, y, x] = _is_too_sharp(plane, clipped[z], y, x, sigma, steps, ratios, sigmas)
