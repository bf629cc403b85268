"""Wiener shrinkage of a picture in the DCT of all its 8x8 blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.lanes import LANES
from solvers.kernels.sliding_dct import SIDE, SQUARED_NORMS, shrink_blocks
from solvers.operators.grid import grown
from solvers.operators.threads import Threads
from solvers.operators.transforms import aligned_zeros

# The rows that are shrunk at once, a multiple of every step between rows of blocks.
_BAND = 176


def shrink(
    noisy: Array,
    pilot: Array,
    variances: Array,
    mixes: Array,
    edges: Any,
    rows: tuple[int, int],
    threads: Threads,
) -> None:
    """Overwrite `pilot` with the weighted mean of all 8x8 blocks of `noisy` after Wiener shrinkage.

    Block means are kept. `variances` is (8, 8, 3), with a term for each of the `mixes` of `at_blocks`.
    `edges` is a mode of `np.pad`. `rows` holds the first row at which blocks begin, and the step to the next.
    """
    margin, (height, width), pitch = SIDE - 1, noisy.shape, mixes.shape[2]
    norms = np.outer(SQUARED_NORMS, SQUARED_NORMS)[..., np.newaxis]
    table = aligned_zeros((SIDE, 4, SIDE, LANES), np.float32)
    table[...] = np.concatenate([variances * norms, 1 / norms], axis=2).transpose(1, 2, 0)[..., np.newaxis]
    table[0, :3, 0] = 0
    margins = (margin, margin), (margin, pitch - width)
    padded = [np.pad(values.astype(np.float32, copy=False), margins, edges) for values in (noisy, pilot)]

    def run(first: int, last: int) -> None:
        scratch = (aligned_zeros((n, SIDE, LANES), np.float32) for n in (3 * (_BAND + 2 * margin), SIDE))
        lines, block = scratch
        for top in range(first * _BAND, last * _BAND, _BAND):
            band, guide = (values[top : top + _BAND + 2 * margin] for values in padded)
            total, weights = np.zeros_like(band), np.zeros((len(band) - margin, pitch), np.float32)
            shrink_blocks(
                band,
                guide,
                mixes[top:],
                table,
                lines.reshape(3, -1, SIDE, LANES),
                block,
                total,
                weights,
                *rows,
            )
            # Three doublings sum the weights of the 8x8 blocks that hold each pixel.
            for span in (1, 2, 4):
                weights = weights[span:] + weights[:-span]
                weights = weights[:, span:] + weights[:, :-span]
            np.divide(
                total[margin:-margin, margin : margin + width],
                weights[:, :width],
                out=pilot[top : top + _BAND],
            )

    threads.run(run, -(-height // _BAND))


def at_blocks(variance: Array, shares: Sequence[Array], edges: Any) -> Array:
    """Each share of the variance amid every block, as (rows, shares, columns) in whole vectors."""
    before, after = SIDE - 1 - SIDE // 2, SIDE // 2
    margins = (before, after), (before, after + -(variance.shape[1] + SIDE - 1) % LANES)
    rows, columns = grown(variance.shape, list(margins))
    mixes = np.empty((rows, len(shares), columns), np.float32)
    for k, share in enumerate(shares):
        mixes[:, k] = np.pad(share * variance, margins, edges)
    return mixes
