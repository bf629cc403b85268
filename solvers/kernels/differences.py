"""Finite differences of any order and rank, a row at a time so that the work stays in the cache.

Images are (planes, rows, columns). An operator `K` is a table of passes, each with four taps: `taps[p, t]`
holds a component's number and the offsets along the three axes (-1, 0 or 1), and `factors[p, t]` the
coefficient. A pass of `K` makes one component, and one of `Kᵀ` adds to one row. Past an edge an index wraps,
or else stays at the edge. A field of components is (planes, rows, components, columns).

Pieces are bands of rows, between `edges`. A band adds to the rows next to it, so kernels that apply `Kᵀ`
take every second band from `parity` on. Each pair of bands has a `scratch`: a spare row and then one for
each component, all a vector longer than an image's row in whole vectors.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.jit import any_bool, any_int, inner, kernel, outlined
from solvers.kernels.lanes import LANES, filled_with, load, load_parts, prefetch, store, store_parts
from solvers.kernels.shrinkage import Row, add_totals, in_registers, share_at, shrink_vector


@inner
def _neighbour(index: int, size: int, wrap: bool) -> int:
    if index < 0:
        return size - 1 if wrap else 0
    if index >= size:
        return 0 if wrap else size - 1
    return index


@inner
def _clear(row: Array) -> None:
    for j in range(row.size):
        row[j] = 0


@inner
def _row(image: Array, z: int, y: int, tap: Array, wrap: bool) -> int:
    """Where the row begins that a tap reaches."""
    planes, rows, width = image.shape
    return int((_neighbour(z + tap[1], planes, wrap) * rows + _neighbour(y + tap[2], rows, wrap)) * width)


@inner
def _sum(source: Array, starts: Any, factors: Any, count: int, j: int, total: Any) -> Any:
    total = total + factors[0] * load(source, starts[0] + j) + factors[1] * load(source, starts[1] + j)
    if count > 2:
        total = total + factors[2] * load(source, starts[2] + j) + factors[3] * load(source, starts[3] + j)
    return total


@inner
def _set(source: Array, starts: Any, factors: Any, count: int, out: Array, at: int, width: int) -> None:
    """A pass over all of a row but its two ends. The first and last vectors overlap the rest."""
    end, zero = width - 1 - LANES, filled_with(out, 0)
    for j in (1, end):
        store(out, at + j, _sum(source, starts, factors, count, j, zero))
    for j in range(LANES, end, LANES):
        store(out, at + j, _sum(source, starts, factors, count, j, zero))


@inner
def _add(source: Array, starts: Any, factors: Any, count: int, out: Array, at: int, width: int) -> None:
    """A pass over a whole row. The last vector may overlap the one before."""
    end = width - LANES
    last = _sum(source, starts, factors, count, end, load(out, at + end))
    for j in range(0, end, LANES):
        store(out, at + j, _sum(source, starts, factors, count, j, load(out, at + j)))
    store(out, at + end, last)


@outlined
def _differentiate(out: Array, image: Array, z: int, y: int, taps: Array, factors: Array, wrap: bool) -> None:
    """`out[component] ← K image` for one row."""
    width = image.shape[2]
    is_wide = width >= LANES + 2
    for p in range(len(factors)):
        a, b, c, d = taps[p, 0], taps[p, 1], taps[p, 2], taps[p, 3]
        rows = (
            _row(image, z, y, a, wrap),
            _row(image, z, y, b, wrap),
            _row(image, z, y, c, wrap),
            _row(image, z, y, d, wrap),
        )
        starts = rows[0] + a[3], rows[1] + b[3], rows[2] + c[3], rows[3] + d[3]
        four, count = (factors[p, 0], factors[p, 1], factors[p, 2], factors[p, 3]), 4 if factors[p, 2] else 2
        if is_wide and count == 2:
            _set(image, starts, four, any_int(2), out, p * out.shape[1], width)
        elif is_wide:
            _set(image, starts, four, any_int(4), out, p * out.shape[1], width)
        for j in range(0, width, width - 1 if is_wide else 1):
            total = out.dtype.type(0)
            for t in range(count):
                total += four[t] * image.flat[rows[t] + _neighbour(j + taps[p, t, 3], width, wrap)]
            out[p, j] = total


@outlined
def _spread(
    work: Array, image: Array, z: int, y: int, taps: Array, factors: Array, scale: float, wrap: bool
) -> None:
    """`image += scale Kᵀ values` for one row of each component, which are in the scratch `work`."""
    width, pitch = image.shape[2], work.shape[1]
    for row in range(1, len(work)):
        # What lies before a row's start, and after its end.
        work[row - 1, pitch - 1] = work[row, width - 1] if wrap else 0
        work[row, width] = work[row, 0] if wrap else 0
    for p in range(len(factors)):
        a, b, c, d = taps[p, 0], taps[p, 1], taps[p, 2], taps[p, 3]
        at = _row(image, z, y, a, wrap)
        starts = (
            (a[0] + 1) * pitch - a[3],
            (b[0] + 1) * pitch - b[3],
            (c[0] + 1) * pitch - c[3],
            (d[0] + 1) * pitch - d[3],
        )
        four = scale * factors[p, 0], scale * factors[p, 1], scale * factors[p, 2], scale * factors[p, 3]
        if width < LANES:
            for j in range(width):
                for t in range(4):
                    image.flat[at + j] += four[t] * work.flat[starts[t] + j]
        elif factors[p, 2] == 0:
            _add(work, starts, four, any_int(2), image, at, width)
        else:
            _add(work, starts, four, any_int(4), image, at, width)
        for t in range(0 if wrap else 4):
            if taps[p, t, 3]:
                edge = 0 if taps[p, t, 3] < 0 else width - 1
                image.flat[at + edge] += four[t] * work[taps[p, t, 0] + 1, edge]


@inner
def _shrink(
    work: Array, row: Row, span: Any, ahead: Any, numbers: Array, sums: Array, parts: Any, masked: bool
) -> None:
    """Turn `Ku` in the scratch into `y - d` in a `span` of columns. `ahead` is two images, and an index."""
    (values, totals), pitch = in_registers(numbers), work.shape[1]
    for j in range(span[0], span[1], LANES):
        store(work, j, share_at(row, j, values, parts, masked))
        prefetch(ahead[0], ahead[2] + j)
        prefetch(ahead[1], ahead[2] + j)
    for j in range(span[0], span[1], LANES):
        change = load_parts(work, pitch + j, pitch, parts)
        change, totals = shrink_vector(change, load(work, j), row, j, values, totals, parts, masked)
        store_parts(work, pitch + j, pitch, change)
    add_totals(totals, sums)


@kernel
def split_step(
    first: int,
    last: int,
    parity: int,
    edges: Array,
    image: Array,
    state: Array,
    rhs: Array,
    taps: Array,
    factors: Array,
    adjoint_taps: Array,
    adjoint_factors: Array,
    wrap: bool,
    patterns: Array,
    pattern_of: Array,
    runs: Array,
    weights: Array,
    sources: Array,
    numbers: Array,
    scratch: Array,
    sums: Array,
    parts: tuple[int, ...],
) -> None:
    """One step of the split `y = Ku`, whose `state` is `v = y + d` with `y = shrink(v, threshold)`.

        v += relaxation (Ku - y);   y, d = shrink(v), rescale (v - shrink(v));   rhs += penalty Kᵀ(y - d)

    `state` is (planes, rows, vectors, components, LANES), a row being rounded up to whole vectors, and
    `parts` has an entry for each component. `patterns[pattern_of[z, y]]` is 1 where a component of that row
    counts in the norm; elsewhere it is free, with `d = 0`. `runs` holds the columns at which a run of whole
    vectors starts and stops, where all of a pattern is 1. A pixel's threshold is multiplied by its
    `weights`, which are one row for all, or have a row for each of `sources`.

    `numbers` holds threshold, relaxation, rescale, penalty, and whether to measure. If so,
    `sums[band]` gets, by lane, the sums of squares of `Ku - y` (before the step), of `Ku`, of the change in
    `y`, and of `d`, and then the sum of `y d`, which is `threshold Σ|y|`.
    """
    planes, rows, width = image.shape
    for band in range(2 * first + parity, min(2 * last, edges.size - 1), 2):
        work = scratch[band // 2]
        _clear(sums[band])
        for z in range(planes):
            for y in range(edges[band], edges[band + 1]):
                _differentiate(work[1:], image, z, y, taps, factors, wrap)
                kind = pattern_of[z, y]
                row = state[z, y], patterns[kind], weights[sources[z * rows + y] % len(weights)]
                ahead = image, rhs, (min(z + 1, planes - 1) * rows + y + 2) * width
                start, stop = runs[kind]
                _shrink(work, row, (start, stop), ahead, numbers, sums[band], parts, any_bool(False))
                for span in ((0, start), (stop, row[2].size)):
                    _shrink(work, row, span, ahead, numbers, sums[band], parts, any_bool(True))
                _spread(work, rhs, z, y, adjoint_taps, adjoint_factors, numbers[3], wrap)


@kernel
def apply(
    first: int, last: int, edges: Array, image: Array, out: Array, taps: Array, factors: Array, wrap: bool
) -> None:
    """`out ← K image`."""
    for z in range(image.shape[0]):
        for y in range(edges[first], edges[last]):
            _differentiate(out[z, y], image, z, y, taps, factors, wrap)


@kernel
def sizes(
    first: int,
    last: int,
    edges: Array,
    image: Array,
    out: Array,
    taps: Array,
    factors: Array,
    wrap: bool,
    patterns: Array,
    pattern_of: Array,
    scratch: Array,
) -> None:
    """`out ← |K image|`, of the components that count. Pieces are pairs of bands."""
    components, pitch = len(factors), scratch.shape[2]
    for pair in range(first, last):
        work = scratch[pair]
        for z in range(image.shape[0]):
            for y in range(edges[2 * pair], edges[2 * pair + 2]):
                _differentiate(work[1:], image, z, y, taps, factors, wrap)
                counted, squares, row = patterns[pattern_of[z, y]], work[0], out[z, y]
                for j in range(0, row.size, LANES):
                    total = filled_with(work, 0)
                    for c in range(components):
                        v = load(work, (c + 1) * pitch + j)
                        total = total + load(counted, j * components + c * LANES) * v * v
                    store(squares, j, total)
                    prefetch(image, (z * image.shape[1] + y + 2) * row.size + j)
                    prefetch(row, row.size + j)
                for j in range(row.size):
                    row[j] = np.sqrt(squares[j])


@kernel
def add_adjoint(
    first: int,
    last: int,
    parity: int,
    edges: Array,
    field: Array,
    out: Array,
    taps: Array,
    factors: Array,
    wrap: bool,
    scale: float,
    scratch: Array,
) -> None:
    """`out += scale Kᵀ field`."""
    for band in range(2 * first + parity, min(2 * last, edges.size - 1), 2):
        work = scratch[band // 2]
        for z in range(out.shape[0]):
            for y in range(edges[band], edges[band + 1]):
                for c in range(field.shape[2]):
                    row, values = work[c + 1], field[z, y, c]
                    for j in range(values.size):
                        row[j] = values[j]
                _spread(work, out, z, y, taps, factors, scale, wrap)
