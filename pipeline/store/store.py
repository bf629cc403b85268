"""The store's root: its format version, its collections and its lock."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.core.errors import DamagedError, StoreError, UsageError
from pipeline.core.locations import absolute, is_url, redact
from pipeline.store.array import ChunkedArray
from pipeline.store.behind import WritingBehind
from pipeline.store.entries import Image, Result
from pipeline.store.files import PARTIAL, open_files
from pipeline.store.groups import child_records, children, read_record, sound_record, write_record
from pipeline.store.layout import ESTIMATES, IMAGES, PSFS, REFERENCES, RUNS, SOURCES
from pipeline.store.lock import holding
from pipeline.store.records import Record
from pipeline.store.versions import STATES, Version, Versions

__all__ = [
    "ESTIMATES",
    "FORMAT_VERSION",
    "IMAGES",
    "PSFS",
    "REFERENCES",
    "RUNS",
    "SOURCES",
    "Store",
    "create_store",
    "open_store",
    "psf_hash",
    "psf_key",
]

FORMAT_VERSION = 1


class Store:
    """A handle that touches nothing until asked. `open_store` and `create_store` also check the root."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.files = open_files(location)

    def __reduce__(self) -> tuple[type[Store], tuple[str]]:
        return type(self), (self.location,)

    def __str__(self) -> str:
        return redact(self.location)

    def __repr__(self) -> str:
        return f"<Store {self}>"

    def exists(self) -> bool:
        """Whether there is a store here. Raises if something else is."""
        try:
            root = read_record(self.files, "")
        except DamagedError:
            root = {}
        if root is None and not self._is_occupied():
            return False
        version = (root or {}).get("format_version")
        if not isinstance(version, int):
            if "format_version" in (sound_record(self.files, IMAGES) or {}):
                raise UsageError(
                    f"the root record of the store {self} is corrupt or missing; "
                    f"to mend it, copy {IMAGES}/zarr.json over the store's own zarr.json"
                )
            raise UsageError(f"{self} is not an unsmear store, nor an empty folder that could become one")
        if version > FORMAT_VERSION:
            raise UsageError(
                f"{self} has store format version {version}, and this unsmear reads up to version "
                f"{FORMAT_VERSION}; upgrade unsmear"
            )
        return True

    def images(self) -> list[Image]:
        """The finished images by name. One ingested under several names is listed under each."""
        versions, found = Versions(self.files), list[Image]()
        notes = versions.holding()
        for image_id, record in child_records(self.files, IMAGES):
            named: dict[str, Image] = {}
            for origin in (record["source"], *notes.get(image_id, ())):
                image = Image(self.files, f"{IMAGES}/{image_id}", record, origin)
                image.state = versions.state(Version.of(image_id, record, image.source, image.name))
                named[image.name] = min(
                    named.get(image.name, image), image, key=lambda e: STATES.index(e.state)
                )
            found += named.values()
        return sorted(found, key=lambda image: (image.name, image.record["ingested"], image.header.part))

    def image(self, image_id: str, collection: str = IMAGES) -> Image:
        key = f"{collection}/{image_id}"
        record = read_record(self.files, key)
        if record is None:
            raise DamagedError(f"the record {key}/zarr.json is missing; ingest its source again")
        return Image(self.files, key, record)

    def result(self, prefix: str) -> Result:
        """One finished result.

        Args:
            prefix: Its id, or the start of that.
        """
        found = [
            Result(self.image(image_id), result_id, record)
            for image_id in children(self.files, IMAGES)
            for result_id in children(self.files, f"{IMAGES}/{image_id}")
            if prefix and result_id.startswith(prefix)
            if (record := read_record(self.files, f"{IMAGES}/{image_id}/{result_id}"))
        ]
        if len(found) != 1:
            count = f"{len(found)} results have" if found else "no result has"
            raise UsageError(f"in {self}, {count} an id that starts with {prefix!r}; `unsmear ls` lists them")
        return found[0]

    def runs(self) -> list[Record]:
        """The latest summary of each job that ran on this store, oldest first."""
        return sorted((run for _, run in child_records(self.files, RUNS)), key=lambda run: run["started"])

    def run_id(self, written: str, others: Iterable[str | None] = ()) -> str:
        """The id that `last`, or the start of one, stands for. `others` are those that results name."""
        latest = [run.get("run") for run in self.runs()]
        known = {*latest, *others}
        found = (
            latest[-1:]
            if written == "last"
            else [each for each in known if each and each.startswith(written)]
        )
        if len(found) != 1 or not found[0]:
            count = f"{len(found)} runs have" if len(found) > 1 else "no run has"
            raise UsageError(
                f"in {self}, {count} the id {written!r}; `unsmear metrics --json` gives each result's"
            )
        return str(found[0])

    def psf(self, sha256: str) -> NDArray[np.float64]:
        key = psf_key(sha256)
        array = ChunkedArray.open(self.files, key)
        kernel = array.read(array.whole)
        if psf_hash(kernel) != sha256:
            raise DamagedError(f"{key} does not match its hash")
        return kernel

    def keep_psf(self, kernel: NDArray[np.float64]) -> None:
        """Store a PSF under its hash, unless a sound copy is there."""
        sha256 = psf_hash(kernel)
        with suppress(DamagedError):
            self.psf(sha256)
            return
        axes = "CZYX"[-kernel.ndim :]  # Four for the nodes of a PSF that varies.
        array = ChunkedArray(self.files, psf_key(sha256), axes, kernel.shape, kernel.shape, np.dtype("f8"))
        array.write(array.whole, kernel)
        array.describe()

    @contextmanager
    def locked(self, *, exclusive: bool = False) -> Iterator[bool]:
        """Runs share the lock, since they only add; removing takes it alone. It dies with its process.

        Yields False where nothing can be locked, as in a bucket.
        """
        if is_url(self.location):
            yield False
            return
        with ExitStack() as stack:
            try:
                record = f"{self.location}/{PSFS}/zarr.json"
                held = stack.enter_context(holding(self.location, record, exclusive=exclusive))
            except BlockingIOError:
                other = "a run" if exclusive else "`unsmear clean`"
                raise StoreError(f"{other} is using the store {self}; try again when it has ended") from None
            yield held

    @contextmanager
    def writing_behind(self) -> Iterator[Callable[[], None]]:
        """Writes through this handle go on beside the work, and are durable at the end. Yields `keep_up`."""
        behind = WritingBehind(self.files)
        self.files = behind
        try:
            yield behind.keep_up
        finally:
            self.files = behind.files
            behind.close()

    def _is_occupied(self) -> bool:
        # Another run may be creating the store at this moment.
        names = [name for name in self.files.names("") if not name.endswith(PARTIAL)]
        strange = {*names} - {".DS_Store", "lost+found"}
        return os.path.isfile(self.location) or (bool(strange) and "zarr.json" not in names)


def open_store(location: str | os.PathLike[str]) -> Store:
    """Open a store, local or on S3, for reading."""
    store = Store(absolute(location))
    if not store.exists():
        raise UsageError(f"there is no store at {store}; `unsmear ingest` or `unsmear restore` makes one")
    return store


def create_store(location: str) -> Store:
    """Open a store for a run, making it if it is new."""
    store = Store(location)
    if not store.exists():
        write_record(store.files, "", {"format_version": FORMAT_VERSION})
    for collection in (IMAGES, REFERENCES, SOURCES, PSFS, RUNS):
        if sound_record(store.files, collection) is None:
            write_record(store.files, collection, {"format_version": FORMAT_VERSION})  # Spares of the root's.
    return store


def psf_hash(kernel: NDArray[Any]) -> str:
    return hashlib.sha256(f"{kernel.shape}".encode() + kernel.astype("<f8").tobytes()).hexdigest()


def psf_key(sha256: str) -> str:
    return f"{PSFS}/{sha256[:24]}"
