"""The linear step of every method: `(weight HᵀWH + ridge) u = weight HᵀW target + rhs`."""

from __future__ import annotations

import numpy as np

from solvers.core.arrays import Array, dot
from solvers.engine.problem import Problem
from solvers.operators.diagonal import Regulariser
from solvers.operators.differences import gradient


class Cgls:
    """Conjugate gradients for least squares, for any blur and weights, each solve starting from the last.

    The nearest `Diagonal` solve is the preconditioner. A solve ends after `steps` steps, or once its residual
    has fallen to `reduction` of the first, so that the error shrinks as the outer iteration settles.
    """

    def __init__(self, problem: Problem, weights: Array | None, steps: int, reduction: float) -> None:
        self.domain, self.threads = problem.domain, problem.threads
        self.weights, self.steps, self.reduction = weights, steps, reduction
        self.preconditioner = problem.diagonal()
        self.gradient = gradient(self.domain, problem.spacing)
        self.field = self.gradient.field()
        self.image = problem.start()
        self.target = self.domain.zeros()

    def aim(self, target: Array) -> None:
        self.target[...] = target

    def solve(
        self, rhs: Array, weight: float, ridge: Regulariser, out: Array, residual: Array | None = None
    ) -> None:
        domain, threads, u = self.domain, self.threads, self.image
        weights = weight if self.weights is None else weight * self.weights
        misfit = self.target - domain.blur(u, threads)
        pull = rhs - self._regularised(u, ridge)
        direction, smoothed = domain.zeros(), domain.zeros()
        first = previous = 0.0
        for _ in range(self.steps):
            descent = domain.blur(weights * misfit, threads, adjoint=True)
            descent += pull
            self.preconditioner.solve(descent, weight, ridge, smoothed)
            size = dot(descent, smoothed)
            first = first or size
            if size <= self.reduction**2 * first:
                break
            direction *= size / previous if previous else 0
            direction += smoothed
            seen, felt = domain.blur(direction, threads), self._regularised(direction, ridge)
            curvature = dot(seen, weights * seen) + dot(direction, felt)
            if curvature <= 0:
                break
            # The exact line search, rather than `size / curvature`, cannot climb once rounding takes over.
            length, previous = dot(descent, direction) / curvature, size
            u += length * direction
            misfit -= length * seen
            pull -= length * felt
        out[...] = u
        if residual is not None:
            np.negative(misfit, out=residual)

    def _regularised(self, image: Array, ridge: Regulariser) -> Array:
        inner = ridge.gradient * image
        if ridge.hessian:
            self._add_laplacian(image, ridge.hessian, inner)
        out = ridge.identity * image
        if ridge.gradient or ridge.hessian:
            self._add_laplacian(inner, 1, out)
        return out

    def _add_laplacian(self, image: Array, scale: float, out: Array) -> None:
        self.gradient.apply(image, self.field, self.threads)
        self.gradient.add_adjoint(self.field, scale, out, self.threads)
