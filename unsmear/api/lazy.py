"""Restoring a Dask array or an xarray, as a graph that is computed later."""

from __future__ import annotations

import math
import os
import sys
import uuid
import warnings
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import delayed
from numpy.typing import ArrayLike

from pipeline.core.errors import SourceError
from pipeline.core.picture import Header, Spacing
from pipeline.job.definition import DEFAULT_MEMORY
from pipeline.job.grid import check_params, parse_memory
from pipeline.job.resolution import in_pixels
from pipeline.psf import Psf, parse_psf, resolve_psf
from pipeline.stages.restore.frames import relative_spacing
from pipeline.stages.restore.layout import Layout
from solvers import DEFAULT_METHOD, InputError
from solvers.core.arrays import Array
from solvers.core.psf import normalised
from solvers.measure.psf.estimate import allowing_for
from solvers.stacks.extent import check_extent
from solvers.stacks.frame import refuse_colour_last
from solvers.stacks.stack import psf_on
from unsmear.api.labels import letters_of, spacing_of
from unsmear.api.lazy_blocks import Blocks, Unread

HELD_BYTES = 2**28
"""Up to this size, the task that chooses parameters is given the image. Of a larger one it reads a sample."""
_NO_DATA = ("_FillValue", "missing_value", "nodata")


def restore_lazy(
    image: Any,
    psf: ArrayLike | str | os.PathLike[str],
    method: str = DEFAULT_METHOD,
    boundary: str = "open",
    sigma: float | None = None,
    mask: Any = None,
    *,
    variance: Any = None,
    axes: str | None = None,
    tile: int | None = None,
    memory: int | str = DEFAULT_MEMORY,
    **params: Any,
) -> Any:
    """Undo the blur of a Dask array or an xarray, and give the same kind back, not yet computed.

    The pixels do not depend on the chunks. They are those of `restore` for each channel, or of the command
    for a frame that is cut into tiles. What is doubtful in a result is a warning when it is computed.

    Args:
        image: With any number of axes. An xarray keeps its coordinates and attributes, and its `_FillValue`
            or `nodata` becomes NaN. Even coordinates with `units` give the pixel size.
        psf: An array, what `estimate_psf` returns, or anything that `--psf` takes. One that is found in the
            image, such as `auto`, is found now, which computes the pixels that it takes.
        method: As for `restore`.
        boundary: As for `restore`.
        sigma: As for `restore`.
        mask: As for `restore`, lazy or not, and broadcast against the image.
        variance: Likewise.
        axes: A letter of TCZYX for each axis, such as `YXC`. By default an xarray's names tell (`y`, `x`,
            `lat`, `lon`, `z`, `band`, `channel`, `time`), and else the last axes are Z, Y and X. Frames share
            their parameters within a channel.
        tile: The longest side of a tile.
        memory: What one task may use. A frame that needs more is cut into tiles.
        **params: As for `restore`.

    Example:
        >>> import dask.array as da, unsmear
        >>> movie = da.random.default_rng(0).random((1000, 512, 512), chunks=(10, 256, 256))
        >>> unsmear.restore_lazy(movie, "gaussian:sigma=1.5").chunksize
        (10, 256, 256)
    """
    labelled = image if _is_labelled(image) else None
    given = _lazy(image, "image")
    letters = letters_of(labelled.dims if labelled is not None else range(given.ndim), axes)
    if axes is None and labelled is None:
        refuse_colour_last(given.shape)
    pixels = _floats(given)
    for name in _NO_DATA if labelled is not None else ():
        if image.attrs.get(name) is not None:
            marks = np.ravel(image.attrs[name]).astype(pixels.dtype)
            pixels = da.where(da.isin(pixels, marks), np.nan, pixels)
    if mask is not None:
        pixels = da.where(_like(mask, "mask", labelled, given).map_blocks(_valid, dtype=bool), pixels, np.nan)
    noise = None if variance is None else _floats(_like(variance, "variance", labelled, given))

    order = sorted(range(given.ndim), key=lambda axis: "CTZYX".index(letters[axis]))
    lead = () if "C" in letters else (np.newaxis,)
    pixels, noise = (None if each is None else each.transpose(order)[lead] for each in (pixels, noise))
    header = _header(pixels, letters, spacing_of(labelled, letters) if labelled is not None else {})
    asked = dict(check_params(method, params | {"boundary": boundary, "sigma": sigma}))
    if tile is not None and tile < 8:
        raise InputError(f"tile must be at least 8; got {tile}")
    try:
        blocks = _blocks(pixels, header, psf, method, asked, tile, parse_memory(memory))
    except SourceError as error:
        raise InputError(str(error)) from None
    restored = _graph(blocks, pixels, noise)[(0,) * len(lead)].transpose(np.argsort(order).tolist())
    restored = restored.rechunk(given.chunks)
    if labelled is None:
        return restored
    result = labelled.copy(data=restored)
    # How the integers were packed in their file says nothing of these floats.
    result.attrs = {name: value for name, value in labelled.attrs.items() if name not in _NO_DATA}
    result.encoding = {name: value for name, value in labelled.encoding.items() if name == "grid_mapping"}
    return result


