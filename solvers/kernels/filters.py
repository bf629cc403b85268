"""Filters over each pixel's neighbourhood. Arrays are C-contiguous, and inner loops run along rows."""

from __future__ import annotations

from typing import Any

from solvers.core.arrays import Array
from solvers.kernels.jit import any_int, inner, kernel, outlined
from solvers.kernels.lanes import LANES, filled_with, load, prefetch, store, transpose, where_less

_STRIDE = 4 * LANES


@outlined
def _weighted_sum(source: Array, starts: Array, shift: int, taps: Array, out: Array) -> None:
    """`out[j] ← Σ taps[k] source[shift + starts[k] + j]`, with `source` taken as one row."""
    whole = out.size // _STRIDE * _STRIDE
    # Four sums at once hide the latency of each.
    for j in range(0, whole, _STRIDE):
        at, tap = shift + starts[0] + j, taps[0]
        a, b = tap * load(source, at), tap * load(source, at + LANES)
        c, d = tap * load(source, at + 2 * LANES), tap * load(source, at + 3 * LANES)
        for k in range(1, taps.size):
            at, tap = shift + starts[k] + j, taps[k]
            a, b = a + tap * load(source, at), b + tap * load(source, at + LANES)
            c, d = c + tap * load(source, at + 2 * LANES), d + tap * load(source, at + 3 * LANES)
        store(out, j, a)
        store(out, j + LANES, b)
        store(out, j + 2 * LANES, c)
        store(out, j + 3 * LANES, d)
    # The last vector may overlap the one before.
    for start in range(whole, out.size if out.size >= LANES else 0, LANES):
        j = min(start, out.size - LANES)
        a = taps[0] * load(source, shift + starts[0] + j)
        for k in range(1, taps.size):
            a = a + taps[k] * load(source, shift + starts[k] + j)
        store(out, j, a)
    for j in range(out.size if out.size < LANES else 0):
        out[j] = 0
        for k in range(taps.size):
            out[j] += taps[k] * source[shift + starts[k] + j]


@outlined
def _four_sums(
    source: Array, starts: Array, shift: int, taps: Array, width: int, out: Array, at: int
) -> None:
    """`_weighted_sum` for four rows in a row, into those of `out`. Each value is loaded once for all."""
    pitch, last = out.shape[1], taps.size - 1
    for start in range(0, width, LANES):
        j = shift + min(start, width - LANES)
        p, q, r = load(source, starts[0] + j), load(source, starts[1] + j), load(source, starts[2] + j)
        a = b = c = d = filled_with(out, 0)
        for k in range(taps.size):
            tap, s = taps[k], load(source, starts[k + 3] + j)
            a, b, c, d, p, q, r = a + tap * p, b + tap * q, c + tap * r, d + tap * s, q, r, s
        for row, total in enumerate((a, b, c, d)):
            store(out, row * pitch + at + j - shift, total)
            prefetch(source, starts[last + 3] + (row + 1) * width + j)


@kernel
def correlate(
    source: Array,
    rows: Array,
    down: Array,
    columns: Array,
    across: Array,
    steps: Array,
    lines: Array,
    out: Array,
) -> None:
    """Filter each plane of `out`, (planes, rows, columns), by the taps `down` and then `across`.

    `source` is one row. `rows` holds where each row of a padded plane starts in it, and `columns` which
    column each one of a padded row is. `steps` counts from 0, and `lines` has room for four padded rows.
    """
    planes, height, width = out.shape
    reach = across.size // 2
    in_fours = height // 4 * 4 if width >= LANES else 0
    for z in range(planes):
        for y in range(height):
            line = lines[y % 4]
            if y >= in_fours:
                _weighted_sum(source, rows[y:], z * height * width, down, line[reach : reach + width])
            elif y % 4 == 0:
                _four_sums(source, rows[y:], z * height * width, down, width, lines, reach)
            for j in range(reach):
                line[j] = line[reach + columns[j]]
                line[reach + width + j] = line[reach + columns[reach + width + j]]
            _weighted_sum(line, steps, 0, across, out[z, y])


