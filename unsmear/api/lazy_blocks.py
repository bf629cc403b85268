"""The tasks of `restore_lazy`. Each makes the whole image's `Stack`, over the pixels that it has."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from pipeline.psf.misfit import naming_misfit
from solvers.core.arrays import Array, Box, Shape
from solvers.methods import METHODS, settings_for
from solvers.stacks.choice import Choice, is_shared
from solvers.stacks.stack import FramePsf, Stack
from solvers.stacks.views import Index, Reader


@dataclass(frozen=True)
class Blocks:
    """One restoration of an image whose first axis is its channel and whose last ones are a frame."""

    shape: Shape
    rank: int
    psfs: tuple[tuple[FramePsf, ...], ...]
    """For each channel: one PSF, or one for each frame."""
    spacing: tuple[float, ...] | None
    method: str
    params: dict[str, Any]
    tile: Shape | None
    overlap: Shape
    is_misfit: bool = False
    """Whether `sigma` is the misfit of a PSF that was found."""

    @property
    def frame(self) -> Shape:
        return self.shape[-self.rank :]

    @property
    def dtype(self) -> str:
        return settings_for(self.method, self.params).dtype

    def leader(self, index: Index) -> Index:
        """The first of the frames that share a choice with this one."""
        shares = len(self.psfs[index[0]]) == 1 and is_shared(self.method, self.params)
        return (index[0], *(0 for _ in index[1:])) if shares else index

    def leaders(self) -> list[Index]:
        """The frames whose choice takes more pixels than a block has."""
        layers = self.shape[1 : -self.rank]
        if not (self.tile or METHODS[self.method].choose):
            return []
        found: list[Index] = []
        for channel in range(self.shape[0]):
            frames = _frames(channel, layers)
            is_alone = self.leader(frames[-1]) == frames[-1]
            found += frames if is_alone and self.tile else () if is_alone else frames[:1]
        return found

    def window(self, axis: int, start: int, stop: int) -> range:
        """The places along a frame's axis that the core from `start` to `stop` may need. They can wrap."""
        length, low, high = self.frame[axis], start - self.overlap[axis], stop + self.overlap[axis]
        if self.params.get("boundary") != "periodic":
            return range(max(low, 0), min(high, length))
        return range(low, high) if high - low < length else range(length)

    def choose(self, leaders: Sequence[Index], pixels: Any, variance: Any) -> dict[Index, Choice]:
        """From arrays, or from `Unread` ones."""
        read, noise = pixels.__getitem__, None if variance is None else variance.__getitem__
        stacks = {channel: self._stack(channel, read, noise) for channel in {index[0] for index in leaders}}
        return {
            index: stacks[index[0]].choose(self.method, self.params, index, tiled=bool(self.tile))
            for index in leaders
        }

    def restore(
        self, pixels: Array, variance: Array | None, choices: dict[Index, Choice], block_info: Any = None
    ) -> Array:
        """One block of the result, from its window."""
        spans = block_info[None]["array-location"]
        layers, cores = spans[: -self.rank], spans[-self.rank :]
        origin = [start for start, _ in layers]
        origin += [self.window(axis, *core).start for axis, core in enumerate(cores)]

        def reader(block: Array) -> Reader:
            def read(box: Box) -> Array:
                starts = ((part.start - at) % n for part, at, n in zip(box, origin, self.shape, strict=True))
                ends = zip(starts, (part.stop - part.start for part in box), strict=True)
                return np.asarray(block[tuple(slice(start, start + size) for start, size in ends)])

            return read

        restored = np.full([stop - start for start, stop in spans], np.nan, self.dtype)
        core = tuple(itertools.starmap(slice, cores)) if self.tile else None
        choices = dict(choices)
        for channel in range(*layers[0]):
            stack = self._stack(channel, reader(pixels), None if variance is None else reader(variance))
            for index in itertools.product([channel], *itertools.starmap(range, layers[1:])):
                if (leader := self.leader(index)) not in choices:
                    choices[leader] = stack.choose(self.method, self.params, index)
                choice = replace(
                    choices[leader], overlap=tuple(map(min, choices[leader].overlap, self.overlap))
                )
                tile, result, _ = stack.restore(choice, index, core, threads=self.params.get("threads", 1))
                if result:
                    restored[tuple(np.subtract(index, origin[: len(index)]))] = result.image[tile.inner]
                    for reason in naming_misfit(result.reasons) if self.is_misfit else result.reasons:
                        _warn(f"a restored frame is {result.verdict}: {reason}")
        return restored

    def _stack(self, channel: int, read: Reader, variance: Reader | None) -> Stack:
        layers, psfs = self.shape[1 : -self.rank], self.psfs[channel]
        return Stack(
            read,
            self.frame,
            _frames(channel, layers),
            psfs[0],
            variance,
            self.spacing,
            is_layered=bool(layers),
            own_psfs=psfs if len(psfs) > 1 else (),
        )


@lru_cache(maxsize=16)
def _frames(channel: int, layers: Shape) -> list[Index]:
    return [(channel, *index) for index in np.ndindex(layers)]


class Unread:
    """A Dask array inside a task, of which only the boxes that are asked for are computed."""

    def __init__(self, array: Any) -> None:
        self._array = array
        self._is_persisted = any(type(task).__name__ == "Future" for task in _data(array))

    def __getitem__(self, box: Box) -> Array:
        with _scheduler(self._is_persisted) as scheduler:
            return np.asarray(self._array[box].compute(scheduler=scheduler))


def _data(array: Any) -> Iterator[Any]:
    for layer in array.dask.layers.values():
        if layer.is_materialized():
            yield from layer.values()


@contextmanager
def _scheduler(is_persisted: bool) -> Iterator[Any]:
    """Chunks that a cluster holds have to be asked of it. Meanwhile this task gives up its thread."""
    if not is_persisted:
        yield "synchronous"
        return
    from distributed import worker_client

    with worker_client() as client:
        yield client


def _warn(text: str) -> None:
    """On a cluster, the client is told."""
    import distributed

    try:
        distributed.get_worker()
    except ValueError:
        warnings.warn(text, stacklevel=2)
    else:
        distributed.warn(text)
