"""`unsmear deblur`: one file in, one file out."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

from pipeline.core.errors import SourceError, UsageError
from pipeline.core.failure import Failed
from pipeline.core.picture import Picture
from pipeline.core.text.display import plural, printable
from pipeline.deliver.history import history, restored
from pipeline.deliver.layers import layer_name, write_layer
from pipeline.deliver.one_file import Deblurred, deblur, pictures_with_paths
from pipeline.deliver.summary_text import defects_text, verdict_word
from pipeline.formats.output import check_dtype, refuse_existing, write_picture
from pipeline.job.grid import make_points, parse_limit
from pipeline.job.maps import map_fields
from pipeline.stages.ingest.map_files import MapFinder
from pipeline.stages.restore.compiling import announce_compiling
from pipeline.store.records import Record, to_json
from solvers import InputError
from unsmear.cli.terminal import written_notes


def run(args: argparse.Namespace) -> int:
    try:
        return _run(args)
    except Exception as error:
        failed = Failed.of(error)
        if not failed.traceback:
            raise
    print(printable(f"unsmear: {args.source}: {failed.cause}"), file=sys.stderr)
    hint = "Please report the bug. --debug shows its traceback."
    print(failed.traceback.rstrip() if args.debug else hint, file=sys.stderr)
    return 1


def _run(args: argparse.Namespace) -> int:
    (point,) = make_points(args.psf, args.method, args.settings, ())
    check_dtype(args.dtype)
    source, limit = Path(args.source).absolute(), args.max_size and parse_limit(args.max_size)
    threads = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    files = []
    asked = map_fields(args.mask, args.weight, args.bad_bits)
    maps = MapFinder(asked["mask"], asked["weight"], [point.psf])
    with pictures_with_paths(
        source, Path(args.out), args.axes, limit, args.overwrite, maps, asked["bad_bits"]
    ) as every:
        found = _restorable(args, every)
        beside = [_layer_paths(args, *each) for each in found]
        announce_compiling()
        for (picture, path, format), layers in zip(found, beside, strict=True):
            try:
                result = deblur(picture, str(source), point, args.variance, threads, list(layers))
            except (InputError, SourceError) as error:
                raise SourceError(
                    str(error) if str(source) in str(error) else f"{source}: {error}"
                ) from error
            except MemoryError:
                raise SourceError(
                    f"{source} does not fit in memory; `unsmear restore` works in tiles"
                ) from None
            if result.provenance["psf"]["found"]:
                print(printable(f"PSF: {result.provenance['psf']['resolved']}"), file=sys.stderr)
            files.append(_deliver(args, result, path, format, layers))
    bad = sum(file["verdict"] == "bad" for file in files)
    if args.json:
        print(to_json({"done": len(files), "skipped": 0, "failed": 0, "bad": bad, "files": files}))
    return 1 if bad else 0


def _restorable(
    args: argparse.Namespace, every: list[tuple[Picture, Path, str]]
) -> list[tuple[Picture, Path, str]]:
    """The others, such as the phase beside a magnitude, are written as they are."""
    if all(picture.header.unfit for picture, _, _ in every):
        raise SourceError(f"{args.source}: it holds {every[0][0].header.unfit}, which is not deconvolved")
    for picture, path, format in every:
        if picture.header.unfit:
            written = write_picture(picture, path, format, dtype=args.dtype, overwrite=args.overwrite)
            note = f"Note: {path} holds {picture.header.unfit}, which is not deconvolved: it is a copy"
            print("\n".join(map(printable, (note, *written_notes(written)))), file=sys.stderr)
    return [each for each in every if not each[0].header.unfit]


def _layer_paths(args: argparse.Namespace, picture: Picture, path: Path, format: str) -> dict[str, Path]:
    paths = {
        name: path.with_name(layer_name(path.name, name, picture.header, format)) for name in args.layers
    }
    try:
        for each in paths.values():
            refuse_existing(each, args.overwrite)
    except SourceError as error:
        raise UsageError(str(error)) from None
    return paths


def _deliver(
    args: argparse.Namespace, result: Deblurred, path: Path, format: str, layers: dict[str, Path]
) -> Record:
    header, provenance = result.picture.header, result.provenance
    lines = history(provenance, header, "deblur")
    written = write_picture(
        result.picture,
        path,
        format,
        dtype=args.dtype,
        history=lines,
        restored=restored(provenance),
        overwrite=args.overwrite,
    )
    for name, place in layers.items():
        write_layer(name, result.layers[name].__getitem__, header, place, format, lines, args.overwrite)
    reasons = provenance["reasons"] if provenance["verdict"] == "bad" else []
    notes = [f"Note: {each}" for each in (header.guess, *header.notes) if each]
    notes += [f"Warning: {each}" for each in header.warnings]
    notes += [f"{'Bad' if each in reasons else 'Warning'}: {each}" for each in provenance["warnings"]]
    for line in (*notes, *written_notes(written)):
        print(printable(line), file=sys.stderr)
    print(printable(f"{path}: {_outline(result)}"), file=sys.stderr if args.json else sys.stdout)
    outline = {name: provenance[name] for name in ("verdict", "reasons", "defects", "padding", "warnings")}
    return {"path": str(path), **outline, "frames": result.reports}


def _outline(result: Deblurred) -> str:
    provenance = result.provenance
    frames = f"{len(result.reports)} frames, at most " if len(result.reports) > 1 else ""
    parts = (
        f"{frames}{plural(provenance['iterations'], 'iteration')}",
        f"noise {provenance['sigma'] or 0:.3g}",
        "converged" if provenance["converged"] else "NOT CONVERGED",
        defects_text(provenance["defects"], provenance["padding"]),
        f"verdict {verdict_word(provenance['verdict'])}",
    )
    return ", ".join(filter(None, parts))
