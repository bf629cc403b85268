"""The power of some planes in a few bands of frequency, block by block."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy import fft

from solvers.core.arrays import Array, Shape, fast_shape
from solvers.core.observation import Observation
from solvers.core.psf import wrapped
from solvers.measure.local import BLOCK, continued, of_blocks, quantile
from solvers.measure.noise.model import BANDS
from solvers.measure.patches import Patches, frame_patches, planes_of
from solvers.measure.spectrum import frequency_axes
from solvers.operators.filter_bank import FilterBank

STOP_SHARES = (1 / 2, 1 / 8, 1 / 32)
"""The stop bands are these shares of all frequencies, those where the PSF leaves least of a scene."""

# No scene's power falls more slowly with frequency than this, and a photograph's falls about as the second.
_SLOWEST, _USUAL = 1.0, 2.5
# The lowest of the `BANDS` are taken at every so many pixels, which loses under a thousandth of their power.
_STEPS = (4, 4, 2)
# A coarser grid than this saves nothing.
_COARSEST = 32


@dataclass(frozen=True, eq=False)
class Filters:
    """Each is scaled so that white noise keeps its variance."""

    grid: Shape
    bank: FilterBank
    """A pass band for each of the `BANDS`, and then a stop band for each of the `STOP_SHARES`."""
    mtf2: Array
    """The mean of `|H|²` in each pass band."""
    scene: Array
    """The power in each pass band of a blurred scene whose spectrum falls as slowly as any."""
    sharp_scene: Array
    """The same without the blur."""
    looks: Array
    pass_looks: Array
    """For each stop band and each pass band, the independent values in a block."""


class Powers:
    """A column for each block that is mostly valid and not constant."""

    def __init__(self, planes: Array, psf: Array, like: Powers | None = None) -> None:
        """`planes` is (count, rows, columns) with NaN where invalid, and not constant.

        `like` gives the blocks and the units to take, and then only the pass bands are measured.
        """
        self.planes = planes
        self.filters = _filters(
            fast_shape(tuple(n + 2 * BLOCK for n in planes.shape[1:])), psf.shape, psf.tobytes()
        )
        self.origin: float = like.origin if like else float(np.nanmin(planes))
        self.span: float = like.span if like else float(np.nanmax(planes)) - self.origin
        """Levels and powers are in this unit, so that squares of values near 1e-200 stay in range."""
        valid = np.isfinite(planes)
        self._valid = None if valid.all() else valid
        whole = np.asarray((planes - self.origin) / self.span, np.float32)
        if self._valid is not None:
            whole = np.stack([continued(plane) for plane in whole])
        self._kept: Array = like._kept if like else _usable_blocks(whole, valid)
        self._block = min(BLOCK, planes.shape[1]), min(BLOCK, planes.shape[2])
        self.levels = of_blocks(np.add, whole)[self._kept].astype(np.float64) / math.prod(self._block)
        bands = self.filters.bank.apply(_wrapped_around(whole, self.filters.grid))
        powers = []
        for index, (step, band) in enumerate(itertools.islice(bands, len(BANDS) if like else None)):
            powers.append(self._mean(band, step, 2))
            if index == len(BANDS) // 2 and not like:
                self._skews = self._mean(band, step, 3) / (powers[-1] ** 1.5 + 1e-300)
        self.passes, self.stops = np.split(np.array(powers), [len(BANDS)])

    @cached_property
    def quiet(self) -> Array:
        """The third of the blocks that have least power in the middle bands."""
        busy = np.log(self.passes[1:-2] + 1e-300).sum(axis=0)
        return np.argsort(busy, kind="stable")[: math.ceil(len(busy) / 3)]

    def skew(self) -> float:
        """Of the middle band in the quiet blocks. A crowd of stars has much of it, and noise has none."""
        return float(np.median(self._skews[self.quiet]))

    def scene_heights(self, above: Array) -> Array:
        """For each band, the most that a scene could have as a multiple of `filters.scene`.

        `above` is the power seen in each band. A scene's falls with frequency, so each bounds those after it.
        """
        heights = above / self.filters.scene
        # A regular pattern may peak anywhere in the lowest three.
        heights[:2] = heights[:3].max()
        return np.asarray(np.minimum.accumulate(heights))

    def _mean(self, band: Array, step: int, power: int) -> Array:
        """Of that power of the valid pixels in each block."""
        (count, down, across), rows, columns = self._kept.shape, *(n // step for n in self._block)
        margin, shape = BLOCK // step, (count, down, rows, across * columns)
        factors = [band[:, margin : margin + down * rows, margin : margin + shape[-1]].reshape(shape)] * power

        def total(factors: list[Array]) -> Array:
            strips = np.einsum(",".join(["pirx"] * len(factors)) + "->pix", *factors)
            return np.asarray(np.einsum("bx->b", strips.reshape(-1, columns))[self._kept.ravel()], np.float64)

        if self._valid is None:
            return total(factors) / (rows * columns)
        known = (
            self._valid[:, step // 2 :: step, step // 2 :: step][:, : down * rows, : shape[-1]]
            .astype(np.float32)
            .reshape(shape)
        )
        return np.asarray(total([factors[0] * known, *factors[1:]]) / np.maximum(total([known]), 1))


def powers_in(patches: Patches) -> Powers | None:
    """None where they are too small or too flat to have any."""
    planes = planes_of(patches.sound)
    if not planes.size or min(planes.shape[1:]) < BLOCK // 2 or np.nanmin(planes) == np.nanmax(planes):
        return None
    powers = Powers(planes, patches.psf)
    return powers if powers.levels.size else None


def powers_of(frame: Observation, saturation: float | None) -> Powers | None:
    """Of the valid pixels below `saturation`, measured once."""
    return frame.learnt(("powers", saturation), lambda: powers_in(frame_patches(frame, saturation)))


def _usable_blocks(pixels: Array, valid: Array) -> Array:
    counts = of_blocks(np.add, valid.astype(np.float32))
    is_whole = counts >= 0.9 * counts.max()
    if min(is_whole.shape[-2:]) >= 8:
        # The mirror at the border is no blur of anything, and leaks into the stop bands.
        inner = np.pad(is_whole[:, 1:-1, 1:-1], [(0, 0), (1, 1), (1, 1)])
        is_whole = inner if inner.sum() > is_whole.sum() / 2 else is_whole
    return np.asarray(is_whole & (of_blocks(np.maximum, pixels) > of_blocks(np.minimum, pixels)))


def mean_power(by_band: Array) -> float:
    """The variance of a pixel, from the power at each of the `BANDS`."""
    along = np.linspace(0, np.pi, 65)[1::2] ** 2
    return float(np.interp(np.sqrt(along + along[:, np.newaxis]), BANDS, by_band).mean())


def _wrapped_around(planes: Array, grid: Shape) -> Array:
    """Mirrored beyond the border, and there blended into the opposite side, so that no step is left."""
    count, height, width = planes.shape
    out = np.empty((count, *grid), np.float32)
    rows = out[:, BLOCK : BLOCK + height]
    np.subtract(planes, planes.mean(axis=(1, 2), keepdims=True), out=rows[..., BLOCK : BLOCK + width])
    for lines, length in ((rows.swapaxes(1, 2), width), (out, height)):
        end, start, share = _bridge(length, lines.shape[1] - length)
        bridge = (1 - share) * lines[:, end] + share * lines[:, start]
        lines[:, :BLOCK], lines[:, BLOCK + length :] = bridge[:, -BLOCK:], bridge[:, :-BLOCK]
    return out


@lru_cache(maxsize=8)
def _bridge(length: int, gap: int) -> tuple[Array, Array, Array]:
    """Across the gap: where the mirror images of a line's end and start lie, and the share of the second."""
    mirrored = BLOCK + np.pad(np.arange(length), gap, "symmetric")
    share = np.sin(np.pi / 2 * (np.arange(gap, dtype=np.float32) + 0.5) / gap) ** 2
    return mirrored[-gap:], mirrored[:gap], share[:, np.newaxis]


