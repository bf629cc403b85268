"""The level and colour of the noise in a blurred frame, from the frame and its PSF alone.

White noise is what the frame holds where the PSF passes nothing. Reconstruction and resampling move noise to
where the scene is. That part shows in the frame's quietest blocks, as power that falls more slowly with
frequency than a blurred scene's could. Defects are taken out first, and every statistic is a robust one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.arrays import Array
from solvers.core.observation import Observation
from solvers.measure.local import MEDIAN_SIZE, quantile, quantum, ramp
from solvers.measure.noise.bands import Powers, mean_power, powers_in, powers_of
from solvers.measure.noise.law import fit_law
from solvers.measure.noise.model import BANDS, Noise, ShotNoise
from solvers.measure.patches import Patches, frame_patches, planes_of, stack_patches
from solvers.measure.sampling import Place

# Where this share of a band's power cannot be the scene's, all of it is taken for noise.
_CONVINCING = 0.5
# A band with fewer independent values than this measures poorly.
_FEWEST_LOOKS = 200


def noise_of(frame: Observation, saturation: float | None = None) -> Noise:
    """The noise of the valid pixels below `saturation`, measured once."""
    return frame.learnt(
        ("noise", saturation), lambda: _noise(frame_patches(frame, saturation), powers_of(frame, saturation))
    )


def estimate_noise(image: ArrayLike, psf: ArrayLike, mask: ArrayLike | None = None) -> Noise:
    """The noise of a 2-D or 3-D image. `mask` is True where a pixel is valid; NaN and Inf are invalid."""
    values = np.asarray(image)
    valid = np.broadcast_to(True if mask is None else np.asarray(mask, dtype=bool), values.shape)

    def read(place: Place) -> Array:
        part = values[place[1]]
        known = valid[place[1]] & np.isfinite(part)
        return part if known.all() else np.where(known, part, np.nan)

    return noise_in(stack_patches(read, 1, values.shape, psf))


def noise_in(patches: Patches) -> Noise:
    """The noise that the patches share."""
    return _noise(patches, powers_in(patches))


def _noise(patches: Patches, powers: Powers | None) -> Noise:
    if powers is None:
        planes = planes_of(patches.sound).astype(np.float64)
        return Noise(_from_neighbours(planes) if planes.size else 0.0)
    origin, span, noise = powers.origin, powers.span, _measure(powers)
    shot = noise.shot and ShotNoise(
        noise.shot.slope * span, origin + noise.shot.dark_level * span, noise.shot.dark_sigma * span
    )
    return Noise(noise.sigma * span, noise.colour, shot, noise.is_plain, noise.white * span)


def _measure(powers: Powers) -> Noise:
    step = quantum(powers.planes) / powers.span
    stop = _widest_clean_stop_band(powers)
    white, looks = powers.stops[stop], powers.filters.looks[stop]
    dark_level = quantile(powers.levels, 0.05)
    levels = np.maximum(powers.levels - dark_level, 0)
    base, slope = fit_law(levels, white, looks)
    finest = quantile(powers.passes[-1] / (base + slope * levels))
    is_plain = bool(stop < len(powers.stops) - 1 and finest < 1.3)
    if not is_plain:
        # The scene may leak into even the narrowest band. The pixels between its edges set a limit.
        law = ShotNoise(slope, dark_level, math.sqrt(base))
        share = min(_flattest(powers, law, step) ** 2, 1)
        base, slope = share * base, share * slope

    quiet = powers.quiet
    if stop < len(powers.stops) - 1:
        # The stop band is clean, so where it is above the line the noise is higher, as in a mosaic.
        ratios = white / (base + slope * levels)
        excess = float(np.minimum(ratios, quantile(ratios, 0.9)).mean()) - 1
        base, slope = (value * (1 + excess * ramp(excess, 0.2, 0.5)) for value in (base, slope))
    floor = base + slope * float(np.median(levels[quiet])) + 1e-300
    bare = max(floor, float(np.median(white[quiet]))) if stop < len(powers.stops) - 1 else floor
    seen = np.median(powers.passes[:, quiet], axis=1)
    spectrum = floor + _correlated_power(powers, seen, bare)
    total = mean_power(spectrum)
    # Resampling colours all of a frame's noise, and leaves no wide floor above that of the rounding.
    has_floor = seen[-2] < 1.5 * floor and floor > step**2 / 6
    white_sigma = math.sqrt(base + slope * float(levels.mean())) if has_floor else 0.0
    if total > 2 * floor:
        # The floor may be mere rounding, and then says nothing of how the rest grows with brightness.
        # Detail that goes with brightness fades with frequency, so of two bands the more level law is true.
        strongest = int(np.argmax(spectrum * BANDS**2))
        bands = {strongest, max([strongest, *np.flatnonzero(spectrum > 3 * floor)])}
        laws = [fit_law(levels, powers.passes[band], powers.filters.pass_looks[band]) for band in bands]
        base, slope = min(laws, key=lambda law: law[1] / law[0])
        floor = base + slope * float(np.median(levels[quiet])) + 1e-300
        total *= _unevenness(powers, base + slope * levels)
    base, slope = base * total / floor, slope * total / floor
    return Noise(
        math.sqrt(base + slope * float(levels.mean())),
        tuple((spectrum / total).tolist()) if spectrum.max() > 1.1 * spectrum.min() else (),
        ShotNoise(slope, dark_level, math.sqrt(base)) if slope else None,
        is_plain,
        white_sigma,
    )


def _widest_clean_stop_band(powers: Powers) -> int:
    """A wide band measures best, unless a narrower one shows that the scene leaks into it."""
    count = len(powers.stops)

    def leaks(wide: int, narrow: int) -> bool:
        looks = powers.filters.looks[narrow] * powers.levels.size
        # It takes little evidence to move to a precise band, and much to rely on few values.
        sigmas = 1 if narrow == 1 and looks >= 10 * _FEWEST_LOOKS else 2
        if looks < _FEWEST_LOOKS or narrow > wide + 1:
            sigmas = 3
        ratios = powers.stops[narrow] / (powers.stops[wide] + 1e-300)
        return bool(ratios.mean() < 0.99 - sigmas * math.sqrt(2 / looks))

    return next(k for k in range(count) if not any(leaks(k, narrow) for narrow in range(k + 1, count)))


def _correlated_power(powers: Powers, seen: Array, floor: float) -> Array:
    """The part of the power `seen` in each band that is noise, beyond the white `floor`."""
    filters, above = powers.filters, np.maximum(seen - floor, 0)
    scene = powers.scene_heights(above + 0.1 * floor) * filters.scene
    chance = 2.5 * np.sqrt(2 / (filters.pass_looks * len(powers.quiet)))
    share = (above - scene) / (seen + floor) - chance
    evidence = np.clip(share / _CONVINCING, 0, 1) ** 2 * max(1 - powers.skew() ** 2, 0)
    # Towards lower frequencies the scene hides the noise. It may go on level, or rise as blurred grain does.
    grain = np.min(above / filters.mtf2) * filters.mtf2 * evidence.max()
    onward = np.maximum.accumulate((evidence * above)[::-1])[::-1]
    return np.asarray(np.minimum(np.sqrt(onward * np.maximum(grain, onward)), above))


def _unevenness(powers: Powers, law: Array) -> float:
    """The mean of the finest noise over that in the quiet blocks. Compression spares those."""
    finest, scene = powers.passes[-2], powers.scene_heights(powers.passes.mean(axis=1)) * powers.filters.scene
    ratios = finest / law
    mean = np.minimum(ratios, quantile(ratios, 0.9)).mean() / (np.median(ratios[powers.quiet]) + 1e-300)
    # It counts as far as the scene cannot reach that band, and beyond what chance gives.
    excess = (mean * (1 - (scene[-2] / finest.mean()) ** 2) - 1) * max(1 - powers.skew() ** 2, 0)
    return float(1 + excess * ramp(excess, 0.2, 0.5))


def _flattest(powers: Powers, law: ShotNoise, step: float) -> float:
    """The deviation of the finest detail where there is least of it, over what `law` says."""
    planes, span = powers.planes, powers.span
    squares = np.asarray(np.diff(np.diff(planes, 2, axis=1), 2, axis=2) / (6 * span), np.float32)
    squares *= squares
    squares /= law.at(np.asarray((planes[:, 1:-1, 1:-1] - powers.origin) / span, np.float32))
    # NaN would slow the sort.
    squares = np.fmax(squares, 0, out=squares).ravel()
    squares.sort()
    squares = squares[squares.searchsorted(np.float32(0), "right") :]
    if not squares.size:
        return 1.0
    # Of a normal deviate's sizes, a quarter are under 0.319, and those under 2 have an rms of 0.88.
    deviation = math.sqrt(squares[squares.size // 4]) / 0.319
    for _ in range(8):
        deviation = (
            math.sqrt(squares[: squares.searchsorted(np.float32(4 * deviation**2), "right")].mean()) / 0.88
        )
    return max(deviation, step / law.dark_sigma / 3)


def _from_neighbours(planes: Sequence[Array] | Array) -> float:
    """For frames too small or too sparse to have a spectrum: the median second difference."""
    for order in (2, 1):
        steps = [np.diff(plane, order, axis=axis).ravel() for plane in planes for axis in (0, 1)]
        sizes = np.abs(np.concatenate(steps))
        sizes = sizes[np.isfinite(sizes)]
        if sizes.size:
            return float(np.median(sizes)) / MEDIAN_SIZE / math.sqrt(math.comb(2 * order, order))
    return 0.0
