"""`richardson-lucy`: raise the Poisson likelihood of `d = f - dark` under `Hu + b`, over `u >= 0`.

`b` is `background - dark`, and the result is `u + background`. `w` is 0 where nothing is fitted, as in the
margin of an open border, and else 1. The first iterate is `Hᵀ(w d) / Hᵀw - b`, and then

    y = max(u + alpha (u - previous), u / 10)
    u = y Hᵀ(w d / (Hy + b)) / Hᵀw;   g = u - y
    alpha = <g, previous g> / <previous g, previous g>,  kept within 0 and 1

Under `noise=poisson`, `dark` is the level of no variance. Other data count as photons from a few deviations
of the noise under the background, so any sign and pedestal will do. The likelihood's maximum is mostly noise,
so the iteration ends where the error, as `solvers.measure.risk` estimates it, stops falling, or else before
it harms the frame.

The extrapolation by `alpha` is Biggs and Andrews's, and the weights `w` are Bertero and Boccacci's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from solvers.core.arrays import Array, dot
from solvers.core.errors import InputError
from solvers.core.observation import Observation
from solvers.core.parameters import count, number, one_of
from solvers.core.psf import equivalent_sigmas
from solvers.core.result import Outcome, Trace
from solvers.core.settings import Settings
from solvers.engine.loop import iterate
from solvers.engine.problem import Problem
from solvers.measure import local
from solvers.measure.floor import local_floor
from solvers.measure.harm import harm_of
from solvers.measure.noise import noise_of
from solvers.measure.risk import Probe
from solvers.methods import citations
from solvers.methods.method import Method

# Noise reaches so many deviations under the background at one pixel in millions.
_DEPTH = 5.0
# A pixel of which the frame sees less than this share moves more slowly, or it would take up the noise.
_LEAST_SEEN = 0.05
# Under this share, the transform's rounding may be all that is seen.
_UNSEEN = 1e-4
# The steps multiply, so a pixel at zero would stay there. These are in deviations of the noise.
_LEAST_START, _LEAST_LIGHT = 0.05, 1e-6
# A measured PSF dips under zero by its noise. More negative light than this is another kind of filter.
_MOST_NEGATIVE = 0.1
# The error is estimated each time that the iterations have grown by this factor.
_GROWTH = 1.2


@dataclass(frozen=True)
class LucySettings(Settings):
    iterations: int | None = count(None)
    """By default, as many as lower the estimated error, but it stops before noise is doubled or edges ring.
    Watching for that more than doubles an iteration's cost."""
    tol: float = number(0.02, least=0)
    """The least fall of the estimated error for 20% more iterations, as a share of the noise let in."""
    background: float | None = number()
    """The level that the scene never goes under, and which the result includes: the sky or the dark level. By
    default the highest that the frame makes sure of."""
    max_background: float | None = number()
    """Limits the default `background`. Tiles share it, and a darker tile goes lower."""
    acceleration: str = one_of("biggs-andrews", "nesterov", "none")
    """`nesterov` takes `alpha = (k - 1) / (k + 2)` after `k` steps. Tiles take it by default, so that they
    leave no seams."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.background is not None and self.background < self.lowest:
            name = "floor" if self.lowest == self.floor else "offset"
            raise InputError(f"background={self.background:g} lies under {name}={self.lowest:g}")

    @property
    def lowest(self) -> float:
        """The least that the background can be."""
        bounds = [self.offset] if self.noise == "poisson" else []
        bounds += [] if self.least is None else [self.least]
        return max(bounds, default=-math.inf)


class _Counts:
    """The frame as photon counts on the grid, in the problem's scale."""

    def __init__(self, problem: Problem, background: float) -> None:
        self.problem, self.noise = problem, problem.noise / problem.scale
        self.level = problem.level(background)
        self.dark = problem.dark if problem.poisson else self.level - _DEPTH * self.noise
        self.background = max(self.level - self.dark, 0)
        self.data = self.of(problem.frame)
        self.weights = np.isfinite(problem.data).astype(self.data.dtype)
        if problem.frame.variance is not None:
            # The likelihood takes a count for its own variance, and this puts the stated one in its place.
            self.weights *= problem.weights.reshape(self.data.shape)
            usual = local.smoothed(self.weights * self.data, 1.0) / (
                local.smoothed(self.weights, 1.0) + 1e-20
            )
            self.weights *= usual + self.noise
            self.weights /= np.median(self.weights[self.weights > 0])
        self.seen = np.maximum(self.spread(self.weights), _LEAST_SEEN)
        # Under this, the model is the transform's rounding.
        self.least = max(self.background, 10 * float(np.finfo(self.data.dtype).eps * self.data.max()), 1e-20)

    def of(self, frame: Observation) -> Array:
        problem, data = self.problem, self.problem.domain.zeros()
        counts = (frame.image - problem.centre) / problem.scale - self.dark
        data[problem.domain.window] = np.where(problem.used, np.maximum(counts, 0), 0)
        return data

    def spread(self, values: Array) -> Array:
        return self.problem.domain.blur(values, self.problem.threads, adjoint=True)


