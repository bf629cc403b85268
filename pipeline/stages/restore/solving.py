"""Restoring frames and tiles of a stored image. Nothing here writes."""

from __future__ import annotations

import socket
import time
from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pipeline.stages.restore.frames import channel_of, channel_stacks
from pipeline.stages.restore.kept_psf import load_psf
from pipeline.stages.restore.layers import rounded_residual
from pipeline.stages.restore.provenance import frame_report, padding_in
from pipeline.stages.restore.scores import score_sums
from pipeline.stages.restore.stated import with_stated
from pipeline.stages.restore.work import OWN_VARIANCE, Recipe
from pipeline.store import Image, Store
from pipeline.store.array import Region
from pipeline.store.records import Record, now
from pipeline.store.store import REFERENCES
from solvers.stacks.choice import Choice
from solvers.stacks.stack import Stack
from solvers.stacks.views import Index, Reader


class Solved(NamedTuple):
    pixels: NDArray[Any]
    """The tile's core, or the whole frame."""
    report: Record
    residual: NDArray[Any]
    defects: NDArray[np.bool_]


class Solving:
    """One image under one PSF and tiling. Successive points on a frame share its read and transforms."""

    def __init__(self, store: Store, shared: Recipe, truth: str | None = None) -> None:
        self.image = store.image(shared.image)
        self.truth = store.image(truth, REFERENCES) if truth else None
        self.stacks = channel_stacks(
            self.image.header,
            _remembering(self.image.read),
            load_psf(store, shared.psfs, shared.grids, shared.frames),
            _variance(store, self.image, shared.variance),
        )
        self.choices: dict[tuple[str, Index], Choice] = {}
        """By the recipe's id and the first of the frames that share the choice."""
        self._seconds_choosing: dict[str, float] = defaultdict(float)
        self._in_use = self.stacks[0]

    def leader(self, recipe: Recipe, index: Index) -> Index:
        """The first of the frames that share a choice with this one."""
        return self._stack(index).indices[0] if recipe.is_shared else index

    def choice(self, recipe: Recipe, index: Index) -> Choice:
        if (key := (recipe.id, self.leader(recipe, index))) not in self.choices:
            started = time.perf_counter()
            stack = self._stack(index)
            params = with_stated(recipe.params, recipe.method, self.image.header)
            self.choices[key] = stack.choose(recipe.method, params, index, tiled=bool(recipe.tile))
            self._seconds_choosing[recipe.id] += time.perf_counter() - started
        return self.choices[key]

    def solve(
        self, recipe: Recipe, index: Index, core: Region | None, threads: int, with_risk: bool
    ) -> Solved:
        began, stack, choice = now(), self._stack(index), self.choice(recipe, index)
        started = time.perf_counter()
        tile, restoration, risk = stack.restore(choice, index, core, threads=threads)
        if restoration is None:
            nothing = np.ascontiguousarray(stack.view(index)[tile.core], recipe.dtype)
            return Solved(nothing, {"frame": index, "empty": True}, nothing, np.zeros(nothing.shape, bool))
        extra: Record = {"risk": risk()} if with_risk else {}
        seconds = time.perf_counter() - started + self._seconds_choosing.pop(recipe.id, 0)
        pixels = np.ascontiguousarray(restoration.image[tile.inner], recipe.dtype)
        if self.truth:
            extra["scores"] = score_sums(
                stack.view(index, truth_reader(self.truth, self.image)).continued(tile.window),
                stack.view(index).continued(tile.window),
                restoration.image,
                None if core is None else tile.inner,
                self.truth.record["range"],
            )
        place = {"frame": index, "pixels": pixels.size, "host": socket.gethostname(), "started": began}
        defects = np.ascontiguousarray(restoration.defects[tile.inner], bool)
        extra["defects"] = int(np.count_nonzero(defects))  # A tile's margin is another tile's core.
        if extra["defects"]:
            extra["padding"] = padding_in(
                defects, pixels, stack.view(index).continued(tile.window)[tile.inner]
            )
        residual = rounded_residual(restoration.residual[tile.inner], recipe.dtype)
        return Solved(pixels, place | frame_report(restoration, seconds) | extra, residual, defects)

    def _stack(self, index: Index) -> Stack:
        stack = self.stacks[channel_of(self.image.header, index)]
        if stack is not self._in_use:
            self._in_use.release()
            self._in_use = stack
        return stack


def truth_reader(truth: Image, image: Image) -> Reader:
    """Reads the truth in the image's coordinates. A larger truth is the scene around a cropped blur."""
    offsets = [(large - small) // 2 for large, small in zip(truth.shape, image.shape, strict=True)]

    def read(region: Region) -> NDArray[Any]:
        shifted = (slice(part.start + by, part.stop + by) for part, by in zip(region, offsets, strict=True))
        return truth.read(tuple(shifted))

    return read


def _variance(store: Store, image: Image, which: str | None) -> Reader | None:
    if which is None:
        return None
    if which == OWN_VARIANCE:
        return lambda region: np.asarray(image.variance(region))
    variance = store.image(which, REFERENCES)
    # One plane of variances serves every plane of a stack.
    return lambda region: np.broadcast_to(
        variance.read(region[-len(variance.shape) :]), [part.stop - part.start for part in region]
    )


def _remembering(read: Callable[[Region], NDArray[Any]]) -> Reader:
    """Choosing, solving and scoring ask for the same region in turn."""

    @lru_cache(maxsize=1)
    def cached(bounds: tuple[tuple[int, int], ...]) -> NDArray[Any]:
        values = read(tuple(slice(*pair) for pair in bounds))
        values.flags.writeable = False
        return values

    return lambda region: cached(tuple((part.start, part.stop) for part in region))
