"""The images and results of a store, as a reader sees them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pipeline.core.errors import REPAIR, DamagedError, NoPixelsError
from pipeline.core.picture import Block, Header, Plane
from pipeline.store.array import ChunkedArray, Region
from pipeline.store.files import Files
from pipeline.store.groups import child_records, read_record
from pipeline.store.indexing import spanned
from pipeline.store.records import Record

VALUES, MASK, VARIANCE, FLAGS = "0", "mask", "variance", "flags"
RESIDUAL, DEFECTS = "residual", "defects"
CURRENT, MOVED, SUPERSEDED = "current", "moved", "superseded"
DROPPED = "dropped"
"""In the record of an image whose raw copy was removed."""
CONFIRMED = "confirmed"
"""In a result's record: when a run last preferred it to a later result with the same options."""


class Entry:
    """Stored pixels and their record. As a `Picture`, it can be handed to any format's writer."""

    header: Header

    def __init__(self, files: Files, key: str, record: Record) -> None:
        self.files, self.key, self.record = files, key, record
        self._arrays: dict[str, ChunkedArray] = {}
        self._band: tuple[Plane, range, NDArray[Any]] | None = None

    @property
    def id(self) -> str:
        """A hash of what decides the pixels."""
        return self.key.rpartition("/")[2]

    @property
    def axes(self) -> str:
        """Some of `TCZYX`, for time, channel, depth, row and column."""
        return self.header.axes

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of `axes`."""
        return self.header.shape

    def read(self, region: Region | None = None) -> NDArray[Any]:
        """Floats in physical units, with NaN where invalid. Indexing and `np.asarray` give the same.

        Args:
            region: A slice for each axis. By default all is read.

        Raises:
            pipeline.errors.DamagedError: A chunk is missing or corrupt.
        """
        region = self._bounded(region)
        valid = self._read(MASK, region) if self.header.has_mask else None
        return Block(self._read(VALUES, region), valid).floats()

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the floats that `read` gives."""
        return np.result_type(self.header.dtype, np.float32)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """As NumPy indexes. Numbers, slices and `...` read only the box that they span."""
        region, inside = spanned(key, self.shape)
        return self.read(region)[inside]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise ValueError("stored pixels cannot be read without a copy")
        return np.asarray(self.read(), dtype)

    def variance(self, region: Region | None = None) -> NDArray[Any] | None:
        """The variance that came with the source file, if any did."""
        return self._read(VARIANCE, self._bounded(region)) if self.header.has_variance else None

    def block(self, plane: Plane, rows: slice) -> Block:
        band = (*(slice(at, at + 1) for at in plane), rows, slice(0, self.shape[-1]))
        shape = (rows.stop - rows.start, self.shape[-1])
        variance = self.variance(band)
        return Block(
            self._rows(plane, rows),
            self._read(MASK, band).reshape(shape) if self.header.has_mask else None,
            None if variance is None else variance.reshape(shape),
            self._read(FLAGS, band).reshape(shape) if self.header.has_flags else None,
        )

    def array(self, name: str) -> ChunkedArray:
        if name not in self._arrays:
            with self._naming_damage():
                self._arrays[name] = ChunkedArray.open(self.files, f"{self.key}/{name}")
        return self._arrays[name]

    def _rows(self, plane: Plane, rows: slice) -> NDArray[Any]:
        """Writers ask for a few rows at a time, so the last row of chunks is kept decoded."""
        band = self._band
        if not (band and band[0] == plane and rows.start in band[1] and rows.stop - 1 in band[1]):
            array = self.array(VALUES)
            step = array.chunks[-2]
            held = range(rows.start // step * step, min(-(-rows.stop // step) * step, self.shape[-2]))
            values = self._read(VALUES, array.band(plane, slice(held.start, held.stop)))
            band = self._band = plane, held, values.reshape(len(held), -1)
        _, held, values = band
        return np.array(values[rows.start - held.start : rows.stop - held.start])

    def _read(self, name: str, region: Region) -> NDArray[Any]:
        array = self.array(name)
        with self._naming_damage():
            if damage := self.record.get("damage"):
                raise DamagedError(damage[0])
            return array.read(region)

    def _bounded(self, region: Region | None) -> Region:
        region = region or (slice(None),) * len(self.shape)
        if len(region) != len(self.shape) or any(part.step not in (None, 1) for part in region):
            raise ValueError(f"a region takes one slice without a step for each of the axes {self.axes}")
        spans = (range(size)[part] for part, size in zip(region, self.shape, strict=True))
        return tuple(slice(span.start, span.start + len(span)) for span in spans)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except DamagedError as error:
            raise DamagedError(f"{error}; {REPAIR}") from None


class Image(Entry):
    """An ingested image. Files with identical content share one id, one copy and their results."""

    def __init__(self, files: Files, key: str, record: Record, origin: Record | None = None) -> None:
        super().__init__(files, key, record)
        self.header = Header.from_json(record["header"])
        origin = origin or record["source"]
        self.source: str = origin["path"]
        """The path or URL that was ingested."""
        self.name: str = origin["name"]
        """The source's path below the folder that was ingested."""
        self.state = CURRENT
        """`current`, or as `Store.images` finds it `superseded` by a change, or `moved` from this name."""
        self.has_pixels = DROPPED not in record
        """False after `unsmear clean --raw`."""

    @property
    def label(self) -> str:
        return label(self.name, self.header.part)

    def array(self, name: str) -> ChunkedArray:
        if name == VALUES and not self.has_pixels:
            raise NoPixelsError(
                f"`unsmear clean --raw` dropped the raw copy of {self.source}; read that file"
            )
        return super().array(name)

    def result(self, result_id: str) -> Result:
        key = f"{self.key}/{result_id}"
        if (record := read_record(self.files, key)) is None:
            raise DamagedError(f"the record {key}/zarr.json is missing")
        return Result(self, result_id, record)

    def results(self) -> list[Result]:
        """The finished results, oldest first."""
        found = [Result(self, name, record) for name, record in child_records(self.files, self.key)]
        return sorted(found, key=lambda result: result.provenance["finished"])

    def __repr__(self) -> str:
        return f"<Image {self.id} {self.label} {self.axes} {self.shape}>"


class Annotations(Image):
    """An image's mask, variances and flags, which outlast its raw copy. Its values are not read."""

    def _rows(self, plane: Plane, rows: slice) -> NDArray[Any]:
        return np.full((rows.stop - rows.start, self.shape[-1]), np.nan)


class Result(Entry):
    """One restoration of an image."""

    def __init__(self, image: Image, result_id: str, record: Record) -> None:
        super().__init__(image.files, f"{image.key}/{result_id}", record)
        self.image = image
        """The `Image` that was restored."""
        self.metrics: Record = record["metrics"]
        """Its figures, as `Archive.metrics` explains them."""
        self.provenance: Record = record["provenance"]
        """How it came about. URLs are kept without their credentials.

        - `source`: the path and SHA-256.
        - `psf`: as given, as `resolved` for this image, and its hash for each channel. One that was found has
          `found`, the hashes of `grids` where it varies, and `frames` where their kernels differ.
        - `method`, `asked`, `options`: what was asked for, also as options for `unsmear restore`. `asked` has
          a `resolution` in pixels, even if it was given with a unit.
        - `resolved`, `sigma`: the parameters as the solver used them, and the noise level.
        - `iterations`, `converged`, `stop_reason`, `history`: of the worst frame or tile.
        - `frames`: the same in short for each frame of a stack, up to 1,000.
        - `verdict`, `reasons`, `warnings`, `defects`: the last counts the pixels left out of the fit.
        - `padding`: how many of those are an area of one value that the file did not mark.
        - `output_sha256`: of the little-endian pixels in C order.
        - `recipe`: exactly what the id is a hash of.
        - `truth`, `degradation`: the id of the truth that it was scored against; simulated blur and noise.
        - `versions`, `git_commit`: of Python, unsmear and its libraries. A plain wheel has no commit.
        - `run`, `flow_run_id`, `host`, `started`, `finished`: where and when.
        """
        self.has_pixels: bool = record["has_pixels"]
        """False after a sweep that kept only its metrics."""
        self.header = restored_header(image.header, self.provenance["dtype"])
        self.verdict: str | None = self.provenance.get("verdict")
        """`good`, `doubtful` or `bad`. None for a result of a release that gave no verdicts."""
        self.run: str | None = self.provenance.get("run")
        """The id of the run that made it."""
        self.reasons: tuple[str, ...] = tuple(self.provenance.get("reasons", ()))
        """Why the verdict is not `good`."""

    def residual(self, region: Region | None = None) -> NDArray[Any]:
        """The observed image less the re-blurred result, with NaN where invalid.

        It is kept to 8 significant bits, which is 0.4% of each value, in at most 2 bytes a pixel.

        Args:
            region: A slice for each axis. By default all is read.
        """
        if self.has_pixels and RESIDUAL not in self.record.get("layers", ()):
            raise NoPixelsError(
                f"result {self.id} was made by a release that kept no residual; "
                f"make a new one with: unsmear restore --store STORE {self.provenance['options']}"
            )
        return self._read(RESIDUAL, self._bounded(region))

    def defects(self, region: Region | None = None) -> NDArray[np.bool_]:
        """True at the pixels that were taken for defects, and left out of the fit.

        Args:
            region: A slice for each axis. By default all is read.
        """
        region = self._bounded(region)
        if self.has_pixels and DEFECTS not in self.record.get("layers", ()):
            return np.zeros([part.stop - part.start for part in region], bool)
        return self._read(DEFECTS, region)

    def array(self, name: str) -> ChunkedArray:
        if not self.has_pixels:
            raise NoPixelsError(
                f"the sweep kept no pixels of result {self.id}; "
                f"compute them with: unsmear restore --store STORE {self.provenance['options']}"
            )
        return super().array(name)

    def __repr__(self) -> str:
        facts = [
            f"{self.axes} {self.shape} {self.dtype if self.has_pixels else 'without pixels'}",
            self.verdict,
            None if self.metrics["converged"] else "not converged",
            None if self.metrics.get("isnr") is None else f"ISNR {self.metrics['isnr']:+.2f} dB",
            self.provenance["options"],
        ]
        return f"<Result {self.id} of {self.image.label}: {', '.join(filter(None, facts))}>"


def superseded(results: Sequence[Result]) -> set[str]:
    """Of one image's results, those that a later one with the same options replaces.

    The method's revision has gone up between them, or a file that the options name has changed.
    """
    ordered = sorted(results, key=lambda each: each.record.get(CONFIRMED) or each.provenance["finished"])
    old, replaced = set(), set()
    for result in reversed(ordered):
        if result.provenance["options"] in replaced:
            old.add(result.id)
        elif result.has_pixels:
            replaced.add(result.provenance["options"])
    return old


def restored_header(header: Header, dtype: str) -> Header:
    """Restored pixels are floats, NaN where invalid, and the input's variance no longer describes them."""
    return replace(header, dtype=dtype, has_mask=False, has_variance=False, has_flags=False)


def label(name: str, part: str) -> str:
    return f"{name}[{part}]" if part else name
