"""The blur on a grid. Another kind, such as one that varies across the frame, is another `Blur`."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Protocol

import numpy as np

from solvers.core.arrays import Array, fast_shape
from solvers.core.psf import is_symmetric, reach, wrapped
from solvers.kernels import spectral
from solvers.operators.grid import Grid, grown
from solvers.operators.threads import Threads
from solvers.operators.transforms import aligned_empty


class Blur(Protocol):
    diagonal: bool
    """Whether the grid's transform diagonalises it. If not, linear steps take conjugate gradients."""

    @property
    def transfer(self) -> Array:
        """Its eigenvalues, or those of the nearest blur that is diagonal."""

    def __call__(self, image: Array, threads: Threads, adjoint: bool = False) -> Array:
        """`H image`, or `Hᵀ image`, as a new array on the grid."""


class Convolution:
    """With the grid's PSF, which under mirrored borders must be its own mirror image along each axis."""

    diagonal = True

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    @cached_property
    def transfer(self) -> Array:
        grid = self.grid
        if grid.boundary != "reflexive":
            return grid.transform.of(wrapped(grid.psf, grid.shape, grid.dtype), Threads())
        out = grid.transform.empty()
        grid.transform.pack(_response(grid, (1,) * grid.psf.ndim).real, out)
        return out

    def __call__(self, image: Array, threads: Threads, adjoint: bool = False) -> Array:
        transform, out = self.grid.transform, aligned_empty(self.grid.shape, self.grid.dtype)
        spectrum = transform.of(np.ascontiguousarray(image, self.grid.dtype), threads)
        threads.run(spectral.multiply, transform.blocks, spectrum, self.transfer, -1.0 if adjoint else 1.0)
        transform.inverse(spectrum, out, threads)
        return out


class MirroredConvolution:
    """With any PSF under mirrored borders."""

    diagonal = False

    def __init__(self, grid: Grid) -> None:
        self.grid, self._margins = grid, reach(grid.psf.shape)
        shape = fast_shape(grown(grid.shape, self._margins))
        self._wide = Convolution(Grid(shape, grid.psf, "periodic", grid.dtype))

    @cached_property
    def transfer(self) -> Array:
        grid, out = self.grid, self.grid.transform.empty()
        flips = [(*signs, 1) for signs in itertools.product((1, -1), repeat=grid.psf.ndim - 1)]
        grid.transform.pack(np.sqrt(sum(abs(_response(grid, s)) ** 2 for s in flips) / len(flips)), out)
        return out

    def __call__(self, image: Array, threads: Threads, adjoint: bool = False) -> Array:
        shape, margins = self.grid.shape, self._margins
        inside = tuple(slice(a, a + n) for n, (a, _) in zip(shape, margins, strict=True))
        covered = tuple(slice(n) for n in grown(shape, margins))
        padded = self._wide.grid.zeros()
        if not adjoint:
            padded[covered] = np.pad(image, margins, mode="symmetric")
            return np.ascontiguousarray(self._wide(padded, threads)[inside])
        padded[inside] = image
        spread = self._wide(padded, threads, adjoint=True)[covered]
        for axis, (window, margin) in enumerate(zip(inside, margins, strict=True)):
            lines = np.moveaxis(spread, axis, 0)
            sources = np.pad(np.arange(window.start, window.stop), margin, mode="symmetric")
            for place in (*range(window.start), *range(window.stop, len(lines))):
                lines[sources[place]] += lines[place]
        return np.ascontiguousarray(spread[inside])


def convolution(grid: Grid) -> Blur:
    """The fastest blur by the grid's PSF."""
    is_diagonal = grid.boundary != "reflexive" or is_symmetric(grid.psf)
    return (Convolution if is_diagonal else MirroredConvolution)(grid)


def _response(grid: Grid, signs: tuple[int, ...]) -> Array:
    response = grid.psf.astype(np.complex128)
    for sign, angles, size in zip(signs, grid.transform.angles, grid.psf.shape, strict=True):
        waves = np.exp(-1j * sign * np.outer(np.arange(size) - size // 2, angles))
        response = np.tensordot(response, waves, (0, 0))
    return response
