"""The step of split Bregman that holds the data term, together with the linear step.

`DirectStep` and `IterativeStep` keep the term in the linear step. The others split it off as `x = Hu`, which
leaves the linear step diagonal whatever the mask, weights or noise, and lets `x` be projected on a bound.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array
from solvers.engine.data_terms import DataTerm
from solvers.engine.linear import Cgls
from solvers.engine.problem import Problem
from solvers.engine.splits import rows_of
from solvers.operators.diagonal import Diagonal, DiagonalSplit, Regulariser
from solvers.operators.margin import Margin

CGLS_STEPS = 60
_CGLS_REDUCTION = 0.2
# Bounds `lam / penalty` where no image meets the discrepancy, as with a sigma far too low.
_LARGEST_STRENGTH = 1e6


class DataSquares(NamedTuple):
    """Sums of squares after one step."""

    gap: float = 0.0
    """Of `Hu - x`."""
    bregman: float = 0.0
    """Of the Bregman variable `b`, which may be that of the step before."""
    excess: float = 1.0
    """Of `x - f`, over the discrepancy bound, before `lam` was updated."""
    drift: float = 0.0
    """The part of `gap` from pixels without data."""


class DataStep(ABC):
    lam: float
    penalty: float
    state: Array | None = None
    projects = False
    """Whether each step sets `lam` so that `x` meets the discrepancy bound."""

    @abstractmethod
    def step(
        self, rhs: Array, ridge: Regulariser, out: Array, relaxation: float, growth: float = 1.0
    ) -> DataSquares:
        """Multiply the penalty by `growth`, take the linear step into `out`, and update `x` and `b`.

        `rhs` is overwritten.
        """

    def prepare(self) -> None:
        """Make ready for the first step."""
        return

    def release(self) -> None:
        """Free the arrays that hold nothing between steps."""
        return


class DirectStep(DataStep):
    """A plain sum of squares over the frame, by FFT or DCT. With a `tau`, it measures the discrepancy."""

    def __init__(self, problem: Problem, lam: float, tau: float = 1.0) -> None:
        self.problem, self.lam, self.penalty = problem, lam, lam
        self.bound = tau * problem.count * (problem.noise / problem.scale) ** 2
        self.solver = problem.diagonal()
        self.margin = None if problem.uniform else Margin(problem.domain, self.solver)
        # The state is the target: the data, and the latest `Hu` around it.
        self.state = None if problem.uniform else problem.start()

    @staticmethod
    def suits(problem: Problem) -> bool:
        return (
            problem.domain.blur.diagonal
            if problem.uniform
            else problem.plain and Margin.suits(problem.domain)
        )

    def prepare(self) -> None:
        data, window = self.problem.data, self.problem.domain.window
        if self.state is not None:
            self.state[window] = data[window]
        self.solver.aim(data if self.state is None else self.state)

    def step(
        self, rhs: Array, ridge: Regulariser, out: Array, relaxation: float, growth: float = 1.0
    ) -> DataSquares:
        if self.margin is None or self.state is None:
            self.solver.load(rhs)
        else:
            self.margin.prepare(self.lam, ridge, spare=out)
            self.margin.correct(self.state, rhs, self.lam, ridge)
            self.solver.aim(self.state)
        self.solver.finish(self.lam, ridge, out)
        return DataSquares(excess=self.solver.misfit() / self.bound)


class IterativeStep(DataStep):
    """Gaussian noise with any blur, mask and weights, by CGLS."""

    def __init__(self, problem: Problem, lam: float) -> None:
        self.lam = self.penalty = lam
        weights = (~np.isnan(rows_of(problem.data)) * problem.weights).reshape(problem.data.shape)
        self.solver = Cgls(problem, None if problem.uniform else weights, CGLS_STEPS, _CGLS_REDUCTION)
        self.solver.aim(np.nan_to_num(problem.data))

    def step(
        self, rhs: Array, ridge: Regulariser, out: Array, relaxation: float, growth: float = 1.0
    ) -> DataSquares:
        self.solver.solve(rhs, self.lam, ridge, out)
        return DataSquares()


class SpectralStep(DataStep):
    """The paper's projection for a uniform data term. Parseval gives the misfit, so one FFT pair suffices."""

    state: Array
    projects = True

    def __init__(self, problem: Problem, lam: float, penalty: float, tau: float) -> None:
        self.lam, self.penalty = lam, penalty
        self.bound = tau * problem.count * (problem.noise / problem.scale) ** 2
        self.solver = DiagonalSplit(problem.domain, problem.spacing, problem.threads, problem.data)
        self.state = self.solver.state

    def step(
        self, rhs: Array, ridge: Regulariser, out: Array, relaxation: float, growth: float = 1.0
    ) -> DataSquares:
        keep = self.penalty / (self.lam + self.penalty)
        self.penalty *= growth
        excess, gap = self.solver.solve(rhs, self.penalty, ridge, out, keep, 1 / growth, relaxation)
        strength = self.lam / self.penalty
        misfit = excess / (1 + strength) ** 2
        self.lam = self.penalty * _strength(strength, misfit / self.bound)
        return DataSquares(gap, misfit * strength**2, misfit / self.bound)


