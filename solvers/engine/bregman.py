"""Split Bregman (ADMM) for a data term and any number of split terms.

    u = (penalty HᵀH + Σ βᵢ KᵢᵀKᵢ + ridge I)⁻¹ (penalty Hᵀ(x - b) + Σ βᵢ Kᵢᵀ(yᵢ - dᵢ) + ridge anchor)
    vᵢ = yᵢ + dᵢ + relaxation (Kᵢu - yᵢ);   yᵢ = proxᵢ(vᵢ);   dᵢ = vᵢ - yᵢ     and likewise x and b

It converges for any positive penalties and a relaxation between 0 and 2.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.core.arrays import Array
from solvers.core.errors import InputError
from solvers.engine.data_steps import DataSquares, DataStep, SpectralStep, balanced_penalty
from solvers.engine.discrepancy import Steering
from solvers.engine.distance import Distance
from solvers.engine.problem import Problem
from solvers.engine.splits import LevelSplit, Split, Squares
from solvers.operators.diagonal import Regulariser

Terms = dict[str, list[Split]]
"""The splits of each term of the prior. Those of one term share a penalty, and together make up its `KᵀK`."""

# Penalties are balanced only at these iterations, so the convergence proof holds from the last one on.
_BALANCE_AT = frozenset({3, 6, 10, 15, 22, 32, 48, 72, 90, 110, 170, 260})
# Bright points sharpen under a low penalty and the rest settles under a high one, so they take turns.
_PEAKS_UNTIL = 60
_LARGEST_GROWTH = 5.0
# The size of `y` over that of `d` that converged fastest for a term on the pixels, alone or beside
# differences. For differences it falls with the passband: what the blur removed, only the prior moves.
_RATIO_ALONE, _RATIO_BESIDE = 1.0, 3.0
_RATIO_PER_ROOT_SHARE, _LOWEST_RATIO, _HIGHEST_RATIO = 2.0, 0.25, 0.9


@dataclass(frozen=True, eq=False)
class State:
    """All that an iteration needs to go on: each split's array and penalty, and the units they are in."""

    splits: dict[tuple[str, int], tuple[Array, float]]
    lam: float
    scale: float
    centre: float


