"""What an image is, wherever it lives: in a file, in the store or in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

AXES = "TCZYX"

Plane = tuple[int, ...]
"""An index along each axis before Y and X."""


class Spacing(NamedTuple):
    """The positive step between samples of one axis, in an OME-Zarr unit such as `micrometer`,
    `millimeter`, `meter` or `second`, or in `arcsec` or `degree`. The unit is empty when unknown."""

    step: float
    unit: str


@dataclass(frozen=True)
class Optics:
    """How one channel of a microscope's image was formed. What the file does not say is None."""

    na: float | None = None
    index: float | None = None
    """The refractive index of the immersion medium."""
    wavelength: float | None = None
    """Of the emission, in nanometres."""
    pinhole: float | None = None
    """Its diameter in Airy units."""
    mode: str | None = None
    """`widefield`, `confocal`, `spinning_disk`, `two_photon`, `sted`, `light_sheet`, `tirf`, `structured`
    or `brightfield`."""
    excitation: float | None = None
    """In nanometres."""


class Detector(NamedTuple):
    """What a file says of its detector, in the image's physical units. What it does not say is None."""

    saturation: float | None = None
    gain: float | None = None
    """Electrons per unit of the image."""
    read_noise: float | None = None
    """In units of the image. Times the gain, it is in electrons."""


@dataclass(frozen=True)
class Header:
    """Everything about an image but its pixels."""

    format: str
    axes: str
    """A subsequence of `TCZYX` that ends in `YX`. Bands and colour samples are `C`."""
    shape: tuple[int, ...]
    dtype: str
    """The NumPy name of the type of `Block.values`."""
    part: str = ""
    """Tells apart the images of one source, such as `SCI2`. Safe in a file name, and names no patient."""
    spacing: dict[str, Spacing] = field(default_factory=dict)
    channels: tuple[str, ...] = ()
    has_mask: bool = False
    has_variance: bool = False
    guess: str = ""
    """Says which axes were guessed, where the file does not label them."""
    metadata: dict[str, Any] = field(default_factory=dict)
    """Strict JSON, private to the format: all that its writer needs to give the file's header back."""
    patient_affine: tuple[float, ...] = ()
    """The 3x4 matrix, by rows, from (X, Y, Z, 1) indices to the patient's RAS millimetres, where known."""
    optics: tuple[Optics, ...] = ()
    """One for each channel, or none if the file tells nothing of them."""
    deconvolved: bool = False
    """The file says that some program has deconvolved it already."""
    restored: bool = False
    """The file is a result that unsmear wrote."""
    has_flags: bool = False
    unfit: str = ""
    """What the image holds, if that is nothing to deconvolve, such as `a weight map` or `phase`."""
    notes: tuple[str, ...] = ()
    """What the user should know of how the file was read, such as the flags that were applied."""
    warnings: tuple[str, ...] = ()
    """What may be wrong with the file, such as frames that are missing."""

    def size(self, axis: str) -> int:
        """The length of an axis, which is 1 where the image lacks it."""
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def planes(self) -> Iterator[Plane]:
        return iter(np.ndindex(*self.shape[:-2]))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, document: dict[str, Any]) -> Header:
        rebuilt: dict[str, Any] = {
            "shape": tuple(document["shape"]),
            "channels": tuple(document["channels"]),
            "patient_affine": tuple(document.get("patient_affine", ())),
            "optics": tuple(Optics(**each) for each in document.get("optics", ())),
            "notes": tuple(document.get("notes", ())),
            "warnings": tuple(document.get("warnings", ())),
            "spacing": {axis: Spacing(*entry) for axis, entry in document["spacing"].items()},
        }
        return cls(**(document | rebuilt))


class Block(NamedTuple):
    """Whole rows of one plane."""

    values: NDArray[Any]
    """Exact physical values in native byte order: the file's own type if unscaled, else float64."""
    valid: NDArray[np.bool_] | None = None
    """False where the file marks a pixel as bad. Given if `has_mask`. NaN and Inf are invalid anyway."""
    variance: NDArray[Any] | None = None
    """The noise variance in physical units squared. Given if `has_variance`."""
    flags: NDArray[Any] | None = None
    """The file's own quality bits, for an export to give back. Given if `has_flags`."""

    def floats(self) -> NDArray[Any]:
        """A copy of the values in the narrowest float that holds them, with NaN where invalid."""
        values = self.values.astype(np.result_type(self.values.dtype, np.float32))
        valid = np.isfinite(values) if self.valid is None else np.isfinite(values) & self.valid
        if not valid.all():
            values[~valid] = np.nan
        return values


class Picture(Protocol):
    """An image that is read a band of rows at a time, so that memory does not grow with its size."""

    @property
    def header(self) -> Header: ...

    def block(self, plane: Plane, rows: slice) -> Block:
        """Rows `rows.start` to `rows.stop`, both given and in range. Reading in order is fastest."""


@dataclass(frozen=True)
class ArrayPicture:
    """A picture held in memory."""

    header: Header
    values: NDArray[Any]

    def block(self, plane: Plane, rows: slice) -> Block:
        return Block(self.values[plane][rows])


def read_whole(picture: Picture) -> NDArray[Any]:
    """All pixels as floats, with NaN where invalid."""
    header = picture.header
    rows = slice(0, header.size("Y"))
    return np.stack([picture.block(plane, rows).floats() for plane in header.planes()]).reshape(header.shape)
