"""A frame made ready for a solve: on its domain's grid, centred, and scaled to a spread near 1.

Solvers work in these units, so that float32 serves values near 1e-9, near 1e9 or on a pedestal alike.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from solvers.core.arrays import Array
from solvers.core.errors import DivergenceError, InputError
from solvers.core.observation import Observation
from solvers.core.result import Outcome, Trace
from solvers.core.settings import Settings
from solvers.operators.diagonal import Diagonal
from solvers.operators.domain import domain_of
from solvers.operators.filters import filled
from solvers.operators.passband import Passband, passband
from solvers.operators.threads import Threads

S = TypeVar("S", bound=Settings)

# A frame is taken to have at least this much noise, as a share of its contrast: BSNRs of 80 and 120 dB.
_LEAST_NOISE = {"float32": 1e-4, "float64": 1e-6}
_SAMPLES = 2**14
# No pixel counts for more than this many typical ones, however small its variance.
_LARGEST_WEIGHT = 1e4
# The refinement's blocks reach this far into a hole.
_SHALLOWEST_VOID = 8


class Problem:
    def __init__(self, frame: Observation, settings: Settings) -> None:
        self.frame, self.settings = frame, settings
        self.domain = domain = domain_of(frame, settings.boundary, settings.dtype)
        self.threads = Threads(settings.threads, domain.size)
        steps = settings.spacing or frame.spacing or (1.0,) * frame.image.ndim
        self.spacing = tuple(step / min(steps) for step in steps)
        self.centre, spread = frame.moments
        self.spread = spread or abs(self.centre) or 1.0
        # A power of two, so that parameters pass between the two sets of units without rounding.
        self.scale = 2.0 ** round(math.log2(self.spread))

        self.data = domain.zeros()
        """The observed pixels, and NaN wherever there is nothing to fit."""
        self.data.fill(np.nan)
        inside = self.data[domain.window]
        np.divide(frame.image - self.centre, self.scale, out=inside, casting="same_kind")
        self.used = frame.valid
        if settings.saturation is not None:
            self.used = frame.valid & (frame.image < settings.saturation)
            inside[~self.used] = np.nan
        self.count = int(np.count_nonzero(self.used))
        if not self.count:
            raise InputError(f"every valid pixel is at or above saturation={settings.saturation}")
        self.poisson = settings.noise == "poisson"
        self.dark = self.level(settings.offset - settings.read_noise**2 / settings.gain)
        """The level where a photon count's variance, read noise included, would be zero."""
        if self.poisson:
            self._check_counts()
            np.maximum(inside, self.dark, out=inside)
        self.sigma = self._stated_noise() if settings.sigma is None else settings.sigma
        self.contrast = self._contrast()
        """The spread of most pixels, which unlike the deviation a few bright ones do not inflate."""
        self.noise = max(self.sigma, _LEAST_NOISE[settings.dtype] * max(self.contrast, 0.01 * self.spread))
        """`sigma`, kept above zero."""
        self.bsnr = 20 * math.log10(self.spread / self.noise)
        self.plain = self.count == inside.size and frame.variance is None and not self.poisson
        """Whether the data term is the plain sum of squares over the whole frame."""
        self.uniform = self.plain and self.count == domain.size
        """Whether it is that over the whole grid."""

    def level(self, value: float) -> float:
        """A value of the image in the solver's units."""
        return (value - self.centre) / self.scale

    def physical(self, values: Array) -> Array:
        """An array of the solver in the image's units."""
        out = values * self.scale
        out += self.centre
        return out

    @cached_property
    def weights(self) -> Array:
        """`sigma²` over the variance of each pixel, as (rows, columns). One row of ones if there are none."""
        if self.frame.variance is None:
            return np.ones((1, self.domain.shape[-1]), self.domain.dtype)
        weights = self.domain.zeros()
        typical = self.sigma**2 or self._mean_variance
        variance = np.maximum(self.frame.variance, typical / _LARGEST_WEIGHT)
        np.divide(typical, variance, out=weights[self.domain.window], where=self.used, casting="same_kind")
        return weights.reshape(-1, weights.shape[-1])

    @cached_property
    def void(self) -> Array | None:
        """The grid's pixels so deep in a hole that no data see them, unless the hole is to be filled.

        The prior leaves them out. Across them it would tie a hole's opposite rims together, however far
        apart, and a tile that holds one rim could not agree with the whole image.
        """
        valid, domain = self.frame.valid, self.domain
        depths = [max(size // 2, _SHALLOWEST_VOID) for size in domain.psf.shape]
        if self.settings.fill or valid.size - np.count_nonzero(valid) < min(depths) * _SHALLOWEST_VOID:
            return None
        from scipy.ndimage import maximum_filter  # Slow to import, and most frames have no holes.

        seen = np.zeros(domain.shape, bool)
        seen[domain.window] = valid
        edges = "wrap" if domain.boundary == "periodic" else "constant"
        void: Array = ~maximum_filter(seen, [2 * depth + 1 for depth in depths], mode=edges)
        return void if void[domain.window].any() else None

    @cached_property
    def passband(self) -> Passband:
        return passband(self.domain, self.spacing, self.noise / self.contrast)

    @cached_property
    def stiffness(self) -> float:
        """The data term's mean curvature per unit of `lam`: 1 where the noise is the same everywhere."""
        if self.poisson:
            photon = 1 / (self.settings.gain * self.scale)
            variances = photon * (self._sample(self.data[self.domain.window]) - self.dark + photon)
            curvatures = (self.noise / self.scale) ** 2 / variances
        elif self.frame.variance is not None:
            curvatures = self._sample(self.weights.reshape(self.data.shape)[self.domain.window])
        else:
            return 1.0
        return float(np.minimum(curvatures, 30 * np.median(curvatures)).mean())

    def diagonal(self) -> Diagonal:
        """A solver for linear steps, with arrays of its own."""
        return Diagonal(self.domain, self.spacing, self.threads)

    def residual(self, scene: Array) -> Array:
        """`f - H scene` on the grid, and 0 where there are no data."""
        blurred = self.domain.blur(scene, self.threads)
        residual = np.subtract(self.data, blurred, out=blurred)
        residual[np.isnan(residual)] = 0
        return residual

    def start(self) -> Array:
        """The data, with holes and margins filled smoothly."""
        image = self.domain.zeros()
        inside = self.data[self.domain.window]
        image[self.domain.window] = inside if self.count == inside.size else filled(inside)
        self.domain.bridge(image)
        return image

    def resolved(self, settings: S) -> S:
        """The settings, with what this problem took from the frame."""
        return replace(
            settings, sigma=self.sigma, spacing=settings.spacing or self.frame.spacing, floor=settings.least
        )

    def outcome(
        self, scene: Array, settings: Settings, trace: Trace, warnings: tuple[str, ...] = ()
    ) -> Outcome:
        """Crop a solution on the grid to the frame, and return to the image's units."""
        window = self.domain.window
        return self.outcome_on_frame(
            scene[window], self.domain.blur(scene, self.threads)[window], settings, trace, warnings
        )

    def outcome_on_frame(
        self, image: Array, fitted: Array, settings: Settings, trace: Trace, warnings: tuple[str, ...]
    ) -> Outcome:
        """The same for a solution and its blur that are cropped already."""
        worst = np.fmax.reduce(np.abs(fitted - self.data[self.domain.window]), axis=None)
        reference = np.fmax.reduce(np.abs(self.data), axis=None) + abs(self.level(0)) + 1
        if not worst <= 100 * reference + abs(self.level(settings.floor or 0)):
            raise DivergenceError("the solve diverged: its result does not resemble the data")
        image = self.physical(image)
        if settings.floor is not None:
            # The solve met the bound; only the change of units can have rounded across it.
            bound = image.dtype.type(settings.floor)
            bound = bound if float(bound) >= settings.floor else np.nextafter(bound, np.inf)
            np.maximum(image, bound, out=image)
        return Outcome(image, self.physical(fitted), settings, trace, warnings)

    @cached_property
    def _mean_variance(self) -> float:
        assert self.frame.variance is not None
        return float(np.mean(self.frame.variance, where=self.used, dtype=np.float64))

    def _sample(self, values: Array) -> Array:
        """The values, in the frame's shape, at evenly spread pixels that are fitted."""
        step = max(1, round((self.count / _SAMPLES) ** (1 / values.ndim))) | 1
        grid = (slice(None, None, step),) * values.ndim
        sample: Array = values[grid][self.used[grid]] if self.used[grid].any() else values[self.used]
        return sample.astype(np.float64)

    def _contrast(self) -> float:
        sample = self._sample(self.data[self.domain.window])
        deviation = float(np.abs(sample - np.median(sample)).mean()) * self.scale
        return min(self.spread, max(2 * deviation, 1e-3 * self.spread))

    def _stated_noise(self) -> float:
        """Where nothing states the noise, the caller has measured it and gives `sigma`."""
        if self.poisson:
            level = float(np.mean(self.data[self.domain.window], where=self.used, dtype=np.float64))
            return math.sqrt(max(level - self.dark, 0) * self.scale / self.settings.gain)
        return math.sqrt(self._mean_variance)

    def _check_counts(self) -> None:
        if self.frame.variance is not None:
            raise InputError("noise=poisson and a variance per pixel both describe the noise: give only one")
        settings = self.settings
        lowest = settings.offset - (5 * settings.read_noise + 1) / settings.gain
        share = np.count_nonzero(self.frame.image < lowest) / self.count
        if share > 0.01:
            raise InputError(
                f"noise=poisson needs photon counts, but {share:.0%} of the pixels lie well below "
                f"offset={settings.offset:g}; check offset and read_noise, or use noise=gaussian"
            )
