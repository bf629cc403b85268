"""Linear steps that the grid's transform makes diagonal."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels import spectral
from solvers.kernels.lanes import LANES
from solvers.operators.domain import Domain
from solvers.operators.threads import Threads


class Regulariser(NamedTuple):
    """The operator `identity I + gradient DᵀD + hessian (DᵀD)²`."""

    identity: float = 0.0
    gradient: float = 0.0
    hessian: float = 0.0


class Diagonal:
    """The exact solve by FFT or DCT, for `W = I` and a blur that the transform diagonalises."""

    def __init__(self, domain: Domain, spacing: tuple[float, ...], threads: Threads) -> None:
        self.threads, self.transform, self._blur = threads, domain.transform, domain.blur
        self.constants = domain.blur.transfer, *self.transform.laplacian(spacing)
        self._parseval = self.transform.parseval()
        self._sums = np.zeros(self._parseval.shape, domain.dtype)

    @cached_property
    def spectrum(self) -> Array:
        return self.transform.empty()

    @cached_property
    def target(self) -> Array:
        return self.transform.empty()

    def release(self) -> None:
        """Free both spectra, and so forget the target."""
        for name in ("spectrum", "target"):
            vars(self).pop(name, None)

    def aim(self, target: Array) -> None:
        self.transform.forward(target, self.target, self.threads)

    def solve(
        self, rhs: Array, weight: float, ridge: Regulariser, out: Array, residual: Array | None = None
    ) -> None:
        """Write `u` to `out`, which may be `rhs`. Asking for `Hu - target` uses up the target."""
        self.load(rhs)
        self.finish(weight, ridge, out, residual)

    def inverses(self, values: Array, ridges: Iterable[float]) -> Iterator[Array]:
        """`(HᵀH + ridge)⁻¹ Hᵀ values` for each ridge in turn. Each overwrites `values`, and the target."""
        blur, transfer, blocks = self._blur, self.constants[0], self.transform.blocks
        self.aim(values if blur.diagonal else blur(values, self.threads, adjoint=True))
        for ridge in ridges:
            arguments = self.spectrum, self.target, transfer, float(ridge), blur.diagonal
            self.threads.run(spectral.invert, blocks, *arguments)
            self.transform.inverse(self.spectrum, values, self.threads)
            yield values

    def load(self, rhs: Array) -> None:
        self.transform.forward(rhs, self.spectrum, self.threads)

    def finish(self, weight: float, ridge: Regulariser, out: Array, residual: Array | None = None) -> None:
        """`solve`, for the `rhs` that is loaded."""
        self._run(
            spectral.solve, (self.spectrum, self.target), weight, ridge, residual is not None, self._sums
        )
        self.transform.inverse(self.spectrum, out, self.threads)
        if residual is not None:
            self.transform.inverse(self.target, residual, self.threads)

    def misfit(self) -> float:
        """`‖Hu - target‖²` after a solve."""
        return float((self._sums * self._parseval).sum())

    def residual(self, weight: float, ridge: Regulariser, out: Array) -> None:
        """Write the `Hu - target` that `finish` would leave. It uses up the target, and not the `rhs`."""
        self._run(spectral.residual, (self.spectrum, self.target), weight, ridge)
        self.transform.inverse(self.target, out, self.threads)

    def leak(self, weight: float, ridge: Regulariser, out: Array) -> None:
        """Write `target - Hu` for a target of one point at index 0. It uses up the `rhs`."""
        self._run(spectral.leak, (self.spectrum,), weight, ridge)
        self.transform.inverse(self.spectrum, out, self.threads)

    def _run(
        self,
        kernel: Callable[..., None],
        spectra: tuple[Array, ...],
        weight: float,
        ridge: Regulariser,
        *rest: Any,
    ) -> None:
        numbers = float(weight), tuple(map(float, ridge))
        self.threads.run(kernel, self.transform.blocks, *spectra, *self.constants, *numbers, *rest)


class DiagonalSplit:
    """The same solve with the split `x = Hu` of a plain sum of squares, which stays in the transform."""

    def __init__(self, domain: Domain, spacing: tuple[float, ...], threads: Threads, data: Array) -> None:
        self.threads, self.transform = threads, domain.transform
        spectrum = self.transform.of(data, threads)
        self.constants = spectrum, domain.blur.transfer, *self.transform.laplacian(spacing)
        self.state, self.spectrum = self.transform.empty(), self.transform.empty()
        self._sums = np.zeros((self.transform.blocks, 2, LANES), domain.dtype)
        self._parseval = self.transform.parseval()[:, np.newaxis]

    def solve(self, rhs: Array, weight: float, ridge: Regulariser, out: Array, *shares: float) -> list[float]:
        """Write `u` to `out`, and return the sums of squares of `x + b - f` and of `Hu - x`.

        `shares` are the keep, rescale and relaxation of `kernels.spectral.solve_split`.
        """
        self.transform.forward(rhs, self.spectrum, self.threads)
        arguments = self.spectrum, self.state, *self.constants, weight, tuple(map(float, ridge)), *shares
        self.threads.run(spectral.solve_split, self.transform.blocks, *arguments, self._sums)
        self.transform.inverse(self.spectrum, out, self.threads)
        return [float(total) for total in (self._sums * self._parseval).sum(axis=(0, 2))]
