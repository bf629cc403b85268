"""Running calls on Dask as plain futures: batched, in a bounded window, and each failing alone."""

from __future__ import annotations

import logging
import pickle
import queue
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pipeline.cluster.tuning import tune_process
from pipeline.core.errors import ClusterError, DamagedError, StoreError
from pipeline.core.failure import Failed
from pipeline.core.locations import redact
from pipeline.core.retry import retrying

if TYPE_CHECKING:
    from distributed import Future

    from pipeline.cluster.workers import Workers

log = logging.getLogger("unsmear")

Fetch = futures.Future[Any]

BATCH_SECONDS, LEAST_BATCH_SECONDS = 2.0, 0.015
"""Dask spends 5 to 8 ms on a task, among all its processes, so cheap calls travel together."""
ATTEMPTS_ALONE = 2
KILLER = (
    "it killed its worker each time, most likely by exhausting its memory; try a smaller --memory or --tile"
)


@dataclass(frozen=True)
class Call:
    """`function(*args)` runs on a worker. The rest runs on the client, and may return further calls."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    then: Callable[[Any], Iterable[Call] | None]
    otherwise: Callable[[Failed], Iterable[Call] | None]
    seconds: float = BATCH_SECONDS
    """A rough cost, for batching."""
    parts: Callable[[], list[Call]] | None = None
    """Smaller calls that do the same, to find the one that kills a worker."""
    is_wanted: Callable[[], bool] = lambda: True
    """False once its result has failed elsewhere, so that it need not kill a worker again."""
    writes_behind: bool = False
    """The next call need not wait for its writes to the store. If one fails, so does its whole batch."""
    deaths: int = 0
    goes_alone: bool = False


def attempt(function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    """The function's value, or `Failed`. Passing errors are retried; bad input is not."""
    try:
        return retrying(lambda: function(*args))
    except DamagedError as error:
        return Failed(str(error))
    except (StoreError, ClusterError) as error:
        return Failed(str(error), type(error))
    except Exception as error:
        return Failed.of(error)


def run_batch(payload: bytes) -> list[Any]:
    """What a worker runs. The payload is opaque so that neither Dask nor its scheduler walks through it."""
    guard, calls, writes_behind = pickle.loads(payload)
    tune_process()

    def run() -> list[Any]:
        guard()
        values = []
        # One pickle holds one handle of the store, so the guard's is the calls' too.
        with guard.store.writing_behind() if writes_behind else nullcontext(lambda: None) as keep_up:
            for call in calls:
                values.append(attempt(*call))
                keep_up()
        return values

    answer = attempt(run, ())
    return [answer] * len(calls) if isinstance(answer, Failed) else answer


def run_here(calls: Iterable[Call]) -> None:
    """Run calls, and all that follow from them, in this process."""
    for call in calls:
        run_here(_conclude(call, attempt(call.function, call.args)))


def _conclude(call: Call, value: Any) -> Iterable[Call]:
    if not isinstance(value, Failed):
        return call.then(value) or ()
    if value.stops_run:
        raise value.stops_run(value.cause)
    return call.otherwise(value) or ()


