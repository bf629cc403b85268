"""The way down and up a pyramid of means, which fills NaN. Arrays are (planes, rows, columns)."""

from __future__ import annotations

from solvers.core.arrays import Array
from solvers.kernels.jit import inner, kernel


@inner
def _add(total: float, count: float, value: float) -> tuple[float, float]:
    return (total + value, count + 1) if value == value else (total, count)


@kernel
def halve(image: Array, out: Array) -> None:
    """The mean of the values in each block of side 2, or NaN."""
    depth, height, width = image.shape
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            for x in range(out.shape[2]):
                total = count = 0.0
                for plane in range(2 * z, min(2 * z + 2, depth)):
                    for row in (2 * y, min(2 * y + 1, height - 1)):
                        total, count = _add(total, count, image[plane, row, 2 * x])
                        total, count = _add(total, count, image[plane, row, min(2 * x + 1, width - 1)])
                out[z, y, x] = total / count


@kernel
def fill(image: Array, coarse: Array, out: Array) -> None:
    """Copy `image`, with each NaN taken from its block in `coarse`."""
    for z in range(image.shape[0]):
        for y in range(image.shape[1]):
            row, blocks, copy, missing = image[z, y], coarse[z // 2, y // 2], out[z, y], 0
            for x in range(row.size):
                copy[x] = row[x]
                missing += row[x] != row[x]
            for x in range(row.size if missing else 0):
                if row[x] != row[x]:
                    copy[x] = blocks[x // 2]
