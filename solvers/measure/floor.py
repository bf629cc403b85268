"""A level that the scene is surely above, at each pixel. Holding a result to it stops dark rings.

It is the lowest value of the smoothed frame within the PSF's reach. A dark feature is deeper than its blurred
image, so where the frame dips under its own median the floor goes down by several times that dip.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array, Shape
from solvers.core.psf import core_widths, equivalent_sigmas, kept_by_psf
from solvers.measure import local

# A dip counts from so many deviations of the smoothed noise.
_SIGNIFICANT = 4.0
# Between the wings of stars the frame dips by up to this share of their height, with nothing dark there.
_GLARE = 0.1
# Where the darkest tenth of a frame is level, as air is, nothing lies many times deeper than it spans.
_BENEATH_DARKEST = 10.0
# Where no plane of a PSF holds this many times the mean light, as in widefield, no dark layer shows as a dip.
_EVEN = 1.5


def local_floor(pixels: Array, psf: Array, noise: Array | float, fringe: float = 0) -> Array:
    """`pixels` has no NaN, and `noise` is the deviation of white noise as strong as its own.

    A bright line or edge may have a dark `fringe` of this share of its height, as a shadow gives it.
    """
    sigmas, sides, window, dip_sides, depth = _scales(psf)
    smooth, scatter = local.smoothed(pixels, sigmas), noise * local.noise_gain(sigmas)
    sample, darkest = smooth.ravel()[::7].copy(), float(smooth.min())
    full, span = local.fullness(sample), local.quantile(sample, 0.1) - darkest
    down = local.median(smooth, [*window[:-1], 1])
    median = local.median(down, [*(1,) * (psf.ndim - 1), window[-1]])
    # The lowest of many noisy values is too low by two deviations or more.
    floor = local.lowest(smooth + 2 * scatter, sides)
    np.minimum(floor, median, out=floor)
    floor -= depth * local.highest(_dips(smooth, median, scatter, 1 - full, sides), dip_sides)
    np.maximum(floor, darkest - _BENEATH_DARKEST * span, out=floor)
    if share := full * fringe:
        # The median along an axis keeps lines and edges, and drops stars.
        lines = local.median(smooth, [*(1,) * (psf.ndim - 1), sides[-1]])
        down = down if psf.ndim == 2 else local.median(smooth, [1, sides[1], 1])
        heights = local.highest(np.maximum(lines, down), sides)
        heights -= median
        floor -= share * np.maximum(heights, 0, out=heights)
    return local.smoothed(floor, sigmas)


def _dips(smooth: Array, median: Array, scatter: Array | float, starry: float, sides: Shape) -> Array:
    dips = median - smooth
    dips -= _SIGNIFICANT * scatter
    np.maximum(dips, 0, out=dips)
    if starry:
        glare = local.highest(smooth, sides)
        glare -= median
        glare *= starry * _GLARE
        glare += 1e-30
        shares = np.divide(dips, glare, out=glare)
        shares -= 1
        dips *= np.clip(shares, 0, 1, out=shares)
    return dips


class _Scales(NamedTuple):
    sigmas: tuple[float, ...]
    sides: Shape
    window: Shape
    """Of the median."""
    dip_sides: Shape
    depth: float
    """How many times its dip a dark feature may lie deeper still."""


@kept_by_psf
def _scales(psf: Array) -> _Scales:
    widths = zip(equivalent_sigmas(psf), psf.shape, strict=True)
    # Gaps between cells are as narrow as a microscope's cones, but only dips as narrow as its core are deep.
    core = psf if psf.ndim == 2 else psf * psf / np.sum(psf * psf)
    window = reach_sides(core)
    if psf.ndim == 3 and psf.sum(axis=(1, 2)).max() * len(psf) < _EVEN:
        window = (1, *window[1:])
    # A thin dark line is deeper than its image by the inverse of the line spread function's peak.
    peaks = [
        np.moveaxis(core, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1).max() for axis in range(psf.ndim)
    ]
    return _Scales(
        tuple(max(0.6 * width, 0.7) * (n > 1) for width, n in widths),
        reach_sides(psf),
        window,
        tuple(n | 1 for n in core_widths(core)),
        max(1 / float(min(peaks)) - 1, 1),
    )


@kept_by_psf
def reach_sides(psf: Array) -> Shape:
    """The window from which nearly all of a pixel's light comes."""
    widths = zip(core_widths(psf), psf.shape, strict=True)
    return tuple(2 * width + 1 if size > 1 else 1 for width, size in widths)
