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


Work = tuple[Array, int, Array, Array]
"""The entries, the number of sequences that are interleaved in them, the roots, and the array to come."""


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
def _runs(work: Work, start: int, count: int, span: int, radix: int, inverse: bool, fetched: int) -> int:
    data, lines, roots, coming = work
    step = lines * ENTRY
    gap, turn = span * step, len(roots) // (span * radix)
    for run in range(start, start + count * step, radix * gap):
        root, left = any_int(0), lines
        for at in range(run, run + gap, ENTRY):
            butterfly((data, at, gap, roots, root, inverse), radix)
            # Four passes so fetch about as much as they transform.
            for _ in range((radix + 1) // 2):
                prefetch(coming, fetched)
                fetched += LANES
            left -= 1
            if left == 0:
                root, left = root + turn, lines
    return fetched


@inner
def _pass(work: Work, start: int, count: int, size: int, span: int, inverse: bool, fetched: int) -> int:
    """Split the runs of `size` among `count` points into runs of `span`. Each radix gets its own loop."""
    if size == 4 * span:
        return _runs(work, start, count, span, any_int(4), inverse, fetched)
    if size == 3 * span:
        return _runs(work, start, count, span, any_int(3), inverse, fetched)
    if size == 6 * span:
        return _runs(work, start, count, span, any_int(6), inverse, fetched)
    if size == 7 * span:
        return _runs(work, start, count, span, any_int(7), inverse, fetched)
    if size == 5 * span:
        return _runs(work, start, count, span, any_int(5), inverse, fetched)
    return _runs(work, start, count, span, any_int(2), inverse, fetched)


@inner
def _leaf(sizes: Array, lines: int) -> int:
    stage = 0
    while sizes[stage] > max(_LEAF // lines, 1):
        stage += 1
    return int(sizes[stage])


@outlined
def _forward(work: Work, start: int, sizes: Array, fetched: int) -> None:
    """Finish each run before the next begins. Meanwhile the coming array is fetched, from that index on."""
    step, leaf = work[1] * ENTRY, _leaf(sizes, work[1])
    for at in range(0, sizes[0], leaf):
        for stage in range(sizes.size - 1):
            size, count = sizes[stage], max(sizes[stage], leaf)
            if at % count == 0:
                fetched = _pass(
                    work, start + at * step, count, size, sizes[stage + 1], any_bool(False), fetched
                )


@outlined
def _backward(work: Work, start: int, sizes: Array, fetched: int) -> None:
    step, leaf = work[1] * ENTRY, _leaf(sizes, work[1])
    for end in range(leaf, sizes[0] + 1, leaf):
        for stage in range(sizes.size - 2, -1, -1):
            size, count = sizes[stage], max(sizes[stage], leaf)
            if end % count == 0:
                at = start + (end - count) * step
                fetched = _pass(work, at, count, size, sizes[stage + 1], any_bool(True), fetched)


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
        _forward((scratch, any_int(1), roots, image), any_int(0), sizes, (row + BAND) * width)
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
        _backward((scratch, any_int(1), roots, image), any_int(0), sizes, row * width)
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
    plane = height * ENTRY
    down, deep = (spectrum, any_int(1), y_roots, spectrum), (spectrum, height, z_roots, spectrum)
    for block in range(first, last):
        start, end = block * depth * plane, (block + 1) * depth * plane
        for at in range(start, end, plane):
            if inverse:
                _backward(down, at, y_sizes, at + plane)
            else:
                _forward(down, at, y_sizes, at + plane)
        if inverse:
            _backward(deep, start, z_sizes, end)
        else:
            _forward(deep, start, z_sizes, end)