def _is_labelled(values: Any) -> bool:
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(values, xarray.Dataset):
        raise InputError(f"give one variable of the Dataset, out of {list(values.data_vars)}")
    return xarray is not None and isinstance(values, xarray.DataArray)


def _lazy(values: Any, name: str) -> Any:
    if _is_labelled(values):
        values = (values if values.chunks else values.chunk("auto")).data
    array = da.asanyarray(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"the {name} must hold real numbers, and not {array.dtype}")
    if not array.size > 0:  # An unknown size is NaN.
        raise InputError(f"the {name} has the shape {array.shape}, which must be known and not empty")
    return array


def _floats(array: Any) -> Any:
    """In the narrowest float that holds them, with NaN where invalid."""
    dtype = np.result_type(array.dtype, np.float32)
    return array.map_blocks(_finite, dtype, meta=np.empty((0,) * array.ndim, dtype))


def _finite(block: Array, dtype: Any) -> Array:
    values = np.ma.filled(block.astype(dtype), np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _valid(block: Array) -> Array:
    if block.dtype.kind == "f" and not np.isin(block, (0, 1)).all():
        raise InputError("the mask must be True where a pixel is valid and False elsewhere, not weights")
    return np.asarray(block, bool)


def _like(values: Any, name: str, labelled: Any, image: Any) -> Any:
    """With the image's shape and chunks. An xarray is matched to an xarray by its names."""
    try:
        if labelled is not None and _is_labelled(values):
            sys.modules["xarray"].align(values, labelled, join="exact", copy=False)
            values = values.chunk().broadcast_like(labelled).transpose(*labelled.dims)
        return da.broadcast_to(_lazy(values, name), image.shape).rechunk(image.chunks)
    except ValueError as error:
        raise InputError(f"the {name} does not fit the image, of shape {image.shape}: {error}") from None


def _header(pixels: Any, letters: str, spacing: dict[str, Spacing]) -> Header:
    """Of the image as the pipeline would hold it, where all axes that are T are one."""
    sizes = dict(zip("ZYX"[("Z" not in letters) :][::-1], pixels.shape[::-1], strict=False))
    sizes |= {"C": pixels.shape[0]} if "C" in letters else {}
    sizes |= {"T": pixels.size // math.prod(sizes.values())} if "T" in letters else {}
    axes = "".join(axis for axis in "TCZYX" if axis in sizes)
    return Header("npy", axes, tuple(sizes[axis] for axis in axes), pixels.dtype.name, spacing=spacing)


def _blocks(
    pixels: Any, header: Header, psf: Any, method: str, params: dict[str, Any], limit: int | None, memory: int
) -> Blocks:
    found = _resolved(psf, pixels, header)
    is_stated, params = "sigma" in params, allowing_for(found.found, method, params)
    for warning in found.warnings:
        warnings.warn(warning, stacklevel=3)
    kernels = found.kernels
    rank = kernels[0].ndim
    if rank == 3 and "Z" not in header.axes:
        raise InputError(f"the PSF is 3-D, and the image's axes {header.axes} have no Z")
    params = in_pixels(params, header, rank)
    each = psf_on(pixels.shape[-2:], kernels, found.grids)
    if found.frames:
        if len(found.frames) != math.prod(pixels.shape[:-rank]):
            raise InputError(
                f"the PSF is that of {len(found.frames)} planes, and the image is {header.shape}"
            )
        # They are listed with time before channel.
        of_frames = np.reshape(found.frames, (header.size("T"), header.size("C"), -1)).swapaxes(0, 1)
        psfs = tuple(tuple(each[at] for at in channel.ravel()) for channel in of_frames)
    else:
        psfs = tuple((each[channel % len(each)],) for channel in range(pixels.shape[0]))
    for kernel in kernels:
        check_extent(kernel, pixels.shape[-rank:])
    shape = tuple(map(max, zip(*(kernel.shape for kernel in kernels), strict=True)))
    layout = Layout(pixels.shape[-rank:], shape, lambda: kernels, limit, memory, varies=bool(found.grids))
    tile, _ = layout.of(method, params)
    overlap = layout.overlap if tile else (0,) * rank
    spacing, is_misfit = relative_spacing(header, rank), "sigma" in params and not is_stated
    return Blocks(pixels.shape, rank, psfs, spacing, method, params, tile, overlap, is_misfit)


def _resolved(psf: Any, pixels: Any, header: Header) -> Psf:
    if isinstance(psf, str | os.PathLike):
        sizes = [header.size(axis) for axis in "CTZYX"]
        stored = pixels.reshape(sizes).swapaxes(0, 1).reshape(header.shape)
        return resolve_psf(parse_psf(os.fspath(psf)), header, "the array", lambda box: stored[box].compute())
    if getattr(psf, "kernels", ()):  # What `estimate_psf` gives.
        return Psf(psf.kernels, psf.warnings, psf.grids, psf.planes, psf.found)
    return Psf((normalised(psf),))


def _graph(blocks: Blocks, pixels: Any, variance: Any) -> Any:
    choices: Any = {}
    if leaders := blocks.leaders():
        whole = [
            each if each is None or pixels.nbytes <= HELD_BYTES else Unread(each)
            for each in (pixels, variance)
        ]
        choices = delayed(blocks.choose)(leaders, *whole, dask_key_name=f"choose-{uuid.uuid4().hex}")
    # A task takes the frames of a chunk, but no more of them than a chunk of Dask's usual size holds.
    room = max(1, 2**24 // math.prod(blocks.tile or blocks.frame))
    layers: list[tuple[int, ...]] = []
    for sizes in pixels.chunks[: -blocks.rank][::-1]:
        layers.insert(0, tuple(part for size in sizes for part in _cut(size, room)))
        room = max(1, room // max(layers[0]))
    cores = [
        _cut(length, step) for length, step in zip(blocks.frame, blocks.tile or blocks.frame, strict=True)
    ]
    windows = [None if each is None else _windows(blocks, each, layers, cores) for each in (pixels, variance)]
    return da.map_blocks(
        blocks.restore,
        *windows,
        choices,
        chunks=(*layers, *cores),
        meta=np.empty((0,) * pixels.ndim, blocks.dtype),
        name=f"restore-{uuid.uuid4().hex}",
    )


def _cut(length: int, step: int) -> tuple[int, ...]:
    return tuple(min(step, length - start) for start in range(0, length, step))


def _windows(blocks: Blocks, array: Any, layers: list[tuple[int, ...]], cores: list[tuple[int, ...]]) -> Any:
    """The tiles' windows side by side, each a chunk."""
    chunks = [*layers]
    for axis, (sizes, length) in enumerate(zip(cores, blocks.frame, strict=True)):
        stops = np.cumsum(sizes).tolist()
        windows = [blocks.window(axis, stop - size, stop) for size, stop in zip(sizes, stops, strict=True)]
        runs = [
            slice(max(window.start - shift, 0), window.stop - shift)
            for window in windows
            for shift in (-length, 0, length)
            if window.start - shift < length and window.stop - shift > 0
        ]
        before = (slice(None),) * len(chunks)
        array = da.concatenate([array[(*before, run)] for run in runs], len(chunks))
        chunks.append(tuple(map(len, windows)))
    return array.rechunk(chunks)
