"""The power spectrum of many small pictures together."""

from __future__ import annotations

import numpy as np

from solvers.core.arrays import Array
from solvers.operators.threads import Threads
from solvers.operators.transforms import CompiledFourier, LayerFourier, aligned_zeros


def summed_power(pictures: Array) -> Array:
    """The sum of `|rfft2|²` over float32 `pictures`, as (count, rows, columns)."""
    count, height, width = pictures.shape
    if not (count and CompiledFourier.takes((height, width))):
        # With a norm, NumPy transforms float32 as it is.
        parts = np.fft.rfft2(pictures, norm="ortho").view(np.float32)
        squares = np.einsum("kij,kij->ij", parts, parts).astype(np.float64)
        return np.asarray((squares[:, ::2] + squares[:, 1::2]) * (height * width))
    transform = LayerFourier(count, (height, width), np.float32)
    spectra = aligned_zeros(transform.spectrum_shape, np.float32)
    transform.forward(np.ascontiguousarray(pictures), spectra, Threads())
    parts = spectra.reshape(transform.blocks, count, height, 2, -1)
    squares = np.einsum("bkipl,bkipl->bipl", parts, parts).sum(axis=2, dtype=np.float64)
    rows = np.argsort(CompiledFourier((height, width), np.float32).angles[0])
    return np.asarray(squares.swapaxes(0, 1).reshape(height, -1)[rows, : width // 2 + 1])
