"""The PSF of a microscope, by the scalar diffraction integral of Gibson and Lanni (1992).

With `s = NA rho` running over the pupil, the amplitude at radius `r` and stage position `z` is

    the integral of J0(k s r) exp(i k (z sqrt(n² - s²) + depth (sqrt(ns² - s²) - sqrt(n² - s²)))) s ds

The second term is the aberration of a point `depth` deep in a sample whose index `ns` is not the immersion's.
A confocal PSF is that of the excitation, times that of the emission summed over the pinhole.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.core.errors import InputError
from solvers.measure.psf.estimate import Array

_FARTHEST = 63
"""The default radius, in pixels, at which the cones are cut."""
_DEPTH_IN_FWHM = 12
_MOST_TERMS = 2**26


@dataclass(frozen=True)
class Microscope:
    """All lengths are in one unit."""

    na: float
    n: float
    wavelength: float
    ns: float | None = None
    depth: float = 0.0
    pinhole: float | None = None
    """Its diameter in Airy units, if it is confocal."""
    excitation: float | None = None

    def __post_init__(self) -> None:
        if not 0 < self.na < self.n < 2.5:
            raise InputError(
                f"na must be positive and below the immersion's index n; got {self.na:g} and {self.n:g}"
            )
        if self.ns is not None and not 1 <= self.ns < 2.5:
            raise InputError(f"ns, the sample's refractive index, must be from 1 to 2.5; got {self.ns:g}")
        if not (self.wavelength > 0 and (self.excitation is None or self.excitation > 0)):
            raise InputError("a wavelength must be positive")
        if not (self.depth >= 0 and 0 <= (self.pinhole or 0) <= 100):
            raise InputError("the depth cannot be negative, and the pinhole is from 0 to 100 Airy units")

    @property
    def axial_fwhm(self) -> float:
        return 0.88 * self.wavelength / (self.n - math.sqrt(self.n**2 - self.na**2))

    def psf(self, spacing: Sequence[float], size: Sequence[int | None]) -> Array:
        """On pixels of this (Y, X) or (Z, Y, X) size, centred on its brightest plane."""
        lateral, is_volume = np.array(spacing[-2:]), len(spacing) == 3
        planes = (size[0] or 2 * math.ceil(self.default_depth / spacing[0]) + 1) if is_volume else 1
        z = (np.arange(planes) - planes // 2) * spacing[0]
        reach = (10 if self.pinhole is None else 4 + self.pinhole) * self.wavelength / (2 * self.na)
        if self.pinhole is None:
            reach += abs(z).max() * self.na / math.sqrt(self.n**2 - self.na**2)
        shape = [
            n or 2 * min(math.ceil(reach / step), _FARTHEST) + 1
            for n, step in zip(size[-2:], lateral, strict=True)
        ]
        # Pixels too large to sample the light evenly are averaged over their area.
        spans = lateral * np.clip(5 * (2 * self.na * lateral / self.wavelength - 1), 0, 1)
        counts = np.minimum(np.ceil(6 * spans * self.na / self.wavelength), 31).astype(int) | 1
        y, x = (
            (np.arange(n) - n // 2)[:, None] * step + ((np.arange(count) + 0.5) / count - 0.5) * width
            for n, step, count, width in zip(shape, lateral, counts, spans, strict=True)
        )
        if planes * y.size * x.size > _MOST_TERMS:
            raise InputError("the PSF would be too large to draw; check the units, or give a smaller size")
        radii = np.hypot(y[:, :, None, None], x)
        fine = np.arange(0, radii.max() + self.wavelength / self.na, self.wavelength / (24 * self.na))
        profiles = self._profiles(z + self._focus(), fine)
        from scipy.interpolate import CubicSpline  # Slow to import, and most PSFs are of other kinds.

        psf = np.stack([CubicSpline(fine, each)(radii).mean(axis=(1, 3)) for each in profiles])
        psf = np.maximum(psf if is_volume else psf[0], 0)
        return np.asarray(psf / psf.sum())

    @property
    def default_depth(self) -> float:
        """How far the PSF is drawn on either side of focus."""
        return self.axial_fwhm * (_DEPTH_IN_FWHM if self.pinhole is None else 3 + self.pinhole) + self._spread

    @property
    def _spread(self) -> float:
        """How far apart the pupil's zones come to a focus."""
        return float(np.ptp(self._foci())) / 2

    def _foci(self) -> Array:
        ns = self.ns or self.n
        s = np.array([0, 0.9 * min(self.na, ns)])
        return np.asarray(self.depth * (1 - np.sqrt((self.n**2 - s**2) / (ns**2 - s**2))))

    def _focus(self) -> float:
        foci = self._foci()
        if not foci.any():
            return 0.0
        z = np.arange(foci.min() - self.axial_fwhm, foci.max() + self.axial_fwhm, self.axial_fwhm / 40)
        return float(z[self._profiles(z, np.zeros(1))[:, 0].argmax()])

    def _profiles(self, z: Array, radii: Array) -> Array:
        if self.pinhole is None:
            return self._intensity(self.wavelength, z, radii)
        lit, hole = self._intensity(self.excitation or self.wavelength, z, radii), self.pinhole * 0.61
        hole, step = max(hole, 0.01) * self.wavelength / self.na, self.wavelength / (24 * self.na)
        step = min(step, hole / 8) if len(radii) == 1 else max(min(step, hole / 8), step / 8)
        if hole < 2 * step:
            return np.asarray(lit * self._intensity(self.wavelength, z, radii))
        rings = np.arange(step / 2, radii.max() + hole, step)
        # The arc of each ring around the point that lies in the pinhole.
        apart = np.maximum(radii, 1e-6 * step)[:, None]
        arcs = rings * np.arccos(np.clip((rings**2 + apart**2 - hole**2) / (2 * rings * apart), -1, 1))
        return np.asarray(lit * (self._intensity(self.wavelength, z, rings) @ arcs.T))

    def _intensity(self, wavelength: float, z: Array, radii: Array) -> Array:
        from scipy.special import j0

        ns = self.ns or self.n
        # By the angle in the immersion, in which the phase is smooth right up to the pupil's rim.
        turns = (
            radii.max() * self.na + abs(z).max() * self.n + self.depth * abs(ns - self.n) * 4
        ) / wavelength
        count = 64 + math.ceil(12 * turns)
        if count * max(len(z), len(radii)) > _MOST_TERMS / 4:
            raise InputError("the PSF spans too many wavelengths to draw; check the units")
        angles = (np.arange(count) + 0.5) / count * math.asin(self.na / self.n)
        k, s, axial = 2 * np.pi / wavelength, self.n * np.sin(angles), self.n * np.cos(angles)
        phases = z[:, None] * axial + self.depth * (np.sqrt(ns**2 - s**2 + 0j) - axial)
        amplitude = (np.exp(1j * k * phases) * s * axial / count) @ j0(k * np.outer(s, radii))
        return np.asarray(abs(amplitude) ** 2)
