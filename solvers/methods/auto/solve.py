"""`auto`'s model, by split Bregman:

    Σ (gradient w₁ |Du| + hessian w₂ |D²u| + sparsity |u - sky|) + lam Σ huber(Hu - f)      with u >= floor

Huber's loss has its knee at three deviations, and at a saturated pixel it only counts `Hu < f`. The weights
are 1 where the frame is flat and its noise is `sigma`. Where it has detail, they fall to what a Laplace
distribution with the local mean of `|Du|` or `|D²u|` calls for, `variance / mean`. Those means come from two
short solves, each under the weights that the one before gave. The last solve is convex, and runs until
the picture changes by less than `tol` allows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from solvers.core.arrays import Array
from solvers.core.result import Trace
from solvers.engine.bregman import Bregman, Terms
from solvers.engine.data_steps import PixelStep
from solvers.engine.data_terms import Huber
from solvers.engine.loop import iterate
from solvers.engine.priors import DifferenceNorm
from solvers.engine.problem import Problem
from solvers.engine.splits import DifferenceSplit, LevelSplit
from solvers.kernels.weights import prior_weights
from solvers.measure import local
from solvers.methods.auto.maps import Maps, core_sigmas, model_variance
from solvers.methods.auto.settings import AutoSettings
from solvers.operators.bands import by_bands
from solvers.operators.differences import Differences, gradient, hessian

_PILOTS, _PILOT_STEPS = 2, 8
_KNEE = 3.0
# The means of `|Du|` and `|D²u|` in a scene, over those of a pilot solve, and the share of the flat weight
# that is left where there is detail. `python -m benchmarks.quality DATA pictures` is the fit's measure.
_ROUGHER = {1: 0.8, 2: 1.3}
_LEFT = 0.4
# Bright peaks sharpen under a low penalty and flat parts settle under a high one, so it doubles in stages,
# and is then held. The first is over `lam`, and over the PSF's norm, which sets the height of a peak.
_FIRST_PENALTY = 0.0015
_STAGES, _STAGE_STEPS, _HELD_STEPS = 10, 4, 40
# The splits' residuals lag behind the picture, by about this factor once it is still.
_SLACK = 10
# The rms of `Hu - x` that may remain, in sigmas. Bounds at saturated pixels are the last to be met.
_GAP = 0.03
# Under rising penalties, the way that remains is at most about so many of the latest steps.
_HORIZON = 28


class Solved(NamedTuple):
    """In the problem's units."""

    scene: Array
    """On the grid."""
    trace: Trace
    variance: Array
    """On the frame, of all that the model cannot fit: noise, the PSF's error, and a pilot's misfit."""


class Piloted(NamedTuple):
    """A solver whose model is final, with that model's arrays on the frame. Their edges go on beyond it."""

    solver: Bregman
    variance: Array
    weights: dict[int, Array]
    """`w₁` and `w₂`."""


def solve(problem: Problem, settings: AutoSettings, maps: Maps) -> Solved:
    solver, variance = piloted(problem, settings, maps)[:2]
    # A picture is done when it has stopped changing. Measurements are of peaks, which that does not see.
    trace = iterate(solver.step, settings.max_iter, settings.tol, 1 if settings.resolution else _SLACK)
    return Solved(solver.scene(), trace, variance)


def piloted(problem: Problem, settings: AutoSettings, maps: Maps) -> Piloted:
    domain = problem.domain
    operators = {1: gradient(domain, problem.spacing)}
    if settings.hessian:
        operators[2] = hessian(domain, problem.spacing)
    # The pilots start far from the data, where a knee would only slow them.
    loss = Huber(problem, np.where(maps.saturated, *np.array([-1, 1e30], domain.dtype)), maps.weights)
    solver = _solver(problem, settings, maps, operators, loss)
    solver.image[domain.window] = problem.data[domain.window]
    solver.image[domain.window][~problem.used] = maps.guesses
    variance, weights = model_variance(problem, settings, maps, solver.image[domain.window]), {}
    variance += maps.variance
    domain.bridge(solver.image)
    solver.image[...] = local.smoothed(solver.image, core_sigmas(maps.widths))
    for done in range(_PILOTS + 1):
        if done == _PILOTS:
            variance += _misfit(problem, maps, solver.image)
            loss.bend_at(by_bands(_knees, variance, maps.saturated))
        for order, operator in operators.items():
            mean = mean_size(problem, maps, operator, solver.image)
            if (done, order) == (_PILOTS, 1):
                # What is far below the local contrast does not show, however far above the noise it is.
                places = solver.distance.places
                noise = np.sqrt(variance[places] * maps.correlation)
                solver.distance.judge_by(noise + (settings.adaptive or 0) * mean[places], _STAGE_STEPS)
            weights[order] = _weights(problem, settings, maps, order, mean, variance)
            for split in solver.terms.get(f"order {order}", ()):
                assert isinstance(split, DifferenceSplit)
                split.weigh(weights[order])
        if done < _PILOTS:
            del mean
            weights.clear()
            for _ in range(_PILOT_STEPS):
                solver.advance()
            solver.fit.release()
    return Piloted(solver, variance, weights)


