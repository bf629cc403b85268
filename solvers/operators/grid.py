"""The grid on which a frame is restored under a boundary condition.

`periodic` and `reflexive` restore on the frame's own grid. `open` also restores the margin around the frame
that the PSF blurs into it, with no data there and nothing assumed beyond it. The grid is then rounded up to
a fast size, and those extra pixels enter neither the data term nor the prior.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from solvers.core.arrays import Array, Shape, fast_shape
from solvers.core.psf import reach
from solvers.kernels.fft import BAND
from solvers.kernels.lanes import LANES
from solvers.operators.transforms import Cosine, aligned_empty, aligned_zeros, fourier

Margins = list[tuple[int, int]]

# Outer layers of a PSF that together hold less than this get no margin.
_NEGLIGIBLE_MASS = 1e-6
# Grids up to this many pixels always get their whole margins.
_SMALL_GRID = 2**20
# The percentage of a stack's depth that its margins keep. Much of a widefield stack's light comes from there.
_LEAST_DEPTH = 50


class Grid:
    """Holds only constants, so that solves on any thread can share it."""

    def __init__(self, frame_shape: Shape, psf: Array, boundary: str, dtype: Any) -> None:
        self.psf, self.boundary, self.dtype = psf, boundary, np.dtype(dtype)
        margins = [(0, 0)] * psf.ndim
        if boundary == "open":
            margins = affordable_margins(frame_shape, _margins_with_mass(psf))
        self.window = tuple(slice(a, a + n) for n, (a, _) in zip(frame_shape, margins, strict=True))
        """Where the frame lies on the grid."""
        self.extent = grown(frame_shape, margins)
        """The shape of the corner of the grid that the prior covers."""
        self.shape = _rounded_up(self.extent) if boundary == "open" else frame_shape
        self.size = math.prod(self.shape)
        self.transform = (Cosine if boundary == "reflexive" else fourier)(self.shape, dtype)

    def zeros(self) -> Array:
        return aligned_zeros(self.shape, self.dtype)

    def extended(self, values: Array) -> Array:
        """An array of the frame's shape on the grid, where its edge pixels go on. Floats get its type."""
        image = np.empty(self.shape, bool if values.dtype == bool else self.dtype)
        image[self.window] = values
        for axis, window in enumerate(self.window):
            lines = image[(slice(None),) * (axis + 1) + self.window[axis + 1 :]].swapaxes(0, axis)
            lines[: window.start], lines[window.stop :] = lines[window.start], lines[window.stop - 1]
        return image

    def folded(self, image: Array) -> Array:
        """The frame's part of an image, which is overwritten. Edge pixels take the highest value beyond."""
        for axis, window in enumerate(self.window):
            lines = image[self.window[:axis]].swapaxes(0, axis)
            lines[window.start] = lines[: window.start + 1].max(axis=0)
            lines[window.stop - 1] = lines[window.stop - 1 :].max(axis=0)
        return np.ascontiguousarray(image[self.window])

    def extended_rows(self, values: Array, pitch: int | None = None) -> Array:
        """`extended`, as kernels take it: only the frame's own rows, which `row_sources` picks from."""
        rows, window = values.reshape(-1, values.shape[-1]), self.window[-1]
        out = aligned_empty((len(rows), pitch or self.shape[-1]), self.dtype)
        out[:, : window.start], out[:, window], out[:, window.stop :] = rows[:, :1], rows, rows[:, -1:]
        return out

    @cached_property
    def row_sources(self) -> Array:
        """For each row of the grid, the nearest of the frame's."""
        *windows, _ = self.window
        sizes = [window.stop - window.start for window in windows]
        rows = np.ix_(*(np.arange(n) - window.start for n, window in zip(self.shape, windows, strict=False)))
        return np.ravel_multi_index(rows, sizes, mode="clip").ravel()

    def bridge(self, image: Array) -> None:
        """Fill the grid outside the frame, in place, with ramps that join the frame's opposite edges."""
        for axis, (window, size) in enumerate(zip(self.window, self.shape, strict=True)):
            lines = np.moveaxis(image[(slice(None),) * (axis + 1) + self.window[axis + 1 :]], axis, 0)
            gap = size - (window.stop - window.start)
            for step in range(gap):
                share = (step + 1) / (gap + 1)
                ramp = (1 - share) * lines[window.stop - 1] + share * lines[window.start]
                lines[(window.stop + step) % size] = ramp


def affordable_margins(shape: Shape, margins: Margins) -> Margins:
    """The margins, narrowed where a PSF about as large as a big frame would more than double the grid.

    The two sides then share their outer pixels across the wrap. Their sum stays at least the PSF's reach,
    so light never wraps from one edge of the frame to the other.
    """
    for percent in (math.inf, *range(100, -1, -2)):
        narrowed = []
        for axis, (n, (before, after)) in enumerate(zip(shape, margins, strict=True), -len(shape)):
            kept = max(percent, _LEAST_DEPTH) if axis == -3 else percent
            total = int(min(before + after, max(before, after, n * kept / 100)))
            share = total * before // max(before + after, 1)
            narrowed.append((share, total - share))
        if math.prod(grown(shape, narrowed)) <= max(_SMALL_GRID, 2 * math.prod(shape)):
            break
    return narrowed


def largest_grid(shape: Shape, psf_shape: Shape) -> Shape:
    """The grid of an open boundary for a PSF that fills its array."""
    return _rounded_up(grown(shape, affordable_margins(shape, reach(psf_shape))))


def grown(shape: Shape, margins: Margins) -> Shape:
    return tuple(n + before + after for n, (before, after) in zip(shape, margins, strict=True))


def _rounded_up(extent: Shape) -> Shape:
    """To a fast size, and to the least that the compiled FFT takes where that at most doubles a side."""
    leasts = (BAND, LANES) if len(extent) == 2 else (1, LANES, LANES)
    return fast_shape(
        tuple(least if n < least <= 2 * n else n for n, least in zip(extent, leasts, strict=True))
    )


def _margins_with_mass(psf: Array) -> Margins:
    margins = []
    for axis, (before, after) in enumerate(reach(psf.shape)):
        profile = np.abs(np.moveaxis(psf, axis, 0)).reshape(psf.shape[axis], -1).sum(axis=1)
        # Convolution flips: the PSF's last layers bring in the pixels before the frame.
        late, early = (int((np.cumsum(side) < _NEGLIGIBLE_MASS).sum()) for side in (profile[::-1], profile))
        margins.append((max(before - late, 0), max(after - early, 0)))
    return margins
