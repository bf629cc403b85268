"""The compiled statistics against NumPy's and SciPy's."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.optimize import isotonic_regression

from solvers.kernels.statistics import mark_too_sharp, rise
from solvers.measure import local

RANDOM = np.random.default_rng(0).normal(size=5001)
ROWS = {
    "one": RANDOM[:1],
    "two": RANDOM[:2],
    "random": RANDOM,
    "tied": RANDOM.round(),
    "level": np.ones(300),
    "rising": np.sort(RANDOM),
    "peaked": -np.abs(np.arange(-500.0, 500)),
}


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_quantile(name, dtype):
    values = ROWS[name].astype(dtype)
    for share in (0, 0.1, 0.5, 0.777, 1):
        assert local.quantile(values, share) == pytest.approx(np.quantile(values.astype("f8"), share))
    assert (values == ROWS[name].astype(dtype)).all()


@pytest.mark.parametrize("name", ROWS)
def test_rise(name):
    values = ROWS[name]
    expected = np.sum((values - isotonic_regression(values, increasing=False).x) ** 2)
    assert rise(values, *np.empty((2, values.size))) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("dtype", "origin", "unit"), [("f4", 1e4, 1), ("f8", 0, 1e-200), ("f8", 1e205, 1e200)]
)
def test_moments(dtype, origin, unit):
    values = (origin + unit * np.where(RANDOM > 2, np.nan, RANDOM)).astype(dtype)
    known = (values[RANDOM <= 2].astype("f8") - origin) / unit
    expected = known.size, unit * known.mean(), unit * np.abs(known).mean(), unit * known.std()
    assert local.moments(values, origin) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("shape", [(5, 9), (50, 35), (2, 16, 70)])
def test_reductions_of_blocks(shape):
    values = RANDOM[: np.prod(shape)].reshape(shape)
    for reduction in (np.add, np.maximum):
        assert local.of_blocks(reduction, values) == pytest.approx(reduction.reduce(local.blocks(values), -1))


def test_rare_counts_show_their_step():
    counts = np.random.default_rng(0).poisson(0.02, (256, 256))
    assert local.quantum(3.0 * counts) == 3


@pytest.mark.parametrize("shape", [(1, 7, 7), (2, 40, 53)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_too_sharp_pixels(shape, dtype):
    rng = np.random.default_rng(0)
    pixels, clipped = rng.standard_cauchy(shape).astype(dtype), rng.random(shape) < 0.01
    noise = rng.uniform(0.1, 1, (shape[0], *(max(n // 16, 1) for n in shape[1:]))).astype(dtype)
    steps, ratios = np.array([(0, 1), (1, 0), (1, -1), (2, 0), (0, 2)]), np.array([3.0, 3.5, 9, 12, 10])
    found = np.zeros(shape, bool)
    mark_too_sharp(pixels, clipped, noise, 16, steps, ratios, 6.0, np.empty(shape[-1], dtype), found)

    sigma = noise.take(np.arange(shape[1]) // 16, 1, mode="clip").take(
        np.arange(shape[2]) // 16, 2, mode="clip"
    )
    low, high = ndimage.minimum_filter(pixels, (1, 7, 7)), ndimage.maximum_filter(pixels, (1, 7, 7))
    is_capped, expected = ~ndimage.maximum_filter(clipped, (1, 7, 7)), np.zeros(shape, bool)
    for step, ratio in zip(steps, ratios, strict=True):
        beside = (
            sum(ndimage.shift(pixels, (0, *sign * step), order=0, mode="nearest") for sign in (1, -1)) / 2
        )
        expected |= pixels - low - 6 * sigma > ratio * np.maximum(beside - low, sigma)
        expected |= (high - pixels - 6 * sigma > ratio * np.maximum(high - beside, sigma)) & is_capped
    assert expected.any()
    assert (found == expected).all()
