"""`auto`: find the defects, measure the noise, solve under a prior that follows the detail, and check.

The prior is total variation plus the Hessian's norm, and the loss is Huber's. A pass in a sliding DCT gives
texture back. Where the checks find the frame harmed, `caution` is raised and it is solved again.
"""

from __future__ import annotations

from dataclasses import replace

from solvers.core.errors import InputError
from solvers.core.observation import Observation
from solvers.core.result import Outcome
from solvers.measure.harm import harm_of
from solvers.measure.patches import defects_of
from solvers.measure.sample import Sample
from solvers.methods import citations
from solvers.methods.auto.choice import choose
from solvers.methods.auto.settings import AutoSettings
from solvers.methods.auto.steps import restored
from solvers.methods.method import Method

# Each retreat takes the noise for this many times stronger.
_RETREAT, _MOST_RETREATS = 3.0, 4


def _run(frame: Observation, asked: AutoSettings) -> Outcome:
    if asked.shot and frame.variance is not None:
        raise InputError("shot_noise and a variance per pixel both describe the noise: give only one")
    if frame.blur:
        asked = replace(asked, psf_scale=1.0)
    settings = choose(Sample.of(frame, asked), asked)
    saturation, search = settings.saturation, settings.defects
    defects = defects_of(frame, saturation, search)
    if (defects.saturated == frame.valid).all():
        raise InputError(f"every valid pixel is at or above saturation={saturation}")
    outcome = restored(frame, settings, defects)
    for _ in range(_MOST_RETREATS if settings.adaptive or asked.lam is None else 0):
        outcome = replace(outcome, harm=harm_of(frame, outcome))
        if not outcome.harm or not outcome.harm.is_overdone:
            break
        settings = replace(settings, caution=(settings.caution or 1) * _RETREAT)
        del outcome
        outcome = restored(frame, settings, defects)
    return outcome


def _for_planes(frame: Observation, asked: AutoSettings) -> AutoSettings:
    return asked if asked.per_frame or asked.plane_sigmas else choose(Sample.of(frame, asked), asked)


AUTO = Method(
    summary="a robust fit under a prior that follows the local detail and noise",
    revision=2,
    settings=AutoSettings,
    run=_run,
    copies=lambda settings, rank: 27,
    frame_copies=14,
    for_planes=_for_planes,
    choose=lambda sample, settings, tiled: choose(sample, settings),
    citations=(
        citations.TOTAL_VARIATION,
        citations.HESSIAN,
        citations.SPLIT_BREGMAN,
        citations.SLIDING_DCT,
        citations.TARGET_PSF,
    ),
)
