"""What the pipeline costs beside the solver, on two workers, as ratios taken within this run.

    python -m benchmarks.scaling [PART ...] [--scale 0.1] [--method M]

    archive   small files against one large image, per megapixel
    frames    the pipeline against bare solver processes; by `ape-sba` unless a method is given
    prefect   a command with Prefect against one without
    dry-run   the estimated time against the real one; fails if they are over twice apart

Those four run if none is named. The others are:

    deblur    `unsmear deblur` against importing its libraries
    results   the overhead and memory of 10,000 small results
    large     an image larger than memory; needs 5 GiB in TMPDIR

`--scale` multiplies the counts.
"""

import argparse
import math
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import tifffile
from scipy import ndimage
from skimage import data

from benchmarks import volume_scene
from benchmarks.tables import Row, print_head, print_row
from benchmarks.watching import MIB, Watched, seconds_of, watch
from pipeline import open_store
from solvers import psf_models, restore
from tests.processes import BIN, dask_scheduler, dask_worker

WIDTH, NOISE = 1.5, 1.0
PSF = f"gaussian:sigma={WIDTH}"
TWO_WORKERS = ("--workers", 2, "--no-prefect")
BLURRED = ndimage.gaussian_filter(data.camera().astype(np.float32), WIDTH, mode="reflect")


def observed(rows: np.ndarray, columns: np.ndarray, seed: int) -> np.ndarray:
    """A piece of the endlessly mirrored photograph, with noise of its own."""
    down, across = (np.minimum(at % 1024, 1023 - at % 1024) for at in (rows, columns))
    noise = np.random.default_rng(seed).standard_normal((len(rows), len(columns)), np.float32)
    return BLURRED[np.ix_(down, across)] + NOISE * noise


def write_frames(folder: Path, count: int, side: int) -> Path:
    folder.mkdir()
    for seed in range(count):
        top, left = np.random.default_rng(seed).integers(1024, size=2)
        tifffile.imwrite(
            folder / f"{seed}.tif", observed(top + np.arange(side), left + np.arange(side), seed)
        )
    os.sync()  # Else the run's own flushes would wait for these files.
    return folder


@contextmanager
def cluster(folder: Path):
    """Yields the options that use it, and the scheduler's process. Its workers have solved once."""
    with (
        dask_scheduler(folder) as (address, scheduler),
        dask_worker(address, folder, "--no-nanny"),
        dask_worker(address, folder, "--no-nanny"),
    ):
        options = ("--psf", PSF, "--scheduler", address, "--no-prefect")
        watch("restore", write_frames(folder / "warm", 8, 64), "--store", folder / "warm.zarr", *options)
        yield options, scheduler.pid


def start_up(folder: Path, options: tuple) -> float:
    """The time of a command that finds nothing to do."""
    return min(watch("restore", "--store", folder / "warm.zarr", *options).seconds for _ in range(3))


def solver_seconds(store: Path) -> float:
    return sum(
        result.metrics["seconds"] for image in open_store(store).images() for result in image.results()
    )


