"""The blur of a scene that is zero except at some places, as a map from their values to the grid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels import stamps
from solvers.kernels.lanes import LANES
from solvers.operators.blur import Convolution
from solvers.operators.domain import Domain
from solvers.operators.filters import correlated
from solvers.operators.threads import Threads
from solvers.operators.transforms import aligned_zeros

# A blur by FFT costs about as much as stamps that cover the grid this many times.
_STAMPS_PER_FFT = 18
# Runs are made of pieces this long, on which loops vectorise.
_PIECE = 4 * LANES


class PointBlur(Protocol):
    runs: Array
    """Starts and stops on the flattened grid, between which lies all that the points can reach."""

    def __call__(self, values: Array) -> Array:
        """An image on the grid, which the next call may overwrite. It may be changed within `runs`."""

    def adjoint(self, image: Array) -> Array: ...


class Stamped:
    """Adds a copy of the PSF for each point."""

    def __init__(self, domain: Domain, places: Array, stamp: Array) -> None:
        corners = np.transpose(np.unravel_index(places, domain.shape)) - np.array(stamp.shape) // 2
        self._spare, self._corners = -stamp.shape[1] % LANES, np.ascontiguousarray(corners % domain.shape)
        self._stamp = aligned_zeros((len(stamp) + 1, stamp.shape[1] + self._spare), domain.dtype)
        covered, own = np.zeros_like(self._stamp), np.s_[1:, : stamp.shape[1]]
        self._stamp[own], covered[own] = stamp, 1
        self._image, ones = domain.zeros(), np.ones(len(places), domain.dtype)
        stamps.scatter(covered, self._spare, self._corners, ones, self._image)
        pieces = np.arange(0, domain.size, _PIECE)
        is_reached = np.maximum.reduceat(self._image.ravel(), pieces) > 0
        changes = np.flatnonzero(np.diff(is_reached, prepend=False, append=False))
        self.runs = np.minimum(_PIECE * changes, domain.size).reshape(-1, 2)

    def __call__(self, values: Array) -> Array:
        stamps.clear(self.runs, self._image.ravel())
        stamps.scatter(self._stamp, self._spare, self._corners, values, self._image)
        return self._image

    def adjoint(self, image: Array) -> Array:
        values = np.empty(len(self._corners), image.dtype)
        stamps.gather(self._stamp, self._corners, image, values)
        return values


class Convolved:
    """Blurs the whole grid."""

    def __init__(self, domain: Domain, places: Array, taps: Sequence[Array], threads: Threads) -> None:
        """There may be no `taps`."""
        self._blur, self._places, self._taps, self._threads = domain.blur, places, taps, threads
        self._scene, self.runs = domain.zeros(), np.array([[0, domain.size]])

    def __call__(self, values: Array) -> Array:
        self._scene.put(self._places, values)
        return self._blur(self._filtered(self._scene), self._threads)

    def adjoint(self, image: Array) -> Array:
        return self._filtered(self._blur(image, self._threads, adjoint=True)).take(self._places)

    def _filtered(self, image: Array) -> Array:
        return correlated(image, self._taps) if self._taps else image


def point_blur(domain: Domain, places: Array, taps: Sequence[Array], threads: Threads) -> PointBlur:
    """The faster way to apply the symmetric `taps` along each axis, and then the domain's blur.

    `places` are flat indices on the grid.
    """
    if not (domain.boundary == "open" and isinstance(domain.blur, Convolution) and len(taps) == 2):
        return Convolved(domain, places, taps, threads)
    stamp = correlated(np.pad(domain.psf, [(len(each) // 2,) * 2 for each in taps]), taps)
    fits = len(stamp) <= domain.shape[0] and stamp.shape[1] + LANES <= domain.shape[1]
    if fits and places.size * stamp.size < _STAMPS_PER_FFT * domain.size:
        return Stamped(domain, places, stamp)
    return Convolved(Domain(domain.shape, stamp, "periodic", domain.dtype), places, (), threads)
