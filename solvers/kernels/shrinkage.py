"""The middle of a split's step: shrinking one vector of its state."""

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

# Keeps 0 / 0 out of a flat pixel, and subnormal numbers out of the root.
_TINY = 1e-30

Row = tuple[Array, Array, Array]
"""A row's state, pattern and weights."""


@inner
def _counted(values: Any, pattern: Array, j: int, parts: tuple[int, ...], masked: bool) -> Any:
    return values * load_parts(pattern, j * len(parts), LANES, parts) if masked else values


@inner
def _share(v: Any, row: Row, j: int, threshold: float, parts: tuple[int, ...], masked: bool) -> Any:
    squares = add_products(filled_with(row[0], _TINY), _counted(v, row[1], j, parts, masked), v)
    return clipped_share(squares, threshold * load(row[2], j))


@inner
def share_at(row: Row, j: int, numbers: Any, parts: tuple[int, ...], masked: bool) -> Any:
    """The share of `v` that shrinking takes off. Loops ask a vector ahead, which hides the root's latency."""
    j = min(j, row[2].size - LANES)
    return _share(load_parts(row[0], j * len(parts), LANES, parts), row, j, numbers[0], parts, masked)


@inner
def shrink_vector(
    change: Any, share: Any, row: Row, j: int, numbers: Any, totals: Any, parts: tuple[int, ...], masked: bool
) -> Any:
    """Update `v` at column `j` from `change = Ku`, and return `y - d` with the new five `totals`.

    Unless `masked`, all components count. The next row's state and weights are fetched meanwhile.
    """
    (state, pattern, weights), (threshold, relaxation, rescale, measured) = row, numbers
    at = j * len(parts)
    v = load_parts(state, at, LANES, parts)
    old = v - _counted(v, pattern, j, parts, masked) * share
    step = change - old
    v = v + relaxation * step
    d = _counted(v, pattern, j, parts, masked) * _share(v, row, j, threshold, parts, masked)
    y = v - d
    store_parts(state, at, LANES, v if rescale == 1 else y + rescale * d)
    prefetch(weights, weights.size + j)
    for c in range(len(parts)):
        prefetch(state, state.size + at + c * LANES)
    if measured:
        totals = (
            add_products(totals[0], _counted(step, pattern, j, parts, masked), step),
            add_products(totals[1], _counted(change, pattern, j, parts, masked), change),
            add_products(totals[2], _counted(y - old, pattern, j, parts, masked), y - old),
            add_products(totals[3], d, d),
            add_products(totals[4], y, d),
        )
    return y - rescale * d, totals


@inner
def in_registers(numbers: Array) -> Any:
    """A kernel's `numbers` as `shrink_vector` takes them, and five totals of zero."""
    zero = filled_with(numbers, 0)
    return (numbers[0], numbers[1], numbers[2], numbers[4] != 0), (zero, zero, zero, zero, zero)


@inner
def add_totals(totals: Any, sums: Array) -> None:
    for k in range(len(totals)):
        store(sums, k * LANES, load(sums, k * LANES) + totals[k])
