"""Kill a run outright at seeded moments, and check what it leaves: python -m benchmarks.soak [--kills 20]

After each kill no process may be left, and all that is readable must be whole. The run that follows must end
with the ids and pixels of an undisturbed one, and compute no finished result again.
"""

import argparse
import random
import tempfile
import time
from pathlib import Path

from tests.archive import RESULTS, SOLVES, Archive, Probe, kill_when
from tests.processes import contents, counts, unsmear

LOCAL = ("--workers", 2, "--no-prefect")


def soak(archive: Archive, folder: Path, draw: random.Random) -> str:
    store, probe = folder / "s.zarr", Probe(folder)
    stage = draw.choice(["ingest", "restore"])
    after, delay = draw.randrange(RESULTS if stage == "ingest" else SOLVES - 2), draw.uniform(0, 0.02)

    def is_time() -> bool:
        reached = len(list(store.glob("images/*/0")) if stage == "ingest" else probe.solves()) > after
        if reached:
            time.sleep(delay)
        return reached

    assert kill_when(is_time, [*archive.command(store), *LOCAL], folder / "log", probe.env)
    finished = len(archive.finished(store))
    resumed = unsmear(*archive.command(store), *LOCAL, "--json", env=probe.env)
    assert counts(resumed.stdout) == (RESULTS - finished, finished, 0)
    assert contents(store) == archive.expected
    assert probe.repeats() <= 4  # Each worker may have been writing one solve, and have ended the next.
    assert unsmear("verify", store).returncode == 0
    return f"killed in {stage} at item {after + 1}, with {finished} of {RESULTS} results finished; resumed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    with tempfile.TemporaryDirectory() as root:
        archive = Archive.make(Path(root), *LOCAL)
        for seed in range(parser.parse_args().kills):
            (folder := Path(root, str(seed))).mkdir()
            print(f"{seed}: {soak(archive, folder, random.Random(seed))}", flush=True)


if __name__ == "__main__":
    main()
