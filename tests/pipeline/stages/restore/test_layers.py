"""The residual and the defects that are kept with a result, and what the header tells the solver."""

from dataclasses import replace

import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from scipy import ndimage

from pipeline import open_store
from pipeline.core.errors import DamagedError, SourceError, UsageError
from pipeline.core.picture import Header, Spacing
from pipeline.job.grid import make_points
from pipeline.job.resolution import in_pixels
from solvers.stacks import stack
from tests.scenes import PSF, observe, scene, write_frames

TV = ("--psf", PSF, "--method", "tv")
RESTORE = ("restore", "in", "--store", "s.zarr", *TV)


def only_result(tmp_path):
    (image,) = open_store(tmp_path / "s.zarr").images()
    (result,) = image.results()
    return result


@pytest.fixture
def bright_is_defective(monkeypatch):
    """Gives a mask that is known for every pixel, and so also in the tiles' margins."""
    solve = stack.restore_observation
    monkeypatch.setattr(
        stack,
        "restore_observation",
        lambda frame, *rest: replace(solve(frame, *rest), defects=frame.image > 221),
    )


@pytest.mark.parametrize("tiles", [(), ("--tile", 48)])
def test_defects_are_counted_once_kept_verified_and_exported(here, cli, tmp_path, bright_is_defective, tiles):
    frames = np.stack([observe(scene((96, 96))).clip(max=220), observe(scene((96, 96)))])
    (tmp_path / "in").mkdir()
    fits.writeto(tmp_path / "in/a.fits", frames)
    expected = frames > 221
    assert here(*RESTORE, *tiles, "--json").json["defects"] == expected.sum() > 0
    result = only_result(tmp_path)
    assert (result.metrics["defects"], bool(result.provenance["recipe"]["tile"])) == (
        expected.sum(),
        bool(tiles),
    )
    np.testing.assert_array_equal(result.defects(), expected)
    assert cli("export", "s.zarr", "out", "--defects").code == 0
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out/a_defects.fits"), expected)
    assert cli("clean", "s.zarr", "--json").json["removed"] == []
    for layer in ("defects", "residual"):
        (tmp_path / "s.zarr" / result.key / layer / "c/0/0/0").unlink()
        with pytest.raises(DamagedError):
            getattr(result, layer)()
        assert f"{layer}/c/0/0/0 is missing" in cli("verify", "s.zarr").out
        assert here(*RESTORE, *tiles, "--json").counts == (1, 0, 0)
        assert cli("verify", "s.zarr").code == 0


@pytest.mark.parametrize("tiles", [(), ("--tile", 64)])
def test_padding_is_told_from_defective_pixels(here, cli, tiles):
    pixels = observe(scene((96, 96)))
    pixels[:20], pixels[50, 40], pixels[70, 80] = -2000, 3000, 4000
    tifffile.imwrite("ct.tif", pixels)
    told = "2 defective pixels and 1,920 padding pixels"
    assert told in here("restore", "ct.tif", "--store", "s.zarr", "--psf", PSF, *tiles).out
    assert told in cli("deblur", "ct.tif", "out.tif", "--psf", PSF).out


def test_the_residual_is_the_observed_less_the_blurred_result(here, cli, tmp_path):
    (observed,) = write_frames(tmp_path / "in", 1, (128, 128)).values()
    here(*RESTORE, "--set", "boundary=reflexive")
    result = only_result(tmp_path)
    expected = observed - ndimage.gaussian_filter(result.read(), 1.2)
    np.testing.assert_allclose(result.residual(), expected, atol=0.02, rtol=2**-8)
    assert not result.defects().any()
    folder = tmp_path / "s.zarr" / result.key
    assert not (folder / "defects").exists()
    assert (folder / "residual/c/0/0").stat().st_size < 2 * observed.size
    cli("export", "s.zarr", "out", "--residual", "--format", "png", "--dtype", "uint8")
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/frame0_residual.tif"), result.residual())
    cli("deblur", "in/frame0.tif", "one.tif", *TV, "--set", "boundary=reflexive", "--residual")
    np.testing.assert_allclose(tifffile.imread(tmp_path / "one_residual.tif"), result.residual(), rtol=2**-8)


