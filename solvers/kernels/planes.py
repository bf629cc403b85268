"""`differences.split_step` for the whole gradient or Hessian of one plane that wraps around.

Those two are most of an iteration beside its transforms. With the stencil known, a row takes one loop and
not several. The components are down and across, or twice down, mixed and twice across.

`Kᵀ` gathers in the rows of a scratch, which move up by one with each row of the image. The first is then
complete. The Hessian's lag a row and a column behind, since each sum needs the next pixel's value.
"""

from __future__ import annotations

from typing import Any

from solvers.core.arrays import Array
from solvers.kernels.jit import any_bool, any_int, inner, kernel
from solvers.kernels.lanes import (
    LANES,
    load,
    only_first,
    packed,
    prefetch,
    shifted,
    spread_parts,
    store,
    unpacked,
)
from solvers.kernels.shrinkage import Row, add_totals, in_registers, share_at, shrink_vector

LEAST_WIDTH = 2 * LANES
SEAM = 2 * LEAST_WIDTH
"""The room for a row's end followed by its start."""


@inner
def _differences(source: Array, rows: Any, j: int, parts: tuple[int, ...]) -> Any:
    """`Ku` without its factors. `rows` holds where the row above, its own and the one below begin."""
    up, here, down = rows[0] + j, rows[1] + j, rows[2] + j
    centre, below = load(source, here), load(source, down)
    across = load(source, here + 1) - centre
    if len(parts) == 2:
        return packed((below - centre, across))
    twice_down = below - centre + (load(source, up) - centre)
    twice_across = across + (load(source, here - 1) - centre)
    return packed((twice_down, load(source, down + 1) - below - across, twice_across))


@inner
def _gather(values: Any, before: Any, sums: Array, j: int, parts: tuple[int, ...]) -> None:
    """Apply the transpose of `_differences` to a vector that follows the one `before`."""
    pitch, now, late = sums.shape[1], unpacked(values), unpacked(shifted(before, values, 1))
    if len(parts) == 2:
        store(sums, j, load(sums, pitch + j) - now[0] + (late[1] - now[1]))
        store(sums, pitch + j, now[0])
    else:
        later = unpacked(shifted(before, values, 2))
        mixed, across = late[1] - later[1], now[2] - late[2] + (later[2] - late[2])
        store(sums, j, load(sums, pitch + j) + late[0])
        store(sums, pitch + j, load(sums, 2 * pitch + j) - 2 * late[0] + mixed + across)
        store(sums, 2 * pitch + j, late[0] - mixed)


@inner
def _deliver(sums: Array, lag: int, scale: float, out: Array) -> None:
    """Add a complete row of sums to a row of the image. What lies past either end wraps around."""
    end = out.size - LANES
    last = load(out, end) + scale * load(sums, lag + end)
    for j in range(0, end, LANES):
        store(out, j, load(out, j) + scale * load(sums, lag + j))
    store(out, end, last)
    out[0] += scale * sums[lag + out.size]
    if lag:
        out[out.size - 1] += scale * sums[0]


@inner
def _join(image: Array, y: int, seams: Array) -> None:
    """Keep a row's seam, in the place of the fourth before it."""
    (height, width), at = image.shape, (y & 3) * SEAM
    start = y % height * width
    for j in range(0, LEAST_WIDTH, LANES):
        store(seams, at + j, load(image, start + width - LEAST_WIDTH + j))
        store(seams, at + LEAST_WIDTH + j, load(image, start + j))


@inner
def _span(
    arrays: Any, rows: Any, row: Row, span: Any, constants: Any, carried: Any, parts: Any, masked: bool
) -> Any:
    """The vectors in a `span` of columns. Unless `masked`, none is the first or the last."""
    (image, rhs, seams, sums), (factors, numbers), (before, totals) = arrays, constants, carried
    width = image.shape[1]
    coming = share_at(row, span[0], numbers, parts, masked)
    for j in range(span[0], span[1], LANES):
        share, coming = coming, share_at(row, j + LANES, numbers, parts, masked)
        if masked and (j == 0 or j + LANES >= width):
            change = _differences(seams, rows[3:], LEAST_WIDTH + (j and j - width), parts)
        else:
            change = _differences(image, rows, j, parts)
        values, totals = shrink_vector(factors * change, share, row, j, numbers, totals, parts, masked)
        values = factors * only_first(values, width - j) if masked else factors * values
        _gather(values, before, sums, j, parts)
        before = values
        prefetch(image, rows[2] + width + j)
        prefetch(rhs, rows[2] + j)
    return before, totals


@kernel
def split_step(
    first: int,
    last: int,
    parity: int,
    edges: Array,
    image: Array,
    state: Array,
    rhs: Array,
    factors: Array,
    seams: Array,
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
    """`image` and `rhs` are (rows, columns), and `factors` has one for each component.

    `seams` has four for each pair of bands.
    """
    (height, width), lag = image.shape, len(parts) - 2
    values, zeros = in_registers(numbers)
    constants = spread_parts(factors, 0, parts), values
    nothing = 0 * constants[0]
    for band in range(2 * first + parity, min(2 * last, edges.size - 1), 2):
        work, seam = scratch[band // 2], seams[band // 2]
        for j in range(0, work.size, LANES):
            store(work, j, 0.0)
        for j in range(0, sums.shape[1], LANES):
            store(sums[band], j, 0.0)
        for y in range(edges[band] - 1, edges[band] + 2):
            _join(image, y, seam)
        for y in range(edges[band], edges[band + 1]):
            up, down = (y or height) - 1, y + 1 if y + 1 < height else 0
            rows = up * width, y * width, down * width, (y - 1 & 3) * SEAM, (y & 3) * SEAM, (y + 1 & 3) * SEAM
            kind, end = pattern_of[0, y], weights.shape[1]
            row = state[0, y], patterns[kind], weights[sources[y] % len(weights)]
            start = min(max(runs[kind, 0], LANES), end - LANES)
            stop = min(max(runs[kind, 1], start), end - LANES)
            arrays, carried = (image, rhs, seam, work), (nothing, zeros)
            carried = _span(arrays, rows, row, (any_int(0), start), constants, carried, parts, any_bool(True))
            carried = _span(arrays, rows, row, (start, stop), constants, carried, parts, any_bool(False))
            carried = _span(arrays, rows, row, (stop, end), constants, carried, parts, any_bool(True))
            _gather(nothing, carried[0], work, end, parts)
            _join(image, y + 2, seam)
            add_totals(carried[1], sums[band])
            _deliver(work[0], lag, numbers[3], rhs[up if lag else y])
        for k in range(lag + 1):
            _deliver(work[k + 1], lag, numbers[3], rhs[(edges[band + 1] - lag + k) % height])
