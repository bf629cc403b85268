"""Whether a frame is sharper than its PSF allows, and by how much.

Above the noise, `power / |H|²` is the scene's spectrum, which does not rise with frequency. Under too wide a
PSF it does: steadily for a Gaussian, and at each misplaced zero for a disk or a box. So a falling curve is
fitted along each direction, for the PSF and for narrower ones, and the widest that fits well is believed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy import fft
from numpy.lib.stride_tricks import sliding_window_view

from solvers.core.arrays import Array, fast_shape
from solvers.core.observation import Observation
from solvers.core.psf import core_widths, in_focus, kept_by_psf, narrowed
from solvers.kernels.statistics import rise
from solvers.measure.noise import Noise, noise_of
from solvers.measure.patches import Patches, frame_patches, planes_of
from solvers.measure.spectrum import mtf_squared
from solvers.operators.filters import filled
from solvers.operators.periodogram import summed_power

_SCALES = np.linspace(1, 0.4, 21)
_DIRECTIONS = 6
# With room for more windows than this side by side, they overlap by a half and not by two thirds.
_AMPLE = 64
# A frequency counts where its power is this many times the noise's, and more than chance gives in one look.
_CLEAR, _CHANCE, _FEWEST = 4.0, 14.0, 30
# In mean squared errors of the logarithm: what a right PSF may lose to the best, and what still fits well.
_TOLERATED, _CLOSE = 0.1, 0.01


def scale_of(frame: Observation, saturation: float | None) -> float:
    """`psf_scale` for the valid pixels below `saturation`, measured once."""
    evidence = frame_patches(frame, saturation), noise_of(frame, saturation)
    return frame.learnt(("psf_scale", saturation), lambda: psf_scale(*evidence))


def psf_scale(found: Patches, noise: Noise) -> float:
    """1, or the factor on the PSF's width that the patches call for."""
    patches, psf = found.sound, in_focus(found.psf)
    if not patches:
        return 1.0
    (wanted,) = fast_shape((max(48, 5 * max(core_widths(psf))),))
    side = min(wanted, 128, *(n - 2 for n in patches[0].shape[-2:]))
    power, count = _mean_spectrum(patches, _window(side)) if side >= 16 else (psf, 0)
    if not count:
        return 1.0
    # The windows overlap, so three of them make one look.
    looks, view = max(count / 3, 1), _view(side)
    # The shape of correlated noise is known too roughly to look under its peak.
    radius, floor = view.radius, view.white
    finest = float(np.median((power / (floor + 1e-300))[radius > 3]))
    floor = floor * max((noise.white or noise.sigma * noise.correlation) ** 2, finest)
    clear = (
        (power > (_CLEAR + _CHANCE / looks) * floor)
        & (power > 1e-6 * power.max())
        & (radius > 4 * np.pi / side)
    )
    if np.count_nonzero(clear) < _FEWEST:
        return 1.0
    directions = view.directions[clear]
    order = np.lexsort((radius[clear], directions))
    starts = np.flatnonzero(np.diff(directions[order])) + 1
    places, passed = np.flatnonzero(clear)[order], _passed(psf)
    above = (power - floor).take(places)

    def misfit(scale: float) -> float:
        if (side, scale) not in passed:
            passed[side, scale] = view.seen(mtf_squared(narrowed(psf / psf.sum(), scale), (side, side)))
        scene = np.log(above / (passed[side, scale].take(places) + 1e-12))
        scratch = np.empty((2, scene.size))
        return sum(rise(run, *scratch) for run in np.split(scene, starts)) / len(scene)

    if (own := misfit(1)) <= _TOLERATED:
        return 1.0
    misfits = np.array([own, *map(misfit, _SCALES[1:])])
    best = _SCALES[np.argmax(misfits <= misfits.min() + _CLOSE)]
    return float(1 - (1 - best) * np.clip((own - 1.5 * misfits.min()) / _TOLERATED - 1, 0, 1))


def _window(side: int) -> Array:
    return np.outer(*[np.sin(np.pi * (np.arange(side) + 0.5) / side) ** 3] * 2)


class _View:
    """The frequencies of a window, and what it makes of a spectrum."""

    def __init__(self, side: int) -> None:
        down, across = 2 * np.pi * fft.fftfreq(side)[:, np.newaxis], 2 * np.pi * fft.rfftfreq(side)
        self.radius, window = np.hypot(down, across), _window(side)
        self.directions = np.round(np.arctan2(down, across) / np.pi * _DIRECTIONS) % _DIRECTIONS
        self._response = (4 - 2 * np.cos(down) - 2 * np.cos(across)) ** 2
        self._overlap = fft.irfft2(np.abs(fft.rfft2(window)) ** 2, window.shape) / np.sum(window**2)
        self.white = self.seen(np.ones_like(self.radius))

    def seen(self, spectrum: Array) -> Array:
        """As the Laplacian and the window leave it."""
        lags = fft.irfft2(spectrum * self._response, self._overlap.shape)
        return np.asarray(np.maximum(fft.rfft2(lags * self._overlap).real, 0))


_view = lru_cache(maxsize=4)(_View)


@kept_by_psf
def _passed(psf: Array) -> dict[tuple[int, float], Array]:
    """Room for its `|H|²` as seen, by the window's side and the scale."""
    return {}


def _mean_spectrum(patches: Sequence[Array], window: Array) -> tuple[Array, int]:
    """The Laplacian's power wherever the window has nearly all its pixels, and the number of such places."""
    planes, side = planes_of(patches), len(window)
    total, count = np.zeros((side, side // 2 + 1)), 0
    per_side = 2 if planes.size > _AMPLE * side**2 else 3
    for plane in planes:
        whole = filled(plane)
        curvature = np.diff(whole[:, 1:-1], 2, axis=0) + np.diff(whole[1:-1], 2, axis=1)
        unit = float(np.abs(curvature).max()) or 1.0
        curvature = np.asarray(curvature / unit, np.float32)
        lasts = (n - side for n in curvature.shape)
        at = np.ix_(*(np.linspace(0, n, math.ceil(per_side * n / side) + 1).astype(int) for n in lasts))
        curvatures = sliding_window_view(curvature, window.shape)[at].reshape(-1, side, side)
        if whole is not plane:
            # A filled pixel is a spike of its own where the scene curves.
            gaps = np.isnan(plane)
            spoilt = gaps[:-2, 1:-1] | gaps[2:, 1:-1] | gaps[1:-1, :-2] | gaps[1:-1, 2:] | gaps[1:-1, 1:-1]
            spoilts = sliding_window_view(spoilt, window.shape)[at].reshape(-1, side, side)
            curvatures = curvatures[(spoilts * window).sum(axis=(1, 2)) < 0.01]
        curvatures *= window.astype(np.float32)
        total += summed_power(curvatures) * unit * unit
        count += len(curvatures)
    return total / (max(count, 1) * np.sum(window**2)), count
