"""Each ends with the ids and pixels of an undisturbed run, and with finished work not done again."""

import os
import random
import resource
import signal
import subprocess
from contextlib import contextmanager

import pytest

from tests.archive import FRAMES, RESULTS, SOLVES, kill_outright, kill_when
from tests.marks import slow
from tests.processes import (
    BIN,
    UNPRIVILEGED,
    contents,
    counts,
    dask_scheduler,
    dask_worker,
    descendants,
    is_alive,
    running,
    unsmear,
    wait_for,
)

LOCAL = ("--workers", 2, "--no-prefect")


@pytest.fixture
def resume(batch, archive, store):
    def finish():
        finished = len(archive.finished(store))
        assert batch(*archive.command(store)).counts == (RESULTS - finished, finished, 0)
        assert contents(store) == archive.expected

    return finish


@pytest.fixture
def midway(archive, store, probe, tmp_path):
    """Starts the command, and yields it once its workers stand still after some solves."""

    @contextmanager
    def start(*options, after=5, workers=2):
        probe.hold_after(after)
        with running(
            "unsmear", *archive.command(store), *options, log=tmp_path / "log", env=probe.env
        ) as process:
            probe.held(workers)
            yield process
        assert "Traceback" not in (tmp_path / "log").read_text()

    return start


def test_kill_9_at_seeded_moments_of_ingest_and_restore(archive, store, probe, resume, cli, tmp_path):
    draw = random.Random(7)
    images, solves = draw.randint(1, FRAMES // 2), draw.randint(2, FRAMES)
    for moment in (
        lambda: len(list(store.glob("images/*/0"))) >= images,
        lambda: len(probe.solves()) >= solves,
    ):
        assert kill_when(moment, [*archive.command(store), *LOCAL], tmp_path / "log", probe.env)
        assert len(archive.finished(store)) < RESULTS
    resume()
    assert cli("verify", store).code == 0


@pytest.mark.slow
def test_a_killed_tiled_image_resumes_at_its_missing_tiles(archive, store, probe, midway):
    with midway(*LOCAL, after=FRAMES + 8) as process:
        kill_outright(process)
    probe.release()
    assert len(archive.finished(store)) < RESULTS
    assert unsmear(*archive.command(store), *LOCAL, env=probe.env).returncode == 0
    assert contents(store) == archive.expected
    assert (len(probe.solves()), probe.repeats()) == (SOLVES, 0)


@pytest.mark.parametrize(("stop", "send"), [(signal.SIGINT, os.killpg), slow(signal.SIGTERM, os.kill)])
def test_a_signal_stops_the_run_and_says_how_to_resume(midway, resume, tmp_path, stop, send):
    # The workers never finish their solves here, so the command can only end by not waiting for them.
    with midway("--workers", 2) as process:
        family = descendants(process)
        send(process.pid, stop)
        assert process.wait(60) == 128 + stop
        wait_for(lambda: not any(map(is_alive, family)), "its processes to end", 60)
    assert (tmp_path / "log").read_text().endswith("run the same command again to resume.\n")
    resume()


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_lands_in_a_finaliser_is_not_lost(stop):
    program = f"""
import signal, time, weakref
from pipeline.core.signals import stop_on_signals
stop_on_signals()
try:
    weakref.finalize(lambda: None, signal.raise_signal, {int(stop)})
    time.sleep(60)
except KeyboardInterrupt as error:
    print(type(error).__name__)
"""
    done = subprocess.run([BIN / "python", "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (
        "Terminated\n" if stop == signal.SIGTERM else "KeyboardInterrupt\n",
        "",
    )


@pytest.mark.slow
def test_a_killed_worker_costs_nothing(archive, store, probe, midway):
    with midway(*LOCAL) as process:
        os.kill(probe.held()[0], signal.SIGKILL)
        probe.release()
        assert process.wait(240) == 0
    assert contents(store) == archive.expected
    assert probe.repeats() == 0


@pytest.mark.parametrize(("victim", "way"), [("frame3.tif", "exit"), slow("large.tif", "exit")])
def test_an_item_that_always_kills_its_worker_fails_alone(archive, store, probe, resume, victim, way):
    (probe.folder / "fatal").write_text(f"{victim} {way}")
    # As on a machine so busy that a worker takes longer to restart than Dask would wait.
    impatient = {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "100ms"}
    done = unsmear(*archive.command(store), *LOCAL, "--json", env=probe.env | impatient)
    assert (done.returncode, counts(done.stdout)) == (1, (RESULTS - 1, 0, 1))
    assert f"{victim}: it killed its worker" in done.stderr
    assert probe.repeats() == 0
    resume()


@pytest.mark.slow
def test_an_item_that_exhausts_its_workers_memory_fails_alone(archive, store, probe, resume, tmp_path):
    (probe.folder / "fatal").write_text("frame3.tif memory")
    settings = {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with (
        dask_scheduler(tmp_path, settings) as (address, _),
        dask_worker(address, tmp_path, "--memory-limit", "700MiB", env=probe.env),
    ):
        done = unsmear(*archive.command(store), "--scheduler", address, "--no-prefect", "--json")
    assert counts(done.stdout) == (RESULTS - 1, 0, 1)
    assert "frame3.tif: it killed its worker" in done.stderr
    resume()


@pytest.mark.slow
def test_a_lost_scheduler_is_a_clear_error(probe, midway, resume, tmp_path):
    with (
        dask_scheduler(tmp_path) as (address, scheduler),
        dask_worker(address, tmp_path, "--no-nanny", env=probe.env),
        midway("--scheduler", address, "--no-prefect", workers=1) as process,
    ):
        scheduler.kill()
        assert process.wait(120) == 1
    assert f"lost the scheduler at {address}" in (tmp_path / "log").read_text()
    resume()


def test_a_disk_that_takes_no_more_is_a_clear_error(archive, store, batch, resume):
    batch("ingest", archive.sources, "--store", store)

    def allow_small_files_only():
        resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

    done = unsmear(*archive.command(store), *LOCAL, preexec_fn=allow_small_files_only)
    assert done.returncode == 1
    assert f"the store {store} cannot be written: File too large" in done.stderr
    assert not list(store.rglob("*.partial"))
    resume()


@pytest.mark.slow
def test_a_read_only_store_is_refused_and_still_read(archive, store, batch, resume):
    batch("ingest", archive.sources, "--store", store)
    subprocess.run(["chmod", "-R", "a-w", store], check=True)

    def call(*args):
        return subprocess.run(
            [*UNPRIVILEGED, BIN / "unsmear", *map(str, args)], capture_output=True, text=True
        )

    refused = call(*archive.command(store), *LOCAL)
    assert refused.returncode == 2
    assert refused.stderr == f"unsmear: the store {store} cannot be written: Permission denied\n"
    assert f"{RESULTS} images" in call("ls", store).stdout
    subprocess.run(["chmod", "-R", "u+w", store], check=True)
    resume()


def test_two_runs_on_one_store_both_finish(archive, store, probe, cli, tmp_path):
    command = [*archive.command(store), "--workers", 1, "--no-prefect"]
    probe.hold_after(0)
    with (
        running("unsmear", *command, log=tmp_path / "one", env=probe.env) as one,
        running("unsmear", *command, log=tmp_path / "two", env=probe.env) as two,
    ):
        probe.held(2)
        probe.release()
        assert (one.wait(240), two.wait(240)) == (0, 0)
    assert contents(store) == archive.expected
    assert cli("verify", store).code == 0
    assert cli("clean", store, "--json").json["removed"] == []
