"""The transforms that diagonalise blur and differences, all with one layout of the spectrum."""

from __future__ import annotations

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from solvers.core.arrays import Array, Shape
from solvers.kernels import fft
from solvers.kernels.lanes import LANES
from solvers.operators.threads import Threads

_CACHE_LINE = 64


def aligned_empty(shape: Shape, dtype: Any, make: Callable[..., Array] = np.empty) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    raw = make(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, raw.data, -raw.ctypes.data % _CACHE_LINE)


def aligned_zeros(shape: Shape, dtype: Any) -> Array:
    return aligned_empty(shape, dtype, np.zeros)


class Transform(ABC):
    """Takes real images of one shape to spectra, laid out as `kernels.spectral` describes, and back."""

    def __init__(self, shape: Shape, dtype: Any, angles: list[Array]) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.angles = angles
        """For each axis, the frequency at each place of the spectrum, in radians per sample."""
        self.columns = angles[-1].size
        self.blocks = -(-self.columns // LANES)
        self.rows = math.prod(shape[:-1])

    @abstractmethod
    def forward(self, image: Array, out: Array, threads: Threads) -> None: ...

    @abstractmethod
    def inverse(self, spectrum: Array, out: Array, threads: Threads) -> None:
        """Undo `forward`. The spectrum may be overwritten."""

    def empty(self) -> Array:
        return aligned_zeros((self.blocks, self.rows, 2, LANES), self.dtype)

    def of(self, image: Array, threads: Threads) -> Array:
        spectrum = aligned_empty((self.blocks, self.rows, 2, LANES), self.dtype)
        self.forward(image, spectrum, threads)
        return spectrum

    def laplacian(self, spacing: tuple[float, ...]) -> tuple[Array, Array]:
        """The eigenvalues of `DᵀD`, as the two terms `across` and `along`."""
        terms = [
            (2 * np.sin(angle / 2) / step) ** 2 for angle, step in zip(self.angles, spacing, strict=True)
        ]
        along = np.asarray(sum(np.ix_(*terms[:-1])), self.dtype)
        return self._in_lanes(terms[-1]).astype(self.dtype), along.ravel()

    def parseval(self) -> Array:
        """For each block and lane, what turns squared coefficients into the image's sum of squares."""
        index = np.arange(self.columns)
        has_mirror = (index > 0) & (2 * index < self.shape[-1])
        return self._in_lanes((1.0 + has_mirror) / math.prod(self.shape))

    def pack(self, coefficients: Array, out: Array) -> None:
        """Lay out an array of coefficients, real or complex, as a spectrum."""
        padded = np.zeros((self.rows, self.blocks * LANES), self.dtype)
        for part, values in enumerate((coefficients.real, coefficients.imag)):
            padded[:, : self.columns] = values.reshape(self.rows, -1)
            out[:, :, part] = padded.reshape(self.rows, self.blocks, LANES).swapaxes(0, 1)

    def _part(self, spectrum: Array, part: int) -> Array:
        values = spectrum[:, :, part].swapaxes(0, 1).reshape(*self.shape[:-1], -1)
        return values[..., : self.columns]

    def _in_lanes(self, values: Array) -> Array:
        return np.pad(values, (0, self.blocks * LANES - self.columns)).reshape(self.blocks, LANES)


class CompiledFourier(Transform):
    """The FFT of `kernels.fft`, several times faster than SciPy's on the shapes it takes."""

    def __init__(self, shape: Shape, dtype: Any) -> None:
        plans = [fft.plan(n, dtype) for n in (1, *shape)[-3:]]
        cycles = [np.argsort(plan.places) / plan.places.size for plan in plans[-len(shape) : -1]]
        super().__init__(
            shape, dtype, [2 * np.pi * values for values in (*cycles, np.fft.rfftfreq(shape[-1]))]
        )
        depth, height, _ = plans
        self._column_plans = height.sizes, height.roots, depth.sizes, depth.roots
        self._rows = _Rows(shape, dtype, 1 / math.prod(shape))

    @staticmethod
    def takes(shape: Shape) -> bool:
        large = shape[-1] >= LANES and math.prod(shape[:-1]) >= fft.BAND
        return large and all(fft.radices(n) is not None for n in shape)

    def forward(self, image: Array, out: Array, threads: Threads) -> None:
        self._rows.forward(image, out, threads)
        threads.run(fft.columns, self.blocks, out, *self._column_plans, False)

    def inverse(self, spectrum: Array, out: Array, threads: Threads) -> None:
        threads.run(fft.columns, self.blocks, spectrum, *self._column_plans, True)
        self._rows.inverse(spectrum, out, threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.shape, self.dtype)


class LayerFourier:
    """The compiled FFT of each layer of a stack. `shape` has spare layers if the kernels need more rows."""

    def __init__(self, layers: int, layer_shape: Shape, dtype: Any) -> None:
        height = math.prod(layer_shape[:-1])
        self.shape, self.dtype = (max(layers, -(-fft.BAND // height)), *layer_shape), dtype
        self.blocks = layer_shape[-1] // 2 // LANES + 1
        self.spectrum_shape = self.blocks, math.prod(self.shape[:-1]), 2, LANES
        self._column_plans = *fft.plan(height, dtype)[:2], *fft.plan(1, dtype)[:2]
        self._rows = _Rows(self.shape, dtype, 1 / math.prod(layer_shape))

    def forward(self, layers: Array, out: Array, threads: Threads) -> None:
        spectrum = out.reshape(self.spectrum_shape)
        self._rows.forward(layers, spectrum, threads)
        self._columns(spectrum, threads, False)

    def inverse(self, spectrum: Array, out: Array, threads: Threads) -> None:
        spectrum = spectrum.reshape(self.spectrum_shape)
        self._columns(spectrum, threads, True)
        self._rows.inverse(spectrum, out, threads)

    def _columns(self, spectrum: Array, threads: Threads, inverse: bool) -> None:
        if len(self.shape) == 3:
            threads.run(fft.columns, self.blocks * self.shape[0], spectrum, *self._column_plans, inverse)


class _Rows:
    """The passes along the last axis, with a scratch array for each thread."""

    def __init__(self, shape: Shape, dtype: Any, scale: float) -> None:
        self.shape, self.dtype, self.scale = shape, np.dtype(dtype), scale
        self._plan, self._bands = fft.plan(shape[-1], dtype), math.prod(shape[:-1]) // fft.BAND
        self._local = threading.local()

    def forward(self, image: Array, out: Array, threads: Threads) -> None:
        threads.run(self._run, self._bands, fft.rows_forward, image, out, *self._plan)

    def inverse(self, spectrum: Array, out: Array, threads: Threads) -> None:
        threads.run(self._run, self._bands, fft.rows_inverse, out, spectrum, *self._plan, self.scale)

    def _run(self, first: int, last: int, kernel: Callable[..., None], image: Array, *rest: Any) -> None:
        # The kernels check no index, so a wrong array must not reach them.
        assert image.shape == self.shape and image.flags.c_contiguous and image.dtype == self.dtype
        if not hasattr(self._local, "scratch"):
            self._local.scratch = aligned_zeros((fft.scratch_size(self.shape[-1]),), self.dtype)
        if first < last:
            kernel(first, last, self._local.scratch, image.reshape(-1, self.shape[-1]), *rest)


class LibraryFourier(Transform):
    """SciPy's real FFT, which takes any shape."""

    def __init__(self, shape: Shape, dtype: Any) -> None:
        cycles = [*(np.fft.fftfreq(n) for n in shape[:-1]), np.fft.rfftfreq(shape[-1])]
        super().__init__(shape, dtype, [2 * np.pi * values for values in cycles])

    def forward(self, image: Array, out: Array, threads: Threads) -> None:
        self.pack(_scipy_fft().rfftn(image), out)

    def inverse(self, spectrum: Array, out: Array, threads: Threads) -> None:
        coefficients = np.empty((*self.shape[:-1], self.columns), np.result_type(self.dtype, np.complex64))
        coefficients.real, coefficients.imag = self._part(spectrum, 0), self._part(spectrum, 1)
        out[...] = _scipy_fft().irfftn(coefficients, self.shape, overwrite_x=True)


class Cosine(Transform):
    """The orthonormal DCT-II, for mirrored borders. The imaginary parts of its spectra are zero."""

    def __init__(self, shape: Shape, dtype: Any) -> None:
        super().__init__(shape, dtype, [np.pi * np.arange(n) / n for n in shape])

    def forward(self, image: Array, out: Array, threads: Threads) -> None:
        self.pack(_scipy_fft().dctn(image, norm="ortho"), out)

    def inverse(self, spectrum: Array, out: Array, threads: Threads) -> None:
        out[...] = _scipy_fft().idctn(self._part(spectrum, 0), norm="ortho")

    def parseval(self) -> Array:
        return self._in_lanes(np.ones(self.columns))


def _scipy_fft() -> Any:
    """Imported late: that takes longer than a solve, and the default boundary does without it."""
    import scipy.fft

    return scipy.fft


def fourier(shape: Shape, dtype: Any) -> Transform:
    """The fastest real FFT for a shape."""
    return (CompiledFourier if CompiledFourier.takes(shape) else LibraryFourier)(shape, dtype)
