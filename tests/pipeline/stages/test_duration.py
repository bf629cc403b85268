"""The estimate, on a clock that only solves advance. `benchmarks.scaling` checks it in real seconds."""

from types import SimpleNamespace

import numpy as np
import pytest
import tifffile

from pipeline.stages import trial
from solvers.stacks import extent, stack
from tests.scenes import PSF, observe, scene, write_frames

JOB = "--store", "s.zarr", "--method", "tv", "--set", "max_iter=3", "--workers", 1, "--json"


@pytest.fixture
def clock(monkeypatch):
    """A second for each pixel that is solved."""
    clock, solve = SimpleNamespace(now=0), stack.restore_observation

    def counted(frame, *args):
        clock.now += frame.image.size
        return solve(frame, *args)

    monkeypatch.setattr(stack, "restore_observation", counted)
    monkeypatch.setattr(trial, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(trial, "PIXELS", 128**2)
    return clock


@pytest.mark.parametrize(
    ("axes", "shape", "options"),
    [
        ("YX", (60, 70), ("restore", "--psf", PSF)),
        ("YX", (60, 70), ("sweep", "--psf", PSF, "--grid", "lam=1,2,3")),
        ("YX", (300, 320), ("restore", "--psf", PSF)),
        ("YX", (300, 320), ("restore", "--psf", PSF, "--tile", 128)),
        ("TCYX", (5, 2, 40, 50), ("restore", "--psf", PSF)),
        ("ZYX", (30, 60, 64), ("restore", "--psf", "ball.npy")),
    ],
)
def test_the_estimate_counts_the_solves_that_the_run_makes(here, tmp_path, clock, axes, shape, options):
    (tmp_path / "in").mkdir()
    np.save("ball.npy", np.ones((3, 3, 3)))
    for seed in range(2):
        pixels = observe(scene(shape, seed), seed)
        tifffile.imwrite(f"in/{seed}.tif", pixels, imagej=True, metadata={"axes": axes})
    command = options[0], "in", *options[1:], *JOB
    estimate = here(*command, "--dry-run").json["plan"]["seconds"]
    assert not (tmp_path / "s.zarr").exists()
    clock.now = 0
    assert here(*command).json["failed"] == 0
    assert estimate == pytest.approx(clock.now, rel=0.25)
    assert here(*command, "--dry-run").json["plan"]["seconds"] == 0


def test_a_psf_too_wide_for_the_middle_is_timed_on_more_of_the_frame(here, clock, monkeypatch):
    monkeypatch.setattr(extent, "_CHEAP_PIXELS", 0)
    np.save("a.npy", observe(scene((300, 320))))
    command = "restore", "a.npy", "--psf", "gaussian:sigma=45", *JOB
    assert here(*command, "--dry-run").json["plan"]["seconds"] == pytest.approx(300 * 320, rel=0.5)


def test_stored_images_are_timed_and_a_cluster_gets_the_sum(here, tmp_path):
    write_frames(tmp_path / "in", 1)
    here("ingest", "in", "--store", "s.zarr")
    command = "restore", "--store", "s.zarr", "--psf", PSF, "--method", "tv", "--dry-run"
    assert " on 1 worker, after start-up." in here(*command, "--workers", 1).out
    assert " of one core like this machine's" in here(*command, "--scheduler", "tcp://127.0.0.1:1").out


def test_without_a_trial_that_succeeds_the_time_is_not_known(here):
    np.save("noise.npy", np.random.default_rng(0).normal(size=(64, 64)))
    assert "Time: not known" in here("restore", "noise.npy", "--store", "s.zarr", "--dry-run").out
