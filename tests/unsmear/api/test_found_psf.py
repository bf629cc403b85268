import pickle

import dask.array
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import solvers
import unsmear
from tests.solvers.star_fields import star_field, widening_field

CHEAP = {"method": "tv", "lam": 0.5, "max_iter": 4}


def test_text_gives_what_its_array_does():
    image = star_field(shape=(64, 64), stars=4)
    expected = solvers.restore(image, unsmear.psf_models.gaussian(1.5), **CHEAP).image
    for psf, size in (("gaussian:sigma=1.5", None), ("gaussian:sigma=0.3um", "200nm")):
        np.testing.assert_array_equal(unsmear.restore(image, psf, pixel_size=size, **CHEAP).image, expected)


def test_a_psf_that_varies_does_so_until_it_is_made_a_plain_array():
    image = widening_field(150)[0]
    result = unsmear.restore(image, "auto", **CHEAP)
    assert (result.psf.found[0]["route"], result.psf.sum()) == ("stars", pytest.approx(1))
    again = unsmear.restore(image, pickle.loads(pickle.dumps(result.psf)), **CHEAP)
    np.testing.assert_array_equal(again.image, result.image)
    plain = unsmear.restore(image, result.psf * 1, **CHEAP).image
    np.testing.assert_array_equal(plain, solvers.restore(image, np.asarray(result.psf), **CHEAP).image)
    assert abs(plain - result.image).max() > 100


def test_each_frame_of_a_series_has_its_own():
    frames = np.stack([star_field((w, w), (96, 96), stars=7, seed=1) for w in (2.5, 4.5)])
    psf = unsmear.estimate_psf(frames, "stars", axes="TYX")
    assert [psf.found[index]["fwhm"][0] for index in psf.planes] == pytest.approx([2.5, 4.5], rel=0.05)
    alone = solvers.restore(frames[1], psf.kernels[1], **CHEAP).image
    np.testing.assert_allclose(unsmear.restore(frames, psf, **CHEAP).image[1], alone, rtol=1e-3, atol=0.1)
    with pytest.raises(ValueError, match="2 planes"):
        unsmear.restore(frames[0], psf)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"psf": "auto"}, "PSF is unknown; give psf a file"),
        ({"psf": "gausian:sigma=2"}, "did you mean"),
        ({"psf": "gaussian:sigma=1um"}, "no pixel size"),
        ({"psf": "edges", "pixel_size": 3}, "with its unit"),
        ({"psf": "edges", "axes": "TYX"}, "axes must be YX"),
    ],
)
def test_mistakes_are_value_errors(arguments, message):
    with pytest.raises(ValueError, match=message):
        unsmear.restore(np.ones((40, 40)), **arguments)


def test_a_free_kernels_own_error_counts_as_noise():
    sharp = data.camera()[70:200, 190:320].astype(float)
    seen = ndimage.convolve(sharp, unsmear.psf_models.motion(7, 40))
    result = unsmear.restore(seen, "blind:size=11")
    assert result.sigma == pytest.approx(result.psf.found[0]["misfit"], rel=1e-3)
    assert np.std(result.image - sharp) < 0.8 * np.std(seen - sharp)


def test_no_warning_names_a_sigma_that_nobody_gave(here, cli):
    sharp = data.camera()[70:200, 190:320].astype(float)
    seen = ndimage.convolve(sharp, unsmear.psf_models.motion(7, 40))
    seen += np.random.default_rng(0).normal(0, 0.3, seen.shape)
    np.save("seen.npy", seen)
    spec = "blind:size=11"
    result = unsmear.restore(seen, spec)
    with pytest.warns(UserWarning) as lazily:
        unsmear.restore_lazy(dask.array.from_array(seen), result.psf).compute()
    texts = (
        " ".join(result.warnings),
        " ".join(str(each.message) for each in lazily),
        cli("deblur", "seen.npy", "out.npy", "--psf", spec).err,
        here("restore", "seen.npy", "--store", "s.zarr", "--psf", spec).out,
    )
    for text in texts:
        assert "the misfit of the PSF that was found" in text and "sigma=" not in text
    assert "sigma=9 is far above" in " ".join(unsmear.restore(seen, result.psf, sigma=9).warnings)
