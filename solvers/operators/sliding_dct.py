"""Wiener shrinkage of a picture in the DCT of all its 8x8 blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.lanes import LANES
from solvers.kernels.sliding_dct import SIDE, SQUARED_NORMS, shrink_blocks
from solvers.operators.filters import correlated
from solvers.operators.threads import Threads
from solvers.operators.transforms import aligned_empty, aligned_zeros

# The rows that are shrunk at once, a multiple of every step between rows of blocks.
_BAND = 176
_MARGIN = SIDE - 1
_BLOCKS = np.array([0, *[1] * SIDE])


class SlidingDct:
    """For pictures of one shape, whose noise is a mix of three kinds."""

    def __init__(self, variance: Array, shares: Sequence[Array], edges: Any, threads: Threads) -> None:
        """`shares` divide the `variance` among the kinds. A block has the values at its middle.

        `edges` is a mode of `np.pad`.
        """
        (height, width), self._threads = variance.shape, threads
        pitch = -(-(width + _MARGIN) // LANES) * LANES
        self._rows = np.pad(np.arange(height), _MARGIN, edges)
        self._columns = np.pad(np.arange(width), (_MARGIN, pitch + LANES - _MARGIN - width), edges)
        self._padded = aligned_empty((2, len(self._rows), len(self._columns)), np.float32)
        self._mixes = aligned_empty((height + _MARGIN, len(shares), pitch), np.float32)
        middles = np.s_[SIDE // 2 : SIDE // 2 + height + _MARGIN, SIDE // 2 : SIDE // 2 + pitch]
        amid = self._pad(variance, self._padded[1])[middles]
        for k, share in enumerate(shares):
            np.multiply(self._pad(share, self._padded[0])[middles], amid, out=self._mixes[:, k])

    def shrink(self, noisy: Array, pilot: Array, variances: Array, rows: tuple[int, int]) -> None:
        """Overwrite `pilot` with the weighted mean of the blocks of `noisy`, each shrunk but for its mean.

        `variances`, (8, 8, 3), is each coefficient's for each kind of noise. `rows` holds the first row at
        which blocks begin, and the step to the next.
        """
        norms = np.outer(SQUARED_NORMS, SQUARED_NORMS)[..., np.newaxis]
        table = np.dstack([variances * norms, 1 / norms]).transpose(1, 2, 0).astype(np.float32, order="C")
        table[0, :3, 0] = 0
        self._pad(noisy, self._padded[0])
        self._pad(pilot, self._padded[1])
        self._threads.run(self._shrink_bands, -(-len(pilot) // _BAND), table, rows, pilot)

    def _shrink_bands(self, first: int, last: int, table: Array, rows: tuple[int, int], out: Array) -> None:
        lines = aligned_empty((3, _BAND + 2 * _MARGIN, SIDE, LANES), np.float32)
        block, width = aligned_zeros((SIDE, SIDE, LANES), np.float32), out.shape[1]
        for top in range(first * _BAND, last * _BAND, _BAND):
            noisy, pilot = self._padded[:, top : top + _BAND + 2 * _MARGIN]
            total = aligned_empty(noisy.shape, np.float32)
            weights = np.zeros((len(noisy) - _MARGIN, self._mixes.shape[2]), np.float32)
            shrink_blocks(noisy, pilot, self._mixes[top:], table, lines, block, total, weights, *rows)
            # The eight blocks along each axis that hold a pixel.
            sums = correlated(weights, [_BLOCKS] * 2)[SIDE // 2 - 1 :, SIDE // 2 - 1 :]
            total = total[_MARGIN:-_MARGIN, _MARGIN : _MARGIN + width]
            np.divide(total, sums[: len(total), :width], out=out[top : top + _BAND])

    def _pad(self, values: Array, out: Array) -> Array:
        (height, width), inside = values.shape, out[_MARGIN:-_MARGIN]
        inside[:, _MARGIN : _MARGIN + width] = values
        for part in (slice(_MARGIN), slice(_MARGIN + width, None)):
            inside[:, part] = values[:, self._columns[part]]
        for part in (slice(_MARGIN), slice(_MARGIN + height, None)):
            out[part] = inside[self._rows[part]]
        return out
