"""The work units of a restoration. They run on workers, write whole chunks, and can be repeated.

A small image is one call of `restore_whole`. A large one is `choose_group` for each group, then
`restore_piece` for each piece, then `finish`; each leaves a receipt, so that a killed run resumes there.
Every unit answers with one entry per target: `Failed` where the solver refused that point.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from pipeline.core.errors import DamagedError
from pipeline.core.failure import Failed
from pipeline.stages.restore.frames import frame_indices
from pipeline.stages.restore.provenance import result_record
from pipeline.stages.restore.solving import Solved, Solving
from pipeline.stages.restore.work import Context, Finished, Piece, Target, Work
from pipeline.store import Image
from pipeline.store.array import ChunkedArray, Region
from pipeline.store.entries import DEFECTS, RESIDUAL, VALUES, restored_header
from pipeline.store.files import Files, Gathering
from pipeline.store.groups import sound_record, write_record
from pipeline.store.records import Record, to_json
from solvers import InputError
from solvers.stacks import tiling
from solvers.stacks.choice import Choice
from solvers.stacks.views import Index, placed

T = TypeVar("T")

_ARRAYS = (VALUES, RESIDUAL, DEFECTS)


def restore_whole(context: Context, work: Work) -> list[Finished | Failed]:
    stored = [_stored(context, target) for target in work.targets]
    due = [target for target, record in zip(work.targets, stored, strict=True) if record is None]
    made: dict[str, Finished | Failed] = {}
    if due:
        solving = _solving(context, work)
        piece = Piece("", tuple(frame_indices(work.image.header, work.rank)))
        for target, solved in zip(due, _restore(context, work, solving, due, piece), strict=True):
            made[target.recipe.id] = (
                solved
                if isinstance(solved, Failed)
                else _record(context, work, target, solving.image, *solved)
            )
    return [
        Finished.of(record) if record else made[target.recipe.id]
        for target, record in zip(work.targets, stored, strict=True)
    ]


def choose_group(context: Context, work: Work, name: str, first: Index) -> list[Failed | None]:
    """Make the choice of the group with this name and first frame."""
    solving = _solving(context, work)

    def choose(target: Target) -> None:
        if _read_receipt(context, target, f"choice-{name}") is None and not _stored(context, target):
            _write_receipt(context, target, f"choice-{name}", asdict(solving.choice(target.recipe, first)))

    return [_or_failed(partial(choose, target)) for target in work.targets]


def restore_piece(context: Context, work: Work, piece: Piece) -> list[Failed | None]:
    due = [
        target
        for target in work.targets
        if _read_receipt(context, target, piece.name) is None and not _stored(context, target)
    ]
    failures = {}
    if due:
        solving = _solving(context, work)
        for target in due:
            is_chosen = target.recipe.is_shared or target.recipe.tile
            if is_chosen and (choice := _read_receipt(context, target, f"choice-{piece.group}")):
                solving.choices[target.recipe.id, solving.leader(target.recipe, piece.frames[0])] = Choice(
                    **choice | {"overlap": tuple(choice["overlap"])}
                )
        for target, solved in zip(due, _restore(context, work, solving, due, piece), strict=True):
            if isinstance(solved, Failed):
                failures[target.recipe.id] = solved
            else:
                _write_receipt(context, target, piece.name, solved[0])
    return [failures.get(target.recipe.id) for target in work.targets]


def finish(context: Context, work: Work) -> list[Finished | Failed]:
    return [_or_failed(partial(_finish, context, work, target)) for target in work.targets]


def _finish(context: Context, work: Work, target: Target) -> Finished:
    pieces = (piece for group in work.groups() for piece in work.pieces(group))
    receipts = [_read_receipt(context, target, piece.name) for piece in pieces]
    # Asked after the receipts, since another run removes them once it has written the record.
    if record := _stored(context, target):
        outcome = Finished.of(record)
    else:
        try:
            if None in receipts:
                raise DamagedError("the receipt of a finished piece is missing")
            names = _ARRAYS if target.needs.pixels else ()
            arrays = {name: _array(context.store.files, work, target, name) for name in names}
            hashes = {name: array.sha256() for name, array in arrays.items()}
        except DamagedError as error:
            context.store.files.remove(target.scratch)
            raise InputError(f"{error}; the next run restores this image anew") from error
        for array in arrays.values():
            array.describe()
        reports = [report for receipt in receipts for report in receipt]
        outcome = _record(context, work, target, context.store.image(work.image.id), reports, hashes)
    context.store.files.remove(target.scratch)
    return outcome


def _restore(
    context: Context, work: Work, solving: Solving, targets: Sequence[Target], piece: Piece
) -> list[tuple[list[Record], dict[str, str]] | Failed]:
    """Solve and write a piece for each target, and give its reports and the hashes of its arrays."""
    reports: list[list[Record]] = [[] for _ in targets]
    files = Gathering(context.store.files)
    outputs = [_Output(files, work, target) for target in targets]
    failures: dict[int, Failed] = {}
    for index in piece.frames:
        for number, target in enumerate(targets):
            if number in failures:
                continue
            threads = target.asked.threads or context.threads
            solved = _or_failed(
                partial(solving.solve, target.recipe, index, piece.core, threads, target.needs.risk)
            )
            if isinstance(solved, Failed):
                failures[number] = (
                    replace(solved, cause=f"frame {index}: {solved.cause}") if index else solved
                )
                continue
            outputs[number].add(placed(index, piece.core or solving.stacks[0].whole), solved)
            reports[number].append(solved.report)
    for number, output in enumerate(outputs):
        if not (work.is_split or number in failures):
            output.describe()
    files.flush()
    return [
        failures.get(number) or (reports[number], outputs[number].hashes()) for number in range(len(targets))
    ]


class _Output:
    """The arrays of one result in one piece. Most results have no defects, and so no array of them."""

    def __init__(self, files: Files, work: Work, target: Target) -> None:
        names = _ARRAYS if target.needs.pixels else ()
        self._arrays = {name: _array(files, work, target, name) for name in names}
        self._digests = {name: hashlib.sha256() for name in (VALUES, *names)}
        # A piece cannot know whether another has defects.
        self._has_defects = work.is_split
        self._waiting: list[tuple[Region, NDArray[Any]]] = []

    def add(self, region: Region, solved: Solved) -> None:
        if not self._arrays:
            self._digests[VALUES].update(solved.pixels.data)
            return
        self._write(VALUES, region, solved.pixels)
        self._write(RESIDUAL, region, solved.residual)
        self._waiting.append((region, solved.defects))
        self._has_defects |= bool(solved.defects.any())
        while self._has_defects and self._waiting:
            self._write(DEFECTS, *self._waiting.pop(0))

    def _write(self, name: str, region: Region, values: NDArray[Any]) -> None:
        self._digests[name].update(values.data)
        self._arrays[name].write(region, values)

    def describe(self) -> None:
        for name in self.hashes() if self._arrays else ():
            self._arrays[name].describe()

    def hashes(self) -> dict[str, str]:
        found = {name: digest.hexdigest() for name, digest in self._digests.items()}
        return {name: sha256 for name, sha256 in found.items() if name != DEFECTS or self._has_defects}


def _record(
    context: Context, work: Work, target: Target, image: Image, reports: list[Record], hashes: dict[str, str]
) -> Finished:
    """Write the record, last of all. What an earlier run stored of the same result is kept."""
    files, key = context.store.files, target.recipe.key
    record = result_record(context, work, target, image, reports, hashes.get(VALUES))
    record["layers"] = {name: sha256 for name, sha256 in hashes.items() if name != VALUES}
    if earlier := sound_record(files, key):
        kept = earlier if earlier["has_pixels"] else record
        truth = target.needs.truth or earlier["provenance"]["truth"]
        record = {
            "has_pixels": kept["has_pixels"],
            "layers": kept.get("layers", {}),
            "metrics": earlier["metrics"] | record["metrics"],
            "provenance": kept["provenance"] | {"truth": truth},
        }
    header = restored_header(image.header, target.recipe.dtype)
    write_record(files, key, record, header if record["has_pixels"] else None)
    return Finished.of(record)


def _solving(context: Context, work: Work) -> Solving:
    return Solving(context.store, work.shared, work.targets[0].needs.truth)


def _array(files: Files, work: Work, target: Target, name: str) -> ChunkedArray:
    header, recipe = work.image.header, target.recipe
    chunks = (1,) * (len(header.shape) - work.rank) + tiling.chunk_shape(
        recipe.tile or work.frame_shape, work.frame_shape
    )
    key, dtype = f"{recipe.key}/{name}", np.dtype(bool if name == DEFECTS else recipe.dtype)
    return ChunkedArray(files, key, header.axes, header.shape, chunks, dtype)


def _stored(context: Context, target: Target) -> Record | None:
    """The record, if an earlier attempt or another run has made this result since it was planned."""
    record = sound_record(context.store.files, target.recipe.key)
    return record if target.needs.met_by(record) else None


def _read_receipt(context: Context, target: Target, name: str) -> Any:
    try:
        return json.loads(context.store.files.read(f"{target.scratch}/{name}.json") or "null")
    except ValueError:
        return None


def _write_receipt(context: Context, target: Target, name: str, receipt: Any) -> None:
    context.store.files.write({f"{target.scratch}/{name}.json": to_json(receipt).encode()})


def _or_failed(step: Callable[[], T]) -> T | Failed:
    try:
        return step()
    except InputError as error:
        return Failed(str(error))
