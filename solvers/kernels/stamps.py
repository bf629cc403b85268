"""Kernels for fitting a few points: a blur that visits only them, and the step's ratio.

Images are (rows, columns) and wrap around. `corners` holds the row and column at which each point's `stamp`
begins, and the stamp's rows are whole vectors.
"""

from __future__ import annotations

from solvers.core.arrays import Array
from solvers.kernels.jit import kernel
from solvers.kernels.lanes import LANES, load, store


@kernel
def scatter(stamp: Array, corners: Array, values: Array, image: Array) -> None:
    """Add each value times the stamp to the image."""
    (height, width), (rows, columns) = image.shape, stamp.shape
    for point in range(values.size):
        top, left, value = corners[point, 0], corners[point, 1], values[point]
        if top + rows <= height and left + columns <= width:
            for row in range(rows):
                for j in range(0, columns, LANES):
                    at = (top + row) * width + left + j
                    store(image, at, load(image, at) + value * load(stamp, row * columns + j))
        else:
            for row in range(rows):
                line = image[(top + row) % height]
                for j in range(columns):
                    line[left + j if left + j < width else left + j - width] += value * stamp[row, j]


@kernel
def gather(stamp: Array, corners: Array, image: Array, lanes: Array, values: Array) -> None:
    """The adjoint of `scatter`, into `values`. `lanes` is one vector of scratch."""
    (height, width), (rows, columns) = image.shape, stamp.shape
    for point in range(values.size):
        top, left, total = corners[point, 0], corners[point, 1], values.dtype.type(0)
        if top + rows <= height and left + columns <= width:
            store(lanes, 0, 0.0)
            for j in range(0, columns, LANES):
                part = load(stamp, j) * load(image, top * width + left + j)
                for row in range(1, rows):
                    part = part + load(stamp, row * columns + j) * load(image, (top + row) * width + left + j)
                store(lanes, 0, load(lanes, 0) + part)
            for j in range(LANES):
                total += lanes[j]
        else:
            for row in range(rows):
                line = image[(top + row) % height]
                for j in range(columns):
                    total += line[left + j if left + j < width else left + j - width] * stamp[row, j]
        values[point] = total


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
