"""The middle of `differences.split_step`: shrinking one row of a split's state."""

from __future__ import annotations

from typing import Any

from solvers.core.arrays import Array
from solvers.kernels.jit import inner
from solvers.kernels.lanes import (
    LANES,
    add_products,
    clipped_share,
    filled_with,
    load,
    load_parts,
    prefetch,
    store,
    store_parts,
)

# Keeps the reciprocal square root, which is an estimate refined once, away from zero and subnormal numbers.
_TINY = 1e-30


@inner
def _counted(values: Any, pattern: Array, j: int, parts: tuple[int, ...], masked: bool) -> Any:
    return values * load_parts(pattern, j * len(parts), LANES, parts) if masked else values


@inner
def shrink_row(
    arrays: tuple[Array, Array, Array, Array],
    ahead: tuple[Array, Array, int],
    numbers: Array,
    sums: Array,
    parts: tuple[int, ...],
    start: int,
    stop: int,
    masked: bool,
) -> None:
    """Update `v` between two columns, and turn `Ku` in the scratch into `y - d`.

    Unless `masked`, all components count. The next rows are fetched meanwhile: those of the state and the
    weights, and of the two images in `ahead` from its index on.
    """
    state, pattern, weights, work = arrays
    threshold, relaxation, rescale, measured = numbers[0], numbers[1], numbers[2], numbers[4] != 0
    pitch, count, columns = work.shape[1], len(parts), range(start, stop, LANES)
    gap = size = motion = bregman = product = zero = filled_with(work, 0)
    # The square roots have loops of their own, in which their long latencies overlap. The scratch's spare
    # row holds the share of `v` that shrinking takes off.
    for j in columns:
        v = load_parts(state, j * count, LANES, parts)
        squares = add_products(zero + _TINY, _counted(v, pattern, j, parts, masked), v)
        store(work, j, clipped_share(squares, threshold * load(weights, j)))
        prefetch(ahead[0], ahead[2] + j)
        prefetch(ahead[1], ahead[2] + j)
    for j in columns:
        v, change = load_parts(state, j * count, LANES, parts), load_parts(work, pitch + j, pitch, parts)
        y = v - _counted(v, pattern, j, parts, masked) * load(work, j)
        step = change - y
        v = v + relaxation * step
        store_parts(state, j * count, LANES, v)
        store(work, j, add_products(zero + _TINY, _counted(v, pattern, j, parts, masked), v))
        if measured:
            store_parts(work, pitch + j, pitch, y)
            gap = add_products(gap, _counted(step, pattern, j, parts, masked), step)
            size = add_products(size, _counted(change, pattern, j, parts, masked), change)
        for c in range(count):
            prefetch(state, state.size + j * count + c * LANES)
    for j in columns:
        store(work, j, clipped_share(load(work, j), threshold * load(weights, j)))
        prefetch(weights, weights.size + j)
    for j in columns:
        v = load_parts(state, j * count, LANES, parts)
        d = _counted(v, pattern, j, parts, masked) * load(work, j)
        y = v - d
        if measured:
            moved = y - load_parts(work, pitch + j, pitch, parts)
            motion = add_products(motion, _counted(moved, pattern, j, parts, masked), moved)
            bregman, product = add_products(bregman, d, d), add_products(product, y, d)
        store_parts(work, pitch + j, pitch, y - rescale * d)
        if rescale != 1:
            store_parts(state, j * count, LANES, y + rescale * d)
    for i, total in enumerate((gap, size, motion, bregman, product)):
        store(sums, i * LANES, load(sums, i * LANES) + total)
