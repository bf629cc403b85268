"""The bytes of a store, on a disk or in a bucket. A write is atomic, and durable once it returns."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Protocol, TypeVar

from pipeline.core.errors import StoreError
from pipeline.core.locations import is_url
from pipeline.core.retry import retrying
from pipeline.remote.bucket import bucket_of
from pipeline.remote.requests import RemoteError, for_each

T = TypeVar("T")

PARTIAL = ".partial"
"""Ends the name of a file that is not whole yet."""
_GATHERED_BYTES, _GATHERED_FILES = 4 * 2**20, 32
_OPEN_FILES = 64


class Files(Protocol):
    """Keys are relative to the store's root, with `/` between their parts."""

    def read(self, key: str) -> bytes | None:
        """None where there is no such file."""

    def write(self, entries: Mapping[str, bytes]) -> None: ...

    def names(self, key: str) -> list[str]:
        """The sorted entries of a folder, or none if it is absent."""

    def walk(self, key: str) -> Iterator[tuple[str, float]]:
        """Each file below a folder, with the time of its last change."""

    def remove(self, key: str) -> None:
        """Remove a file or a folder, if it is there."""


def open_files(location: str) -> Files:
    return BucketFiles(location) if is_url(location) else LocalFiles(location)


def each_of(files: Files, read: Callable[[str], T], keys: Sequence[str]) -> Iterator[T]:
    """`read` of each key, in order. A bucket is asked for many at once, since each answer takes a while."""
    if isinstance(files, BucketFiles) and len(keys) > 1:
        with ThreadPoolExecutor(16) as pool:
            yield from pool.map(read, keys)
    else:
        yield from map(read, keys)


class Gathering:
    """Holds small writes back and makes them as one, since each waits for the disk or the network.

    What it holds is neither durable nor readable until `flush`, which must come before any record of it.
    """

    def __init__(self, files: Files) -> None:
        self.files = files
        self.read, self.names, self.walk, self.remove = files.read, files.names, files.walk, files.remove
        self._held: dict[str, bytes] = {}

    def write(self, entries: Mapping[str, bytes]) -> None:
        self._held |= entries
        if sum(map(len, self._held.values())) > _GATHERED_BYTES or len(self._held) > _GATHERED_FILES:
            self.flush()

    def flush(self) -> None:
        held, self._held = self._held, {}
        self.files.write(held)


class LocalFiles:
    def __init__(self, root: str) -> None:
        self.root = root

    def read(self, key: str) -> bytes | None:
        def read() -> bytes | None:
            with (
                suppress(FileNotFoundError, NotADirectoryError),
                open(self._path(key), "rb", buffering=0) as file,
            ):
                return file.read()
            return None

        return self._do("read", read)

    def write(self, entries: Mapping[str, bytes]) -> None:
        def write() -> None:
            paths = [(self._path(key), data) for key, data in entries.items()]
            folders = {os.path.dirname(path) for path, _ in paths}
            changed = {each for folder in sorted(folders) for each in _make_folder(folder)}
            for start in range(0, len(paths), _OPEN_FILES):
                _replace(dict(paths[start : start + _OPEN_FILES]))
            for folder in changed:
                _flush(folder)

        self._do("written", write)

    def names(self, key: str) -> list[str]:
        def names() -> list[str]:
            with suppress(FileNotFoundError, NotADirectoryError):
                return sorted(os.listdir(self._path(key)))
            return []

        return self._do("listed", names)

    def walk(self, key: str) -> Iterator[tuple[str, float]]:
        for folder, _, names in os.walk(self._path(key)):
            for name in names:
                path = os.path.join(folder, name)
                with suppress(FileNotFoundError):
                    yield os.path.relpath(path, self.root), os.stat(path).st_mtime

    def remove(self, key: str) -> None:
        def remove() -> None:
            with suppress(FileNotFoundError):
                if os.path.isdir(path := self._path(key)):
                    shutil.rmtree(path)
                else:
                    os.unlink(path)

        self._do("written", remove)

    def _path(self, key: str) -> str:
        return f"{self.root}/{key}"

    def _do(self, action: str, operation: Callable[[], T]) -> T:
        """Retried here, where a network disk's hiccup costs no solve. With no cause, it is not again."""
        try:
            return retrying(operation)
        except OSError as error:
            raise StoreError(f"the store {self.root} cannot be {action}: {error.strerror}") from None


def _make_folder(folder: str) -> list[str]:
    """Make a folder, and list it with each ancestor that gained an entry."""
    if os.path.isdir(folder):
        return [folder]
    changed = _make_folder(os.path.dirname(folder))
    with suppress(FileExistsError):
        os.mkdir(folder)
    return [*changed, folder]


def _replace(paths: Mapping[str, bytes]) -> None:
    """All are written before any is flushed, so that the file system records them in one go.

    Each is flushed through the descriptor that wrote it, which is sure to learn of a failed write.
    """
    ending = f".{uuid.uuid4().hex}{PARTIAL}"
    try:
        with ExitStack() as opened:
            files = [opened.enter_context(open(path + ending, "wb")) for path in paths]
            for file, data in zip(files, paths.values(), strict=True):
                file.write(data)
                file.flush()
            for file in files:
                os.fsync(file.fileno())
        for path in paths:
            os.replace(path + ending, path)
    except BaseException:
        for path in paths:
            with suppress(OSError):
                os.unlink(path + ending)
        raise


def _flush(path: str) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class BucketFiles:
    """Object storage, where a finished upload is atomic and durable by itself."""

    def __init__(self, url: str) -> None:
        self.root = url.rstrip("/")
        self.bucket = bucket_of(url)

    def read(self, key: str) -> bytes | None:
        with self._doing("read"), suppress(FileNotFoundError):
            return self.bucket.read(self._url(key))
        return None

    def write(self, entries: Mapping[str, bytes]) -> None:
        with self._doing("written"):
            for_each(lambda key: self.bucket.write(self._url(key), entries[key]), entries)

    def names(self, key: str) -> list[str]:
        folder = f"{self._url(key)}/"
        with self._doing("listed"):
            below = {entry.url.removeprefix(folder) for entry in self.bucket.listing(folder, deep=False)}
        return sorted({name.rstrip("/") for name in below} - {""})

    def walk(self, key: str) -> Iterator[tuple[str, float]]:
        with self._doing("listed"):
            for entry in self.bucket.listing(f"{self._url(key)}/"):
                yield entry.url.removeprefix(f"{self.root}/"), entry.modified

    def remove(self, key: str) -> None:
        url = self._url(key)
        with self._doing("written"):
            found = (entry.url for entry in self.bucket.listing(url))
            self.bucket.delete([each for each in found if each == url or each.startswith(f"{url}/")])

    def _url(self, key: str) -> str:
        return f"{self.root}/{key}".rstrip("/")

    @contextmanager
    def _doing(self, action: str) -> Iterator[None]:
        try:
            yield
        except RemoteError as error:
            raise StoreError(f"the store {self.root} cannot be {action}: {error}") from None
