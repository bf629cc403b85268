"""The power spectrum of many small pictures together."""

from __future__ import annotations

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.fft import plan
from solvers.operators.threads import Threads
from solvers.operators.transforms import CompiledFourier, LayerFourier, aligned_empty

# So many stay in the cache, with their spectra.
_BATCH_PIXELS = 2**16


def summed_power(pictures: Array) -> Array:
    """The sum of `|rfft2|²` over float32 `pictures`, as (count, rows, columns)."""
    count, height, width = pictures.shape
    if not (count and CompiledFourier.takes((height, width))):
        # With a norm, NumPy transforms float32 as it is.
        parts = np.fft.rfft2(pictures, norm="ortho").view(np.float32)
        squares = np.einsum("kij,kij->ij", parts, parts).astype(np.float64)
        return np.asarray((squares[:, ::2] + squares[:, 1::2]) * (height * width))
    batch, total = min(max(_BATCH_PIXELS // (height * width), 1), count), np.zeros((1, 1, 1))
    transform = LayerFourier(batch, (height, width), np.float32)
    layers, spectra = (
        aligned_empty(shape, np.float32) for shape in (transform.shape, transform.spectrum_shape)
    )
    parts = spectra.reshape(transform.blocks, batch, height, 2, -1)
    for start in range(0, count, batch):
        layers[: count - start], layers[count - start :] = pictures[start : start + batch], 0
        transform.forward(layers, spectra, Threads())
        total = total + np.einsum("bkipl,bkipl->bipl", parts, parts).reshape(len(parts), height, -1)
    squares = total.reshape(len(parts), height, 2, -1).sum(axis=2)
    rows = plan(height, np.float32).places
    return np.asarray(squares.swapaxes(0, 1).reshape(height, -1)[rows, : width // 2 + 1])
