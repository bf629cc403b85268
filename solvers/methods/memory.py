"""How much memory a restoration will need."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from solvers.methods import METHODS, settings_for
from solvers.operators.grid import largest_grid

# The frame's own copy of the image, its mask and its variance, per pixel.
_FRAME_BYTES = 8 + 2 + 8
_OVERHEAD_BYTES = 8 * 2**20
# SciPy's transforms allocate, and CGLS keeps its directions.
_REFLEXIVE_COPIES = 18
_LIBRARY_FFT_COPIES = 3


def peak_memory(
    shape: Sequence[int], psf_shape: Sequence[int], method: str, params: Mapping[str, Any]
) -> int:
    """An upper estimate of the bytes that `restore` allocates, beyond its arguments.

    Args:
        shape: The image's.
        psf_shape: The PSF's.
        method: A name in `METHODS`.
        params: Its parameters.

    Example:
        >>> peak_memory((2048, 2048), (15, 15), "tv", {}) < 2**30
        True
    """
    settings = settings_for(method, params)
    rank = min(len(shape), len(psf_shape))
    frame_shape, kernel_shape = tuple(shape[-rank:]), tuple(psf_shape[-rank:])
    copies = METHODS[method].copies(settings, rank)
    copies += {"open": 0, "periodic": _LIBRARY_FFT_COPIES, "reflexive": _REFLEXIVE_COPIES}[settings.boundary]
    grid = frame_shape if settings.boundary == "periodic" else largest_grid(frame_shape, kernel_shape)
    item = np.dtype(settings.dtype).itemsize
    stacked = 2 * item * math.prod(shape) if len(shape) > rank else 0
    fixed = _OVERHEAD_BYTES + _FRAME_BYTES * math.prod(shape) + 6 * 8 * math.prod(psf_shape)
    values = copies * math.prod(grid) + METHODS[method].frame_copies * math.prod(frame_shape)
    return int(item * values) + stacked + fixed
