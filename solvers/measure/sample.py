"""The frames that share one choice, seen through a bounded sample.

An image in memory and the same image read in pieces give the same sample, and so the same choice.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from solvers.core.arrays import Array, LazyArray, Shape
from solvers.core.errors import InputError
from solvers.core.observation import Observation
from solvers.core.psf import core_widths
from solvers.core.settings import Settings
from solvers.measure.local import moments
from solvers.measure.noise import Noise, noise_in, noise_of
from solvers.measure.patches import Patches, stack_patches
from solvers.measure.sampling import Place, block_means, crop_shape, sample
from solvers.measure.sharpness import psf_scale, scale_of

# By rank: the largest frame that is taken whole, the size of a crop, and its longest side.
_WHOLE_PIXELS = {2: 300**2, 3: 64**3}
_CROP_PIXELS = {2: 136**2, 3: 48**3}
_LONGEST_SIDE = {2: 512, 3: 96}
_SURVEY_PIXELS = 2**20
_MOST_SURVEYED = 48
_TRIAL_PIXELS = 112**2


class Sample:
    def __init__(
        self,
        frames: Sequence[LazyArray],
        psf: Array,
        settings: Settings,
        variances: Sequence[LazyArray] | None = None,
        spacing: Sequence[float] | None = None,
    ) -> None:
        self.frames, self.psf, self.settings = frames, psf, settings
        self.variances, self.spacing = variances, spacing
        self.shape = tuple(frames[0].shape)
        if len(self.shape) != psf.ndim:
            raise InputError(f"the PSF has the wrong rank: it is {psf.ndim}-D, and a frame is {self.shape}")
        self._held: Observation | None = None
        """The one frame in memory. It keeps what is measured, for the checks and for other solves."""
        self._measures: dict[float | None, tuple[Patches, Noise]] = {}
        self.crop = self.shape
        if math.prod(self.shape) > _WHOLE_PIXELS[psf.ndim]:
            least = [min(4 * width, _LONGEST_SIDE[psf.ndim]) for width in core_widths(psf)]
            self.crop = crop_shape(self.shape, _CROP_PIXELS[psf.ndim], least)

    @classmethod
    def of(cls, frame: Observation, settings: Settings) -> Sample:
        """A frame in memory: by itself, or as a stack of planes if its PSF is flat."""

        def frames(values: Array) -> list[Array]:
            return [values] if values.ndim == frame.psf.ndim else list(values)

        variances = None if frame.variance is None else frames(frame.variance)
        spacing = frame.spacing and frame.spacing[-frame.psf.ndim :]
        sample = cls(frames(frame.image), frame.psf, settings, variances, spacing)
        sample._held = frame
        return sample

    def read(self, place: Place) -> Array:
        """The pixels that a solve would fit, and NaN for the rest."""
        values = np.array(self.frames[place[0]][place[1]], np.float64)
        used = np.isfinite(values)
        if self.settings.saturation is not None:
            used &= values < self.settings.saturation
        variance = self.variance(place)
        if variance is not None:
            used &= np.isfinite(variance) & (variance > 0)
        if not used.all():
            values[~used] = np.nan
        return values

    def variance(self, place: Place) -> Array | None:
        return None if self.variances is None else np.asarray(self.variances[place[0]][place[1]], np.float64)

    def frame(self, image: Array, variance: Array | None) -> Observation:
        """Pixels of this stack as a frame of their own."""
        return Observation(image, self.psf, variance=variance, spacing=self.spacing)

    def places(self, crop: Shape, most: int) -> list[Place]:
        is_plain = self.settings.saturation is None and self.variances is None
        read = (lambda place: self.frames[place[0]][place[1]]) if is_plain else self.read
        return sample(read, len(self.frames), self.shape, crop, most)

    @cached_property
    def survey(self) -> list[tuple[Place, Array]]:
        """Crops from all over the stack, with their pixels. Empty if no pixel is valid."""
        most = min(max(_SURVEY_PIXELS // math.prod(self.crop), 1), _MOST_SURVEYED)
        return [(place, self.read(place)) for place in self.places(self.crop, most)]

    def trial_place(self) -> Place:
        """A small crop that is busier than most, since such parts hold most of a restoration's error."""
        crop = crop_shape(self.crop, _TRIAL_PIXELS, [3 * width for width in core_widths(self.psf)])
        places = self.places(crop, 9)
        activity = [np.nansum(np.abs(np.diff(block_means(self.read(place), 16)))) for place in places]
        return places[int(np.argsort(activity, kind="stable")[3 * len(places) // 4])]

    @cached_property
    def pixels(self) -> Array:
        """The survey's valid pixels, in one row."""
        return np.concatenate([_valid(pixels) for _, pixels in self.survey])

    @cached_property
    def spread(self) -> float:
        """The deviation of the pixels within a frame."""
        if not self.survey:
            return 0.0
        ends = np.cumsum([0, *(np.count_nonzero(np.isfinite(pixels)) for _, pixels in self.survey)])
        # The survey goes frame by frame.
        _, firsts = np.unique([index for (index, _), _ in self.survey], return_index=True)
        pooled = np.split(self.pixels, ends[firsts[1:]])
        return math.hypot(*(moments(each, each[0]).deviation for each in pooled)) / math.sqrt(len(pooled))

    def noise(self, saturation: float | None = None) -> Noise:
        """The noise as the pixels show it, leaving out those at `saturation` too."""
        return noise_of(self._held, saturation) if self._held else self._measured(saturation)[1]

    def psf_scale(self, saturation: float | None) -> float:
        """1, or the factor on the PSF's width that those pixels call for."""
        return scale_of(self._held, saturation) if self._held else psf_scale(*self._measured(saturation))

    def _measured(self, saturation: float | None) -> tuple[Patches, Noise]:
        if saturation not in self._measures:
            patches = stack_patches(self.read, len(self.frames), self.shape, self.psf, saturation)
            self._measures[saturation] = patches, noise_in(patches)
        return self._measures[saturation]

    @cached_property
    def sigma(self) -> float:
        """The root of the mean variance, from what the caller says of the noise, or else from the pixels."""
        settings = self.settings
        if settings.sigma is not None or not self.survey:
            return settings.sigma or 0.0
        if settings.noise == "poisson":
            level = np.mean([np.nanmean(pixels) for _, pixels in self.survey])
            photons = (level - settings.offset) * settings.gain + settings.read_noise**2
            return math.sqrt(max(photons, 0)) / settings.gain
        if self.variances is None:
            return self.noise().sigma
        parts = [np.asarray(self.variance(place))[np.isfinite(pixels)] for place, pixels in self.survey]
        return math.sqrt(np.concatenate(parts).mean())


def _valid(pixels: Array) -> Array:
    known = np.isfinite(pixels)
    return pixels.ravel() if known.all() else np.asarray(pixels[known])
