"""How the blurred scene `x = Hu` is held to the data. A new data term is a subclass with a `prox`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array, dot
from solvers.engine.problem import Problem
from solvers.engine.splits import rows_of
from solvers.kernels import pointwise, robust


class Misfit(NamedTuple):
    """Sums of squares after a step of the split."""

    gap: float
    """Of `Hu - x`."""
    drift: float
    """The part of `gap` from pixels without data."""
    excess: float
    """Of `x - f`, over what the noise alone would give."""


class DataTerm(ABC):
    """A sum over pixels, scaled like `1/2 (x - f)²`. The split keeps `state = x + b`, as (rows, columns)."""

    is_quadratic = False
    """Whether it is least squares under the problem's weights, which a linear step can hold by itself."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.data = problem, rows_of(problem.data)
        self.variance = (problem.noise / problem.scale) ** 2

    @abstractmethod
    def advance(self, residual: Array, state: Array, strength: float, relaxation: float) -> Misfit:
        """`state += relaxation (Hu - x)`, where `x` minimises `strength term(x) + 1/2 ‖x - state‖²`.

        `residual` is `Hu` less what `reflect` wrote.
        """

    @abstractmethod
    def reflect(self, out: Array, state: Array, strength: float, rescale: float) -> float:
        """Scale `b` by `rescale`, write `x - b` to `out`, and return the sum of the former `b²`."""


class ProximalTerm(DataTerm):
    """Any convex term, given by its proximal map."""

    @abstractmethod
    def prox(self, state: Array, strength: float) -> Array:
        """The minimiser of `strength term(x) + 1/2 ‖x - state‖²`. It is ignored where there are no data."""

    def advance(self, residual: Array, state: Array, strength: float, relaxation: float) -> Misfit:
        gap = residual - (state - self._value(state, strength))
        state += relaxation * gap
        error, drift = np.nan_to_num(self._value(state, strength) - self.data), gap * np.isnan(self.data)
        return Misfit(
            dot(gap, gap), dot(drift, drift), dot(error, error) / (self.problem.count * self.variance)
        )

    def reflect(self, out: Array, state: Array, strength: float, rescale: float) -> float:
        value = self._value(state, strength)
        bregman = state - value
        out[...], state[...] = value - rescale * bregman, value + rescale * bregman
        return dot(bregman, bregman)

    def _value(self, state: Array, strength: float) -> Array:
        return np.where(np.isnan(self.data), state, self.prox(state, strength))


class CompiledTerm(DataTerm):
    """A term with a pair of kernels, after the pattern of `pointwise.gaussian_advance` and its partner."""

    kernels: tuple[pointwise.Kernel, pointwise.Kernel]

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._sums = np.zeros((len(self.data), 5))

    @abstractmethod
    def arguments(self, strength: float, factor: float) -> tuple[list[Array], list[float]]:
        """The arrays that the kernels take after the data, and their numbers."""

    def advance(self, residual: Array, state: Array, strength: float, relaxation: float) -> Misfit:
        self._run(self.kernels[0], residual, state, strength, relaxation)
        gap, misfit, _, expected, drift = self._sums.sum(axis=0).tolist()
        return Misfit(gap, drift, misfit / max(expected or self.problem.count * self.variance, 1e-30))

    def reflect(self, out: Array, state: Array, strength: float, rescale: float) -> float:
        self._run(self.kernels[1], out, state, strength, rescale)
        return float(self._sums[:, 2].sum())

    def _run(
        self, kernel: pointwise.Kernel, image: Array, state: Array, strength: float, factor: float
    ) -> None:
        arrays, numbers = self.arguments(strength, factor)
        rest = *arrays, np.array(numbers, state.dtype), self._sums
        self.problem.threads.run(kernel, len(state), image, state, self.data, *rest)


class LeastSquares(CompiledTerm):
    """Gaussian noise, each pixel weighted by `sigma²` over its variance."""

    is_quadratic = True
    kernels = pointwise.gaussian_advance, pointwise.gaussian_reflect

    def arguments(self, strength: float, factor: float) -> tuple[list[Array], list[float]]:
        return [self.problem.weights], [strength, factor]


class PoissonLikelihood(CompiledTerm):
    """Photon counts, scaled so that at the mean level it curves as `1/2 (x - f)²` does."""

    kernels = pointwise.poisson_advance, pointwise.poisson_reflect

    def arguments(self, strength: float, factor: float) -> tuple[list[Array], list[float]]:
        photon = 1 / (self.problem.settings.gain * self.problem.scale)
        return [], [strength * self.variance / photon, factor, self.problem.dark, photon]


class Huber(CompiledTerm):
    """Squares up to each pixel's knee, and linear beyond. Where the knee is negative, `x >= f` alone."""

    kernels = robust.advance, robust.reflect

    def __init__(self, problem: Problem, knees: Array, weights: Array | None = None) -> None:
        """`weights` are on the grid."""
        super().__init__(problem)
        self.bend_at(knees)
        self.weights = np.ones_like(self.knees[:1]) if weights is None else rows_of(weights)

    def bend_at(self, knees: Array) -> None:
        """They are on the frame, in the solver's units."""
        self.knees = self.problem.domain.extended_rows(knees)

    def arguments(self, strength: float, factor: float) -> tuple[list[Array], list[float]]:
        return [self.weights, self.knees, self.problem.domain.row_sources], [strength, factor]


def stated_term(problem: Problem) -> DataTerm:
    """The term for the noise that the settings state."""
    return (PoissonLikelihood if problem.poisson else LeastSquares)(problem)
