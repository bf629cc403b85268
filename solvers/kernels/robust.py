"""The splits of Huber's loss and of a floor, laid out as in `pointwise`.

Each of their arrays comes from main memory, so they are written in lanes, and a row fetches the next. Only
the first `count` lanes of a vector are read and written, and the others are 0.
"""

from __future__ import annotations

import math
from typing import Any

from solvers.core.arrays import Array
from solvers.kernels.jit import any_int, inner, kernel
from solvers.kernels.lanes import (
    LANES,
    filled_with,
    load_first,
    only_first,
    prefetch,
    store_first,
    total,
    where_less,
)


@inner
def _read(row: Array, j: int, count: int) -> Any:
    prefetch(row, row.size + j)
    return load_first(row, j, count)


@inner
def _clipped(value: Any, low: Any, high: Any) -> Any:
    value = where_less(value, low, low, value)
    return where_less(high, value, high, value)


@inner
def _pull(v: Any, f: Any, weights: Array, knees: Array, j: int, count: int, strength: float) -> Any:
    """`v - x` under Huber's loss. A negative knee marks a pixel that only says `x >= f`."""
    weight, knee, zero = strength * _read(weights, j, count), _read(knees, j, count), filled_with(knees, 0)
    pull, most = (v - f) * weight / (1 + weight), weight * knee
    bounded = where_less(knee, zero, where_less(pull, zero, pull, zero), _clipped(pull, zero - most, most))
    return where_less(f, zero + math.inf, bounded, zero)


@inner
def _advance(rows: Any, j: int, count: int, numbers: Any, gap: Any, drift: Any) -> Any:
    (residual, state, data, weights, knees), (strength, relaxation) = rows, numbers
    v, f, zero = _read(state, j, count), _read(data, j, count), filled_with(state, 0)
    step = _read(residual, j, count) - _pull(v, f, weights, knees, j, count, strength)
    store_first(state, j, count, v + relaxation * step)
    return gap + step * step, drift + where_less(f, zero + math.inf, zero, step * step)


@kernel
def advance(
    first: int,
    last: int,
    residual: Array,
    state: Array,
    data: Array,
    weights: Array,
    knees: Array,
    sources: Array,
    numbers: Array,
    sums: Array,
) -> None:
    """`pointwise.gaussian_advance` with a knee for each pixel. `sources` picks a row's knees."""
    (whole, rest), values = divmod(state.shape[1], LANES), (numbers[0], numbers[1])
    for row in range(first, last):
        rows = residual[row], state[row], data[row], weights[row % len(weights)], knees[sources[row]]
        gap = drift = filled_with(state, 0)
        for j in range(0, whole * LANES, LANES):
            gap, drift = _advance(rows, j, any_int(LANES), values, gap, drift)
        gap, drift = _advance(rows, whole * LANES, rest, values, gap, drift)
        sums[row, 0], sums[row, 4] = total(gap), total(drift)


@inner
def _reflect(rows: Any, j: int, count: int, numbers: Any) -> Any:
    (out, state, data, weights, knees), (strength, rescale) = rows, numbers
    v = _read(state, j, count)
    b = _pull(v, _read(data, j, count), weights, knees, j, count, strength)
    if rescale != 1:
        store_first(state, j, count, v - b + rescale * b)
    prefetch(out, out.size + j)
    store_first(out, j, count, v - b - rescale * b)
    return b * b


@kernel
def reflect(
    first: int,
    last: int,
    out: Array,
    state: Array,
    data: Array,
    weights: Array,
    knees: Array,
    sources: Array,
    numbers: Array,
    sums: Array,
) -> None:
    """`pointwise.gaussian_reflect`, likewise."""
    (whole, rest), values = divmod(state.shape[1], LANES), (numbers[0], numbers[1])
    for row in range(first, last):
        rows = out[row], state[row], data[row], weights[row % len(weights)], knees[sources[row]]
        bregman = filled_with(state, 0)
        for j in range(0, whole * LANES, LANES):
            bregman = bregman + _reflect(rows, j, any_int(LANES), values)
        sums[row, 2] = total(bregman + _reflect(rows, whole * LANES, rest, values))


@inner
def _sparse(v: Any, threshold: float, sky: Any, floor: Any) -> Any:
    """The minimiser of `threshold |s - sky| + 1/2 (s - v)²` over `s >= floor`."""
    shrunk = _clipped(sky, v - threshold, v + threshold)
    return where_less(floor, shrunk, shrunk, floor)


@inner
def _level(rows: Any, j: int, count: int, numbers: Any, sky: Any, sums: Any) -> Any:
    (image, state, rhs, floors), (threshold, relaxation, rescale, penalty) = rows, numbers
    u, v, floor = _read(image, j, count), _read(state, j, count), _read(floors, j, count)
    old = _sparse(v, threshold, sky, floor)
    step = u - old
    moved = v + relaxation * step
    s = _sparse(moved, threshold, sky, floor)
    b, above, change = moved - s, u - sky, s - old
    store_first(state, j, count, s + rescale * b)
    store_first(rhs, j, count, _read(rhs, j, count) + penalty * (s - rescale * b))
    return sums[0] + step * step, sums[1] + above * above, sums[2] + change * change, sums[3] + b * b


@kernel
def level_step(
    first: int,
    last: int,
    image: Array,
    state: Array,
    rhs: Array,
    floors: Array,
    sources: Array,
    numbers: Array,
    sums: Array,
) -> None:
    """One step of the split `s = u`, as `differences.split_step` takes it for `y = Ku`.

    `numbers` holds threshold, relaxation, rescale, penalty and sky. `floors` is a single row, or has one for
    each of `sources`.
    `sums[row]` gets the sums of squares of `u - s`, of `u - sky`, of the change in `s`, and of `b`.
    """
    (whole, rest), zero = divmod(state.shape[1], LANES), filled_with(state, 0)
    values = numbers[0], numbers[1], numbers[2], numbers[3]
    sky = zero + numbers[4]
    for row in range(first, last):
        rows = image[row], state[row], rhs[row], floors[sources[row] % len(floors)]
        squares = zero, zero, zero, zero
        for j in range(0, whole * LANES, LANES):
            squares = _level(rows, j, any_int(LANES), values, sky, squares)
        squares = _level(rows, whole * LANES, rest, values, only_first(sky, rest), squares)
        for k in range(4):
            sums[row, k] = total(squares[k])