class Dispatcher:
    """Keeps a few batches per worker in flight, so that memory stays level however many calls there are."""

    def __init__(self, workers: Workers, calls: Iterable[Call], seconds: float) -> None:
        self.workers = workers
        self.fresh = iter(calls)
        self.left = seconds
        self.following: deque[Iterator[Call]] = deque()
        self.suspects: deque[Call] = deque()
        self.on_trial = 0
        """How many suspects were last sent together, while nothing else is in flight."""
        self.trial_size = 1
        self.flying: dict[Fetch, tuple[Future[Any], list[Call]]] = {}
        self.landed: queue.SimpleQueue[Fetch] = queue.SimpleQueue()

    def run(self) -> None:
        try:
            while self._fill():
                self._collect(self._wait())
        finally:
            self.workers.abandon([future for future, _ in self.flying.values()])

    def _fill(self) -> bool:
        """Suspects run with nothing else in flight. A few wait for the end; many halt the other work."""
        if self.on_trial and self.flying:
            return True
        while self.suspects and not self.suspects[0].is_wanted():
            self._follow(_conclude(self.suspects.popleft(), Failed(KILLER)))
        window = 2 * self.workers.slots() + 1
        while max(len(self.flying), len(self.suspects)) < window and (batch := self._batch(window)):
            self._submit(batch)
        self.on_trial = 0
        if self.suspects and not self.flying:
            self._try_suspects(window)
        return bool(self.flying)

    def _try_suspects(self, window: int) -> None:
        """Twice as many each time that none dies: a time limit makes suspects of a whole cluster's work."""
        trial = [self.suspects.popleft()]
        while len(trial) < self.trial_size and self.suspects and not trial[0].goes_alone:
            if self.suspects[0].goes_alone or not self.suspects[0].is_wanted():
                break
            trial.append(self.suspects.popleft())
        for call in trial:
            self._submit([call])
        self.on_trial, self.trial_size = len(trial), min(2 * self.trial_size, window)

    def _batch(self, window: int) -> list[Call]:
        """Batches shrink toward the end, so that all workers finish together."""
        room = min(BATCH_SECONDS, max(self.left / window, LEAST_BATCH_SECONDS))
        batch: list[Call] = []
        while room > 0 and (call := self._next()):
            batch.append(call)
            room -= call.seconds
            self.left -= call.seconds
        return batch

    def _next(self) -> Call | None:
        """Started work goes on before new work begins, so that results appear as early as they can."""
        while self.following:
            if call := next(self.following[0], None):
                return call
            self.following.popleft()
        return next(self.fresh, None)

    def _submit(self, batch: list[Call]) -> None:
        calls = [(call.function, call.args) for call in batch]
        payload = pickle.dumps((self.workers.guard, calls, all(call.writes_behind for call in batch)))
        name = batch[0].function.__name__.strip("_")
        future = self.workers.submit(run_batch, payload, key=f"{name}-{uuid.uuid4().hex}")
        fetch = self.workers.fetch(future)
        self.flying[fetch] = future, batch
        fetch.add_done_callback(self.landed.put)

    def _wait(self) -> Fetch:
        idle_since = time.monotonic()
        while True:
            try:
                return self.landed.get(timeout=1.0)
            except queue.Empty:
                idle_since = self.workers.watch(idle_since)
                self._fill()

    def _collect(self, fetch: Fetch) -> None:
        from distributed import KilledWorker

        future, batch = self.flying.pop(fetch)
        try:
            values = fetch.result()
        except KilledWorker:
            self._suspect(batch)
            return
        except (futures.CancelledError, OSError) as error:
            raise self.workers.lost() from error
        except Exception as error:
            raise ClusterError(f"a worker cannot run this job: {redact(repr(error))}") from error
        finally:
            future.release()
        for call, value in zip(batch, values, strict=True):
            self._follow(_conclude(call, value))

    def _follow(self, calls: Iterable[Call]) -> None:
        if calls:
            self.following.append(iter(calls))

    def _suspect(self, batch: list[Call]) -> None:
        if not (self.suspects or self.on_trial):
            log.warning("A worker died. Its work will be tried again, one item at a time.")
        self.trial_size = 1
        for call in batch:
            if self.on_trial > 1:  # The fault may be another's.
                self.suspects.appendleft(replace(call, goes_alone=True))
            elif call.deaths == ATTEMPTS_ALONE:
                self._follow(_conclude(call, Failed(KILLER)))
            else:
                parts = call.parts() if call.parts else [call]
                again = [
                    replace(part, deaths=call.deaths + 1, parts=None, goes_alone=call.deaths > 0)
                    for part in parts
                ]
                (self.suspects.extendleft if call.deaths else self.suspects.extend)(again)
