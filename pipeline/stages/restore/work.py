"""What the planner hands to the workers. These values name pixels and never hold any."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pipeline.stages.restore.frames import frame_indices
from pipeline.store import Store
from pipeline.store.array import Region
from pipeline.store.listed import Listed
from pipeline.store.records import Record, content_id
from pipeline.store.store import IMAGES
from solvers.core.arrays import Shape
from solvers.stacks import tiling
from solvers.stacks.choice import is_shared
from solvers.stacks.views import Index

OWN_VARIANCE = "own"

PIECE_PIXELS = 2**20
"""A stack is cut into pieces of about this size. Changing it only costs killed runs their progress."""
SMALLEST_COST = 128**2
"""A frame smaller than this takes about as long all the same."""
PIXELS_PER_SECOND = 1e6
"""Rough, and used only to size batches."""


@dataclass(frozen=True)
class Recipe:
    """All that decides a result's pixels, and nothing else. Its hash is the result's id."""

    image: str
    psfs: tuple[str, ...]
    method: str
    revision: int
    params: dict[str, Any]
    variance: str | None = None
    """`OWN_VARIANCE`, or the id of a variance map."""
    tile: Shape | None = None
    grids: tuple[str | None, ...] = ()
    frames: tuple[int, ...] = ()
    """Both as in `Psf`. They are recorded only where they are not empty."""

    @cached_property
    def id(self) -> str:
        return content_id(self.to_json())

    @cached_property
    def is_shared(self) -> bool:
        """Whether the frames of a channel share one choice of parameters."""
        return not self.frames and is_shared(self.method, self.params)

    @property
    def key(self) -> str:
        return f"{IMAGES}/{self.image}/{self.id}"

    @property
    def dtype(self) -> str:
        return str(self.params.get("dtype", "float32"))

    def to_json(self) -> Record:
        unused = [name for name in ("grids", "frames") if not getattr(self, name)]
        return {name: getattr(self, name) for name in self.__dataclass_fields__ if name not in unused}

    @classmethod
    def from_json(cls, record: Record) -> Recipe:
        tile = tuple(record["tile"]) if record["tile"] else None
        rebuilt: Record = {name: tuple(record.get(name, ())) for name in ("psfs", "grids", "frames")}
        rebuilt["tile"] = tile
        return cls(**record | rebuilt)


@dataclass(frozen=True, slots=True)
class Needs:
    """What a run wants of a result, beyond its provenance."""

    pixels: bool = True
    risk: bool = False
    truth: str | None = None
    """The id of the truth to score against."""

    def met_by(self, record: Record | None) -> bool:
        return (
            record is not None
            and (record["has_pixels"] or not self.pixels)
            and ("risk" in record["metrics"] or not self.risk)
            and (self.truth is None or record["provenance"].get("truth") == self.truth)
        )


@dataclass(frozen=True, slots=True)
class Asked:
    """A point of the job in the user's own terms, which go into provenance and not into the id."""

    psf: str
    options: str
    numbers: dict[str, float]
    """The numeric parameters, those of a PSF model as `psf.sigma` and so on."""
    threads: int | None = None
    resolved_psf: str | None = None
    """The PSF that this image got, where `psf` does not say: that of its row in a manifest, or one found."""
    found: tuple[Record, ...] = ()
    """As in `Psf`."""


@dataclass(frozen=True, slots=True)
class Target:
    """One result to make."""

    recipe: Recipe
    asked: Asked
    needs: Needs

    @property
    def scratch(self) -> str:
        """Where the receipts of finished pieces wait until the result's record is written."""
        return f"{self.recipe.key}/work-{content_id([self.needs.pixels, self.needs.risk, self.needs.truth])}"


@dataclass(frozen=True, slots=True)
class Piece:
    """A work unit of a large image: some whole frames, or one tile of one frame."""

    name: str
    frames: tuple[Index, ...]
    core: Region | None = None
    group: str = ""


@dataclass(frozen=True, slots=True)
class Group:
    """Frames whose pieces wait for one choice of parameters."""

    name: str
    frames: tuple[Index, ...]


@dataclass(frozen=True, slots=True)
class Work:
    """Results of one image that share its PSF, variance and tiles, and so its reads and transforms."""

    image: Listed
    rank: int
    targets: tuple[Target, ...]
    psf_warnings: tuple[str, ...] = ()

    @property
    def shared(self) -> Recipe:
        return self.targets[0].recipe

    @property
    def frame_shape(self) -> Shape:
        return self.image.header.shape[-self.rank :]

    @property
    def is_split(self) -> bool:
        """Whether it takes several work units. Otherwise one call restores and records it."""
        return self.shared.tile is not None or self._frame_count > self._frames_per_piece

    @property
    def seconds(self) -> float:
        return len(self.targets) * self._frame_count * self._frame_cost / PIXELS_PER_SECOND

    def groups(self) -> list[Group]:
        """What is chosen for together: each channel, or each tiled frame that has a choice of its own."""
        header, is_apart = self.image.header, self.shared.tile and not self.shared.is_shared
        groups = []
        for channel in range(header.size("C")):
            frames = tuple(frame_indices(header, self.rank, channel))
            apart = [Group(f"{channel}.{number}", (index,)) for number, index in enumerate(frames)]
            groups += apart if is_apart else [Group(str(channel), frames)]
        return groups

    def pieces(self, group: Group) -> Iterator[Piece]:
        if (tile := self.shared.tile) is None:
            step = self._frames_per_piece
            for start in range(0, len(group.frames), step):
                yield Piece(
                    f"{group.name}-{start}-{step}", group.frames[start : start + step], None, group.name
                )
            return
        for number, index in enumerate(group.frames):
            for place, core in enumerate(tiling.cores(self.frame_shape, tile)):
                yield Piece(f"{group.name}-{number}-{place}", (index,), core, group.name)

    def piece_count(self) -> int:
        channels = self.image.header.size("C")
        frames = self._frame_count // channels
        if self.shared.tile is None:
            return channels * -(-frames // self._frames_per_piece)
        return channels * frames * tiling.count(self.frame_shape, self.shared.tile)

    @property
    def _frame_count(self) -> int:
        return math.prod(self.image.header.shape[: -self.rank])

    @property
    def _frame_cost(self) -> int:
        return max(math.prod(self.frame_shape), SMALLEST_COST)

    @property
    def _frames_per_piece(self) -> int:
        return max(1, PIECE_PIXELS // self._frame_cost)


@dataclass(frozen=True)
class Context:
    """What all the work of one run shares."""

    store: Store
    threads: int = 1
    software: Record | None = None
    flow_run_id: str | None = None
    run: str | None = None


@dataclass(frozen=True, slots=True)
class Finished:
    """The little that the client learns of a finished result."""

    converged: bool
    iterations: int
    warnings: tuple[str, ...]
    isnr: float | None
    risk: float | None
    verdict: str | None = None
    reasons: tuple[str, ...] = ()
    defects: int = 0
    padding: int = 0

    @classmethod
    def of(cls, record: Record) -> Finished:
        metrics, provenance = record["metrics"], record["provenance"]
        return cls(
            metrics["converged"],
            metrics["iterations"],
            tuple(provenance["warnings"]),
            metrics.get("isnr"),
            metrics.get("risk"),
            provenance.get("verdict"),
            tuple(provenance.get("reasons", ())),
            provenance.get("defects", 0),
            provenance.get("padding", 0),
        )
