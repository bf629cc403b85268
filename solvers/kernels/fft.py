"""A real FFT for convolution, for lengths with no prime factor above 7.

SciPy's FFT allocates on each call, uses half of an AVX register and sorts its output; a solve needs none of
that. Here sixteen transforms run at once, one in each lane, in place. A spectrum stays in the digit-reversed
order that decimation in frequency leaves. The inverse takes the same passes backwards.

An entry is a vector of real parts and then one of imaginary parts. A `FftPlan` describes one length.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.butterflies import RADICES, butterfly
from solvers.kernels.jit import any_bool, any_int, inner, kernel, outlined
from solvers.kernels.lanes import LANES, load, prefetch, store, transpose

ENTRY = 2 * LANES
BAND = 2 * LANES
"""Rows that are transformed together: half as real parts and half as imaginary parts."""
_TILE = LANES * LANES
# Runs of at most this many entries stay in the first-level cache through all their passes.
_LEAF = 216


class FftPlan(NamedTuple):
    sizes: Array
    """The length of the runs that each pass splits, from the whole length down to 1."""
    roots: Array
    """`exp(-2πi k / n)`, as (n, 2)."""
    places: Array
    """Where each frequency lies after the forward passes."""


def radices(length: int) -> list[int] | None:
    """The factors that the passes take off a length, or None if there is no way."""
    factors = []
    for radix in RADICES:
        while length % radix == 0:
            factors.append(radix)
            length //= radix
    return factors[::-1] if length == 1 else None


@lru_cache(maxsize=64)
def plan(length: int, dtype: Any) -> FftPlan:
    factors = radices(length)
    assert factors is not None
    sizes = length // np.cumprod([1, *factors])
    angles = -2 * np.pi * np.arange(length) / length
    places = np.arange(length).reshape(factors).transpose().flatten()
    return FftPlan(sizes, np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(dtype), places)


def scratch_size(width: int) -> int:
    return width * ENTRY + 4 * _TILE


@inner
def _runs(
    data: Array, start: int, lines: int, count: int, span: int, radix: int, roots: Array, inverse: bool
) -> None:
    step = lines * ENTRY
    gap, turn = span * step, len(roots) // (span * radix)
    for run in range(start, start + count * step, radix * gap):
        root, left = any_int(0), lines
        for at in range(run, run + gap, ENTRY):
            butterfly((data, at, gap, roots, root, inverse), radix)
            left -= 1
            if left == 0:
                root, left = root + turn, lines


@inner
def _pass(
    data: Array, start: int, lines: int, count: int, size: int, span: int, roots: Array, inverse: bool
) -> None:
    """Split the runs of `size` among `count` points into runs of `span`. Each radix gets its own loop."""
    if size == 4 * span:
        _runs(data, start, lines, count, span, any_int(4), roots, inverse)
    elif size == 3 * span:
        _runs(data, start, lines, count, span, any_int(3), roots, inverse)
    elif size == 6 * span:
        _runs(data, start, lines, count, span, any_int(6), roots, inverse)
    elif size == 7 * span:
        _runs(data, start, lines, count, span, any_int(7), roots, inverse)
    elif size == 5 * span:
        _runs(data, start, lines, count, span, any_int(5), roots, inverse)
    else:
        _runs(data, start, lines, count, span, any_int(2), roots, inverse)


@inner
def _leaf(sizes: Array, lines: int) -> int:
    stage = 0
    while sizes[stage] > max(_LEAF // lines, 1):
        stage += 1
    return int(sizes[stage])


@outlined
def _forward(data: Array, start: int, lines: int, sizes: Array, roots: Array) -> None:
    """Transform `lines` interleaved sequences of entries, finishing each run before the next begins."""
    leaf = _leaf(sizes, lines)
    for at in range(0, sizes[0], leaf):
        for stage in range(sizes.size - 1):
            count = max(sizes[stage], leaf)
            if at % count == 0:
                _pass(
                    data,
                    start + at * lines * ENTRY,
                    lines,
                    count,
                    sizes[stage],
                    sizes[stage + 1],
                    roots,
                    any_bool(False),
                )


@outlined
def _backward(data: Array, start: int, lines: int, sizes: Array, roots: Array) -> None:
    leaf = _leaf(sizes, lines)
    for end in range(leaf, sizes[0] + 1, leaf):
        for stage in range(sizes.size - 2, -1, -1):
            count = max(sizes[stage], leaf)
            if end % count == 0:
                at = start + (end - count) * lines * ENTRY
                _pass(data, at, lines, count, sizes[stage], sizes[stage + 1], roots, any_bool(True))


@inner
def _fetch(array: Array, start: int) -> None:
    """Each pass over a band fetches, a tile at a time, what the next one will touch."""
    for at in range(start, start + _TILE, LANES):
        prefetch(array, at)


@inner
def _band_count(last: int, rows: int) -> int:
    """Leftover rows make a band that overlaps the one before. One thread takes both, in order."""
    return last + 1 if last == rows // BAND and rows % BAND else last


@kernel
def rows_forward(
    first: int,
    last: int,
    scratch: Array,
    image: Array,
    spectrum: Array,
    sizes: Array,
    roots: Array,
    places: Array,
) -> None:
    """Transform the rows of an image along the last axis. Pieces are bands, `rows // BAND` of them."""
    rows, width = image.shape
    tiles = width * ENTRY
    for band in range(first, _band_count(last, rows)):
        row = min(band * BAND, rows - BAND)
        for part in range(2):
            for column in range(0, width, LANES):
                x = min(column, width - LANES)
                transpose(
                    image, (row + part * LANES) * width + x, width, scratch, x * ENTRY + part * LANES, ENTRY
                )
                _fetch(
                    spectrum, (column // BAND * rows + row) * ENTRY + (2 * part + column // LANES % 2) * _TILE
                )
        _forward(scratch, any_int(0), any_int(1), sizes, roots)
        for block in range(spectrum.shape[0]):
            # Two real rows went in as one complex row; their spectra are its even and odd parts.
            for lane in range(LANES):
                k = min(block * LANES + lane, width // 2)
                half = 0.5 if k == block * LANES + lane else 0.0
                here, mirror = places[k] * ENTRY, places[-k] * ENTRY
                re, im = half * load(scratch, here), half * load(scratch, here + LANES)
                mirror_re, mirror_im = half * load(scratch, mirror), half * load(scratch, mirror + LANES)
                at = tiles + lane * LANES
                store(scratch, at, re + mirror_re)
                store(scratch, at + _TILE, im - mirror_im)
                store(scratch, at + 2 * _TILE, im + mirror_im)
                store(scratch, at + 3 * _TILE, mirror_re - re)
            for tile in range(4):
                at = (block * rows + row + tile // 2 * LANES) * ENTRY + tile % 2 * LANES
                transpose(scratch, tiles + tile * _TILE, LANES, spectrum, at, ENTRY)
                _fetch(image, (row + BAND) * width + (4 * block + tile) * _TILE)


@kernel
def rows_inverse(
    first: int,
    last: int,
    scratch: Array,
    image: Array,
    spectrum: Array,
    sizes: Array,
    roots: Array,
    places: Array,
    scale: float,
) -> None:
    """Undo `rows_forward`, but for the factor `scale` times the width."""
    rows, width = image.shape
    tiles = width * ENTRY
    for band in range(first, _band_count(last, rows)):
        row = min(band * BAND, rows - BAND)
        for block in range(spectrum.shape[0]):
            for tile in range(4):
                at = (block * rows + row + tile // 2 * LANES) * ENTRY + tile % 2 * LANES
                transpose(spectrum, at, ENTRY, scratch, tiles + tile * _TILE, LANES)
                _fetch(image, row * width + (4 * block + tile) * _TILE)
            for k in range(block * LANES, min((block + 1) * LANES, width // 2 + 1)):
                here, mirror = places[k] * ENTRY, places[-k] * ENTRY
                imaginary = 0.0 if here == mirror else scale
                at = tiles + k % LANES * LANES
                a_re, a_im = scale * load(scratch, at), imaginary * load(scratch, at + _TILE)
                b_re, b_im = scale * load(scratch, at + 2 * _TILE), imaginary * load(scratch, at + 3 * _TILE)
                store(scratch, here, a_re - b_im)
                store(scratch, here + LANES, b_re + a_im)
                store(scratch, mirror, a_re + b_im)
                store(scratch, mirror + LANES, b_re - a_im)
        _backward(scratch, any_int(0), any_int(1), sizes, roots)
        for part in range(2):
            for column in range(0, width, LANES):
                x = min(column, width - LANES)
                transpose(
                    scratch, x * ENTRY + part * LANES, ENTRY, image, (row + part * LANES) * width + x, width
                )
                _fetch(
                    spectrum,
                    (column // BAND * rows + row + BAND) * ENTRY + (2 * part + column // LANES % 2) * _TILE,
                )


@kernel
def columns(
    first: int,
    last: int,
    spectrum: Array,
    y_sizes: Array,
    y_roots: Array,
    z_sizes: Array,
    z_roots: Array,
    inverse: bool,
) -> None:
    """Transform blocks of a spectrum along the other two axes, in place and without scaling."""
    height, depth = y_sizes[0], z_sizes[0]
    for block in range(first, last):
        start = block * depth * height * ENTRY
        for z in range(depth):
            if inverse:
                _backward(spectrum, start + z * height * ENTRY, any_int(1), y_sizes, y_roots)
            else:
                _forward(spectrum, start + z * height * ENTRY, any_int(1), y_sizes, y_roots)
        if inverse:
            _backward(spectrum, start, height, z_sizes, z_roots)
        else:
            _forward(spectrum, start, height, z_sizes, z_roots)
