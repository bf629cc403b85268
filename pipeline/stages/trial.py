"""Timing the real stages on the middle of an image, in a store that is thrown away."""

from __future__ import annotations

import math
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from pipeline import formats
from pipeline.cluster.dispatch import run_here
from pipeline.core.errors import UnsmearError
from pipeline.core.failure import Failed
from pipeline.core.picture import Block, Header, Picture, Plane, read_whole
from pipeline.core.progress import silent
from pipeline.job import Job, Point
from pipeline.psf import resolve_kernels
from pipeline.stages.degrade import degrade
from pipeline.stages.ingest.copying import write_pixels
from pipeline.stages.ingest.sources import FileGroup, local_copy, stamps
from pipeline.stages.psfs import find_psfs
from pipeline.stages.restore import work_units
from pipeline.stages.restore.compiling import announce_compiling
from pipeline.stages.restore.plan import Planner
from pipeline.stages.restore.references import IGNORE_VARIANCE, References
from pipeline.stages.restore.work import Context, Work
from pipeline.store import Store, create_store
from pipeline.store.groups import write_record
from pipeline.store.listed import Listed
from pipeline.store.store import IMAGES
from solvers import restore
from solvers.core.arrays import Shape
from solvers.core.errors import InputError
from solvers.measure.sampling import crop_shape
from solvers.operators.grid import largest_grid
from solvers.stacks import tiling
from solvers.stacks.overlap import tile_overlap

PIXELS = 2**20
"""Of a frame. At this size, what a solve costs whatever its size is the lesser part."""


@dataclass(frozen=True)
class Pace:
    """What a trial took, in seconds."""

    copying: float
    finding: float
    """Both for each pixel of the image: to ingest it, and to find its PSF."""
    choosing: float
    """For each result and group of frames."""
    solving: float
    """For each result and pixel of the solver's grid."""
    psf_shape: Shape
    overlap: Shape


@dataclass(frozen=True)
class _Middle:
    whole: Picture
    header: Header

    def block(self, plane: Plane, rows: slice) -> Block:
        sizes = zip(self.whole.header.shape, self.header.shape, strict=True)
        *starts, top, left = ((size - kept) // 2 for size, kept in sizes)
        plane = tuple(start + index for start, index in zip(starts, plane, strict=True))
        block = self.whole.block(plane, slice(top + rows.start, top + rows.stop))
        columns = np.s_[:, left : left + self.header.shape[-1]]
        return Block._make(None if each is None else each[columns] for each in block)


def pace_of(
    job: Job, image: Listed, source: FileGroup | None, points: Sequence[Point], rank: int, *, tiled: bool
) -> Pace | None:
    """The mean for the `points`, or None if all are refused. Without a `source`, the store has the image."""
    timed = partial(_pace_on_crop, job, image, source, points, rank, tiled)
    with suppress(UnsmearError, InputError):
        if pace := timed(PIXELS):
            return pace
    # A PSF that suits the frame can be too wide for its middle.
    return timed(4 * PIXELS) if math.prod(image.header.shape[-rank:]) > 1.5 * PIXELS else None


def _pace_on_crop(
    job: Job,
    image: Listed,
    source: FileGroup | None,
    points: Sequence[Point],
    rank: int,
    tiled: bool,
    most: int,
) -> Pace | None:
    with tempfile.TemporaryDirectory(prefix="unsmear-trial-") as folder:
        create_store(folder)
        store = Store(folder)
        with _opened(job, image, source) as whole:
            middle: Picture = _Middle(whole, _cropped(whole.header, rank, most))
            if job.degrade and source:
                kernels = resolve_kernels(job.degrade.psf, middle.header, image.source)
                middle = degrade(middle.header, read_whole(middle), kernels, job.degrade)[0]
            started, key = time.perf_counter(), f"{IMAGES}/{image.id}"
            record = write_pixels(store, key, middle) | {"source": {"path": image.source, "name": image.name}}
            write_record(store.files, key, record, middle.header)
        copied, image = time.perf_counter(), replace(image, header=middle.header)
        found, _ = find_psfs(
            replace(job, points=tuple(points)),
            store,
            [image],
            lambda calls, _: run_here(calls),
            silent,
            dry_run=False,
        )
        finding, pixels = time.perf_counter() - copied, math.prod(image.header.shape)
        references = References(own_variances=job.variance != IGNORE_VARIANCE)
        planner = Planner(replace(job, tile=None), store, references, job.memory, found)
        plan = planner.plan([(image, points)], 1, pixels=job.keep == "all")
        for kernel in plan.kernels.values():
            store.keep_psf(kernel)
        has_truth = bool(job.truth or job.degrade)
        timed = [each for work in plan.works if (each := _timed(store, work, tiled, has_truth))]
        if not timed:
            return None
        choosing, solving = np.mean(timed, axis=0)
        psf = store.psf(plan.works[0].shared.psfs[0])
        return Pace(
            (copied - started) / pixels, finding / pixels, choosing, solving, psf.shape, tile_overlap(psf)
        )


def _timed(store: Store, work: Work, tiled: bool, has_truth: bool) -> tuple[float, float] | None:
    """Of the first group's choice, and of its first piece."""
    (target,) = work.targets
    if has_truth:  # A sweep is then ranked without the risk's solve.
        target = replace(target, needs=replace(target.needs, risk=False))
    recipe = replace(target.recipe, tile=target.recipe.tile or (work.frame_shape if tiled else None))
    work, context = replace(work, targets=(replace(target, recipe=recipe),)), Context(store)
    _load(recipe.method, work.rank)
    group = work.groups()[0]
    piece = next(work.pieces(group))
    started = time.perf_counter()
    work_units.choose_group(context, work, group.name, group.frames[0])
    chosen = time.perf_counter()
    if isinstance(work_units.restore_piece(context, work, piece)[0], Failed):
        return None
    seconds, psf = time.perf_counter() - chosen, store.psf(recipe.psfs[0])
    window = tiling.window_shape(recipe.tile or work.frame_shape, work.frame_shape, tile_overlap(psf))
    return chosen - started, seconds / len(piece.frames) / math.prod(largest_grid(window, psf.shape))


@cache
def _load(method: str, rank: int) -> None:
    """A process's first solve loads libraries and compiled code, which is no part of the pace."""
    announce_compiling()
    restore(np.random.default_rng(0).random((16, 32, 32)[-rank:]), np.ones((3,) * rank), method, max_iter=2)


def _cropped(header: Header, rank: int, pixels: int) -> Header:
    """With every channel, since each may have its PSF, and with two frames to share a choice."""
    frame = header.shape[-rank:]
    frame = frame if math.prod(frame) <= 1.5 * pixels else crop_shape(frame, pixels)
    leading = (
        n if axis == "C" else min(n, 2) for axis, n in zip(header.axes, header.shape[:-rank], strict=False)
    )
    return replace(header, shape=(*leading, *frame))


@contextmanager
def _opened(job: Job, image: Listed, source: FileGroup | None) -> Iterator[Picture]:
    if source is None:
        yield Store(job.store).image(image.id)
        return
    most = job.max_size or formats.MAX_BYTES
    with (
        local_copy(source, stamps(source)) as (members, _),
        formats.open_source(
            source.format, members, axes=job.axes, max_bytes=most, bad_bits=job.bad_bits
        ) as pictures,
    ):
        yield next(each for each in pictures if each.header.part == image.header.part)
