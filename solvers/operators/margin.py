"""Taking the margin of an open boundary out of the linear step.

The FFT solve needs a target for `Hu` on the whole grid, and outside the frame the right one is `Hu` itself.
A target that is wrong by `δ` there leaves the residual `-Gδ`, where `G` is the filter
`ridge / (weight |H|² + ridge)` cut to the margin. Smooth errors leave almost none, so moving the target by
the residual takes hundreds of steps.

The margin is a slab for each axis. Transformed along the other axes, a slab's own `G` is one small Toeplitz
matrix for each frequency, and can be inverted. The mean of the slabs' corrections never overshoots, so the
step is a proximal one, and split Bregman still converges to the same minimiser.
"""

from __future__ import annotations

import math

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels import toeplitz
from solvers.kernels.lanes import LANES
from solvers.operators.diagonal import Diagonal, Regulariser
from solvers.operators.domain import Domain
from solvers.operators.threads import Threads
from solvers.operators.transforms import CompiledFourier, LayerFourier, aligned_zeros

# A slab costs its thickness squared over the axis's length, for each pixel of the grid. Past this sum, the
# slabs take longer than the iterations that they save.
_LARGEST_COST = 250
# An inverse made for a larger ridge falls short, which is safe. One made for a smaller ridge would overshoot.
_HEADROOM, _STALE = 1.15, 0.6
_SLACK = {"float32": 2e-6, "float64": 1e-12}


class Margin:
    def __init__(self, domain: Domain, solver: Diagonal) -> None:
        self.solver = solver
        self.slabs = [_Slab(domain, axis, solver.threads) for axis, _ in _thicknesses(domain)]
        self._places = [place for slab in self.slabs for place, _ in slab.parts]
        self._made_for: list[float] = []

    @staticmethod
    def suits(domain: Domain) -> bool:
        cost = sum(thickness**2 / domain.shape[axis] for axis, thickness in _thicknesses(domain))
        compiled = isinstance(domain.transform, CompiledFourier) and min(domain.shape[-2:]) >= LANES
        return domain.blur.diagonal and compiled and 0 < cost <= _LARGEST_COST

    def prepare(self, weight: float, ridge: Regulariser, spare: Array) -> None:
        """Get ready to `correct` under these, with an image to overwrite."""
        ratios = [term / weight for term in ridge]
        if not self._made_for or not all(
            _STALE * old <= new <= old for new, old in zip(ratios, self._made_for, strict=True)
        ):
            self._made_for = [_HEADROOM * ratio for ratio in ratios]
            self.solver.leak(1.0, Regulariser(*self._made_for), spare)
            for slab in self.slabs:
                slab.invert(spare, 1 / len(self.slabs), self.solver.spectrum)

    def correct(self, target: Array, rhs: Array, weight: float, ridge: Regulariser) -> None:
        """Load `rhs` into the solver and improve the margin of `target`, at which it must then aim again.

        `rhs` gets the `Hu - target` that the former target left in the frame, and 0 around it.
        """
        self.solver.load(rhs)
        self.solver.residual(weight, ridge, rhs)
        for slab in self.slabs:
            slab.correct(target, rhs, self.solver.target)
        for place in self._places:
            rhs[place] = 0

    def copy(self, source: Array, out: Array) -> None:
        for place in self._places:
            out[place] = source[place]


class _Slab:
    """The layers past the frame's end along an axis, and then those before its start.

    It works in a `room`: one of the solver's spectra that holds nothing at the time.
    """

    def __init__(self, domain: Domain, axis: int, threads: Threads) -> None:
        window, length = domain.window[axis], domain.shape[axis]
        after, before = length - window.stop, (slice(None),) * axis
        self.axis, self.size, self.threads = axis, after + window.start, threads
        self.transform = LayerFourier(self.size, domain.shape[:axis] + domain.shape[axis + 1 :], domain.dtype)
        self.parts = [
            ((*before, slice(window.stop, None)), slice(after)),
            ((*before, slice(window.start)), slice(after, self.size)),
        ]
        """Places on the grid, each with its layers."""
        self._to_grid = (*range(1, axis + 1), 0, *range(axis + 1, len(domain.shape)))
        blocks, rows, *_ = self.transform.spectrum_shape
        shape = blocks, self.transform.shape[0], rows // self.transform.shape[0]
        self._reflections = aligned_zeros((*shape, 2, LANES), domain.dtype)
        self._errors = aligned_zeros((*shape, LANES), domain.dtype)
        self._scratch = aligned_zeros((blocks, self.size, 2, LANES), domain.dtype)

    def invert(self, response: Array, share: float, room: Array) -> None:
        """Get ready to apply `share G⁻¹`, from the response of the whole filter to a point at index 0."""
        layers, systems = self._arrays(room)
        layers[: self.size] = np.moveaxis(response, self.axis, 0)[: self.size]
        self.transform.forward(layers, systems, self.threads)
        slack, wide = _SLACK[response.dtype.name], np.empty((len(systems), 2, self.size, 2, LANES))
        while True:
            arrays = systems, self._reflections, self._errors, wide
            self.threads.run(toeplitz.factor, len(wide), *arrays, self.size, slack)
            # Rounding in the response can leave a matrix short of positive definite.
            if self._errors[:, : self.size].min() > slack / 2 or slack > 1:
                break
            slack *= 10
        self._errors /= share

    def correct(self, target: Array, residual: Array, room: Array) -> None:
        layers, systems = self._arrays(room)
        views = [(place, layers[part].transpose(self._to_grid)) for place, part in self.parts]
        for place, view in views:
            view[...] = residual[place]
        self.transform.forward(layers, systems, self.threads)
        arrays = systems, self._reflections, self._errors, self._scratch
        self.threads.run(toeplitz.solve, len(systems), *arrays, self.size)
        self.transform.inverse(systems, layers, self.threads)
        for place, view in views:
            target[place] += view

    def _arrays(self, room: Array) -> tuple[Array, Array]:
        """For the layers and for their spectra."""
        shape, size = self.transform.shape, self._reflections.size
        room = room.ravel() if room.size >= 2 * size else aligned_zeros((2 * size,), room.dtype)
        layers = room[size : size + math.prod(shape)].reshape(shape)
        # Spare layers share a complex transform with real ones, and would spoil them by rounding.
        layers[self.size :] = 0
        return layers, room[:size].reshape(self._reflections.shape)


def _thicknesses(domain: Domain) -> list[tuple[int, int]]:
    """The axes that have a margin, each with its number of layers."""
    sizes = [n - (window.stop - window.start) for n, window in zip(domain.shape, domain.window, strict=True)]
    return [(axis, size) for axis, size in enumerate(sizes) if size]
