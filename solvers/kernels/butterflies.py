"""The small transforms that an FFT's passes are made of, in place and one in each lane.

A `Place` says where one lies: the data, the index of its first entry, the gap to the next, the table of
roots, the index of the second entry's twiddle in it, and whether the pass is an inverse one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.jit import any_int, inner
from solvers.kernels.lanes import LANES, load, store

RADICES = (6, 4, 2, 3, 5, 7)
"""In the order in which they are taken off a length. Fewer passes are faster."""

Complex = tuple[Any, Any]
Place = tuple[Array, int, int, Array, int, bool]

_SIN_60 = math.sin(math.tau / 6)
_COS_5, _SIN_5 = (tuple(wave(math.tau * k / 5) for k in (1, 2)) for wave in (math.cos, math.sin))
_COS_7, _SIN_7 = (tuple(wave(math.tau * k / 7) for k in (1, 2, 3)) for wave in (math.cos, math.sin))


@inner
def _add(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inner
def _pair(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """`a + b` and `a - b`."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inner
def _turn(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """`a - i b` and `a + i b`."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inner
def _scaled(a: Complex, weight: float) -> Complex:
    return weight * a[0], weight * a[1]


@inner
def _mix(total: Complex, a: Complex, weight_a: float, b: Complex, weight_b: float) -> Complex:
    return _add(_add(total, _scaled(a, weight_a)), _scaled(b, weight_b))


@inner
def _twiddled(value: Complex, roots: Array, root: int, k: int) -> Complex:
    if root == 0 or k == 0:
        return value
    (re, im), cos, sin = value, roots[np.uintp(k * root), 0], roots[np.uintp(k * root), 1]
    return re * cos - im * sin, re * sin + im * cos


@inner
def _get(place: Place, k: int) -> Complex:
    """Inverse passes swap the two parts, which conjugates the transform, and twiddle on the way in."""
    data, at, gap, roots, root, inverse = place
    re, im = load(data, at + k * gap), load(data, at + k * gap + LANES)
    return _twiddled((im, re), roots, root, k) if inverse else (re, im)


@inner
def _put(place: Place, k: int, radix: int, value: Complex) -> None:
    data, at, gap, roots, root, inverse = place
    if k < radix:
        re, im = (value[1], value[0]) if inverse else _twiddled(value, roots, root, k)
        store(data, at + k * gap, re)
        store(data, at + k * gap + LANES, im)


@inner
def _three(a: Complex, b: Complex, c: Complex) -> tuple[Complex, ...]:
    both, apart = _pair(b, c)
    b, c = _turn(_add(a, _scaled(both, -0.5)), _scaled(apart, _SIN_60))
    return _add(a, both), b, c


@inner
def _four(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    (even, first), (odd, second) = _pair(a, c), _pair(b, d)
    (a, c), (b, d) = _pair(even, odd), _turn(first, second)
    return a, b, c, d


@inner
def _five(a: Complex, b: Complex, c: Complex, d: Complex, e: Complex) -> tuple[Complex, ...]:
    (p, x), (q, y), (c1, c2), (s1, s2) = _pair(b, e), _pair(c, d), _COS_5, _SIN_5
    b, e = _turn(_mix(a, p, c1, q, c2), _add(_scaled(x, s1), _scaled(y, s2)))
    c, d = _turn(_mix(a, p, c2, q, c1), _add(_scaled(x, s2), _scaled(y, -s1)))
    return _add(a, _add(p, q)), b, c, d, e


@inner
def _six(a: Complex, b: Complex, c: Complex, d: Complex, e: Complex, f: Complex) -> tuple[Complex, ...]:
    """2 and 3 share no factor, so their transforms need no twiddles between them."""
    (p, x), (q, y), (r, z) = _pair(a, d), _pair(c, f), _pair(e, b)
    (a, e, c), (d, b, f) = _three(p, q, r), _three(x, y, z)
    return a, b, c, d, e, f


@inner
def _seven(
    a: Complex, b: Complex, c: Complex, d: Complex, e: Complex, f: Complex, g: Complex
) -> tuple[Complex, ...]:
    (p, x), (q, y), (r, z), (c1, c2, c3), (s1, s2, s3) = _pair(b, g), _pair(c, f), _pair(d, e), _COS_7, _SIN_7
    b, g = _turn(_mix(_add(a, _scaled(p, c1)), q, c2, r, c3), _mix(_scaled(x, s1), y, s2, z, s3))
    c, f = _turn(_mix(_add(a, _scaled(p, c2)), q, c3, r, c1), _mix(_scaled(x, s2), y, -s3, z, -s1))
    d, e = _turn(_mix(_add(a, _scaled(p, c3)), q, c1, r, c2), _mix(_scaled(x, s3), y, -s1, z, s2))
    return _add(_add(a, p), _add(q, r)), b, c, d, e, f, g


@inner
def butterfly(place: Place, radix: int) -> None:
    """`radix` must be a constant, so that only its own branch is left."""
    k = any_int(1)
    a, b = _get(place, 0 * k), _get(place, k)
    c = _get(place, 2 * k) if radix > 2 else a
    d = _get(place, 3 * k) if radix > 3 else a
    e = _get(place, 4 * k) if radix > 4 else a
    f = _get(place, 5 * k) if radix > 5 else a
    g = _get(place, 6 * k) if radix > 6 else a
    if radix == 2:
        a, b = _pair(a, b)
    elif radix == 3:
        a, b, c = _three(a, b, c)
    elif radix == 4:
        a, b, c, d = _four(a, b, c, d)
    elif radix == 5:
        a, b, c, d, e = _five(a, b, c, d, e)
    elif radix == 6:
        a, b, c, d, e, f = _six(a, b, c, d, e, f)
    else:
        a, b, c, d, e, f, g = _seven(a, b, c, d, e, f, g)
    _put(place, 0 * k, radix, a)
    _put(place, k, radix, b)
    _put(place, 2 * k, radix, c)
    _put(place, 3 * k, radix, d)
    _put(place, 4 * k, radix, e)
    _put(place, 5 * k, radix, f)
    _put(place, 6 * k, radix, g)
