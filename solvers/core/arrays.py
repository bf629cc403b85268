"""Arrays as the solvers take them."""

from __future__ import annotations

import itertools
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from solvers.core.errors import InputError

Array = NDArray[Any]
Shape = tuple[int, ...]
Box = tuple[slice, ...]


def real_array(values: ArrayLike, name: str) -> Array:
    """`values` as an array of real numbers, without a copy where it already is one."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the {name} must hold real numbers, not {array.dtype}")
    if array.size == 0:
        raise InputError(f"the {name} is empty: its shape is {array.shape}")
    return array


def fast_shape(shape: Shape) -> Shape:
    """The smallest shape that holds `shape` and has no prime factor above 7, which transforms quickly."""
    # 210⁶⁴ is a multiple of just those lengths. SciPy has this too, but takes longer to import than a solve.
    return tuple(next(n for n in itertools.count(least) if pow(210, 64, n) == 0) for least in shape)


def dot(first: Array, second: Array) -> float:
    """The inner product, without BLAS, whose sums depend on its number of threads."""
    return float(np.einsum("...j,...j->...", first, second).sum(dtype=np.float64))


class LazyArray(Protocol):
    """An array that is read in pieces: floats, with NaN where invalid."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, key: Box, /) -> Array: ...