def results(folder: Path, scale: float, method: str) -> None:
    """Overhead is the wall time that the solver's own, shared between the workers, does not explain."""
    count = round(10_000 * scale)
    jobs = {
        f"Sweep, {count // 20:,} files x 20 weights": ("sweep", count // 20, "--grid", "lam=log:1:100:20"),
        f"Restore, {count:,} files": ("restore", count),
    }
    print_head(
        "Job of 64² frames",
        "Time",
        "Overhead per result",
        "Command's CPU per result",
        "Command",
        "Scheduler",
        "Rerun",
    )
    with cluster(folder) as (options, scheduler):
        fixed = start_up(folder, options)
        for name, (command, files, *grid) in jobs.items():
            store, sources = folder / f"{command}.zarr", write_frames(folder / command, files, 64)
            args = (command, sources, "--store", store, "--method", "tv", *grid, *options)
            first, again = watch(*args, scheduler=scheduler), watch(*args)
            assert first.summary["done"] == again.summary["skipped"] == count
            overhead = (first.seconds - fixed - solver_seconds(store) / 2) / count
            levels = (
                f"{first.level(who, 0.5):.0f} → {first.level(who, 0.95):.0f} MiB"
                for who in ("client", "scheduler")
            )
            print(
                f"| {name} | {first.seconds - fixed:.0f} s | {1e3 * overhead:.1f} ms "
                f"| {1e3 * (first.cpu - fixed) / count:.1f} ms | {' | '.join(levels)} "
                f"| {again.seconds - fixed:.1f} s |"
            )
        levels = []
        for run in range(5):
            watch("restore", folder / "sweep", "--store", folder / f"{run}.zarr", "--method", "tv", *options)
            levels.append(f"{psutil.Process(scheduler).memory_info().rss / MIB:.1f}")
    print(f"\nThe scheduler after each of five more runs: {', '.join(levels)} MiB. Start-up: {fixed:.1f} s.")


def large(folder: Path, scale: float, method: str) -> None:
    print_head(f"Image, `{method}`", "Ingest", "Restore", "Export", "All", "Largest process")
    totals = []
    for share in (0.1, 1):
        side = round(16384 * math.sqrt(share * scale))
        source, store = folder / "large.tif", folder / f"{side}.zarr"
        pixels = tifffile.memmap(source, shape=(side, side), dtype=np.float32)
        for top in range(0, side, 512):
            pixels[top : top + 512] = observed(np.arange(top, min(top + 512, side)), np.arange(side), top)
        pixels.flush()
        del pixels
        local = ("--store", store, *TWO_WORKERS)
        steps = (
            watch("ingest", source, *local),
            watch("restore", "--psf", PSF, "--method", method, *local),
            watch("export", store, folder / str(side)),
        )
        totals.append(sum(step.seconds for step in steps))
        times = " | ".join(f"{step.seconds:.0f} s" for step in steps)
        print(
            f"| {side}² | {times} | {totals[-1]:.0f} s | {max(step.peak for step in steps):.0f} MiB |",
            flush=True,
        )
    print(f"\nTen times the pixels took {totals[1] / totals[0]:.1f} times as long.")


def write_image(path: Path, side: int, frames: int = 0) -> Path:
    planes = [observed(37 * seed + np.arange(side), np.arange(side), seed) for seed in range(frames or 1)]
    tifffile.imwrite(path, np.squeeze(planes), imagej=True, metadata={"axes": "TYX" if frames else "YX"})
    return path


def restoring(folder: Path, source: Path, *options: object) -> Watched:
    """Into a new store."""
    store = Path(tempfile.mkdtemp(dir=folder)) / "s.zarr"
    return watch(
        "restore", source, "--store", store, *options, *(() if "--psf" in options else ("--psf", PSF))
    )


def fixed_cost(folder: Path, *options: object) -> tuple[float, float]:
    """The seconds and CPU seconds of a command whose two workers each solve a tiny frame."""
    tiny = write_frames(folder / "tiny", 2, 32)
    runs = [restoring(folder, tiny, *options) for _ in range(2)]
    return min(run.seconds for run in runs), min(run.cpu for run in runs)


def archive(folder: Path, scale: float, method: str) -> Iterator[Row]:
    across, job = max(round(5 * math.sqrt(scale)), 2), ("--method", method, *TWO_WORKERS)
    sources = write_frames(folder / "in", across**2, 512), write_image(folder / "one.tif", 512 * across)
    _, fixed = fixed_cost(folder, *job)
    files, one = ((restoring(folder, each, *job).cpu - fixed) / (512e-3 * across) ** 2 for each in sources)
    what = f"Files of 512² over one image of {512 * across}², per megapixel, `{method}`"
    yield what, f"{files / one:.2f}x", f"{files:.2f} against {one:.2f} core-seconds"


def solve_bare(paths: list[Path], method: str) -> tuple[float, float]:
    frames, psf = [tifffile.imread(path) for path in paths], psf_models.gaussian(WIDTH)
    restore(frames[0], psf, method, threads=1)
    started, cpu = time.perf_counter(), time.process_time()
    for frame in frames:
        restore(frame, psf, method, threads=1)
    return time.perf_counter() - started, time.process_time() - cpu


def frames(folder: Path, scale: float, method: str) -> Iterator[Row]:
    count, job = round(300 * scale), ("--method", method, *TWO_WORKERS)
    paths = sorted(write_frames(folder / "in", count, 512).iterdir())

    def in_bare_processes() -> np.ndarray:
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            return np.mean(list(pool.map(solve_bare, (paths[::2], paths[1::2]), [method] * 2)), axis=0) * (
                1,
                2,
            )

    # The bare runs go before and after, so that a drift in the machine's speed cancels.
    fixed, before = fixed_cost(folder, *job), in_bare_processes()
    run = restoring(folder, folder / "in", *job)
    (bare, bare_cpu), (seconds, cpu) = (
        (before + in_bare_processes()) / 2,
        np.subtract((run.seconds, run.cpu), fixed),
    )
    what = f"The pipeline's speed on {count} files of 512², against two bare solver processes, `{method}`"
    yield (
        what,
        f"{bare / seconds:.0%}",
        f"{seconds:.1f} s against {bare:.1f} s; {bare_cpu / cpu:.0%} in CPU time",
    )


def prefect(folder: Path, scale: float, method: str) -> Iterator[Row]:
    source = write_image(folder / "one.tif", 256)
    restoring(folder, source, "--method", method)  # The first builds Prefect's database.
    ways = [(), ("--no-prefect",)]
    times = [[restoring(folder, source, "--method", method, *way).seconds for way in ways] for _ in range(3)]
    with_it, without = np.min(times, axis=0)
    what = "A second `unsmear restore` of one 256² file, over the same with `--no-prefect`"
    yield what, f"{with_it / without:.2f}x", f"{with_it:.1f} s against {without:.1f} s"


def dry_run(folder: Path, scale: float, method: str) -> Iterator[Row]:
    case = volume_scene.cell()
    np.save(folder / "psf.npy", case.psf[8:-8, 16:-16, 16:-16])
    tifffile.imwrite(folder / "stack.tif", case.observed, imagej=True, metadata={"axes": "ZYX"})
    jobs = {
        "files": (write_frames(folder / "in", round(20 * scale), 512),),
        "PSFs to find": (write_frames(folder / "few", round(10 * scale), 512), "--psf", "auto"),
        "a time series": (write_image(folder / "series.tif", 256, round(96 * scale)),),
        "tiles": (write_image(folder / "large.tif", round(2048 * math.sqrt(scale))), "--tile", 512),
        "a volume": (folder / "stack.tif", "--psf", folder / "psf.npy"),
    }
    common = "--method", method, *TWO_WORKERS
    (fixed, _), ratios = fixed_cost(folder, *common), {}
    for name, job in jobs.items():
        estimate = restoring(folder, *job, *common, "--dry-run").summary["plan"]["seconds"]
        ratios[name] = estimate / (restoring(folder, *job, *common).seconds - fixed)
    detail = ", ".join(f"{name} {ratio:.2f}" for name, ratio in ratios.items())
    low, high = min(ratios.values()), max(ratios.values())
    yield (
        f"The time that `--dry-run` estimates, over the real one, `{method}`",
        f"{low:.2f}x to {high:.2f}x",
        detail,
    )
    if low < 0.5 or high > 2:
        raise SystemExit("an estimate is off by more than a factor of two")


def deblur(folder: Path, scale: float, method: str) -> Iterator[Row]:
    source = write_frames(folder / "in", 1, 512) / "0.tif"
    commands = (
        (sys.executable, "-c", "import numpy, scipy, numba"),
        (
            BIN / "unsmear",
            "deblur",
            source,
            folder / "out.tif",
            "--psf",
            PSF,
            "--method",
            method,
            "--overwrite",
        ),
    )
    imports, whole = np.min([[seconds_of(*command) for command in commands] for _ in range(6)], axis=0)
    what = f"`unsmear deblur` of a 512² TIFF, over importing NumPy, SciPy and Numba, `{method}`"
    yield what, f"{whole / imports:.1f}x", f"{whole:.2f} s against {imports:.2f} s"


RATIOS = {"archive": archive, "frames": frames, "prefect": prefect, "dry-run": dry_run, "deblur": deblur}
TABLES = {"results": results, "large": large}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(RATIOS)[:4])
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--method")
    args = parser.parse_args()
    if unknown := set(args.parts) - {*RATIOS, *TABLES}:
        parser.error(f"unknown parts {sorted(unknown)}; known: {', '.join([*RATIOS, *TABLES])}")
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.environ.pop("PREFECT_API_URL", None)
    if RATIOS.keys() & args.parts:
        print_head("What", "Measured", "Detail")
    for name in sorted(args.parts, key=TABLES.__contains__):
        method = args.method or ("ape-sba" if name == "frames" else "auto")
        with tempfile.TemporaryDirectory() as folder:
            os.environ["PREFECT_HOME"] = f"{folder}/prefect"
            for row in (RATIOS | TABLES)[name](Path(folder), args.scale, method) or ():
                print_row(row)


if __name__ == "__main__":
    main()
