"""A blur that varies across the frame.

Each point of the scene spreads its light by its own PSF, which is interpolated between those on a grid. The
PSFs are expanded in their mean and a few principal components `k_i`, so that `H u = sum of k_i * (w_i u)`
keeps the FFT. Every point keeps its light, and there is no seam.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from solvers.core.arrays import Array, Box, Shape, real_array
from solvers.core.errors import InputError
from solvers.core.observation import Observation
from solvers.core.psf import normalised
from solvers.kernels import spectral
from solvers.operators.blur import Blur, convolution
from solvers.operators.grid import Grid
from solvers.operators.threads import Threads

_LEFT_OUT = 3e-3
"""Components are dropped while every PSF keeps all but this share of its norm."""
_MOST_COMPONENTS = 8
EXTRA_COPIES = 2 * _MOST_COMPONENTS + 10
"""The most images that its weights, spectra and conjugate gradients add to a solve."""


class PsfGrid:
    """PSFs at nodes that are spread evenly from the frame's first pixel to its last, along Y and X."""

    def __init__(self, kernels: ArrayLike, frame_shape: Shape) -> None:
        """`kernels` has the axes node row, node column, Y and X."""
        values = real_array(kernels, "grid of PSFs")
        if values.ndim != 4 or len(frame_shape) != 2:
            raise InputError(f"a grid of PSFs has four axes and is for a plane; got the shape {values.shape}")
        self.kernels = np.array([[normalised(kernel) for kernel in row] for row in values])
        self.frame_shape = frame_shape

    def mean(self, window: Box) -> Array:
        """Over a window of the frame."""
        rows, columns = (each.mean(axis=0) for each in self._hats(window))
        return np.asarray(np.einsum("i,j,ijyx->yx", rows, columns, self.kernels))

    def observe(
        self, window: Box, pixels: Array, mask: Array | None = None, variance: Array | None = None
    ) -> Observation:
        """The pixels of a window of the frame, under this blur."""
        observation = Observation(pixels, self.mean(window), mask, variance)
        observation.blur = partial(VaryingBlur, self, window)
        return observation

    def components(self, window: Box, mean: Array) -> tuple[Array, list[Array], Array]:
        """The kernels to add to `mean`, the hats for Y and X, and each kernel's weights at the nodes."""
        rows, columns = self._hats(window)
        used = np.ix_(rows.any(axis=0), columns.any(axis=0))
        changes = (self.kernels[used] - mean).reshape(-1, mean.size)
        left, sizes, right = np.linalg.svd(changes, full_matrices=False)
        errors = np.sqrt(np.cumsum((left * sizes)[:, ::-1] ** 2, axis=1).max(axis=0))
        count = min(int(np.sum(errors > _LEFT_OUT * np.linalg.norm(mean))), _MOST_COMPONENTS)
        weights = left[:, :count].T.reshape(count, used[0].size, used[1].size)
        kernels = (sizes[:count, None] * right[:count]).reshape(count, *mean.shape)
        return kernels, [rows[:, used[0].ravel()], columns[:, used[1].ravel()]], weights

    def _hats(self, window: Box) -> list[Array]:
        """For Y and X, the share of each node in each pixel. Past the border a periodic frame repeats."""
        hats = []
        for part, length, nodes in zip(window, self.frame_shape, self.kernels.shape, strict=False):
            places = np.arange(part.start, part.stop) % length * (nodes - 1) / max(length - 1, 1)
            hats.append(np.maximum(1 - abs(places[:, None] - np.arange(nodes)), 0))
        return hats


class VaryingBlur:
    """The `Blur` of a window of the frame, on a grid whose PSF is the window's mean."""

    diagonal = False

    def __init__(self, psfs: PsfGrid, window: Box, grid: Grid) -> None:
        self.grid, self._mean = grid, convolution(grid)
        self._kernels, hats, weights = psfs.components(window, grid.psf)
        rows, columns = (
            each[np.clip(np.arange(size) - part.start, 0, len(each) - 1)]
            for each, size, part in zip(hats, grid.shape, grid.window, strict=True)
        )
        self._weights = [
            np.einsum("yi,ij,xj->yx", rows, each, columns, optimize=True).astype(grid.dtype)
            for each in weights
        ]

    @property
    def transfer(self) -> Array:
        return self._mean.transfer

    @cached_property
    def _blurs(self) -> list[Blur]:
        boundary = "reflexive" if self.grid.boundary == "reflexive" else "periodic"
        return [convolution(Grid(self.grid.shape, each, boundary, self.grid.dtype)) for each in self._kernels]

    def __call__(self, image: Array, threads: Threads, adjoint: bool = False) -> Array:
        image = np.ascontiguousarray(image, self.grid.dtype)
        if self.grid.boundary != "reflexive":
            return self._gathered(image, threads) if adjoint else self._spread(image, threads)
        out = self._mean(image, threads, adjoint)
        for blur, weights in zip(self._blurs, self._weights, strict=True):
            out += weights * blur(image, threads, True) if adjoint else blur(weights * image, threads)
        return out

    def _spread(self, image: Array, threads: Threads) -> Array:
        """The parts are summed as spectra, which saves an inverse transform for each."""
        transform, out = self.grid.transform, self.grid.zeros()
        total = transform.of(image, threads)
        threads.run(spectral.multiply, transform.blocks, total, self.transfer, 1.0)
        for blur, weights in zip(self._blurs, self._weights, strict=True):
            spectrum = transform.of(np.multiply(weights, image, out=out), threads)
            threads.run(spectral.multiply, transform.blocks, spectrum, blur.transfer, 1.0)
            total += spectrum
        transform.inverse(total, out, threads)
        return out

    def _gathered(self, image: Array, threads: Threads) -> Array:
        """The parts share one forward transform."""
        transform, out, part = self.grid.transform, self.grid.zeros(), self.grid.zeros()
        whole, spectrum = transform.of(image, threads), transform.empty()
        for blur, weights in zip([self._mean, *self._blurs], [1, *self._weights], strict=True):
            spectrum[...] = whole
            threads.run(spectral.multiply, transform.blocks, spectrum, blur.transfer, -1.0)
            transform.inverse(spectrum, part, threads)
            part *= weights
            out += part
        return out