@outlined
def _pick(one: Array, i: int, other: Array, j: int, out: Array, k: int, count: int, highest: bool) -> None:
    """The lower or higher of `count` values from `one[i]` and `other[j]` on, to `out[k]`. All are flat."""
    if count < LANES:
        for n in range(count):
            a, b = one[i + n], other[j + n]
            out[k + n] = b if (a < b) == highest else a
        return
    for start in range(0, count, LANES):
        # The last vector may overlap the one before.
        n = min(start, count - LANES)
        a, b = load(one, i + n), load(other, j + n)
        store(out, k + n, where_less(b, a, a, b) if highest else where_less(a, b, a, b))


@kernel
def extreme(source: Array, down: int, across: int, highest: bool, scratch: Array, out: Array) -> None:
    """The extreme within `down` rows and `across` columns of each pixel of `out`, (planes, rows, columns).

    A window's rows are the tail of one group of rows and the head of the next (van Herk, 1992). Along a row,
    each pass doubles the span. `source` is flat, and so is `scratch`, for two padded rows, a head and tails.
    """
    planes, height, width = out.shape
    side, padded = 2 * down + 1, width + 2 * across
    head = 2 * padded
    tails = head + width
    last = (scratch.size - tails) // width - 1
    for z in range(planes):
        first = z * height * width
        for y in range(height):
            row = first + min(y + down, height - 1) * width
            if y % side:
                _pick(source, row, scratch, head, scratch, head, width, highest)
            else:
                _pick(source, row, source, row, scratch, head, width, highest)
                at = head
                for k in range(side - 1, -1, -1):
                    row, to = (
                        first + min(max(y - down + k, 0), height - 1) * width,
                        tails + min(k, last) * width,
                    )
                    _pick(source, row, scratch, at, scratch, to, width, highest)
                    at = to
            at, to, span = any_int(0), padded, 1
            _pick(scratch, tails + y % side * width, scratch, head, scratch, across, width, highest)
            for k in range(across):
                scratch[k], scratch[across + width + k] = scratch[across], scratch[across + width - 1]
            while 2 * span <= 2 * across:
                _pick(scratch, at, scratch, at + span, scratch, to, padded - 2 * span + 1, highest)
                at, to, span = to, at, 2 * span
            _pick(scratch, at, scratch, at + 2 * across + 1 - span, out[z, y], any_int(0), width, highest)


@kernel
def transposed(source: Array, out: Array) -> None:
    """Swap the last two of three axes, which hold at least one vector each."""
    planes, height, width = source.shape
    for z in range(planes):
        first = z * height * width
        for top in range(0, height, _STRIDE):
            for left in range(0, width, LANES):
                for row in range(top, min(top + _STRIDE, height), LANES):
                    y, x = min(row, height - LANES), min(left, width - LANES)
                    transpose(source, first + y * width + x, width, out, first + x * height + y, height)


@inner
def _exchange(ranked: Array, at: int, side: int, old: Any, new: Any) -> None:
    """Among the `side` rising vectors from `at` on, put `new` in the place of `old`."""
    here, larger = load(ranked, at), new
    for place in range(at, at + (side - 1) * LANES, LANES):
        above = load(ranked, place + LANES)
        kept = where_less(here, old, here, above)
        store(ranked, place, where_less(kept, larger, kept, larger))
        here, larger = above, where_less(new, kept, kept, new)
    store(ranked, at + (side - 1) * LANES, larger)


@kernel
def running_median(values: Array, ranked: Array, out: Array) -> None:
    """Along the middle of three axes, of which the last holds at least one vector.

    `ranked` is scratch, (vectors in a row, values in a window, LANES). Only whole windows are written.
    """
    (planes, length, width), (vectors, side, _) = values.shape, ranked.shape
    for z in range(planes):
        for y in range(length):
            for vector in range(vectors):
                # The last vector may overlap the one before.
                start, at = z * length * width + min(vector * LANES, width - LANES), vector * side * LANES
                old, new = load(values, start + max(y - side, 0) * width), load(values, start + y * width)
                for k in range(side if y == 0 else 0):
                    store(ranked, at + k * LANES, new)
                _exchange(ranked, at, side, old, new)
                if y >= side - 1:
                    store(out, start + (y - side // 2) * width, load(ranked, at + side // 2 * LANES))
