"""Algorithms 1 to 3 of the TVL2 paper: fixed-point iterations, with backward differences `D`.

They start at `u = f`. `avg(old, new) = kappa old + (1 - kappa) new`, `clip(v) = v - shrink(v, beta / lam)`,
and `u` stands for `u - origin` in the norms. `m` and `L` are the eigenvalues of `HᵀH` and `DᵀD`.

`tvl2-fixed-point-sq` minimises `1/2 ‖Hu - f‖² + alpha/2 ‖u‖² + beta TV(u)`, if `lam L < 2 (m + alpha)`:

    u = (HᵀH + alpha I)⁻¹ (Hᵀf - lam Dᵀb);   b = avg(b, clip(Du + b))

The other two have `alpha ‖u‖` in place of the squared norm. `tvl2-fixed-point`, with `E` the sum of the PSF's
squares, is stable if `lam L + alpha gamma < 2 m + 4 delta E`:

    a = avg(a, u + a - ball(u + a, 1 / gamma));   b = avg(b, clip(Du + b))
    u = (HᵀH + delta E)⁻¹ (delta E u + Hᵀf - alpha gamma a - lam Dᵀb)

`tvl2-fixed-point-like` is stable if `lam L < 2 m + 4 alpha gamma`:

    h = a - ball(u + a, 1 / gamma);   b = avg(b, clip(Du + b))
    u = (HᵀH + alpha gamma I)⁻¹ (Hᵀf - alpha gamma h - lam Dᵀb);   a = avg(a, u + h)

The minimiser does not depend on `lam`, so one that breaks its condition is lowered, and the result says so.
These methods take neither `nonnegative` nor `noise=poisson`, and need conjugate gradients once a pixel is
invalid. The `tvl2-split-bregman` methods solve the same models faster.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from solvers.core.arrays import Array
from solvers.core.errors import InputError
from solvers.core.observation import Observation
from solvers.core.parameters import count, number, positive
from solvers.core.result import Outcome
from solvers.engine.data_steps import DirectStep, IterativeStep
from solvers.engine.dual import Dual, largest_eigenvalue
from solvers.engine.problem import Problem
from solvers.engine.splits import ball_part, beyond_extent
from solvers.engine.weights import default_penalty, default_weight
from solvers.methods import citations
from solvers.methods.method import Method
from solvers.methods.papers.shared import (
    NormSettings,
    default_norm_weight,
    given,
    iterate_to_rest,
    with_origin,
)
from solvers.operators.diagonal import Regulariser
from solvers.operators.differences import gradient

# The share of its bound that `lam` takes in the squared model: by default, and in place of a larger one.
_SAFE_SHARE, _NEAREST_SHARE = 0.95, 0.99
# The other two are undamped at their bound, and converge fastest well inside it.
_DAMPED_SHARE = 0.55


@dataclass(frozen=True)
class FixedPointSettings(NormSettings):
    alpha: float | None = positive()
    kappa: float = number(1e-6, least=0, below=1)
    """The share of its old value that a dual variable keeps in each step."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.nonnegative or self.noise != "gaussian":
            raise InputError(
                "the fixed-point methods take neither nonnegative nor noise=poisson; "
                "the tvl2-split-bregman methods solve the same models and do"
            )


@dataclass(frozen=True)
class SquaredSettings(FixedPointSettings):
    # Its steps are short, and under the paper's 5e-4 it stops up to 2 dB early.
    tol: float = number(5e-5, least=0)
    max_iter: int = count(3000)


@dataclass(frozen=True)
class LikeSettings(FixedPointSettings):
    tol: float = number(1e-3, least=0)
    gamma: float | None = positive()
    """The penalty or step for the norm's term."""


@dataclass(frozen=True)
class ProximalSettings(LikeSettings):
    delta: float | None = positive()
    """The weight on the last iterate. It is refused unless `alpha gamma < 4 delta E`."""


L = TypeVar("L", bound=LikeSettings)


class _Iteration:
    """The parts of a step that the three algorithms share, on `w = u - origin` in the solver's units."""

    def __init__(self, problem: Problem, settings: FixedPointSettings, ridge: float) -> None:
        assert settings.beta and settings.lam and settings.origin is not None
        self.problem, self.settings, self.ridge, self.lam = problem, settings, ridge, settings.lam
        self.origin = problem.level(settings.origin)
        direct = DirectStep.suits(problem) and settings.linear != "cgls"
        self.fit = DirectStep(problem, 1.0) if direct else IterativeStep(problem, 1.0)
        operator = gradient(problem.domain, problem.spacing, backward=True)
        self.dual = Dual(problem, operator, settings.beta / settings.lam / problem.scale, settings.isotropic)
        self.image, self._rhs = problem.start(), problem.domain.zeros()
        self.fit.prepare()

    def update_dual(self) -> None:
        self.dual.project(self.image, self.settings.kappa)

    def solve(self, pull: Array | float) -> Array:
        """`w = (HᵀH + ridge)⁻¹ (Hᵀf + pull - lam Dᵀb)`."""
        self._rhs[...] = pull + self.ridge * self.origin
        self.dual.add_adjoint(-self.lam, self._rhs)
        self.fit.step(self._rhs, Regulariser(self.ridge), self.image, relaxation=1.0)
        return self.image

    def clipped(self, values: Array, gamma: float) -> Array:
        """`values - ball(values, 1 / gamma)`."""
        return ball_part(values, 1 / gamma / self.problem.scale, beyond_extent(self.problem))

    def average(self, old: Array, new: Array) -> None:
        old *= self.settings.kappa
        old += (1 - self.settings.kappa) * new


