"""What the methods of the fourth-order, double-TV and TVL2 papers share."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from solvers.core.arrays import Array, dot
from solvers.core.errors import InputError
from solvers.core.parameters import flag, number, one_of, positive
from solvers.core.result import Trace
from solvers.core.settings import Settings
from solvers.engine.bregman import Bregman, Terms
from solvers.engine.data_steps import IterativeStep, data_penalty, data_step
from solvers.engine.data_terms import stated_term
from solvers.engine.loop import Step, iterate
from solvers.engine.priors import Level
from solvers.engine.problem import Problem
from solvers.engine.weights import default_penalty

# `‖u‖` counts as at most this many times `‖f - mean‖`, so that a pedestal cannot end a solve early.
_LARGEST_NORM = 5.0
_OVER_RELAXATION = 1.8
# Brings split Bregman's residuals to the scale of a relative change.
_RESIDUAL_SHARE = 0.05


@dataclass(frozen=True)
class PaperSettings(Settings):
    tol: float = number(5e-4, least=0)
    """The solve stops when the image's relative change in one iteration is at most this."""
    isotropic: bool = flag(True)
    """Whether a pixel's differences count by their Euclidean norm, or else by the sum of their sizes."""
    linear: str = one_of("auto", "cgls")
    """`cgls` solves the linear step by conjugate gradients. `auto` takes an FFT or DCT where it can."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.linear == "cgls" and self.noise == "poisson":
            raise InputError("linear=cgls solves least squares, so it cannot take noise=poisson")


@dataclass(frozen=True)
class NormSettings(PaperSettings):
    """For a model with a term in `‖u - origin‖`."""

    alpha: float | None = number(least=0)
    """The weight of the norm of `u - origin`."""
    beta: float | None = positive()
    """The weight of total variation, or for `psbi` and `sbi` that of the data."""
    lam: float | None = positive()
    """The penalty or step. It changes the speed and not the minimiser."""
    origin: float | None = number()
    """The norm's centre: 0 as in the papers if `alpha` is given, else the mean, which keeps the flux."""


@dataclass(frozen=True)
class SplitSettings(NormSettings):
    balance: bool | None = flag(None)
    """Whether the penalty adapts as the solve goes. It does unless `lam` is given."""
    relaxation: float | None = number(above=0, below=2)
    """Over-relaxation of the steps: 1.8, or 1 as in the papers if `lam` is given."""


N = TypeVar("N", bound=NormSettings)
S = TypeVar("S", bound=SplitSettings)


def with_origin(problem: Problem, settings: N) -> N:
    origin = problem.centre if settings.alpha is None else 0.0
    return replace(problem.resolved(settings), origin=origin if settings.origin is None else settings.origin)


def with_pace(problem: Problem, settings: S) -> S:
    free = settings.lam is None
    return replace(
        with_origin(problem, settings),
        balance=free if settings.balance is None else settings.balance,
        relaxation=settings.relaxation or (_OVER_RELAXATION if free else 1.0),
    )


def given(value: float | None, default: float) -> float:
    return default if value is None else value


def default_ridge(problem: Problem) -> float:
    """An `alpha` for `alpha/2 ‖u - mean‖²` that makes the minimiser unique and hardly moves it."""
    return 0.01 * (problem.noise / problem.contrast) ** 2


def default_norm_weight(problem: Problem) -> float:
    """The `alpha` of `alpha ‖u - mean‖` that pulls as hard as `default_ridge`."""
    return default_ridge(problem) * problem.contrast * math.sqrt(problem.count)


def split_solver(
    problem: Problem, settings: PaperSettings, terms: Terms, weight: float, relaxation: float, balance: bool
) -> Bregman:
    """Split Bregman for the `terms` plus `1/2 ‖Hu - f‖²`. `weight` is TV's, in the image's units."""
    if settings.nonnegative:
        terms = terms | {"level": Level(settings.floor).splits(problem, weight * default_penalty(problem))}
    if settings.linear == "cgls":
        return Bregman(problem, IterativeStep(problem, 1.0), terms, relaxation, balance)
    step = data_step(stated_term(problem), 1.0, data_penalty(problem, 1.0))
    solver = Bregman(problem, step, terms, relaxation, balance)
    # The papers have no split of the data term, so no parameter of theirs fixes its penalty.
    solver.balance_fit = True
    return solver


def iterate_to_rest(
    problem: Problem, settings: Settings, origin: float, advance: Callable[[], Array]
) -> Trace:
    """Iterate until `‖u - previous‖ / ‖u - origin‖` is at most `tol` on the frame, as the papers do."""
    with np.errstate(over="ignore", invalid="ignore"):
        return iterate(_changes(problem, origin, advance), settings.max_iter, settings.tol)


def iterate_split(problem: Problem, settings: Settings, origin: float, solver: Bregman) -> Trace:
    """Outside the papers' set-up the image can creep while far from the minimiser, so residuals count too."""
    measures: dict[str, float] = {}

    def advance() -> Array:
        measures.update(solver.step())
        return solver.image

    change = _changes(problem, origin, advance)

    def guarded() -> dict[str, float]:
        return change() | {name: _RESIDUAL_SHARE * measures[name] for name in ("primal", "dual")}

    step = change if problem.uniform and not solver.balance else guarded
    with np.errstate(over="ignore", invalid="ignore"):
        return iterate(step, settings.max_iter, settings.tol)


def _changes(problem: Problem, origin: float, advance: Callable[[], Array]) -> Step:
    window, level = problem.domain.window, problem.level(origin)
    previous = problem.start()[window] - level
    unit = math.sqrt(previous.size) / problem.scale
    first = True

    def step() -> dict[str, float]:
        nonlocal previous, first
        current = advance()[window] - level
        previous -= current
        size = min(
            max(math.sqrt(dot(current, current)), unit * problem.noise),
            _LARGEST_NORM * unit * problem.contrast,
        )
        change = math.sqrt(dot(previous, previous)) / size
        # The first step does not see the prior yet, so staying near the data says nothing.
        previous, change, first = current, max(change, 1.0) if first else change, False
        return {"change": change}

    return step


def cgls_copies(settings: PaperSettings) -> float:
    return 13 * (settings.linear == "cgls")
