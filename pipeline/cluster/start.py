"""Starting a Dask cluster on this machine or through SLURM, or joining one."""

from __future__ import annotations

import asyncio
import gc
import importlib
import logging
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from pipeline.cluster.slurm import slurm_cluster
from pipeline.cluster.workers import Workers, cores, log
from pipeline.core.errors import ClusterError, UsageError
from pipeline.core.locations import redact
from pipeline.job import Cluster
from pipeline.store import Store

if TYPE_CHECKING:
    from distributed import Client

_LOCAL_SETTINGS = {
    # Workers hold no Dask data to spill, and one that is paused for its memory would never resume.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # At its usual pace, Dask's watch over itself takes a seventh of a core.
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    # The dispatcher tries again by itself, and apart from the innocent.
    "distributed.scheduler.allowed-failures": 0,
    # Else a worker that is still restarting 15 s after a death is closed for good, with its work.
    "distributed.deploy.lost-worker-timeout": "365d",
}


@contextmanager
def connect(
    choice: Cluster, store: Store, memory: int, client: Client | None = None, useful: int | None = None
) -> Iterator[Workers]:
    """The cluster that the job asks for. One that is started here ends here, or with this process.

    The caller's own `client` comes before the job's choice, and is left open. No more than the `useful`
    number of local workers are started, unless the job gives their number.
    """
    import dask

    if client is not None:
        if client.scheduler is None or client.status != "running" or client.asynchronous:
            raise UsageError("the Dask client must be open, and not an asynchronous one")
        # Its workers may be threads of this process, whose BLAS is then given back as it was.
        with threadpool_limits(1):
            workers = Workers(client, Cluster(scheduler=client.scheduler.address), store)
            workers.check()
            yield workers
        return
    tend = None
    with ExitStack() as stack:
        with _shielded_from_ctrl_c():
            if choice.scheduler:
                target: Any = choice.scheduler
            elif choice.slurm is not None:
                jobs = stack.enter_context(slurm_cluster(choice))
                target, tend = jobs.cluster, jobs.tend
            else:
                # If first imported under the settings, it would lose its defaults when they are undone.
                importlib.import_module("distributed")
                stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
                stack.enter_context(_main_left_out())
                target = stack.enter_context(_local_cluster(choice.workers, memory, useful))
        client = _client(target)
        stack.callback(_close, client)
        workers = Workers(client, choice, store, tend)
        workers.check()
        yield workers


def local_workers(memory: int) -> int:
    """How many this machine has room for, if each may use so many bytes."""
    from distributed.system import MEMORY_LIMIT

    return max(1, min(cores(), int(MEMORY_LIMIT // memory)))


def silence_dask() -> None:
    """For a process of unsmear's own.

    Dask's logs are tracebacks of what the dispatcher deals with, or reports in its own words.
    """
    importlib.import_module("distributed")  # Importing it sets up the handlers that are replaced here.
    for name in ("distributed", "distributed.client", "tornado", "tornado.application"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [logging.NullHandler()], False


def _client(target: Any) -> Client:
    from distributed import Client

    # A client that failed to connect closes when collected, and needs the lock that a starting one holds.
    gc.collect()
    notice = threading.Timer(2, log.warning, [redact(f"Waiting for the scheduler at {target} ...")])
    if isinstance(target, str):
        notice.start()
    try:
        return Client(target, set_as_default=False, timeout=10)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        cause = error.__cause__ or error
        raise ClusterError(redact(f"cannot reach the scheduler at {target}: {cause}")) from error
    finally:
        notice.cancel()


def _close(client: Client) -> None:
    with suppress(Exception):  # A lost scheduler has been reported already.
        client.close(timeout=2)


@contextmanager
def _local_cluster(asked: int | None, memory: int, useful: int | None) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster
    from distributed.system import MEMORY_LIMIT

    count = asked or local_workers(memory)
    cluster = LocalCluster(
        n_workers=asked or min(count, useful or count),
        threads_per_worker=1,
        memory_limit=MEMORY_LIMIT // count,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.CRITICAL,
        preload=[*dask.config.get("distributed.worker.preload"), "pipeline.stages.restore.work_units"],
    )

    async def stop_workers() -> None:
        # Whatever still runs is abandoned work, which Dask would wait several seconds for.
        await asyncio.gather(*(nanny.close(timeout=0.2) for nanny in cluster.workers.values()))

    try:
        yield cluster
    finally:
        with suppress(Exception):
            cluster.sync(stop_workers)
        cluster.close()


@contextmanager
def _main_left_out() -> Iterator[None]:
    """A worker would first run the caller's script again, which needs a guard and may import Prefect."""
    main = sys.modules["__main__"]
    before = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)  # multiprocessing takes it for a package's, and skips it.
    try:
        yield
    finally:
        main.__spec__ = before


@contextmanager
def _shielded_from_ctrl_c() -> Iterator[None]:
    """Threads and processes started inside never see SIGINT, so that only the command reacts to it."""
    # Starting the tracker later would lift the block. It would warn of the semaphores that it tidies away.
    sys.warnoptions.append("ignore:resource_tracker")
    try:
        resource_tracker.ensure_running()
    finally:
        sys.warnoptions.pop()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
