"""What is taken for a defect, and what must never be."""

import numpy as np
import pytest

from benchmarks import field_scenes as fields
from solvers import psf_models, restore
from solvers.measure.defects import find_defects
from tests.solvers.observations import rms
from tests.solvers.star_fields import star_field

each_scene = pytest.mark.parametrize("scene", fields.SCENES, ids=lambda scene: scene.__name__)


@each_scene
def test_a_clean_frame_has_none(scene):
    case = fields.crossed(scene, fields.bright_source, 0)
    assert not find_defects(case.observed, case.psf).left_out.any()


@pytest.mark.parametrize("fwhm", [1.7, 2.5])
def test_stars_are_safe_under_a_psf_that_is_far_too_wide(fwhm):
    image = star_field((fwhm, fwhm), profile="moffat", stars=100, heights=(100, 1e6))
    assert not find_defects(image, psf_models.gaussian(3)).left_out.any()


@pytest.mark.parametrize("scene", [fields.sky, fields.ct, fields.cells], ids=lambda scene: scene.__name__)
@pytest.mark.parametrize("fault", [fields.hot_pixels_and_rays, fields.bad_columns, fields.unmarked_wedge])
def test_planted_ones_are_found_and_nothing_else(scene, fault):
    case = fields.crossed(scene, fault, 0)
    found, planted = find_defects(case.observed, case.psf).left_out, np.isnan(case.truth)
    assert found[planted].mean() > 0.85
    assert np.count_nonzero(found & ~planted) <= 2


def test_a_column_that_is_faint_in_each_pixel_is_found():
    image = np.random.default_rng(0).normal(100, 1, (128, 128))
    image[:, 40] += 5
    assert np.argwhere(find_defects(image, psf_models.gaussian(1.5)).spikes.mean(axis=0) > 0.9) == 40


def test_a_bad_column_is_followed_across_a_bright_star():
    image = np.random.default_rng(0).normal(100, 1, (200, 64)) + fields.blobs(
        (200, 64), [(100, 30), (125, 33)], [1e5] * 2, 6
    )
    image[:, 31] += 10
    assert find_defects(image, psf_models.gaussian(3)).spikes[:, 31].all()


def test_a_clipped_top_is_saturation_and_no_fill():
    image = np.minimum(star_field(heights=(1e3, 1e6), fwhm=(6, 6)), 20_000)
    found = find_defects(image, psf_models.gaussian(6 / 2.355))
    np.testing.assert_array_equal(found.saturated, image == 20_000)
    assert not found.left_out.any()


def test_dropouts_in_a_stars_core_are_left_out_with_the_pixels_that_they_make_too_sharp():
    y, x = np.indices((64, 64))
    counts = np.random.default_rng(0).poisson(1000 + 8e4 / (1 + ((y - 32.4) ** 2 + (x - 32.5) ** 2) / 8) ** 3)
    found = find_defects(counts % 2.0**16, psf_models.moffat(2.5)).spikes
    assert found[counts >= 2**16].all() and not found[counts < 10_000].any()


def test_they_are_left_out_of_the_fit_unless_that_is_switched_off():
    case = fields.crossed(fields.cells, fields.none, 0)
    spoilt = case.observed.copy()
    spoilt[50, 60], spoilt[:20, :30] = 1e4, -7
    clean, mended, kept = (
        restore(image, case.psf, defects=flag)
        for image, flag in ((case.observed, True), (spoilt, True), (spoilt, False))
    )
    np.testing.assert_array_equal(mended.defects, spoilt != case.observed)
    assert rms((mended.image - clean.image)[40:, 45:]) < 0.1 * case.sigma
    assert (mended.image[:20, :30] == -7).all() and mended.residual[50, 60] > 9000
    assert not kept.defects.any() and kept.image[47:54, 57:64].sum() > mended.image[47:54, 57:64].sum() + 5000


def test_a_map_of_labels_is_no_fill_and_restores():
    labels = 255.0 * (np.indices((64, 64)).sum(axis=0) % 32 < 16)
    assert not find_defects(labels, psf_models.gaussian(1.0)).fill.any()
    assert np.isfinite(restore(labels, psf_models.gaussian(1.0)).image).all()
