"""A PSF is convolved with the scene. Its centre is index `n // 2`, and its sum is 1."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.arrays import Array, Shape, real_array
from solvers.core.errors import InputError

T = TypeVar("T")

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

# Below this share of its absolute sum, a PSF is an edge filter or noise and scaling it amplifies that.
_SMALLEST_NET_SUM = 1e-3
_LARGEST_KEPT = 2**14


def kept_by_psf(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Remember what a function of a PSF gave for the last few, unless they are large."""

    @functools.lru_cache(maxsize=8)
    def kept(data: bytes, dtype: Any, shape: Shape) -> T:
        return function(np.frombuffer(data, dtype).reshape(shape))

    @functools.wraps(function)
    def call(psf: Array) -> T:
        return kept(psf.tobytes(), psf.dtype, psf.shape) if psf.size <= _LARGEST_KEPT else function(psf)

    return call


def normalised(psf: ArrayLike) -> Array:
    """The PSF in float64, checked and scaled to sum to 1."""
    kernel = real_array(psf, "PSF").astype(np.float64)
    if kernel.ndim not in (2, 3):
        raise InputError(f"the PSF has the wrong rank: it must be 2-D or 3-D, but has shape {kernel.shape}")
    if not np.isfinite(kernel).all():
        raise InputError("the PSF has non-finite values (NaN or Inf)")
    if not kernel.any():
        raise InputError("the PSF is all zero")
    # A power of two guards the sums against overflow and changes no digit.
    kernel = np.ldexp(kernel, -np.frexp(np.abs(kernel).max())[1])
    if kernel.sum() <= _SMALLEST_NET_SUM * np.abs(kernel).sum():
        raise InputError("the PSF's sum is negative or almost zero, so it cannot be scaled to sum to 1")
    scaled: Array = kernel / kernel.sum()
    return scaled


def reach(psf_shape: Shape) -> list[tuple[int, int]]:
    """For each axis, how many samples before and after a pixel are blurred into it."""
    return [(size - 1 - size // 2, size // 2) for size in psf_shape]


def wrapped(psf: Array, shape: Shape, dtype: Any = np.float64) -> Array:
    """The PSF on a periodic grid with its centre at index 0. What does not fit wraps around."""
    grid = np.zeros(shape, dtype)
    places = [(np.arange(size) - size // 2) % n for size, n in zip(psf.shape, shape, strict=True)]
    np.add.at(grid, np.ix_(*places), psf.astype(dtype))
    return grid


def is_symmetric(psf: Array) -> bool:
    """Whether the PSF is its own mirror image about its centre along each axis."""
    odd = np.pad(psf, [(0, 1 - size % 2) for size in psf.shape])
    return all(np.abs(odd - np.flip(odd, axis)).sum() < 1e-9 for axis in range(psf.ndim))


def core_widths(psf: Array, share: float = 0.9) -> Shape:
    """For each axis, the span that holds the middle `share` of the PSF's light."""
    widths = []
    for axis, size in enumerate(psf.shape):
        light = np.cumsum(np.abs(np.moveaxis(psf, axis, 0)).reshape(size, -1).sum(axis=1))
        first, last = np.searchsorted(light / light[-1], [(1 - share) / 2, (1 + share) / 2])
        widths.append(int(last - first) + 1)
    return tuple(widths)


@kept_by_psf
def equivalent_sigmas(psf: Array) -> tuple[float, ...]:
    """For each axis, the deviation of the Gaussian that correlates noise over the same length."""
    squares = float(np.square(psf).sum()) * math.sqrt(4 * math.pi)
    return tuple(float(np.square(psf.sum(axis)).sum()) / squares for axis in range(psf.ndim))


def in_focus(psf: Array) -> Array:
    """The plane that holds the peak. No plane of a volume is sharper."""
    return psf if psf.ndim == 2 else psf[np.unravel_index(psf.argmax(), psf.shape)[0]]


def narrowed(psf: Array, scale: float) -> Array:
    """With its widths within a plane multiplied by `scale`, at most 1, about its centre of light."""
    if scale == 1:
        return psf
    for axis in (-2, -1):
        lines = np.moveaxis(psf, axis, -1)
        places = np.arange(lines.shape[-1])
        centre = np.average(places, weights=lines.reshape(-1, len(places)).sum(axis=0))
        psf = np.moveaxis(
            lines @ np.sinc(places - (centre + scale * (places - centre))[:, np.newaxis]), -1, axis
        )
    return normalised(np.maximum(psf, 0))