class _Estimate:
    """`u` for one set of counts."""

    def __init__(self, counts: _Counts, data: Array) -> None:
        self.counts, self.data = counts, data
        # What the frame does not see starts as the frame's smooth continuation.
        self.image, seen = counts.problem.start() - counts.dark, counts.spread(counts.weights)
        np.divide(counts.spread(counts.weights * data), seen, out=self.image, where=seen > _UNSEEN)
        self.image -= counts.background
        np.maximum(self.image, _LEAST_START * counts.noise, out=self.image)
        self._previous = self.image.copy()

    def fitted(self) -> Array:
        problem = self.counts.problem
        blurred = problem.domain.blur(self.image, problem.threads)[problem.domain.window]
        return problem.physical(blurred + self.counts.level)

    def advance(self, alpha: float) -> Array:
        """Take a step, and return `g`."""
        counts, problem, ahead = self.counts, self.counts.problem, self._previous
        ahead -= self.image
        ahead *= -alpha
        ahead += self.image
        np.maximum(ahead, 0.1 * self.image, out=ahead)
        model = problem.domain.blur(ahead, problem.threads)
        model += counts.background
        # As the ratio less 1, the step rounds less, and may be slowed without moving its fixed point.
        excess = self.data - model
        excess /= np.maximum(model, counts.least, out=model)
        excess *= counts.weights
        del model
        step = counts.spread(excess)
        step /= counts.seen
        step *= ahead
        ahead += step
        self.image, self._previous = np.maximum(ahead, _LEAST_LIGHT * counts.noise, out=ahead), self.image
        return step


class _Watch:
    """Follows the estimate with that of a perturbed frame, and keeps the best one so far."""

    def __init__(self, counts: _Counts, settings: LucySettings) -> None:
        self.counts, self.settings, problem = counts, settings, counts.problem
        noise = replace(noise_of(problem.frame, settings.saturation), sigma=problem.sigma)
        self._probe = Probe(problem.frame, settings, noise, problem.spread)
        self.perturbed = _Estimate(counts, counts.of(self._probe.perturbed))
        self.best, self.iterations = np.empty(0), 0
        self.change, self.reason = 1.0, "the estimated error stopped falling"
        self._risk = math.inf

    def look(self, estimate: _Estimate, iterations: int) -> None:
        if iterations < _GROWTH * self.iterations:
            return
        problem, fitted = self.counts.problem, estimate.fitted()
        score = self._probe.score(fitted, self.perturbed.fitted())
        if self.iterations:
            self.change = max(self._risk - score.risk, 0) / max(abs(score.size), 1e-300)
            if not self.change:
                return
            image = problem.physical(estimate.image[problem.domain.window] + self.counts.level)
            harm = harm_of(problem.frame, Outcome(image, fitted, self.settings, Trace(0, False, "", {})))
            if harm and harm.is_overdone:
                self.change, self.reason = 0.0, "further steps would amplify noise or ring"
                return
        self.best, self.iterations, self._risk = estimate.image.copy(), iterations, score.risk


