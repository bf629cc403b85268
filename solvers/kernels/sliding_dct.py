"""Wiener shrinkage in the DCT of every 8x8 block of a band, with neighbouring blocks in the lanes.

A value of eight parts holds a block's row, its column, or their coefficients. The transform leaves out a
factor on each coefficient, which saves multiplications: `SQUARED_NORMS` are those of its waves.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.jit import inner, kernel
from solvers.kernels.lanes import (
    LANES,
    add_products,
    filled_with,
    load,
    load_parts,
    packed,
    prefetch,
    shifted,
    spread_parts,
    store,
    store_parts,
    unpacked,
)

SIDE = 8
SQUARED_NORMS = 4 / np.cos(np.pi / 16 * np.array([4, 1, 2, 3, 4, 3, 2, 1])) ** 2

_EIGHT = (0,) * SIDE
_LINE = SIDE * LANES
_HALF_ROOT = math.sqrt(0.5)
_TAN_1, _TAN_2, _TAN_3 = (math.tan(math.pi / 16 * k) for k in (1, 2, 3))
_TINY = 1e-20


@inner
def _forward(values: Any) -> Any:
    x0, x1, x2, x3, x4, x5, x6, x7 = unpacked(values)
    s0, s1, s2, s3, d0, d1, d2, d3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4, x0 - x7, x1 - x6, x2 - x5, x3 - x4
    e0, e1, f0, f1, both, apart = s0 + s3, s1 + s2, s0 - s3, s1 - s2, d1 + d2, d1 - d2
    p, q = d0 + _HALF_ROOT * both, d0 - _HALF_ROOT * both
    r, s = d3 + _HALF_ROOT * apart, d3 - _HALF_ROOT * apart
    low = e0 + e1, p + _TAN_1 * r, f0 + _TAN_2 * f1, q - _TAN_3 * s
    return packed((*low, e0 - e1, _TAN_3 * q + s, _TAN_2 * f0 - f1, _TAN_1 * p - r))


@inner
def _backward(coefficients: Any) -> Any:
    """The transpose of `_forward`."""
    c0, c1, c2, c3, c4, c5, c6, c7 = unpacked(coefficients)
    e0, e1, f0, f1 = c0 + c4, c0 - c4, c2 + _TAN_2 * c6, _TAN_2 * c2 - c6
    p, q, r, s = c1 + _TAN_1 * c7, c3 + _TAN_3 * c5, _TAN_1 * c1 - c7, c5 - _TAN_3 * c3
    s0, s1, s2, s3, both, apart = e0 + f0, e1 + f1, e1 - f1, e0 - f0, _HALF_ROOT * (p - q), r - s
    d0, d1, d2, d3 = p + q, both + _HALF_ROOT * apart, both - _HALF_ROOT * apart, r + s
    return packed((s0 + d0, s1 + d1, s2 + d2, s3 + d3, s3 - d3, s2 - d2, s1 - d1, s0 - d0))


@inner
def _shrink_block(rows: Array, top: int, mix: Any, table: Array, block: Array) -> Any:
    """Add the blocks that begin at row `top` to the third of `rows`, and return their weights."""
    values, guides, sums = rows[0], rows[1], rows[2]
    low, middle, high = unpacked(mix)
    kept = filled_with(table, 0)
    for b in range(SIDE):
        at, terms = top * _LINE + b * LANES, table[b]
        guide = _forward(load_parts(guides, at, _LINE, _EIGHT))
        power = guide * guide + _TINY
        total = power + low * spread_parts(terms, 0, _EIGHT)
        total = total + middle * spread_parts(terms, SIDE, _EIGHT)
        gain = power / (total + high * spread_parts(terms, 2 * SIDE, _EIGHT))
        kept = add_products(kept, gain, gain)
        store_parts(block, b * _LINE, LANES, gain * spread_parts(terms, 3 * SIDE, _EIGHT))
    weight = 1 / kept
    for b in range(SIDE):
        at = top * _LINE + b * LANES
        shrunk = _forward(load_parts(values, at, _LINE, _EIGHT)) * load_parts(block, b * _LINE, LANES, _EIGHT)
        store_parts(sums, at, _LINE, load_parts(sums, at, _LINE, _EIGHT) + weight * _backward(shrunk))
    return weight


@inner
def _overlapped(before: Any, values: Any) -> Any:
    """The sum at each pixel, of the rows of the blocks that begin in this vector and in the one `before`."""
    a, b = unpacked(before), unpacked(values)
    near = b[0] + shifted(a[1], b[1], 1) + (shifted(a[2], b[2], 2) + shifted(a[3], b[3], 3))
    return (
        near
        + (shifted(a[4], b[4], 4) + shifted(a[5], b[5], 5))
        + (shifted(a[6], b[6], 6) + shifted(a[7], b[7], 7))
    )


@kernel
def shrink_blocks(
    noisy: Array,
    pilot: Array,
    mixes: Array,
    table: Array,
    rows: Array,
    block: Array,
    out: Array,
    weights: Array,
    first: int,
    stride: int,
) -> None:
    """Sum in `out` the blocks of `noisy` that begin in every `stride`th row from `first`.

    Each is shrunk by `pilot² / (pilot² + variance)`. `weights[top, left]` gets its weight, the inverse of its
    sum of squared gains; it has whole vectors in a row, and the images a vector and `SIDE - 1` rows more.
    For the coefficient of wave `a` down and `b` across, `table[b, :, a]` holds three terms whose
    product with `mixes[top, :, left]` is the variance, and then the inverse of its squared norm.
    `rows`, (3, image rows, SIDE, LANES), and `block`, (SIDE, SIDE, LANES), are scratch.
    """
    (height, width), pitch = noisy.shape, weights.shape[1]
    nothing = 0 * spread_parts(table, 0, _EIGHT)
    for left in range(0, pitch, LANES):
        for y in range(height):
            at = y * width + left
            store_parts(rows[0], y * _LINE, LANES, _forward(load_parts(noisy, at, 1, _EIGHT)))
            store_parts(rows[1], y * _LINE, LANES, _forward(load_parts(pilot, at, 1, _EIGHT)))
            for b in range(SIDE):
                store(rows[2], y * _LINE + b * LANES, 0.0)
        for top in range(first, len(weights), stride):
            mix = load_parts(mixes, 3 * top * pitch + left, pitch, (0, 0, 0))
            store(weights, top * pitch + left, _shrink_block(rows, top, mix, table, block))
            for k in range(3):
                prefetch(mixes, (3 * top + k) * pitch + left + LANES)
            for y in range(top, top + stride):
                for image in (noisy, pilot, out):
                    prefetch(image, y * width + left + 2 * LANES)
        for y in range(height):
            at, values = y * width + left, _backward(load_parts(rows[2], y * _LINE, LANES, _EIGHT))
            own = _overlapped(nothing, values)
            store(out, at, own + load(out, at) if left else own)
            store(out, at + LANES, _overlapped(values, nothing))
