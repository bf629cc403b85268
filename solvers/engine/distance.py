"""How far an iterate still is from the minimiser.

Under a wide PSF the residuals fall below `tol` while edges are still sharpening. The iterates close in about
as `1 / k`, so the way that remains is near `k` times the latest step.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from solvers.core.arrays import Array
from solvers.engine.problem import Problem

_SAMPLES = 4096
# Over-relaxed steps alternate, so an iterate is compared with the last but one.
_COMPARED = 3
# The remaining rms distance over `k` times a step's mean size: a fit over blurs, pictures and BSNRs.
_REMAINING = 0.65
# The same over a step's rms. The rim of a large hole settles last, and is too thin to show in the mean.
_REMAINING_AT_RIMS = 0.3
# The distance in sigmas that the default `tol` allows. Its square counts, so at a far lower `tol` the
# residuals decide alone, and rounding in the steps cannot keep a solve from ending.
_ALLOWED, _DEFAULT_TOL = 0.2, 5e-3
# With less noise than this share of the spread, the blur and not the noise limits the result.
_LEAST_NOISE = 0.01


class Distance:
    def __init__(self, problem: Problem) -> None:
        used, domain = problem.used, problem.domain
        # Steps of the golden ratio cover rows and columns evenly, whatever the shape.
        picks = np.sort((np.arange(_SAMPLES) * 0.6180339887498949 % 1 * used.size).astype(np.intp))
        picks = picks[used.ravel()[picks]]
        self.places = np.unravel_index(picks if picks.size else np.flatnonzero(used), used.shape)
        """The frame's pixels that are watched."""
        on_grid = tuple(at + window.start for at, window in zip(self.places, domain.window, strict=True))
        self._on_grid = np.ravel_multi_index(on_grid, domain.shape)
        self._allowed: Array | float = (
            _ALLOWED * max(problem.noise, _LEAST_NOISE * problem.spread) / problem.scale
        )
        self._wait = _COMPARED - 1
        self.horizon = np.inf
        """The most steps for which the picture is taken to go on moving as it does."""
        self.gap_allowed = np.inf
        self._has_rims = problem.void is not None
        self._recent: deque[Array] = deque(maxlen=_COMPARED)

    def judge_by(self, scale: Array, wait: int) -> None:
        """Take the distance at each of `places` against its `scale`, in place of sigma.

        The first `wait` iterates are taken to be far, since a changed model takes some steps to move them.
        """
        self._allowed, self._wait = _ALLOWED * scale, wait

    def measure(self, image: Array, iteration: int, gap: float) -> float:
        """A residual that is under the default `tol` once the image is within a small share of sigma.

        `gap` is the rms by which `Hu` and its split still differ where there are data, in sigmas.
        """
        self._recent.append(image.take(self._on_grid))
        if self._wait > 0:
            self._wait -= 1
            return 1.0
        steps = np.abs(self._recent[-1] - self._recent[0]) / (2 * self._allowed)
        remaining = _REMAINING * float(steps.mean())
        if self._has_rims:
            remaining = max(remaining, _REMAINING_AT_RIMS * float(np.sqrt(np.square(steps).mean())))
        distance = max(min(iteration, self.horizon) * remaining, gap / self.gap_allowed)
        return _DEFAULT_TOL * distance * distance
