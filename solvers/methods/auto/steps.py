"""The steps from a frame and its defects to a result, once every setting is known."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from solvers.core.arrays import Array
from solvers.core.observation import Observation
from solvers.core.psf import narrowed
from solvers.core.result import Outcome
from solvers.engine.problem import Problem
from solvers.measure import local
from solvers.measure.defects import Defects
from solvers.measure.noise import LEAST_NOISE
from solvers.methods.auto.finish import doubts_of_measuring, finish, spare_light
from solvers.methods.auto.maps import Maps, maps_for
from solvers.methods.auto.refinement import can_refine, refined
from solvers.methods.auto.settings import AutoSettings
from solvers.methods.auto.solve import Solved, mean_size, solve
from solvers.methods.auto.wiener import blended
from solvers.operators.differences import gradient

# The error that a solve leaves grows by this share of its mean gradient over so many pixels.
_TEXTURE_ERROR, _TEXTURE_REACH = 0.5, 4.0


def restored(frame: Observation, settings: AutoSettings, defects: Defects, finished: bool = True) -> Outcome:
    """A trial need not be `finished`."""
    sigma = max(settings.sigma or 0, LEAST_NOISE * frame.moments[1])
    problem = Problem(_to_fit(frame, settings, defects), replace(settings, saturation=None, sigma=sigma))
    maps = maps_for(problem, settings, defects.saturated)
    solved = solve(problem, settings, maps)
    trace, variance = solved.trace, solved.variance
    scene, warnings = _refined(problem, settings, maps, solved)
    del solved
    if not finished:
        return problem.outcome(scene, settings, trace)
    image, fitted, points = finish(problem, settings, maps, scene, variance)
    if settings.resolution:
        warnings += tuple(doubts_of_measuring(problem, settings.resolution, maps, image))
    if not settings.fill:
        image = spare_light(image, points, frame.valid, frame.psf)
    resolved = replace(problem.resolved(settings), sigma=settings.sigma)
    outcome = problem.outcome_on_frame(image, fitted, resolved, trace, warnings)
    outcome.image[defects.fill] = frame.image[defects.fill]
    return replace(outcome, defects=defects.left_out)


def _to_fit(frame: Observation, settings: AutoSettings, defects: Defects) -> Observation:
    """Under the PSF that is believed, without defects, and cut at the level of saturation."""
    if (settings.psf_scale or 1) < 1:
        psf = narrowed(frame.psf, settings.psf_scale or 1)
        frame = Observation(frame.image, psf, variance=frame.variance, spacing=frame.spacing)
    if not (defects.left_out.any() or defects.saturated.any()):
        return frame
    pixels = frame.image if settings.saturation is None else np.minimum(frame.image, settings.saturation)
    return frame.with_pixels(np.where(defects.left_out, np.nan, pixels), frame.variance)


def _refined(
    problem: Problem, settings: AutoSettings, maps: Maps, solved: Solved
) -> tuple[Array, tuple[str, ...]]:
    scene, domain = solved.scene, problem.domain
    if not can_refine(problem):
        is_volume = scene.ndim == 3 and (settings.refine or settings.wiener)
        return scene, ("refine and wiener were skipped: they need a 2-D PSF",) if is_volume else ()
    floor = domain.extended(maps.floor) if settings.above_sky else None
    if settings.refine:
        noise = np.sqrt(solved.variance + (maps.correlation - 1) * maps.variance)
        error = noise.copy()
        if settings.adaptive:
            activity = mean_size(problem, maps, gradient(domain, problem.spacing), scene)
            error += _TEXTURE_ERROR * local.smoothed(activity, _TEXTURE_REACH)
        error *= settings.refine / problem.noise
        saturated = domain.extended(maps.saturated)
        trust = None if maps.weights is None else np.minimum(maps.weights, 1) * ~saturated
        better = refined(problem, scene, domain.extended(noise), domain.extended(error), floor, trust)
        if saturated.any():
            # Its linear steps know nothing of bounds.
            better += (scene - better) * local.smoothed(
                local.highest(saturated, (5, 5)).astype(scene.dtype), 1.0
            )
        scene = better
    return blended(problem, scene, settings.wiener, floor) if settings.wiener else scene, ()
