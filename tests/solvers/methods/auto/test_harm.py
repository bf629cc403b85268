"""`auto` on the faults of real frames, and on real frames."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal

from benchmarks import field_scenes as fields
from benchmarks import quality_scenes as scenes
from benchmarks import real_frames
from benchmarks.quality_scenes import picture
from solvers import psf_models, restore
from tests.solvers.observations import rms

# The least gain in dB of each scene, under any fault but a wrong PSF or saturation, and under those.
FLOORS = {
    fields.sky: (15, 8),
    fields.undersampled_sky: (15, 6),
    fields.ct: (9, 5),
    fields.mri: (6, 4),
    fields.cells: (4, 3),
    fields.sparse_photons: (2, 0.2),
    fields.land: (2, 2),
}
PAIRS = [(scene, fields.FAULTS[(2 * k + turn) % 9]) for k, scene in enumerate(FLOORS) for turn in (0, 1, 5)]


@pytest.mark.parametrize(("scene", "fault"), PAIRS, ids=lambda each: each.__name__)
def test_no_fault_undoes_the_gain(scene, fault):
    case = fields.crossed(scene, fault, 0)
    result = restore(case.observed, case.psf)
    is_hard = fault in (fields.saturation, fields.wide_psf, fields.narrow_psf)
    assert case.isnr(result.image) > FLOORS[scene][is_hard]
    assert result.converged and result.verdict != "bad"


@pytest.mark.parametrize("name", real_frames.FRAMES)
def test_a_real_frame_keeps_planted_sources_and_its_noise(data, name):
    found = real_frames.planted(*real_frames.frame(data, name))
    assert found.noise < 1.5 or name == "Hubble, 47 Tuc"  # Its quietest parts are full of stars.
    assert found.faint == pytest.approx(1, abs=0.1) and found.bright == pytest.approx(1, abs=0.03)
    assert found.sharper > 1.5 and found.verdict != "bad"


@pytest.mark.filterwarnings("ignore:The following header keyword is invalid")
def test_a_real_star_whose_core_has_dropped_out_gets_a_peak_and_no_hole(data):
    frame = fits.getdata(data / "observed/astro/ntt_emmi_field/galaxies.fits")[368:497, 274:403]
    sky, star = np.median(frame), np.s_[57:72, 57:72]
    light = restore(frame, psf_models.moffat(2.3, 3)).image[star] - sky
    assert light.sum() > 0.7 * (frame[star] - sky).sum()
    assert light[6:9, 6:9].sum() > light.sum() / 2


def test_a_soft_ct_kernel_moves_towards_the_bone_kernel(data):
    gain, lowest = real_frames.ct_pair(data)
    assert gain > 7.5 and lowest > -1300


def test_photographs_with_real_camera_shake(data):
    assert real_frames.shaken(data, 5) > 32.5


@pytest.mark.parametrize("scene", [fields.sky, fields.ct, fields.land], ids=lambda scene: scene.__name__)
def test_a_crop_restores_as_its_part_of_the_whole_and_a_small_change_stays_small(scene):
    case = fields.crossed(scene, fields.none, 1)
    whole, part = restore(case.observed, case.psf).image, np.s_[21:, 13:141]
    change = rms(whole - case.observed)
    assert rms((restore(case.observed[part], case.psf).image - whole[part])[12:-12, 12:-12]) < 0.1 * change
    nudged = case.observed + np.random.default_rng(0).normal(0, 0.02 * case.sigma, whole.shape)
    assert rms(restore(nudged, case.psf).image - whole) < 0.05 * change


def test_a_saturated_pixel_means_at_least_that_much():
    scene = 40 + 500.0 * (ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(300, 300)), 6) > 0.03)
    seen = ndimage.gaussian_filter(scene, 0.6)[::3, ::3]
    image = np.minimum(np.random.default_rng(2).normal(seen, 2), 255)
    result = restore(image, psf_models.gaussian(0.6), saturation=255)
    assert np.quantile(result.fitted[image == 255], 0.02) > 245


def test_a_flagged_pixel_does_not_take_its_stars_light():
    psf = psf_models.moffat(3, 3, size=21)
    case = scenes.white(200 + fields.blobs((84, 84), [(42, 42)], [2e4], 0.6), psf, np.inf)
    observed = np.random.default_rng(0).poisson(case.observed).astype(float)
    observed[32, 32] = np.nan
    before, after = (
        np.nansum(image[24:41, 24:41] - 200) for image in (observed, restore(observed, psf).image)
    )
    assert after == pytest.approx(before, rel=0.05)


def test_a_smooth_galaxy_gets_no_knots_and_keeps_its_flux():
    y, x = np.indices((180, 180)) - 90.3
    scene = 200 + 300 * np.exp(-np.hypot(y, 0.6 * x) / 10) + fields.blobs(y.shape, [(25, 25)], [5e4], 0.7)
    case = scenes.white(scene, psf_models.moffat(3, 3, size=21), np.inf)
    error = (restore(np.random.default_rng(0).poisson(case.observed), case.psf).image - case.truth)[
        35:-35, 35:-35
    ]
    assert np.abs(error).max() < 4 * 15
    assert abs(error.sum()) < 0.01 * (case.truth - 200)[35:-35, 35:-35].sum()


def test_a_bright_cell_gets_no_moat_from_cones_that_are_too_strong():
    psf = psf_models.widefield(1.4, 1.515, 0.46, (0.3, 0.13, 0.13), (15, 41, 41))
    z, y, x = np.indices((20, 56, 56)) - np.reshape((10, 28, 28), (3, 1, 1, 1))
    cell, true_psf = 3e4 * (np.hypot(2.3 * z, np.hypot(y, x)) < 12), psf**1.15
    seen = signal.fftconvolve(cell, true_psf / true_psf.sum(), "same") + 2000
    image = restore(np.random.default_rng(0).normal(seen, 100), psf, spacing=(2.3, 1, 1)).image
    assert np.quantile(image, 0.01) > 1600 and image[10, 28, 28] > 2.5e4


def test_a_psf_that_blurs_nothing_changes_nothing():
    frame = np.random.default_rng(0).poisson(picture("coins", side=96)).astype(float)
    result = restore(frame, np.pad([[1.0]], 1))
    assert result.verdict == "good" and np.abs(result.image - frame).max() < 0.01
