"""An observed image with its PSF, checked once."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.arrays import Array, real_array
from solvers.core.errors import InputError
from solvers.core.parameters import parse_all
from solvers.core.psf import normalised
from solvers.core.settings import Settings

T = TypeVar("T")

_BLOCK_PIXELS = 2**15


class Observation:
    """Pixels, their validity, variance and spacing, and the PSF. None of them changes afterwards."""

    blur: Callable[[Any], Any] | None = None
    """Makes the `operators.blur.Blur` for a grid, where that is not the convolution with `psf`."""

    def __init__(
        self,
        image: ArrayLike,
        psf: ArrayLike,
        mask: ArrayLike | None = None,
        variance: ArrayLike | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        values = real_array(image, "image")
        if values.ndim not in (2, 3):
            raise InputError(f"the image must be 2-D or 3-D, but has shape {values.shape}")
        self.psf = normalised(psf)
        if self.psf.ndim > values.ndim:
            raise InputError(f"the PSF has the wrong rank: it is 3-D {self.psf.shape}, and the image is 2-D")
        self.valid: Array = np.isfinite(values, order="C")
        if np.ma.isMaskedArray(image):
            self.valid &= ~np.ma.getmaskarray(image)
        if mask is not None:
            self.valid &= _checked_mask(mask, values.shape)
        self.variance = None if variance is None else self._checked_variance(variance)
        self.spacing: tuple[float, ...] | None = parse_all(Settings, {"spacing": spacing}, "a frame").get(
            "spacing"
        )
        self.image: Array = values.astype(_float_for(values), order="C")
        """A copy in the narrowest float that holds it, with NaN where invalid."""
        if not self.valid.all():
            self.image[~self.valid] = np.nan
        self._of_optics: dict[Hashable, Any] = {}
        self._of_pixels: dict[Hashable, Any] = {}

    def learnt(self, key: Hashable, learn: Callable[[], T], *, from_pixels: bool = True) -> T:
        """`learn()`, computed once. What follows from shape and PSF alone also serves `with_pixels`."""
        memory = self._of_pixels if from_pixels else self._of_optics
        if key not in memory:
            memory[key] = learn()
        value: T = memory[key]
        return value

    def with_pixels(self, image: Array, variance: Array | None, *, same_noise: bool = False) -> Self:
        """Other pixels of the same shape under the same optics. `same_noise` keeps what was measured."""
        other = type(self)(image, self.psf, variance=variance, spacing=self.spacing)
        other.psf, other.blur, other._of_optics = self.psf, self.blur, self._of_optics
        other._of_pixels = copy.copy(self._of_pixels) if same_noise else {}
        return other

    @cached_property
    def extremes(self) -> tuple[float, float]:
        return float(np.fmin.reduce(self.image, axis=None)), float(np.fmax.reduce(self.image, axis=None))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean of the valid pixels, rounded to the image's type, and their deviation."""
        low, high = self.extremes
        if low == high:
            return low, 0.0
        total = squares = 0.0
        flat, count = self.image.ravel(), np.count_nonzero(self.valid)
        # In blocks, so that float64 sums need no float64 copy of the frame.
        for start in range(0, flat.size, _BLOCK_PIXELS):
            shares = flat[start : start + _BLOCK_PIXELS].astype(np.float64)
            shares -= low
            shares /= high - low
            if count < flat.size:
                shares[np.isnan(shares)] = 0
            total, squares = total + np.einsum("i->", shares), squares + np.einsum("i,i", shares, shares)
        mean, variance = total / count, max(squares / count - (total / count) ** 2, 0)
        return float(self.image.dtype.type(low + mean * (high - low))), math.sqrt(variance) * (high - low)

    def _checked_variance(self, variance: ArrayLike) -> Array:
        """The variances as an array like the image. A pixel without a positive, finite one is invalid."""
        values = real_array(variance, "variance")
        if values.shape not in ((), self.valid.shape, self.valid.shape[-2:]):
            raise InputError(f"the variance has shape {values.shape}, but the image {self.valid.shape}")
        known = np.isfinite(values) & (values > 0)
        if self.valid.any() and not (self.valid & known).any():
            raise InputError("the variance is not positive at any valid pixel")
        self.valid &= known
        return np.broadcast_to(values, self.valid.shape).astype(_float_for(values), order="C")


def _float_for(values: Array) -> type[np.floating[Any]]:
    return np.float32 if np.can_cast(values.dtype, np.float32) else np.float64


def _checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> Array:
    values = real_array(mask, "mask")
    if values.shape not in (shape, shape[-2:]):
        raise InputError(f"the mask has shape {values.shape}, but the image {shape}")
    if values.dtype.kind == "f" and not np.isin(values, (0, 1)).all():
        raise InputError("the mask must be True where a pixel is valid and False elsewhere, not weights")
    return values.astype(bool, copy=False)