class PixelStep(DataStep):
    """Any data term and mask, for a second FFT pair, and one more transform under an open boundary.

    There, `x` and `b` follow the residual from before the margin was corrected, which saves a transform.
    The correction vanishes at the minimiser, and the iterations that it takes to get there stay the same.
    """

    state: Array

    def __init__(self, term: DataTerm, lam: float, penalty: float, tau: float = 1.0) -> None:
        self.term, self.lam, self.penalty, self.tau, problem = term, lam, penalty, tau, term.problem
        self.state = rows_of(problem.start())
        self.solver: Diagonal | Cgls = (
            problem.diagonal()
            if problem.domain.blur.diagonal
            else Cgls(problem, None, CGLS_STEPS, _CGLS_REDUCTION)
        )
        self.margin = None
        if isinstance(self.solver, Diagonal) and Margin.suits(problem.domain):
            self.margin = Margin(problem.domain, self.solver)

    def release(self) -> None:
        if isinstance(self.solver, Diagonal):
            self.solver.release()

    def step(
        self, rhs: Array, ridge: Regulariser, out: Array, relaxation: float, growth: float = 1.0
    ) -> DataSquares:
        if self.margin is not None:
            self.margin.prepare(self.penalty * growth, ridge, spare=out)
        # Until the linear step is done, `out` holds its target.
        bregman = self.term.reflect(rows_of(out), self.state, self.lam / self.penalty, 1 / growth)
        self.penalty *= growth
        self.solver.aim(out)
        if self.margin is None:
            self.solver.solve(rhs, self.penalty, ridge, out, residual=rhs)
        else:
            self.margin.correct(out, rhs, self.penalty, ridge)
            self.margin.copy(out, self.state.reshape(out.shape))
            self.solver.aim(out)
            self.margin.solver.finish(self.penalty, ridge, out)
        gap, drift, excess = self.term.advance(rows_of(rhs), self.state, self.lam / self.penalty, relaxation)
        excess /= self.tau
        if self.projects:
            self.lam = self.penalty * _strength(self.lam / self.penalty, excess)
        return DataSquares(gap, bregman, excess, drift)


def data_step(
    term: DataTerm, lam: float, penalty: float, tau: float | None = None, projects: bool = False
) -> DataStep:
    """The cheapest way to handle a data term. With a `tau`, the step measures the discrepancy."""
    problem = term.problem
    if term.is_quadratic:
        if DirectStep.suits(problem) and not projects:
            return DirectStep(problem, lam, tau or 1.0)
        if problem.uniform and tau is None:
            return IterativeStep(problem, lam)
        if problem.uniform and problem.domain.blur.diagonal and tau is not None:
            return SpectralStep(problem, lam, penalty, tau)
    step = PixelStep(term, lam, penalty, tau or 1.0)
    step.projects = projects
    return step


def data_penalty(problem: Problem, lam: float) -> float:
    """The penalty on `x = Hu` under which the pixels with data converge fastest."""
    return lam if problem.uniform else 0.5 * lam * problem.stiffness


def balanced_penalty(problem: Problem, fit: DataStep, squares: DataSquares) -> float:
    """Pixels without data want a far lower penalty. This one evens out the two kinds' residuals."""
    highest = data_penalty(problem, fit.lam)
    if not squares.drift:
        return highest
    growth = min(math.sqrt(0.6 * max(squares.gap - squares.drift, 0) / squares.drift), 3.0)
    return min(max(growth * fit.penalty, 0.006 * highest), highest)


def _strength(previous: float, excess: float) -> float:
    """The `lam / penalty` that puts `x` on the discrepancy bound, from a misfit `excess` times that bound.

    It is exact for equal weights, where `x - f` shrinks as `1 / (1 + strength)`, and else a step towards it.
    """
    return min(max((1 + previous) * math.sqrt(excess) - 1, 0.0), _LARGEST_STRENGTH)
