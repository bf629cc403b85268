"""From a sensor's modulation transfer function (MTF) to a kernel on its pixels.

An MTF is that of a continuous blur, and includes the footprint of the pixel. A restoration aims at the
scene's mean over each pixel, so that footprint stays. What is left is the optics, `O = MTF / sinc`. Each
frequency of the image is a mix of the scene's own and its aliases, so the kernel's transfer function is the
mean of `O` over them, each weighed by the power that a natural scene has there in the pixel means.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import fft

from solvers.core.errors import InputError
from solvers.measure.psf.estimate import Array

NYQUIST = 0.5
_SCENE_SLOPE = 2.5
_LIGHT_LEFT_OUT = 1e-3


class Curve(NamedTuple):
    """An MTF along one axis."""

    frequencies: Array
    """Rising, in cycles per pixel."""
    values: Array

    @classmethod
    def through(cls, at_nyquist: float) -> Curve:
        """Of Gaussian optics and a square pixel."""
        if not 0 < at_nyquist < np.sinc(NYQUIST):
            raise InputError(
                f"the MTF at Nyquist must be between 0 and 0.636, that of a bare pixel; got {at_nyquist:g}"
            )
        return cls(np.array([NYQUIST]), np.array([at_nyquist]))

    def at(self, frequency: float) -> float:
        return float(np.exp(self.log_optics(np.array(frequency))) * np.sinc(frequency))

    def log_optics(self, frequencies: Array) -> Array:
        """Straight in the squared frequency between the points and beyond them, as a Gaussian's is."""
        known = (self.frequencies > 0) & (self.frequencies <= 1.2 * NYQUIST)
        if not known.any():
            raise InputError("the MTF has no point between zero and the Nyquist frequency")
        points = np.append(0, self.frequencies[known])
        logs = np.log(np.clip(np.append(1, self.values[known]) / np.sinc(points), 1e-6, None))
        beyond = min(logs[-1], 0) * (frequencies / points[-1]) ** 2
        between = np.interp(frequencies**2, points**2, logs)
        return np.asarray(np.where(frequencies > points[-1], beyond, between))


def kernel_of(along_y: Curve, along_x: Curve) -> Array:
    low = np.geomspace(1e-3, NYQUIST, 200)
    half = min(low[each.log_optics(low) > -math.log(2)].max(initial=low[0]) for each in (along_y, along_x))
    side = 2 * min(math.ceil(3 / half), 256) + 1
    passed, power = np.zeros((2, side, side))
    for alias in np.ndindex(3, 3):
        y, x = np.ix_(*(fft.fftfreq(side) + each - 1 for each in alias))
        radii = np.maximum(np.hypot(y, x), 1e-9)
        share = (y / radii) ** 2
        weight = (np.sinc(y) * np.sinc(x)) ** 2 * radii**-_SCENE_SLOPE
        passed += weight * np.exp(share * along_y.log_optics(radii) + (1 - share) * along_x.log_optics(radii))
        power += weight
    kernel = fft.fftshift(fft.ifft2(passed / power).real)
    while len(kernel) > 3 and abs(kernel).sum() - abs(kernel[1:-1, 1:-1]).sum() < _LIGHT_LEFT_OUT:
        kernel = kernel[1:-1, 1:-1]
    return np.asarray(kernel / kernel.sum())
