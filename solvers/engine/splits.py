"""The terms of a prior, each split off as `y = Ku` with a proximal map of its own.

A split keeps one array, `state = y + d`, from which the proximal map gives back `y` and the Bregman
variable `d`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array, dot
from solvers.engine.problem import Problem
from solvers.kernels import robust
from solvers.operators.bands import by_bands
from solvers.operators.differences import Differences, Shrinkage

# The differences of a photograph have an rms of at most about this many times their mean size.
_PEAKEDNESS = 3.0


class Squares(NamedTuple):
    """Sums of squares over the grid, after one step."""

    gap: float
    """Of `Ku - y`: the primal residual."""
    size: float
    """Of `Ku`."""
    motion: float
    """Of the change in `y`: the dual residual."""
    bregman: float
    """Of `d`."""
    typical: float = math.inf
    """What `size` would be without a few values far above the rest."""


class Split(ABC):
    order: int
    """`KᵀK = (DᵀD) ** order`."""
    state: Array

    def __init__(self, problem: Problem, weight: float, penalty: float) -> None:
        self.threads, self.dtype = problem.threads, problem.domain.dtype
        self.weight, self.penalty = weight, penalty

    @abstractmethod
    def step(
        self, image: Array, rhs: Array, relaxation: float, growth: float = 1.0, measured: bool = True
    ) -> Squares:
        """Update `y` and `d` from `u`, multiply the penalty by `growth`, and add `penalty Kᵀ(y - d)`.

        Unless `measured`, it may return zeros.
        """

    def _numbers(self, relaxation: float, growth: float, *others: float) -> Array:
        threshold = self.weight / self.penalty
        self.penalty *= growth
        return np.array([threshold, relaxation, 1 / growth, self.penalty, *others], self.dtype)


class DifferenceSplit(Split):
    """`weight Σ |Ku|`, with the Euclidean norm over a pixel's components."""

    def __init__(self, problem: Problem, operator: Differences, weight: float, penalty: float) -> None:
        super().__init__(problem, weight, penalty)
        self.order, self._shrinkage = operator.order, Shrinkage(operator, problem.void, problem.threads)
        self.state = self._shrinkage.state
        self._typical_weight = 1.0

    def weigh(self, weights: Array) -> None:
        """From now on the term is `weight Σ weights |Ku|`, with `weights` on the frame."""
        self._shrinkage.weigh(weights)
        self._typical_weight = float(weights.mean())

    def step(
        self, image: Array, rhs: Array, relaxation: float, growth: float = 1.0, measured: bool = True
    ) -> Squares:
        threshold = self._typical_weight * self.weight / self.penalty
        gap, size, motion, bregman, product = self._shrinkage.step(
            image, rhs, self._numbers(relaxation, growth, measured)
        )
        # One bright star must not set the scale by which the rest of the picture is judged.
        typical = (_PEAKEDNESS * product / threshold) ** 2 / image.size
        return Squares(gap, size, motion, bregman, typical)


class LevelSplit(Split):
    """`weight Σ |u - sky|`, subject to `u >= floor`, which may be an array on the frame."""

    order = 0

    def __init__(
        self, problem: Problem, weight: float, penalty: float, sky: float, floor: Array | float | None
    ) -> None:
        super().__init__(problem, weight, penalty)
        self.sky, self.state = sky, rows_of(problem.start())
        bound = np.asarray(np.finfo(self.dtype).min if floor is None else floor, self.dtype)
        self.floor = (
            problem.domain.extended_rows(bound) if bound.ndim else np.full_like(self.state[:1], bound)
        )
        self._sources = problem.domain.row_sources
        self._sums = np.zeros((len(self.state), 4))

    def step(
        self, image: Array, rhs: Array, relaxation: float, growth: float = 1.0, measured: bool = True
    ) -> Squares:
        arrays = (
            rows_of(image),
            self.state,
            rows_of(rhs),
            self.floor,
            self._sources,
            self._numbers(relaxation, growth, self.sky),
        )
        self.threads.run(robust.level_step, len(self.state), *arrays, self._sums)
        return Squares(*self._sums.sum(axis=0).tolist())

    def value(self, out: Array) -> None:
        """Write the split variable, which meets the bound exactly while `u` only tends to it."""
        threshold, rows = self.weight / self.penalty, rows_of(out)
        np.subtract(self.state, self.sky, out=rows)
        np.clip(rows, -threshold, threshold, out=rows)
        np.subtract(self.state, rows, out=rows)
        by_bands(
            lambda values, at: np.maximum(values, self.floor.take(at, 0, mode="clip")),
            rows,
            self._sources,
            out=rows,
        )


class NormSplit(Split):
    """`weight ‖u - origin‖`, with the Euclidean norm of the whole image."""

    order = 0

    def __init__(self, problem: Problem, weight: float, penalty: float, origin: float) -> None:
        super().__init__(problem, weight, penalty)
        self.origin = origin
        self.state = problem.domain.zeros()
        self._outside = beyond_extent(problem)

    def step(
        self, image: Array, rhs: Array, relaxation: float, growth: float = 1.0, measured: bool = True
    ) -> Squares:
        centred = image - self.origin
        old = self.state - ball_part(self.state, self.weight / self.penalty, self._outside)
        gap = centred - old
        self.state += relaxation * gap
        bregman = ball_part(self.state, self.weight / self.penalty, self._outside)
        new = self.state - bregman
        old -= new
        squares = Squares(dot(gap, gap), dot(centred, centred), dot(old, old), dot(bregman, bregman))
        self.penalty *= growth
        bregman /= growth
        np.add(new, bregman, out=self.state)
        rhs += self.penalty * (new - bregman + self.origin)
        return squares


def ball_part(image: Array, radius: float, outside: list[tuple[slice, ...]]) -> Array:
    """The projection on a ball, `v - ball(v, radius)`, with the pixels `outside` the prior set to zero."""
    part = image.copy()
    for region in outside:
        part[region] = 0
    norm = math.sqrt(dot(part, part))
    if norm > radius:
        part *= radius / norm
    return part


def beyond_extent(problem: Problem) -> list[tuple[slice, ...]]:
    """The parts of the grid that only round it up to a fast size."""
    return [(slice(None),) * axis + (slice(n, None),) for axis, n in enumerate(problem.domain.extent)]


def rows_of(image: Array) -> Array:
    return image.reshape(-1, image.shape[-1])