class _Iteration:
    def __init__(self, counts: _Counts, acceleration: str, watch: _Watch | None) -> None:
        self.acceleration, self.watch = acceleration, watch
        self.estimate = _Estimate(counts, counts.data)
        self._count, self._alpha = 0, 0.0
        self._step: Array | None = None

    def __call__(self) -> dict[str, float]:
        alpha, watch = self._alpha, self.watch
        if self._count:
            if watch:
                watch.perturbed.advance(alpha)
            self._accelerate(self.estimate.advance(alpha))
        self._count += 1
        if watch:
            watch.look(self.estimate, self._count)
        return {"change": watch.change if watch else 1.0, "alpha": alpha}

    def _accelerate(self, step: Array) -> None:
        if self.acceleration == "nesterov":
            self._alpha = (self._count - 1) / (self._count + 2)
        elif self.acceleration == "biggs-andrews":
            if self._step is not None and (size := dot(self._step, self._step)):
                self._alpha = min(max(dot(step, self._step) / size, 0), 1)
            self._step = step


def _background(problem: Problem, settings: LucySettings) -> float:
    if settings.background is not None:
        return settings.background
    inside, psf = problem.start()[problem.domain.window], problem.frame.psf
    noise, widths = problem.noise / problem.scale, equivalent_sigmas(psf)
    floor = float(local_floor(inside, psf, noise)[problem.used].min())
    # That floor takes a bright star's noise for dark detail. A frame with no dip under its sky has none.
    smooth = local.smoothed(inside, widths)[problem.used]
    darkest = float(smooth.min())
    dip = max(float(np.median(smooth)) - darkest - _DEPTH * noise * local.noise_gain(widths), 0)
    sure = max(floor, darkest - dip / float(psf.max())) * problem.scale + problem.centre
    limit = math.inf if settings.max_background is None else settings.max_background
    return max(min(sure, limit), settings.lowest)


def _clipping(problem: Problem, background: float) -> tuple[str, ...]:
    under = problem.data < problem.level(background - _DEPTH * problem.noise)
    # Noise with heavier tails than a Gaussian's leaves single pixels there, but hardly two side by side.
    pairs = np.count_nonzero(under[..., 1:] & under[..., :-1])
    if pairs <= 1e-5 * problem.count:
        return ()
    share = np.count_nonzero(under) / problem.count
    return (f"{share:.2%} of the pixels lie well under background={background:g}, and were raised to it",)


def _run(frame: Observation, settings: LucySettings) -> Outcome:
    if (negative := -float(frame.psf[frame.psf < 0].sum())) > _MOST_NEGATIVE:
        raise InputError(
            f"richardson-lucy needs a PSF of light, but this one's negative values come to {negative:.0%} "
            "of its sum; use auto, or set them to zero"
        )
    problem = Problem(frame, settings)
    background = _background(problem, settings)
    settings = replace(problem.resolved(settings), background=background)
    if not frame.moments[1] and background <= problem.centre:
        return problem.outcome(problem.start(), settings, Trace(0, True, "the frame is flat", {}))
    counts, asked = _Counts(problem, background), settings.iterations
    watch = _Watch(counts, settings) if settings.tol and not asked else None
    iteration = _Iteration(counts, settings.acceleration, watch)
    trace = iterate(
        iteration, min(asked or settings.max_iter, settings.max_iter), settings.tol if watch else 0
    )
    scene = iteration.estimate.image
    if watch and trace.converged:
        history = {name: values[: watch.iterations] for name, values in trace.history.items()}
        scene, trace = watch.best, Trace(watch.iterations, True, watch.reason, history)
        settings = replace(settings, iterations=watch.iterations)
    elif trace.iterations == asked:
        trace = replace(trace, converged=True, stop_reason=f"took iterations={asked}")
    return problem.outcome(scene + counts.level, settings, trace, _clipping(problem, background))


RICHARDSON_LUCY = Method(
    summary="Richardson-Lucy, accelerated, and stopped where its estimated error is least",
    revision=1,
    settings=LucySettings,
    run=_run,
    copies=lambda settings, rank: 16 if settings.iterations else 30,
    citations=(citations.RICHARDSON, citations.LUCY, citations.BIGGS, citations.BERTERO),
)
