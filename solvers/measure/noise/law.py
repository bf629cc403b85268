"""The noise's variance as a rising line in the brightness, from blocks of which many hold detail too."""

from __future__ import annotations

import numpy as np

from solvers.core.arrays import Array
from solvers.measure.local import quantile

# Detail only adds power, so the search follows the lower quartile of the blocks.
_QUANTILE = 0.25
# A block counts as noise up to so many deviations of its power above the line, and as far below.
_CLIP = 3.0
# A slope must be this many standard errors, or the noise is the same everywhere.
_SIGNIFICANT = 4.0


def fit_law(levels: Array, powers: Array, looks: float) -> tuple[float, float]:
    """The variance at level 0 and its slope. `levels` are not negative, and a power has `looks` values."""
    scatter = np.sqrt(2 / looks)
    powers = powers + 1e-9 * powers.mean() + 1e-300
    base, slope = _quartile_line(levels, powers)
    base, slope = (value / max(1 - 0.7 * scatter, 0.3) for value in (base, slope))
    for _ in range(4):
        line = base + slope * levels
        # The cube root of a power is nearly normal.
        kept = np.abs(np.cbrt(powers / line) - 1 + scatter**2 / 9) < _CLIP * scatter / 3
        if np.count_nonzero(kept) < 2:
            break
        at, seen, weights = levels[kept], powers[kept], (base / line[kept]) ** 2
        centre, mean = np.average(at, weights=weights), np.average(seen, weights=weights)
        leverage = np.sum(weights * (at - centre) ** 2) + 1e-300
        fitted = np.sum(weights * (at - centre) * seen) / leverage
        slope = fitted if fitted * np.sqrt(leverage) > _SIGNIFICANT * scatter * base else 0.0
        base = max(mean - slope * centre, 0.01 * mean)
    return float(base), float(slope)


def _quartile_line(levels: Array, powers: Array) -> tuple[float, float]:
    """Quantile regression of the logarithm, by trying the levels at which the variance might double."""
    rates = np.append(0, np.geomspace(0.1, 1e5, 40) / max(levels.max(), 1e-300))
    offsets = np.log(powers) - np.log1p(rates[:, np.newaxis] * levels)
    bases = np.array([quantile(each, _QUANTILE) for each in offsets])
    above = offsets - bases[:, np.newaxis]
    best = np.argmin(np.sum(above * (_QUANTILE - (above < 0)), axis=1))
    return float(np.exp(bases[best])), float(np.exp(bases[best]) * rates[best])
