"""The few patches of a frame or a stack, without their defects, in which noise and sharpness are read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.arrays import Array, Shape
from solvers.core.observation import Observation
from solvers.core.psf import normalised
from solvers.measure.defects import Defects, find_defects
from solvers.measure.sampling import Place, patches_of


class Patches(NamedTuple):
    sound: list[Array]
    """With NaN at defects."""
    psf: Array
    """Of the patches' rank."""
    defects: list[Defects]

    @property
    def spikes(self) -> int:
        return sum(int(np.count_nonzero(each.spikes)) for each in self.defects)

    @property
    def fill(self) -> int:
        return sum(int(np.count_nonzero(each.fill)) for each in self.defects)


def stack_patches(
    read: Callable[[Place], Array], frames: int, shape: Shape, psf: ArrayLike, saturation: float | None = None
) -> Patches:
    """Of the pixels below `saturation`. `read` gives NaN where invalid."""

    def below(place: Place) -> Array:
        pixels = read(place)
        return pixels if saturation is None else np.where(pixels < saturation, pixels, np.nan)

    kernel = normalised(psf)
    kernel = kernel.reshape((1,) * (len(shape) - kernel.ndim) + kernel.shape)
    found = [
        (patch, find_defects(patch, kernel)) for patch in map(_narrowest, patches_of(below, frames, shape))
    ]
    return Patches(
        [defects.sound(patch) for patch, defects in found], kernel, [defects for _, defects in found]
    )


def _narrowest(pixels: Array) -> Array:
    """In float32 where that holds them with room to spare, whatever type they were read in."""
    with np.errstate(over="ignore"):
        narrow = np.ascontiguousarray(pixels, np.float32)
    is_same = pixels.dtype == narrow.dtype or not ((narrow != pixels) & (pixels == pixels)).any()
    largest = max(np.fmax.reduce(narrow, axis=None), -np.fmin.reduce(narrow, axis=None))
    return narrow if is_same and 1e-20 < largest < 1e30 else np.ascontiguousarray(pixels, np.float64)


def planes_of(patches: Sequence[Array]) -> Array:
    """Those that hold a valid pixel, as (count, rows, columns)."""
    planes = (plane for patch in patches for plane in patch.reshape(-1, *patch.shape[-2:]))
    return np.array([plane for plane in planes if np.isfinite(plane).any()])


def frame_patches(frame: Observation, saturation: float | None) -> Patches:
    """Of the valid pixels below `saturation`, found once."""
    return frame.learnt(
        ("patches", saturation),
        lambda: stack_patches(
            lambda place: frame.image[place[1]], 1, frame.image.shape, frame.psf, saturation
        ),
    )


def defects_of(frame: Observation, saturation: float | None, search: bool) -> Defects:
    """Of the whole frame, found once. A small one is its own patch."""
    if search and saturation is None:
        found = frame_patches(frame, None).defects
        if found and found[0].spikes.shape == frame.image.shape:
            return found[0]
    return frame.learnt(
        ("defects", saturation, search), lambda: find_defects(frame.image, frame.psf, saturation, search)
    )
