"""A Dask preload script that logs each solve of a worker, and makes the trouble that a test orders.

In the folder that PROBE names:
    solves          gains a line per solve: the pid, the result's id, and the frame and tile
    hold-after      solves wait, once that many are logged, until this file is removed
    fatal           names a file and a way to die, `exit` or `memory`, whenever that file is solved

The trouble begins once the worker's earlier result is written, so that all logged solves are finished work.
"""

import os
import time
from pathlib import Path

from pipeline.stages.restore.solving import Solving


def dask_setup(worker):
    folder, solve = Path(os.environ["PROBE"]), Solving.solve

    def text(name):
        try:
            return (folder / name).read_text()
        except FileNotFoundError:
            return ""

    def finish_writing(solving):
        solving.image.files.names("")

    def watched(self, recipe, index, core, *rest, **named):
        while (limit := text("hold-after")) and text("solves").count("\n") >= int(limit):
            finish_writing(self)
            (folder / f"holding-{os.getpid()}").touch()
            time.sleep(0.02)
        name, _, way = text("fatal").partition(" ")
        if name == self.image.name:
            finish_writing(self)
            hoard = []
            while way == "memory":
                hoard.append(b"x" * 2**24)
                time.sleep(0.02)
            os._exit(1)
        solved = solve(self, recipe, index, core, *rest, **named)
        with (folder / "solves").open("a") as log:
            log.write(f"{os.getpid()} {recipe.id} {index} {core}\n")
        return solved

    Solving.solve = watched
