"""The gradient and the Hessian on a domain, as tables of taps for the compiled kernels."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels import differences as kernels
from solvers.kernels import planes
from solvers.kernels.lanes import LANES
from solvers.operators.domain import Domain
from solvers.operators.threads import Threads
from solvers.operators.transforms import aligned_zeros

Component = dict[tuple[int, ...], float]
"""The coefficient at each offset from a pixel."""
Tap = tuple[tuple[int, ...], float]
"""A component's number with the offsets along three axes, and the coefficient."""

_BAND_ROWS = 32


class Taps(NamedTuple):
    taps: Array
    factors: Array


class Differences:
    """An operator `K` from images to fields of components, with `KᵀK = (DᵀD) ** order`."""

    def __init__(
        self, domain: Domain, components: list[Component], order: int, is_whole: bool = False
    ) -> None:
        """`is_whole` says that they are the forward gradient or the Hessian."""
        self.domain, self.components, self.order, self.is_whole = domain, components, order, is_whole
        missing = 3 - len(domain.shape)
        self.volume = (1,) * missing + domain.shape
        taps = [
            ((c, *(0,) * missing, *offset), factor)
            for c, part in enumerate(components)
            for offset, factor in part.items()
        ]
        self.forward = _passes(taps, lambda tap: tap[0][:1], domain.dtype)
        self.adjoint = _passes(taps, lambda tap: tap[0][1:3], domain.dtype)
        self.wrap = domain.boundary != "reflexive"
        # An even number of bands, so that the first and the last, which touch by wrapping, never run at once.
        rows = domain.shape[-2]
        self.pairs = max(1, rows // (2 * _BAND_ROWS))
        self.edges = np.arange(2 * self.pairs + 1) * rows // (2 * self.pairs)

    def field(self) -> Array:
        """Zeros for `K image`, as (planes, rows, components, columns)."""
        depth, rows, width = self.volume
        return aligned_zeros((depth, rows, len(self.components), width), self.domain.dtype)

    def apply(self, image: Array, out: Array, threads: Threads) -> None:
        """`out ← K image`."""
        threads.run(
            kernels.apply,
            2 * self.pairs,
            self.edges,
            image.reshape(self.volume),
            out,
            *self.forward,
            self.wrap,
        )

    def sizes(self, image: Array, threads: Threads) -> Array:
        """`|K image|` at each pixel, of the components that count in the prior."""
        patterns, out = self.patterns, np.empty(self.domain.shape, self.domain.dtype)
        arrays = self.edges, image.reshape(self.volume), out.reshape(self.volume)
        threads.run(kernels.sizes, self.pairs, *arrays, *self.forward, self.wrap, *patterns, self.scratch())
        return out

    def scratch(self) -> Array:
        shape = self.pairs, len(self.components) + 1, (-(-self.volume[2] // LANES) + 1) * LANES
        return aligned_zeros(shape, self.domain.dtype)

    def drop_free(self, field: Array) -> None:
        """Set a field to zero wherever a component does not count in the prior."""
        for c, component in enumerate(self.components):
            values = field[:, :, c].reshape(self.domain.shape, copy=False)
            for axis, counted in enumerate(self.box(component)):
                lines = np.moveaxis(values, axis, 0)
                lines[: counted.start or 0] = lines[counted.stop :] = 0

    def add_adjoint(self, field: Array, scale: float, out: Array, threads: Threads) -> None:
        """`out += scale Kᵀ field`."""
        arguments = (
            self.edges,
            field,
            out.reshape(self.volume),
            *self.adjoint,
            self.wrap,
            self.domain.dtype.type(scale),
        )
        scratch = self.scratch()
        for parity in (0, 1):
            threads.run(kernels.add_adjoint, self.pairs, parity, *arguments, scratch)

    def groups(self, isotropic: bool) -> list[Differences]:
        """The operators whose norms add up to the prior: all components together, or each alone."""
        return [self] if isotropic else [Differences(self.domain, [c], self.order) for c in self.components]

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """Where components count: the distinct rows of 0 and 1, in whole vectors, and which each row has."""
        return self.patterns_around(None)

    def patterns_around(self, void: Array | None) -> tuple[Array, Array]:
        """The same if none counts at a pixel of `void`."""
        depth, rows, width = self.volume
        in_row = np.zeros((len(self.components), -(-width // LANES) * LANES), self.domain.dtype)
        codes = np.zeros((depth, rows), np.intp)
        for c, component in enumerate(self.components):
            *leading, columns = self.box(component)
            in_row[c, columns] = 1
            codes[tuple([slice(1), *leading][-2:])] += 1 << c
        if void is not None:
            kinds: dict[bytes, int] = {}
            kind_of = [kinds.setdefault(row.tobytes(), len(kinds)) for row in void.reshape(-1, width)]
            codes += np.reshape(kind_of, codes.shape) << len(in_row)
        distinct, firsts, pattern_of = np.unique(codes, return_index=True, return_inverse=True)
        present = (distinct[:, np.newaxis] >> np.arange(len(in_row)) & 1).astype(in_row.dtype)
        vectors = in_row.reshape(len(in_row), -1, LANES).swapaxes(0, 1)
        patterns = aligned_zeros((len(distinct), *vectors.shape), in_row.dtype)
        np.multiply(present[:, np.newaxis, :, np.newaxis], vectors, out=patterns)
        if void is not None:
            kept = np.pad(~void.reshape(-1, width)[firsts], [(0, 0), (0, -width % LANES)])
            patterns *= kept.reshape(len(distinct), -1, 1, LANES)
        return patterns, pattern_of.reshape(depth, rows)

    def box(self, component: Component) -> tuple[slice, ...]:
        """Where a component counts: under an open boundary, only where all its taps are in the extent."""
        if self.domain.boundary != "open":
            return tuple(slice(n) for n in self.domain.shape)
        offsets = zip(*component, strict=True)
        return tuple(
            slice(-min(along), max(0, n - max(along)))
            for n, along in zip(self.domain.extent, offsets, strict=True)
        )


class Shrinkage:
    """The split `y = Ku` of a sum of norms, in the layout of `kernels.differences.split_step`."""

    def __init__(self, operator: Differences, void: Array | None, threads: Threads) -> None:
        self.operator, self.threads, dtype = operator, threads, operator.domain.dtype
        self._patterns = operator.patterns if void is None else operator.patterns_around(void)
        self._runs = _first_runs(self._patterns[0].min(axis=(2, 3)) > 0) * LANES
        vectors, components, _ = self._patterns[0].shape[1:]
        self.state = aligned_zeros((*operator.volume[:2], vectors, components, LANES), dtype)
        self._scratch = operator.scratch()
        self._sums = aligned_zeros((2 * operator.pairs, 5 * LANES), dtype)
        self._weights = aligned_zeros((1, vectors * LANES), dtype)
        self._weights += 1
        self._parts, shape = (0,) * components, operator.domain.shape
        self._kernel: Callable[..., None] = kernels.split_step
        self._shape = operator.volume
        self._stencil: tuple[Any, ...] = (*operator.forward, *operator.adjoint, operator.wrap)
        if operator.is_whole and operator.wrap and len(shape) == 2 and shape[1] >= planes.LEAST_WIDTH:
            factors = [max(part.values()) for part in operator.components]
            seams = aligned_zeros((operator.pairs, 4 * planes.SEAM), dtype)
            self._kernel, self._shape = planes.split_step, shape
            self._stencil = np.array(factors, dtype), seams

    def weigh(self, weights: Array) -> None:
        """From now on, multiply each pixel's threshold by its weight, or by that of the frame's nearest."""
        self._weights = self.operator.domain.extended_rows(weights, self._weights.shape[1])

    def step(self, image: Array, rhs: Array, numbers: Array) -> list[float]:
        """Take the kernel's step, and return its five sums."""
        operator = self.operator
        arguments = (
            operator.edges,
            image.reshape(self._shape),
            self.state,
            rhs.reshape(self._shape),
            *self._stencil,
            *self._patterns,
            self._runs,
            self._weights,
            operator.domain.row_sources,
            numbers,
            self._scratch,
            self._sums,
            self._parts,
        )
        for parity in (0, 1):
            self.threads.run(self._kernel, operator.pairs, parity, *arguments)
        if not numbers[-1]:
            return [0.0] * 5
        return [*self._sums.reshape(-1, 5, LANES).sum(axis=(0, 2), dtype=np.float64).tolist()]


def gradient(domain: Domain, spacing: tuple[float, ...], backward: bool = False) -> Differences:
    """First differences along each axis, divided by its spacing."""
    signs = -1 if backward else 1
    return Differences(
        domain, [_difference(spacing, axis, signs) for axis in range(len(spacing))], 1, not backward
    )


def hessian(domain: Domain, spacing: tuple[float, ...]) -> Differences:
    """Second differences. Each mixed one stands for two, so the field's norm is the Frobenius norm."""
    components = []
    for first, second in itertools.combinations_with_replacement(range(len(spacing)), 2):
        other = _difference(spacing, second, -1 if first == second else 1)
        scale = 1 if first == second else math.sqrt(2)
        product: Component = {}
        for (a, left), (b, right) in itertools.product(_difference(spacing, first, 1).items(), other.items()):
            offset = tuple(i + j for i, j in zip(a, b, strict=True))
            product[offset] = product.get(offset, 0) + scale * left * right
        components.append(product)
    return Differences(domain, components, 2, True)


def _first_runs(flags: Array) -> Array:
    """For each row, where its first run of True starts and stops."""
    starts = flags.argmax(axis=1)
    going = np.logical_and.accumulate(flags | (np.arange(flags.shape[1]) < starts[:, np.newaxis]), axis=1)
    return np.stack([starts, going.sum(axis=1)], axis=1)


def _passes(taps: list[Tap], key: Callable[[Tap], tuple[int, ...]], dtype: Any) -> Taps:
    """Taps of one `key` in fours, made up with copies of weight 0."""
    groups = [list(group) for _, group in itertools.groupby(sorted(taps, key=key), key)]
    fours = [
        [*group[at : at + 4], *[(group[0][0], 0.0)] * 3][:4]
        for group in groups
        for at in range(0, len(group), 4)
    ]
    return Taps(
        np.array([[place for place, _ in four] for four in fours]),
        np.array([[factor for _, factor in four] for four in fours], dtype),
    )


def _difference(spacing: tuple[float, ...], axis: int, sign: int) -> Component:
    offset = tuple(sign * (other == axis) for other in range(len(spacing)))
    return {offset: sign / spacing[axis], (0,) * len(spacing): -sign / spacing[axis]}
