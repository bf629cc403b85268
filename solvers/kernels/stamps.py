"""Kernels for fitting a few points: a blur that visits only them, and the step's ratio.

Images are (rows, columns) and wrap around. `corners` holds the row and column at which each point's `stamp`
begins. The stamp's array has a row of zeros first, and `spare` zeros make each row up to whole vectors.
"""

from __future__ import annotations

from solvers.core.arrays import Array
from solvers.kernels.jit import inner, kernel
from solvers.kernels.lanes import LANES, filled_with, load, load_first, store, store_first, total


@inner
def _neighbours(corners: Array, point: int, spare: int) -> int:
    """How many points from this one on lie side by side, so that one window of the image holds them all."""
    top, left, count = corners[point, 0], corners[point, 1], 1
    while count <= spare and point + count < len(corners):
        if corners[point + count, 0] != top or corners[point + count, 1] != left + count:
            break
        count += 1
    return count


@inner
def _wrapped(index: int, size: int) -> int:
    return index if index < size else index - size


@kernel
def scatter(stamp: Array, spare: int, corners: Array, values: Array, image: Array) -> None:
    """Add each value times the stamp to the image."""
    (height, width), rows, columns, point = image.shape, len(stamp) - 1, stamp.shape[1], 0
    while point < values.size:
        top, left, count = corners[point, 0], corners[point, 1], _neighbours(corners, point, spare)
        for j in range(0, columns, LANES):
            x = _wrapped(left + j, width)
            inside = min(width - x, LANES)
            for row in range(rows):
                line, at = _wrapped(top + row, height) * width, (row + 1) * columns + j
                added = values[point] * load(stamp, at)
                for k in range(1, count):
                    added = added + values[point + k] * load(stamp, at - k)
                if inside == LANES:
                    store(image, line + x, load(image, line + x) + added)
                    continue
                store_first(image, line + x, inside, load_first(image, line + x, inside) + added)
                for k in range(count):
                    added = values[point + k] * load_first(stamp, at - k + inside, LANES - inside)
                    store(image, line, load(image, line) + added)
        point += count


@kernel
def gather(stamp: Array, corners: Array, image: Array, values: Array) -> None:
    """The adjoint of `scatter`, into `values`."""
    (height, width), rows, columns = image.shape, len(stamp) - 1, stamp.shape[1]
    for point in range(values.size):
        # Sums that take turns hide each other's latency.
        a = b = c = filled_with(image, 0)
        for j in range(0, columns, LANES):
            top, x = corners[point, 0], _wrapped(corners[point, 1] + j, width)
            inside = min(width - x, LANES)
            for row in range(rows):
                line, at = _wrapped(top + row, height) * width, (row + 1) * columns + j
                if inside == LANES:
                    a, b, c = b, c, a + load(stamp, at) * load(image, line + x)
                else:
                    a = a + load(stamp, at) * load_first(image, line + x, inside)
                    b = b + load_first(stamp, at + inside, LANES - inside) * load(image, line)
        values[point] = total(a + b + c)


@kernel
def clear(runs: Array, image: Array) -> None:
    """Set a flat image to zero between the start and stop of each of `runs`."""
    for start, stop in runs:
        part = image[start:stop]
        for j in range(part.size):
            part[j] = 0


@kernel
def relative_misfit(runs: Array, image: Array, data: Array, weights: Array, background: Array) -> None:
    """`image ← weights (data - image) / (|image| + background)`, in those runs.

    A negative weight marks a pixel that only says `image >= data`.
    """
    zero = image.dtype.type(0)
    for start, stop in runs:
        seen, f, w, c = image[start:stop], data[start:stop], weights[start:stop], background[start:stop]
        for j in range(seen.size):
            misfit = f[j] - seen[j]
            misfit = max(misfit, zero) if w[j] < zero else misfit
            seen[j] = misfit * abs(w[j]) / (abs(seen[j]) + c[j])
