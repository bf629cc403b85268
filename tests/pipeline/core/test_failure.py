"""A bug on a worker, beside bad input."""

import numpy as np
import tifffile

from pipeline import open_store
from tests.processes import dask_scheduler, dask_worker
from tests.scenes import PSF, write_frames

# NumPy's ValueError for a slip in a solver, and a misspelt name in a reader.
BUGS = """
import numpy as np
from dataclasses import replace
from pipeline.formats import npy
from solvers import METHODS

def mistaken(frame, settings):
    return frame.image + np.ones(3)

METHODS["tv"] = replace(METHODS["tv"], run=mistaken)
exec("def read(source): return sorce", vars(npy))
"""


def test_a_bug_is_told_from_bad_input_and_keeps_its_traceback(cli, tmp_path):
    write_frames(tmp_path / "in", 2)
    np.save(tmp_path / "in/array.npy", np.eye(9))
    tifffile.imwrite(tmp_path / "in/huge.tif", np.full((9, 9), 1e38, "f4"))
    (tmp_path / "in/cut.tif").write_bytes((tmp_path / "in/frame0.tif").read_bytes()[:400])
    (tmp_path / "bugs.py").write_text(BUGS)
    words = "restore", "in", "--store", "s.zarr", "--psf", PSF, "--method", "tv", "--no-prefect"
    with (
        dask_scheduler(tmp_path) as (address, _),
        dask_worker(address, tmp_path, "--no-nanny", "--preload", tmp_path / "bugs.py"),
    ):
        plain, debugged = (cli(*words, "--scheduler", address, *more) for more in ((), ("--debug",)))
    assert plain.code == debugged.code == 1
    assert plain.out.count("a bug in unsmear") == 3
    assert "--debug" in plain.out and "Traceback" not in plain.out
    assert debugged.out.count("Traceback") == 2 and "in mistaken" in debugged.out
    (run,) = open_store(tmp_path / "s.zarr").runs()
    tracebacks = {each["source"].rpartition("/")[2]: each.get("traceback") for each in run["failures"]}
    assert "in mistaken" in tracebacks["frame0.tif"] and "NameError" in tracebacks["array.npy"]
    assert tracebacks["huge.tif"] is tracebacks["cut.tif"] is None


def test_deblur_reports_a_bug_in_the_same_way(cli, tmp_path, monkeypatch):
    write_frames(tmp_path / "in", 1)
    monkeypatch.setattr(
        "solvers.stacks.stack.restore_observation", lambda frame, *_: frame.image + np.ones(3)
    )
    words = "deblur", "in/frame0.tif", "out.tif", "--psf", PSF
    plain, debugged = cli(*words), cli(*words, "--debug")
    assert plain.code == debugged.code == 1
    assert "in/frame0.tif: a bug in unsmear" in plain.err and "--debug" in plain.err
    assert "Traceback" not in plain.err and "in <lambda>" in debugged.err
