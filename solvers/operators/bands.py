"""Formulas of each pixel's own values, worked out a band at a time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from solvers.core.arrays import Array

_PIXELS = 2**15


def by_bands(formula: Callable[..., Array], *arrays: Array, out: Array | None = None) -> Array:
    """`formula(*arrays)` in the first one's type. Its temporaries stay in the cache, and take no memory.

    Bands are cut along the first axis, and `out` may be one of them.
    """
    out = np.empty_like(arrays[0]) if out is None else out
    rows = max(_PIXELS // out[0].size, 1)
    for start in range(0, len(out), rows):
        out[start : start + rows] = formula(*(each[start : start + rows] for each in arrays))
    return out