def test_a_mask_keeps_its_zeros_where_the_source_took_zero_for_no_data(cli, tmp_path, bright_is_defective):
    pixels = observe(scene((48, 56))).astype("u1")
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6), "nodata": 0}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 56, 48, 1, dtype="uint8", **place) as file:
        file.write(pixels, 1)
        file.scales = (2.0,)
    cli("deblur", "a.tif", "b.tif", *TV, "--defects")
    with rasterio.open(tmp_path / "b_defects.tif") as file:
        np.testing.assert_array_equal(file.read(1), 2.0 * pixels > 221)
        assert (file.nodata, file.transform) == (None, place["transform"])


def test_the_headers_detector_reaches_auto_in_every_command(here, cli, tmp_path):
    cards = fits.Header({"SATURATE": 6e4, "GAIN": 2.0, "RDNOISE": 5.0})
    fits.writeto(tmp_path / "a.fits", observe(scene((48, 56))), cards)
    point = "--psf", PSF, "--set", "stated_saturation=5e4"
    here("restore", "a.fits", "--store", "s.zarr", *point)
    result = only_result(tmp_path)
    (frame,) = cli("deblur", "a.fits", "b.fits", *point, "--json").json["files"][0]["frames"]
    for params in (frame["params"], result.provenance["resolved"]["params"]):
        assert [params[f"stated_{name}"] for name in ("saturation", "gain", "read_noise")] == [5e4, 2, 5]
    assert cli("replay", "s.zarr", result.id).code == 0


def test_a_physical_resolution_is_each_images_own_number_of_pixels(here, cli, tmp_path):
    (tmp_path / "in").mkdir()
    for name, step in (("coarse", 0.3), ("fine", 0.25), ("unknown", None)):
        cards = (
            {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -step / 3600, "CDELT2": step / 3600}
            if step
            else {}
        )
        fits.writeto(tmp_path / f"in/{name}.fits", observe(scene((48, 56))), fits.Header(cards))
    point = "--psf", PSF, "--set", "resolution=0.6arcsec"
    (failure,) = here("restore", "in", "--store", "s.zarr", *point, "--json").json["failures"]
    assert failure["source"].endswith("unknown.fits")
    assert "no pixel size" in failure["cause"]
    results = [result for image in open_store(tmp_path / "s.zarr").images() for result in image.results()]
    assert [result.provenance["asked"]["resolution"] for result in results] == [[2.0], [2.4]]
    cli("export", "s.zarr", "out")
    cli("deblur", "in/fine.fits", "one.fits", *point)
    for path in ("out/fine.fits", "one.fits"):
        text = "".join(fits.getheader(tmp_path / path)["HISTORY"])
        assert "2.4 pixels = 0.6arcsec" in text
        assert f"PSF {PSF}" in text
    np.testing.assert_array_equal(fits.getdata(tmp_path / "one.fits"), results[1].read())


@pytest.mark.parametrize(
    ("text", "pixels"),
    [("0.6um", (1.2, 3, 3)), ("1um,400 nm,0.4um", (2, 2, 2)), ("2,0.6um,0.6um", (2, 3, 3)), ("2px", (2,))],
)
def test_a_volumes_resolution_follows_each_axis(text, pixels):
    spacing = {axis: Spacing(step, "micrometer") for axis, step in zip("ZYX", (0.5, 0.2, 0.2), strict=True)}
    header = Header("tiff", "ZYX", (9, 32, 32), "float32", spacing=spacing)
    (point,) = make_points(PSF, None, [f"resolution={text}"], ())
    assert in_pixels(dict(point.params), header, 3) == {"resolution": pixels}
    with pytest.raises(SourceError, match="no such length"):
        in_pixels({"resolution": "1arcsec"}, header, 3)


@pytest.mark.parametrize("text", ["-1mm", "2furlongs", "mm", "1mm,1mm,1mm,1mm"])
def test_an_impossible_resolution_is_refused_before_any_work(text):
    with pytest.raises(UsageError, match="resolution"):
        make_points(PSF, None, [f"resolution={text}"], ())
