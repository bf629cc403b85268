"""The grid around a frame."""

import math

import numpy as np
import pytest

from solvers.operators.grid import Grid, largest_grid
from solvers.operators.transforms import CompiledFourier


@pytest.mark.parametrize(("shape", "psf_shape"), [((9, 30), (4, 7)), ((3, 5, 11), (5, 2, 1))])
def test_a_map_goes_on_past_the_frame_as_its_edge(shape, psf_shape):
    grid, values = Grid(shape, np.ones(psf_shape), "open", "f8"), np.random.default_rng(0).random(shape)
    margins = [(part.start, n - part.stop) for part, n in zip(grid.window, grid.shape, strict=True)]
    expected = np.pad(values, margins, "edge")
    np.testing.assert_array_equal(grid.extended(values), expected)
    np.testing.assert_array_equal(grid.extended_rows(values)[grid.row_sources].reshape(grid.shape), expected)


def test_folding_gives_each_pixel_the_highest_of_those_that_it_extends_to():
    grid = Grid((3, 5, 11), np.ones((5, 2, 4)), "open", "f8")
    image, expected = np.random.default_rng(0).random(grid.shape), np.zeros(3 * 5 * 11)
    np.maximum.at(expected, grid.extended(np.arange(165.0).reshape(3, 5, 11)).astype(int), image)
    np.testing.assert_array_equal(grid.folded(image).ravel(), expected)


@pytest.mark.parametrize(
    ("shape", "psf_shape"),
    [((32, 160, 160), (31, 63, 63)), ((900, 800), (501, 401)), ((90, 90, 90), (41, 41, 41))],
)
def test_wide_margins_about_double_a_large_frame_and_let_no_light_wrap(shape, psf_shape):
    grid = Grid(shape, np.ones(psf_shape), "open", "f4")
    assert 1.8 < math.prod(grid.extent) / math.prod(shape) < 2.3
    assert np.all(np.subtract(grid.extent, shape) >= np.array(psf_shape) // 2)
    assert grid.shape == largest_grid(shape, psf_shape)


def test_a_stack_keeps_half_its_depth_as_margin():
    # With only the PSF's reach, a real nucleus got holes, and faint spots beside it vanished.
    assert Grid((40, 201, 101), np.ones((31, 127, 127)), "open", "f4").extent == (60, 264, 164)


@pytest.mark.parametrize("shape", [(14, 500), (500, 6), (4, 6, 6)])
def test_a_thin_frame_gets_the_compiled_transform_that_its_margin_needs(shape):
    assert isinstance(Grid(shape, np.ones((3,) * len(shape)), "open", "f4").transform, CompiledFourier)