def _solver(
    problem: Problem, settings: AutoSettings, maps: Maps, operators: dict[int, Differences], loss: Huber
) -> Bregman:
    assert settings.lam
    lam, first = settings.lam * problem.scale, _FIRST_PENALTY * math.sqrt(np.square(problem.frame.psf).sum())
    # A higher penalty ends a real frame's solve sooner, but fills holes and saturated cores less well.
    fit = PixelStep(loss, lam, lam / 4)
    solver = Bregman(problem, fit, _terms(problem, settings, maps, operators, first * lam), 1.8, True)
    solver.distance.gap_allowed = _GAP
    # Balancing looks at the whole grid, and would give a tile other pilots than the whole frame.
    if settings.adaptive:
        solver.schedule = ([1.0] * (_STAGE_STEPS - 1) + [2.0]) * _STAGES + [1.0] * _HELD_STEPS
        if settings.resolution:
            # High penalties would still the peaks before they are where they belong.
            solver.schedule = solver.schedule[: _PILOTS * _PILOT_STEPS]
        else:
            solver.distance.horizon = _HORIZON
    return solver


def _terms(
    problem: Problem, settings: AutoSettings, maps: Maps, operators: dict[int, Differences], penalty: float
) -> Terms:
    terms: Terms = {}
    for order, weight in ((1, settings.gradient), (2, settings.hessian)):
        if weight:
            prior = DifferenceNorm(operators[order], weight, settings.isotropic)
            terms[f"order {order}"] = prior.splits(problem, weight * penalty)
    least = None if settings.least is None else problem.level(settings.least)
    floor = maps.floor if settings.above_sky else least
    if floor is not None or settings.sparsity:
        sky = 0.0 if settings.sky is None else problem.level(settings.sky - (settings.sky_margin or 0))
        terms["level"] = [LevelSplit(problem, settings.sparsity or 0.0, penalty / 5, sky, floor)]
    return terms


def _knees(variance: Array, saturated: Array) -> Array:
    return np.where(saturated, -1, _KNEE * np.sqrt(variance))


def _weights(
    problem: Problem, settings: AutoSettings, maps: Maps, order: int, mean: Array, variance: Array
) -> Array:
    """For one of the prior's terms, in place of the local `mean` of its size in a pilot.

    The inverse weights add: that of a flat part, and Laplace's. Correlated noise is strongest at low
    frequencies, and counts for less in the second, since detail reaches higher ones.
    """
    sigma, share = problem.noise / problem.scale, settings.adaptive or 0
    numbers = 1 / (sigma * maps.correlation), -math.log(_LEFT), _ROUGHER[order], maps.correlation
    arrays = mean.reshape(-1, copy=False), variance.ravel(), maps.variance.ravel(), maps.detail.ravel()
    prior_weights(*arrays, np.array(numbers, mean.dtype))
    if share != 1:
        by_bands(lambda w, noise: w**share * (noise / sigma**2) ** (1 - share), mean, maps.variance, out=mean)
    return mean


def mean_size(problem: Problem, maps: Maps, operator: Differences, scene: Array) -> Array:
    """On the frame, the local mean of `|Ku|`, and 0 where it shows no detail."""
    sigmas, sizes = [max(width / 2, 1) for width in maps.widths], operator.sizes(scene, problem.threads)
    # The margin gets the weights of the edge, which must so give way to detail just outside it.
    sizes = problem.domain.folded(sizes)
    mean = local.smoothed_where(sizes, problem.used, sigmas)
    mean *= maps.detail
    return mean


def _misfit(problem: Problem, maps: Maps, scene: Array) -> Array:
    """The local variance of the residual beyond what the noise explains. Noisy pixels count for less."""
    window = problem.domain.window
    squares = np.square(problem.residual(scene)[window])
    squares[maps.saturated] = 0
    if maps.weights is not None:
        squares *= maps.weights[window]
    power = local.smoothed(squares, [max(1.4 * width, 1.4) for width in maps.widths])
    return by_bands(lambda power, noise: np.maximum(power - 1.5 * noise, 0), power, maps.variance, out=power)
