"""Writes that go on while a worker computes."""

import errno
import os
import pickle
import threading

import pytest

from pipeline.cluster.dispatch import run_batch
from pipeline.cluster.workers import Guard
from pipeline.core.errors import StoreError
from pipeline.core.failure import Failed
from pipeline.store import create_store


@pytest.fixture
def opened(store):
    return create_store(str(store))


@pytest.fixture
def disk(opened, monkeypatch):
    """No flush ends until this is set."""
    ready, fsync = threading.Event(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda descriptor: ready.wait(60) and fsync(descriptor))
    yield ready
    ready.set()


def test_the_work_goes_on_while_the_disk_is_busy_and_reads_what_it_wrote(opened, store, disk):
    with opened.writing_behind():
        opened.files.write({"a/pixels": b"first"})
        opened.files.write({"a/record": b"second"})
        assert opened.files.read("zarr.json")
        assert not (store / "a/pixels").exists() and not (store / "a/record").exists()
        threading.Timer(0.05, disk.set).start()
        assert opened.files.read("a/record") == b"second"
        opened.files.write({"a/last": b"third"})
    assert sorted(os.listdir(store / "a")) == ["last", "pixels", "record"]


def test_the_work_waits_rather_than_fill_the_memory(opened, store, disk):
    with opened.writing_behind():
        opened.files.write({"large": bytes(2**24)})
        threading.Timer(0.05, disk.set).start()
        opened.files.write({"next": b""})
        assert (store / "large").exists()


def test_the_work_gets_one_call_ahead_of_the_disk_and_no_further(opened, store, disk):
    with opened.writing_behind() as keep_up:
        opened.files.write({"first": b""})
        keep_up()
        assert not (store / "first").exists()
        opened.files.write({"second": b""})
        threading.Timer(0.05, disk.set).start()
        keep_up()
        assert (store / "first").exists()


def put(store, name):
    store.files.write({f"{name}/pixels": b"pixels"})
    store.files.write({f"{name}/record": b"record"})


@pytest.mark.parametrize("full_at", ["a", "b"])
def test_after_a_failed_write_no_record_appears_and_no_call_counts_as_done(
    opened, store, monkeypatch, full_at
):
    replace = os.replace

    def fill_up(source, target):
        if target.endswith(f"/{full_at}/pixels"):
            raise OSError(errno.ENOSPC, "No space")
        replace(source, target)

    monkeypatch.setattr(os, "replace", fill_up)
    monkeypatch.setattr("pipeline.cluster.dispatch.tune_process", lambda: None)
    answers = run_batch(pickle.dumps((Guard(opened, None), [(put, (opened, name)) for name in "ab"], True)))
    assert answers == [Failed(f"the store {store} cannot be written: No space", StoreError)] * 2
    assert os.listdir(store / full_at) == []
    assert not (store / "b/record").exists()
