"""A zarr v3 array with one chain of codecs, read and written chunk by chunk.

zarr-python opens these arrays but is not used to write them: it reads a lost chunk as the fill value,
does not flush, and spends 4 ms on each small array, which is more than the rest of a result's overhead.
"""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from pipeline.core.errors import DamagedError
from pipeline.store.files import Files

Region = tuple[slice, ...]
"""A slice for each axis, with start and stop given."""

_BLOCK_BYTES = {"lz4": 0, "zstd": 2**20}
"""Zero leaves it to Blosc, whose blocks for zstd are small, and so slower and less dense."""


@dataclass(frozen=True)
class ChunkedArray:
    files: Files
    key: str
    axes: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def open(cls, files: Files, key: str) -> ChunkedArray:
        data = files.read(f"{key}/zarr.json")
        if data is None:
            raise DamagedError(f"{key}/zarr.json is missing")
        try:
            document = json.loads(data)
            array = cls(
                files,
                key,
                "".join(document["dimension_names"]).upper(),
                tuple(document["shape"]),
                tuple(document["chunk_grid"]["configuration"]["chunk_shape"]),
                np.dtype(document["data_type"]),
            )
        except (ValueError, KeyError, TypeError):
            raise DamagedError(f"{key}/zarr.json is corrupt") from None
        return array

    def describe(self) -> None:
        """Write the array's zarr.json."""
        compression = {
            "typesize": self.dtype.itemsize,
            "cname": self._compressor,
            "clevel": 1,
            "shuffle": "bitshuffle",
            "blocksize": _BLOCK_BYTES[self._compressor],
        }
        document = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype.name,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": {"f": "NaN", "b": False}.get(self.dtype.kind, 0),
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "blosc", "configuration": compression},
                {"name": "crc32c"},
            ],
            "dimension_names": list(self.axes.lower()),
            "attributes": {},
        }
        self.files.write({f"{self.key}/zarr.json": json.dumps(document).encode()})

    @property
    def whole(self) -> Region:
        return tuple(slice(0, size) for size in self.shape)

    def write(self, region: Region, values: NDArray[Any]) -> None:
        """Write whole chunks, so that no chunk ever has two writers with different parts of it."""
        for part, chunk, size in zip(region, self.chunks, self.shape, strict=True):
            if part.start % chunk or (part.stop % chunk and part.stop != size):
                raise ValueError(f"{region} is not aligned to the chunks {self.chunks} of {self.key}")
        values = values.reshape([part.stop - part.start for part in region])
        encoded, name = {}, self._compressor
        for key, in_chunk, in_region in self._overlaps(region):
            block = np.ascontiguousarray(values[in_region], self.dtype)
            if block.shape != self.chunks:
                block = np.pad(
                    block, [(0, n - part.stop) for n, part in zip(self.chunks, in_chunk, strict=True)]
                )
            data = _blosc().compress(block, name.encode(), 1, _blosc().BITSHUFFLE, _BLOCK_BYTES[name])
            encoded[key] = data + _checksum(data)
        self.files.write(encoded)

    def read(self, region: Region) -> NDArray[Any]:
        values = np.empty([part.stop - part.start for part in region], self.dtype)
        for key, in_chunk, in_region in self._overlaps(region):
            values[in_region] = self._chunk(key)[in_chunk]
        return values

    def bands(self) -> Iterator[Region]:
        """Each row of chunks, in C order."""
        height, step = self.shape[-2], self.chunks[-2]
        for plane in np.ndindex(*self.shape[:-2]):
            for top in range(0, height, step):
                yield self.band(plane, slice(top, min(top + step, height)))

    def band(self, plane: tuple[int, ...], rows: slice) -> Region:
        return (*(slice(index, index + 1) for index in plane), rows, slice(0, self.shape[-1]))

    def sha256(self) -> str:
        """The hash of the little-endian values in C order."""
        digest = hashlib.sha256()
        for band in self.bands():
            digest.update(self.read(band).data)
        return digest.hexdigest()

    def faults(self) -> Iterator[str]:
        """A sentence for each missing or corrupt chunk."""
        for key, _, _ in self._overlaps(self.whole):
            try:
                self._chunk(key)
            except DamagedError as error:
                yield str(error)

    @property
    def _compressor(self) -> str:
        """Most bits of a float32 pixel are noise: zstd would save 5% more, in four times as long."""
        return "lz4" if self.dtype == np.float32 else "zstd"

    def _chunk(self, key: str) -> NDArray[Any]:
        data = self.files.read(key)
        if data is None:
            raise DamagedError(f"chunk {key} is missing")
        body = data[:-4]
        if not body or _checksum(body) != data[-4:]:
            raise DamagedError(f"chunk {key} fails its checksum")
        try:
            return np.frombuffer(_blosc().decompress(body), self.dtype).reshape(self.chunks)
        except ValueError:
            raise DamagedError(f"chunk {key} has the wrong size") from None

    def _overlaps(self, region: Region) -> Iterator[tuple[str, Region, Region]]:
        """For each chunk that the region touches: its key, and what they share as seen from each."""
        per_axis = []
        for part, chunk in zip(region, self.chunks, strict=True):
            shares = []
            for index in range(part.start // chunk, -(-part.stop // chunk)):
                origin = index * chunk
                low, high = max(part.start, origin), min(part.stop, origin + chunk)
                shares.append(
                    (
                        str(index),
                        slice(low - origin, high - origin),
                        slice(low - part.start, high - part.start),
                    )
                )
            per_axis.append(shares)
        for combination in itertools.product(*per_axis):
            indices, in_chunk, in_region = zip(*combination, strict=True)
            yield f"{self.key}/c/{'/'.join(indices)}", in_chunk, in_region


@cache
def _blosc() -> Any:
    """Imported late, for the commands that touch no store."""
    from numcodecs import blosc

    blosc.use_threads = False  # A worker's cores belong to its solves.
    return blosc


def _checksum(data: bytes) -> bytes:
    return int(google_crc32c.value(data)).to_bytes(4, "little")
