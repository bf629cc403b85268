"""Restoring or degrading one file in this process, with no store and no cluster."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline import formats
from pipeline.core import software
from pipeline.core.errors import SourceError, UsageError
from pipeline.core.names import stem
from pipeline.core.picture import ArrayPicture, Picture, read_whole
from pipeline.deliver.layers import WithVariance
from pipeline.formats.output import refuse_existing
from pipeline.formats.quality.maps import MapFile, with_maps
from pipeline.job import Point
from pipeline.job.resolution import in_pixels
from pipeline.psf import resolve_psf
from pipeline.psf.manifest import ManifestSpec
from pipeline.stages.ingest.map_files import MapFinder
from pipeline.stages.restore.frames import channel_stacks
from pipeline.stages.restore.kept_psf import found_text
from pipeline.stages.restore.provenance import frame_report, outline_of, padding_in, with_misfit_named
from pipeline.stages.restore.references import IGNORE_VARIANCE, uses_own_variance, variance_warnings
from pipeline.stages.restore.stated import with_stated
from pipeline.store.entries import DEFECTS, restored_header
from pipeline.store.records import Record
from solvers.measure.psf.estimate import allowing_for
from solvers.stacks.views import Reader


@dataclass(frozen=True)
class Deblurred:
    picture: Picture
    reports: list[Record]
    """One for each frame."""
    provenance: Record
    layers: dict[str, NDArray[Any]]


@contextmanager
def pictures_with_paths(
    source: Path,
    out: Path,
    axes: str | None,
    max_bytes: int | None,
    overwrite: bool,
    maps: MapFinder | None = None,
    bad_bits: str | None = None,
) -> Iterator[list[tuple[Picture, Path, str]]]:
    """Each image of a file, with the path and format to write it in. All are checked before any is made."""
    if not source.exists():
        raise UsageError(f"{source}: no such file or folder")
    limit = max_bytes or formats.MAX_BYTES
    with (
        formats.open_file(source, axes=axes, max_bytes=limit, bad_bits=bad_bits) as pictures,
        ExitStack() as resources,
    ):
        opened = {
            kind: MapFile(file, resources.enter_context(formats.open_file(file, max_bytes=limit)))
            for kind, file in (maps.find(str(source)) if maps else {}).items()
        }
        found = []
        for bare in pictures:
            picture = with_maps(bare, str(source), opened.get("mask"), opened.get("weight"), bad_bits)
            header, base = picture.header, stem(out.name)
            path = out.with_name(f"{base}_{header.part}{out.name[len(base) :]}") if len(pictures) > 1 else out
            try:
                is_series = base == out.name and not formats.suffix_for(header, header.format)
                found.append((picture, path, header.format if is_series else formats.format_for(out)))
                refuse_existing(path, overwrite)
            except SourceError as error:
                raise UsageError(str(error)) from None
        yield found


def deblur(
    picture: Picture,
    source: str,
    point: Point,
    variance: str | None,
    threads: int,
    layers: Sequence[str] = (),
) -> Deblurred:
    """The same pixels as an untiled `restore` gives. `layers` may name the residual and the defects."""
    header, params = picture.header, dict(point.params)
    threads = params.pop("threads", threads)
    observed = read_whole(picture)
    psf = resolve_psf(point.psf, header, source, observed.__getitem__)
    params = in_pixels(params, header, psf.kernels[0].ndim)
    if not (header.has_variance or variance):
        params = allowing_for(psf.found, point.method, params)
    is_misfit = "sigma" in params and "sigma" not in dict(point.params)
    restored = np.empty(header.shape, params.get("dtype", "float32"))
    kept = {name: np.empty_like(restored, bool if name == DEFECTS else None) for name in layers}
    running = with_stated(params, point.method, header) | {"threads": threads}
    by_frame = {}
    for stack in channel_stacks(header, observed.__getitem__, psf, _variance(picture, variance, params)):
        started, frames = time.perf_counter(), stack.whole_frames(point.method, running)
        for index, restoration in zip(stack.indices, frames, strict=True):
            restored[index] = restoration.image
            for name, array in kept.items():
                array[index] = getattr(restoration, name)
            report = frame_report(restoration, time.perf_counter() - started)
            report["padding"] = padding_in(restoration.defects, restoration.image, observed[index])
            by_frame[index] = with_misfit_named(report) if is_misfit else report
            started = time.perf_counter()
        stack.release()
    reports = [by_frame[index] for index in sorted(by_frame)]
    spec = point.psf.spec_for(header, source) if isinstance(point.psf, ManifestSpec) else point.psf
    warnings = (*psf.warnings, *variance_warnings(header.has_variance, variance, params))
    provenance = outline_of(reports, warnings) | {
        "versions": software.versions(),
        "method": point.method,
        "asked": params,
        "psf": {"spec": point.psf.text, "resolved": found_text(psf.found) or spec.text, "found": psf.found},
    }
    result = WithVariance(ArrayPicture(restored_header(header, restored.dtype.name), restored), picture)
    return Deblurred(result, reports, provenance, kept)


def _variance(picture: Picture, file: str | None, params: Record) -> Reader | None:
    header = picture.header
    file = None if header.has_variance and file != IGNORE_VARIANCE else file
    if file == IGNORE_VARIANCE or not (file or uses_own_variance(header.has_variance, params)):
        return None
    if file is None:
        rows = slice(0, header.size("Y"))
        planes = [np.asarray(picture.block(plane, rows).variance, np.float64) for plane in header.planes()]
        return np.stack(planes).reshape(header.shape).__getitem__
    with formats.open_file(Path(file)) as maps:
        if len(maps) != 1 or maps[0].header.shape not in (header.shape, header.shape[-2:]):
            raise UsageError(f"{file} must hold one image of the shape {header.shape} or {header.shape[-2:]}")
        return np.broadcast_to(read_whole(maps[0]), header.shape).__getitem__
