"""Whether a scene is flat patches with sharp edges, by Stein's unbiased risk estimate on a crop.

Total variation alone restores a phantom, a chart or a machined part by several decibels better than the usual
prior does. On anything else it draws a mosaic. No statistic of the blurred frame tells the two apart.
The estimate holds only where its model does, so it is not believed under correlated or heavy noise, a poor
fit, or a few bright stars that outweigh all else.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from solvers.core.observation import Observation
from solvers.core.result import Outcome
from solvers.engine.problem import Problem
from solvers.engine.weights import default_weight
from solvers.measure.defects import find_defects
from solvers.measure.local import fullness, ramp, smoothed
from solvers.measure.noise import LEAST_NOISE, Noise
from solvers.measure.risk import Probe
from solvers.measure.sample import Sample
from solvers.methods.auto.settings import AutoSettings
from solvers.methods.auto.steps import restored

_TRIAL_STEPS = 16
# The share of the pixels near edges that are level. Drawings that total variation wins on have more than the
# second, and so has every other photograph.
_LEVEL = 0.2, 0.26
# Such scenes do best under a lighter prior than `tv` gives a photograph.
_LIGHTER = 1.2
# Under a PSF that needs a larger crop, such as a widefield microscope's, the trial would outlast the solve.
_FEWEST_PIXELS, _MOST_PIXELS = 400, 48**3


def with_patches(sample: Sample, settings: AutoSettings, noise: Noise, belief: float) -> AutoSettings:
    """The usual `settings`, moved towards plain total variation as far as that wins, times `belief`."""
    belief *= ramp(settings.correlation or 1, 1.4, 1.1)
    if not (belief and sample.survey and sample.spread):
        return settings
    place = sample.trial_place()
    if math.prod(part.stop - part.start for part in place[1]) > _MOST_PIXELS:
        return settings
    crop = sample.frame(sample.read(place), sample.variance(place))
    # A stated noise that the frame has overruled is no use to the estimate.
    stated = max(settings.sigma or 0, LEAST_NOISE * sample.spread)
    raised = max(min(settings.caution or 1, noise.sigma / stated), 1)
    sigma = stated * raised
    crop = crop.with_pixels(
        find_defects(crop.image, crop.psf, None, settings.defects).sound(crop.image),
        None if crop.variance is None else crop.variance * raised**2,
    )
    if np.count_nonzero(crop.valid) < _FEWEST_PIXELS or not crop.moments[1]:
        return settings
    clarity = crop.moments[1] / sigma
    if not (belief := belief * fullness(crop.image[crop.valid]) * ramp(clarity, 5, 7)):
        return settings
    boundary = settings.boundary if crop.image.shape == sample.shape else "open"
    trial = replace(
        settings, boundary=boundary, saturation=None, max_iter=_TRIAL_STEPS, tol=0, dtype="float32"
    )
    trial = replace(
        trial,
        sigma=sigma,
        caution=(settings.caution or 1) / raised,
        lam=settings.lam and settings.lam / raised,
        refine=(settings.refine or 0) * raised,
    )
    none = find_defects(crop.image, crop.psf, search=False)
    unit = max(sigma, 0.01 * sample.spread)
    lam = default_weight(Problem(crop, trial))

    def solved(frame: Observation, share: float) -> Outcome:
        return restored(frame, _moved(trial, share, lam), none, finished=False)

    flat = solved(crop, 1)
    steps = np.abs(np.diff(flat.image, axis=-1))[..., 1:, :] + np.abs(np.diff(flat.image, axis=-2))[..., 1:]
    # Between its edges such a scene is level, even close to them. A texture is not.
    near = smoothed(steps, 3.0)
    level = np.average(steps < 0.2 * near, weights=near + 1e-30)
    misfit = np.sqrt(np.nanmean(np.square((crop.image - flat.fitted) / unit)))
    if not (belief := belief * ramp(misfit, 1.5, 1.2) * ramp(level, *_LEVEL)):
        return settings
    probe = Probe(crop, trial, Noise(sigma, shot=settings.shot), sample.spread)
    usual = probe.score(*(solved(frame, 0).fitted for frame in (crop, probe.perturbed)))
    lead = (usual.risk - probe.score(flat.fitted, solved(probe.perturbed, 1).fitted).risk) / (
        abs(usual.size) + 1e-300
    )
    # An error in sigma moves the lead, so more is asked where the noise does not show plainly.
    share = belief * ramp(lead, *((0.03, 0.08) if noise.is_plain else (0.15, 0.25)))
    # A scene that has borne the model out needs no floor.
    return replace(
        _moved(settings, share, _LIGHTER * lam * raised**2),
        sky_margin=share**2 * sample.spread * (settings.sky is None),
    )


def _moved(settings: AutoSettings, share: float, lam: float) -> AutoSettings:
    """By this share of the way to `tv` at the weight `lam`."""
    left = 1 - share
    return replace(
        settings,
        lam=(settings.lam or lam) ** left * lam**share,
        adaptive=left,
        gradient=share + left * (settings.gradient or 0),
        hessian=left * (settings.hessian or 0),
        refine=(settings.refine or 0) * left**2,
        model_error=(settings.model_error or 0) * left,
    )