def _run_squared(frame: Observation, settings: FixedPointSettings) -> Outcome:
    problem = Problem(frame, settings)
    settings = with_origin(problem, settings)
    beta = settings.beta or 1 / default_weight(problem)
    # The step grows with `alpha`, so the default trades a little quality for a solve that ends.
    least = 2 * float(np.finfo(settings.dtype).eps)
    alpha = settings.alpha or max(0.1 * beta / problem.contrast, least)
    lam, warnings = _safe_step(problem, settings.lam, 2 * alpha, _SAFE_SHARE)
    settings = replace(settings, alpha=alpha, beta=beta, lam=lam)
    iteration = _Iteration(problem, settings, alpha)

    def advance() -> Array:
        iteration.solve(0.0)
        iteration.update_dual()
        return iteration.image

    trace = iterate_to_rest(problem, settings, given(settings.origin, 0), advance)
    return problem.outcome(iteration.image, settings, trace, warnings)


def _run_proximal(frame: Observation, settings: ProximalSettings) -> Outcome:
    problem = Problem(frame, settings)
    settings = _with_weights(problem, settings)
    assert settings.alpha and settings.beta
    diagonal = float(np.square(frame.psf).sum())
    delta = settings.delta or _default_inertia(problem, settings.beta) / diagonal
    inertia = delta * diagonal
    gamma = settings.gamma or 0.1 * inertia / settings.alpha
    pull = settings.alpha * gamma
    if pull >= 4 * inertia:
        raise InputError(
            f"the step condition needs alpha gamma < 4 delta E = {4 * inertia:.4g}, but it is {pull:.4g}; "
            "lower gamma or raise delta, neither of which changes the minimiser"
        )
    lam, warnings = _safe_step(problem, settings.lam, 4 * inertia - pull, _DAMPED_SHARE)
    settings = replace(settings, delta=delta, gamma=gamma, lam=lam)
    iteration, a = _Iteration(problem, settings, inertia), problem.domain.zeros()

    def advance() -> Array:
        w = iteration.image - iteration.origin
        iteration.average(a, iteration.clipped(w + a, gamma))
        iteration.update_dual()
        return iteration.solve(inertia * w - pull * a)

    trace = iterate_to_rest(problem, settings, given(settings.origin, 0), advance)
    return problem.outcome(iteration.image, settings, trace, warnings)


def _run_like(frame: Observation, settings: LikeSettings) -> Outcome:
    problem = Problem(frame, settings)
    settings = _with_weights(problem, settings)
    assert settings.alpha and settings.beta
    gamma = settings.gamma or _default_inertia(problem, settings.beta) / settings.alpha
    inertia = settings.alpha * gamma
    lam, warnings = _safe_step(problem, settings.lam, 4 * inertia, _DAMPED_SHARE)
    settings = replace(settings, gamma=gamma, lam=lam)
    iteration, a = _Iteration(problem, settings, inertia), problem.domain.zeros()

    def advance() -> Array:
        w = iteration.image - iteration.origin
        h = iteration.clipped(w + a, gamma) - w
        iteration.update_dual()
        image = iteration.solve(-inertia * h)
        iteration.average(a, image - iteration.origin + h)
        return image

    trace = iterate_to_rest(problem, settings, given(settings.origin, 0), advance)
    return problem.outcome(iteration.image, settings, trace, warnings)


def _with_weights(problem: Problem, settings: L) -> L:
    alpha, beta = settings.alpha or default_norm_weight(problem), settings.beta or 1 / default_weight(problem)
    return replace(with_origin(problem, settings), alpha=alpha, beta=beta)


def _default_inertia(problem: Problem, beta: float) -> float:
    """The weight on the last iterate that allows a `lam` like split Bregman's."""
    return 2.5 * beta * default_penalty(problem)


def _safe_step(
    problem: Problem, lam: float | None, room: float, share: float
) -> tuple[float, tuple[str, ...]]:
    """A `lam` with `lam L < 2 m + room` at every frequency, by default `share` of the largest."""
    bound = room / largest_eigenvalue(problem)
    if lam is None:
        return share * bound, ()
    if lam >= bound and problem.uniform and problem.domain.blur.diagonal:
        # Only here does the blur's own `m` hold: pixels without data have none.
        power, eigenvalues, weights = problem.domain.eigenvalues(problem.spacing)
        bound = 1 / max(float(((weights > 0) * eigenvalues / (2 * power + room)).max()), 1e-30)
    if lam < bound:
        return lam, ()
    safe = (_NEAREST_SHARE if problem.uniform and share == _SAFE_SHARE else share) * bound
    return safe, (
        f"lam={lam:g} breaks the step condition lam < {bound:.4g}; lam={safe:.4g} was used instead",
    )


def _copies(settings: FixedPointSettings, rank: int) -> float:
    """With CGLS, which a single invalid pixel calls for."""
    return 30 + 4 * rank


FIXED_POINT_SQUARED = Method(
    summary="TV plus a squared norm, by a fixed-point iteration",
    revision=2,
    settings=SquaredSettings,
    run=_run_squared,
    copies=_copies,
    citations=(citations.TVL2,),
)
FIXED_POINT = Method(
    summary="TV plus a norm, by a fixed-point iteration",
    revision=2,
    settings=ProximalSettings,
    run=_run_proximal,
    copies=_copies,
    citations=(citations.TVL2,),
)
FIXED_POINT_LIKE = Method(
    summary="TV plus a norm, by a fixed-point-like iteration",
    revision=2,
    settings=LikeSettings,
    run=_run_like,
    copies=_copies,
    citations=(citations.TVL2,),
)
