"""The compiled filters against SciPy's."""

import numpy as np
import pytest
from scipy import ndimage

from solvers.operators import filters
from solvers.operators.filter_bank import FilterBank
from solvers.operators.periodogram import summed_power

SHAPES = [(1, 1), (1, 40), (5, 3), (33, 47), (20, 300), (3, 9, 8), (12, 1, 70), (9, 17, 33)]


def noise(shape, dtype="f4"):
    return np.random.default_rng(0).normal(size=shape).astype(dtype)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("lengths", [(1, 1, 1), (3, 1, 5), (1, 13, 1), (25, 7, 19)])
def test_correlation(shape, dtype, lengths):
    values = expected = noise(shape, dtype)
    taps = [noise(n, "f8") if n > 1 else np.ones(1) for n in lengths[-len(shape) :]]
    for axis, each in enumerate(taps):
        expected = ndimage.correlate1d(expected, each, axis)
    np.testing.assert_allclose(filters.correlated(values, taps), expected, atol=1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sides", [(1, 1, 1), (3, 1, 5), (1, 7, 7), (25, 9, 19)])
def test_extremes(shape, sides):
    values, sides = noise(shape), sides[-len(shape) :]
    for each in (values, values.astype("f8"), values > 1, values > 9, values.T.copy().T):
        assert (filters.extreme(each, sides, np.minimum) == ndimage.minimum_filter(each, sides)).all()
        assert (filters.extreme(each, sides, np.maximum) == ndimage.maximum_filter(each, sides)).all()


@pytest.mark.parametrize("shape", SHAPES[2:])
@pytest.mark.parametrize("has_ties", [False, True])
def test_running_median(shape, has_ties):
    values = noise(shape).round(0 if has_ties else 6)
    for axis, length in enumerate(shape):
        for reach in {min(most, (length - 1) // 2) for most in (1, 4, 30)} - {0}:
            windows = np.lib.stride_tricks.sliding_window_view(values, 2 * reach + 1, axis)
            expected = np.median(windows, -1).take(np.arange(length) - reach, axis, mode="clip")
            assert (filters.running_median(values, axis, reach) == expected).all()


@pytest.mark.parametrize("shape", SHAPES[1:])
@pytest.mark.parametrize("share", [0.1, 0.7])
def test_a_hole_gets_the_mean_of_the_smallest_block_with_values(shape, share):
    values = noise(shape)
    values[np.random.default_rng(1).random(shape) < share] = np.nan
    expected, means, side = values.copy(), values, 1
    while np.isnan(expected).any():
        even = np.pad(means, [(0, n % 2) for n in means.shape], constant_values=np.nan)
        blocks = np.ma.masked_invalid(even).reshape([k for n in even.shape for k in (n // 2, 2)])
        means, side = blocks.mean(axis=tuple(range(1, blocks.ndim, 2))).filled(np.nan), 2 * side
        expected = np.where(np.isnan(expected), means[tuple(np.indices(shape) // side)], expected)
    np.testing.assert_allclose(filters.filled(values), expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(128, 160), (180, 140), (12, 20)])
def test_a_bank_gives_every_so_many_pixels_of_each_filtered_picture(shape):
    pictures, steps = noise((2, *shape)), (4, 2, 1)
    radius = np.hypot(np.fft.fftfreq(shape[0])[:, np.newaxis], np.fft.rfftfreq(shape[1]))
    gains = [np.maximum(1 - 2 * step * radius, 0) for step in steps]
    for gain, (step, found) in zip(gains, FilterBank(shape, gains, steps).apply(pictures), strict=True):
        centred = ndimage.fourier_shift(np.fft.rfft2(pictures), (0, *[(1 - step) / 2] * 2), shape[1])
        expected = np.fft.irfft2(centred * gain, shape)
        np.testing.assert_allclose(found, expected[:, ::step, ::step], atol=1e-5)


@pytest.mark.parametrize(
    "shape", [(0, 48, 48), (1, 48, 48), (7, 75, 75), (3, 55, 55), (5, 16, 16), (2, 128, 60), (61, 48, 48)]
)
def test_summed_power(shape):
    expected = np.sum(np.abs(np.fft.rfft2(noise(shape).astype("f8"))) ** 2, axis=0)
    np.testing.assert_allclose(summed_power(noise(shape)), expected, rtol=1e-3)