class Bregman:
    """One solve. `step` is what `loop.iterate` takes, and `scene` the result."""

    def __init__(
        self, problem: Problem, fit: DataStep, terms: Terms, relaxation: float, balance: bool
    ) -> None:
        self.problem, self.fit, self.terms = problem, fit, terms
        self.relaxation, self.balance = relaxation, balance
        self.balance_fit = balance
        self.schedule: Sequence[float] = ()
        """What the terms' penalties are multiplied by in the first iterations. Balancing begins after it."""
        self.steering: Steering | None = None
        self.ridge = 0.0
        self.anchor: Array | float = 0.0
        """The objective has the further term `ridge/2 ‖u - anchor‖²`."""
        self.image, self._rhs = problem.domain.zeros(), problem.domain.zeros()
        self._iteration, self._is_warm = 0, False
        self._growths: dict[str, float] = {}
        self.distance = Distance(problem)
        self._noise_squares = problem.domain.size * (problem.noise / problem.scale) ** 2

    def advance(self, measured: bool = False) -> tuple[DataSquares, dict[str, Squares]]:
        """Take one iteration. The terms' squares count only if it is `measured`."""
        if not self._iteration:
            self.fit.prepare()
            if self._is_warm or not all(first.order for first, *_ in self.terms.values()):
                self._step_terms(0.0, measured=False)
            else:
                self._rhs.fill(0)
        self._iteration += 1
        ridge = [self.ridge, 0.0, 0.0]
        for first, *_ in self.terms.values():
            ridge[first.order] += first.penalty
        if self.ridge:
            self._rhs += self.ridge * self.anchor
        growth = self._growths.get("fit", 1.0)
        fitted = self.fit.step(self._rhs, Regulariser(*ridge), self.image, self.relaxation, growth)
        balances = self._iteration > len(self.schedule) and self._iteration in _BALANCE_AT
        squares = self._step_terms(self.relaxation, measured or balances)
        self._growths = {}
        if self._iteration <= len(self.schedule):
            self._growths = dict.fromkeys(squares, self.schedule[self._iteration - 1])
        elif balances:
            self._growths = self._plan_growths(fitted, squares)
        return fitted, squares

    def step(self) -> dict[str, float]:
        """Take one iteration and measure it. No residual changes with the image's scale or pedestal."""
        fit_penalty = self.fit.penalty
        penalties = {name: splits[0].penalty for name, splits in self.terms.items()}
        fitted, squares = self.advance(measured=True)
        gap, bregman = fit_penalty * fitted.gap, fit_penalty * fitted.bregman
        size = motion = 0.0
        for name, term in squares.items():
            gap += penalties[name] * term.gap
            motion += penalties[name] * term.motion
            # What is well below the noise counts as flat, or a flat solution could never be called converged.
            size += penalties[name] * (min(term.size, term.typical) + 0.25 * self._noise_squares)
            bregman += penalties[name] * (term.bregman + 0.01 * self._noise_squares)
        data_gap = math.sqrt(max(fitted.gap - fitted.drift, 0) / self._noise_squares)
        measures = {
            "primal": math.sqrt(gap / size),
            "dual": math.sqrt(motion / bregman),
            "distance": self.distance.measure(self.image, self._iteration, data_gap),
            "lam": self.fit.lam / self.problem.scale,
        }
        if self.steering is not None:
            factor, measures["discrepancy"] = self.steering.advise(fitted.excess)
            # With both scaled, `x` and `b` stay as they are.
            self.fit.lam *= factor
            self.fit.penalty *= factor
        return measures

    def scene(self) -> Array:
        for split, *_ in self.terms.values():
            if isinstance(split, LevelSplit):
                split.value(self.image)
        return self.image

    def state(self) -> State:
        kept = {
            key: (part.state, part.penalty) for key, part in self._parts().items() if part.state is not None
        }
        return State(kept, self.fit.lam, self.problem.scale, self.problem.centre)

    def resume(self, state: State) -> None:
        """Start from a solve on the same grid. Its data, weights and set of terms may have been others."""
        ratio, self._is_warm = state.scale / self.problem.scale, True
        for key, part in self._parts().items():
            if key not in state.splits or part.state is None:
                continue
            values, penalty = state.splits[key]
            if values.shape != part.state.shape:
                raise InputError("a warm start must come from a frame of the same shape, PSF and boundary")
            np.multiply(values, ratio, out=part.state, casting="same_kind")
            holds_levels = isinstance(part, LevelSplit | DataStep) and not isinstance(part, SpectralStep)
            if holds_levels:
                part.state += self.problem.level(state.centre)
            if self.balance:
                part.penalty = penalty / ratio
        if self.fit.projects or self.steering is not None:
            self.fit.lam = state.lam / ratio

    def _parts(self) -> dict[tuple[str, int], Split | DataStep]:
        splits = {(name, i): split for name, term in self.terms.items() for i, split in enumerate(term)}
        return {**splits, (type(self.fit).__name__, 0): self.fit}

    def _step_terms(self, relaxation: float, measured: bool) -> dict[str, Squares]:
        self.problem.threads.run(lambda first, last: self._rhs[first:last].fill(0), len(self._rhs))
        totals = {}
        for name, splits in self.terms.items():
            growth = self._growths.get(name, 1.0)
            parts = [split.step(self.image, self._rhs, relaxation, growth, measured) for split in splits]
            totals[name] = Squares(*map(sum, zip(*parts, strict=True)))
        return totals

    def _plan_growths(self, fitted: DataSquares, squares: dict[str, Squares]) -> dict[str, float]:
        """Move each penalty towards the one that gives `y` and `d` about the same size."""
        growths = {}
        if self.balance_fit:
            growths["fit"] = balanced_penalty(self.problem, self.fit, fitted) / self.fit.penalty
        for name, term in squares.items() if self.balance else ():
            size = term.size if self._iteration <= _PEAKS_UNTIL else min(term.size, term.typical)
            ratio = _RATIO_BESIDE if len(squares) > 1 else _RATIO_ALONE
            if self.terms[name][0].order:
                ratio = _RATIO_PER_ROOT_SHARE * math.sqrt(self.problem.passband.share)
                ratio = min(max(ratio, _LOWEST_RATIO), _HIGHEST_RATIO)
            growths[name] = ratio * math.sqrt(term.bregman / (size + 0.01 * self._noise_squares))
        return {name: min(max(g, 1 / _LARGEST_GROWTH), _LARGEST_GROWTH) for name, g in growths.items()}