class _PassBands:
    """What follows from the grid alone, and so serves frames that each have their own PSF."""

    def __init__(self, grid: Shape) -> None:
        down, across = (along.astype(np.float32) for along in frequency_axes(grid))
        self.radius = np.maximum(np.sqrt(down * down + across * across), 1e-3)
        # Borders and most scenes have their strongest detail along the axes.
        self.off_axis = (np.sin(down / 2) * np.sin(across / 2)) ** 2 + 1e-12
        # Without the mirror images that the real transform leaves out, its edge columns would count double.
        self._counts = np.where((across > 0) & (across < np.pi), 2, 1).astype(np.float32) / math.prod(grid)
        relative = (self.radius / BANDS.astype(np.float32)[:, None, None]) ** 2
        gains = self.scaled(relative**2 * np.exp(-2 * np.minimum(relative, 20)))
        self.powers = gains * gains
        self.looks = BLOCK**2 / self.mean(self.powers * self.powers)
        coarsest = next((n for n in (4, 2) if math.gcd(*grid) % n == 0 and min(grid) >= n * _COARSEST), 1)
        steps = [min(step, coarsest) for step in _STEPS] + [1] * (len(BANDS) - len(_STEPS))
        self.bank = FilterBank(grid, list(gains), steps)

    def mean(self, values: Array, factor: Array | float = 1.0) -> Array:
        """Over all frequencies, for each of several bands."""
        rows = np.einsum("kij,ij->ki", values, np.broadcast_to(self._counts * factor, self.radius.shape))
        return np.asarray(rows.sum(axis=1, dtype=np.float64))

    def scaled(self, gains: Array) -> Array:
        return np.asarray(gains / np.sqrt(self.mean(gains * gains), dtype=np.float32)[:, None, None])


_pass_bands = lru_cache(maxsize=2)(_PassBands)


@lru_cache(maxsize=4)
def _filters(grid: Shape, psf_shape: Shape, psf: bytes) -> Filters:
    bands, layers = _pass_bands(grid), np.frombuffer(psf).reshape(-1, *psf_shape[-2:])
    # A shift leaves the sizes as they are, so a PSF that fits needs only padding.
    fits = all(n <= size for n, size in zip(psf_shape[-2:], grid, strict=True))
    layers = layers if fits else np.array([wrapped(layer, grid) for layer in layers])
    mtf2 = np.sum([np.abs(fft.rfft2(layer, grid)) ** 2 for layer in layers], axis=0)
    mtf2 = np.asarray(mtf2 / mtf2[0, 0], np.float32)
    left = (mtf2 + 1e-8) / (bands.radius**_USUAL * bands.off_axis)
    limits = np.array([quantile(left, share) for share in STOP_SHARES], np.float32)
    stops = bands.scaled(1 / (1 + np.minimum(left / limits[:, None, None], 1e9) ** 2))
    slowest = bands.radius**-_SLOWEST
    return Filters(
        grid,
        bands.bank.extended(list(stops)),
        bands.mean(bands.powers, mtf2),
        bands.mean(bands.powers, mtf2 * slowest),
        bands.mean(bands.powers, slowest),
        BLOCK**2 / bands.mean(np.square(stops * stops)),
        bands.looks,
    )
