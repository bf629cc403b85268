"""Writing on a thread of its own, so that a worker computes while the disk or the network is busy."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor

from pipeline.store.files import Files

_WAITING_BYTES = 8 * 2**20


class WritingBehind:
    """Files whose writes return at once, and are all durable when `close` has returned.

    Each write starts when the one before it is durable, and none after one has failed, so a record still
    never appears before its pixels. Whatever could see a write waits for it.
    """

    def __init__(self, files: Files) -> None:
        self.files = files
        self._writer = ThreadPoolExecutor(1, "unsmear-writer")
        self._waiting: deque[tuple[Future[None], dict[str, int]]] = deque()
        """Each write, with the bytes of each of its keys. One that has failed stays."""
        self._due: Future[None] | None = None

    def write(self, entries: Mapping[str, bytes]) -> None:
        while self._waiting and (self._waiting[0][0].done() or self._bytes() > _WAITING_BYTES):
            self._wait_for_oldest()
        written = self._writer.submit(self._write_after, self._latest(), dict(entries))
        self._waiting.append((written, {key: len(data) for key, data in entries.items()}))

    def read(self, key: str) -> bytes | None:
        while any(key in sizes for _, sizes in self._waiting):
            self._wait_for_oldest()
        return self.files.read(key)

    def names(self, key: str) -> list[str]:
        self._wait()
        return self.files.names(key)

    def walk(self, key: str) -> Iterator[tuple[str, float]]:
        self._wait()
        return self.files.walk(key)

    def remove(self, key: str) -> None:
        self._wait()
        self.files.remove(key)

    def keep_up(self) -> None:
        """Wait for what was written before this was last called, which bounds the work that a kill loses."""
        if self._due:
            self._due.result()
        self._due = self._latest()

    def close(self) -> None:
        """Raises the error of the first write that failed."""
        self._writer.shutdown()
        self._wait()

    def _write_after(self, earlier: Future[None] | None, entries: Mapping[str, bytes]) -> None:
        if earlier:
            earlier.result()
        self.files.write(entries)

    def _latest(self) -> Future[None] | None:
        return self._waiting[-1][0] if self._waiting else None

    def _bytes(self) -> int:
        return sum(sum(sizes.values()) for _, sizes in self._waiting)

    def _wait(self) -> None:
        while self._waiting:
            self._wait_for_oldest()

    def _wait_for_oldest(self) -> None:
        self._waiting[0][0].result()
        self._waiting.popleft()
