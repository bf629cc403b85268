"""Linear steps in the transform domain.

A spectrum has shape (blocks, rows, 2, LANES): each entry holds the real and then the imaginary parts of
`LANES` frequencies of the last axis. The eigenvalue of `DᵀD` there is `L = across[block] + along[row]`, and
`ridge` holds the coefficients of the regulariser `ridge[0] + ridge[1] L + ridge[2] L²`.
"""

from __future__ import annotations

from typing import Any

from solvers.core.arrays import Array
from solvers.kernels.jit import inner, kernel
from solvers.kernels.lanes import LANES, load, prefetch, store

_ENTRY = 2 * LANES
_AHEAD = 32 * _ENTRY
# Keeps 0 / 0 out of the unused lanes of the last block.
_TINY = 1e-30


@inner
def _pair(spectrum: Array, at: int) -> tuple[Any, Any]:
    prefetch(spectrum, at + _AHEAD)
    prefetch(spectrum, at + _AHEAD + LANES)
    return load(spectrum, at), load(spectrum, at + LANES)


@inner
def _solution(
    h_re: Any, h_im: Any, t_re: Any, t_im: Any, rhs: Array, at: int, weight: float, regulariser: Any
) -> tuple[Any, Any]:
    gain = 1.0 / (weight * (h_re * h_re + h_im * h_im) + regulariser + _TINY)
    r_re, r_im = _pair(rhs, at)
    u_re = (r_re + weight * (h_re * t_re + h_im * t_im)) * gain
    u_im = (r_im + weight * (h_re * t_im - h_im * t_re)) * gain
    store(rhs, at, u_re)
    store(rhs, at + LANES, u_im)
    return u_re, u_im


@inner
def _regulariser(across: Array, block: int, along: float, ridge: tuple[float, float, float]) -> Any:
    eigenvalue = load(across, block * LANES) + along
    return ridge[0] + eigenvalue * (ridge[1] + ridge[2] * eigenvalue)


@kernel
def solve(
    first: int,
    last: int,
    rhs: Array,
    target: Array,
    transfer: Array,
    across: Array,
    along: Array,
    weight: float,
    ridge: tuple[float, float, float],
    gives_residual: bool,
    sums: Array,
) -> None:
    """`rhs ← U = (weight H̄ target + rhs) / (weight |H|² + ridge)`, and `target ← H U - target` if asked.

    For each block and lane, `sums` gets the sum of `|H U - target|²`.
    """
    rows = along.size
    for block in range(first, last):
        store(sums, block * LANES, 0.0)
        misfit = load(sums, block * LANES)
        for row in range(rows):
            at = (block * rows + row) * _ENTRY
            regulariser = _regulariser(across, block, along[row], ridge)
            h_re, h_im = _pair(transfer, at)
            t_re, t_im = _pair(target, at)
            u_re, u_im = _solution(h_re, h_im, t_re, t_im, rhs, at, weight, regulariser)
            r_re, r_im = h_re * u_re - h_im * u_im - t_re, h_re * u_im + h_im * u_re - t_im
            misfit = misfit + (r_re * r_re + r_im * r_im)
            if gives_residual:
                store(target, at, r_re)
                store(target, at + LANES, r_im)
        store(sums, block * LANES, misfit)


@kernel
def residual(
    first: int,
    last: int,
    rhs: Array,
    target: Array,
    transfer: Array,
    across: Array,
    along: Array,
    weight: float,
    ridge: tuple[float, float, float],
) -> None:
    """`target ← H U - target` for the `U` of `solve`, in a form that does not cancel."""
    rows = along.size
    for block in range(first, last):
        for row in range(rows):
            at = (block * rows + row) * _ENTRY
            regulariser = _regulariser(across, block, along[row], ridge)
            h_re, h_im = _pair(transfer, at)
            t_re, t_im = _pair(target, at)
            r_re, r_im = _pair(rhs, at)
            gain = 1.0 / (weight * (h_re * h_re + h_im * h_im) + regulariser + _TINY)
            store(target, at, (h_re * r_re - h_im * r_im - regulariser * t_re) * gain)
            store(target, at + LANES, (h_re * r_im + h_im * r_re - regulariser * t_im) * gain)


@kernel
def leak(
    first: int,
    last: int,
    out: Array,
    transfer: Array,
    across: Array,
    along: Array,
    weight: float,
    ridge: tuple[float, float, float],
) -> None:
    """`out ← ridge / (weight |H|² + ridge)`: the share of a target that `solve` leaves unfitted."""
    rows = along.size
    for block in range(first, last):
        for row in range(rows):
            at = (block * rows + row) * _ENTRY
            regulariser = _regulariser(across, block, along[row], ridge)
            h_re, h_im = _pair(transfer, at)
            store(out, at, regulariser / (weight * (h_re * h_re + h_im * h_im) + regulariser + _TINY))
            store(out, at + LANES, 0.0)


@kernel
def solve_split(
    first: int,
    last: int,
    rhs: Array,
    excess: Array,
    data: Array,
    transfer: Array,
    across: Array,
    along: Array,
    weight: float,
    ridge: tuple[float, float, float],
    keep: float,
    rescale: float,
    relaxation: float,
    sums: Array,
) -> None:
    """`solve` with the split `x = Hu` of a quadratic data term, which never leaves the transform domain.

    `excess` is `x + b - f`, of which `x - f` is the share `keep`. After `b` is scaled by `rescale`, the
    target is `x - b`, and `excess` grows by `relaxation (Hu - x)`. For each block and lane, `sums` gets
    the sums of `|excess|²` and `|Hu - x|²`.
    """
    rows = along.size
    bregman = (1 - keep) * rescale
    to_target, to_state = keep - bregman, keep + bregman
    for block in range(first, last):
        store(sums, block * _ENTRY, 0.0)
        total = gap = load(sums, block * _ENTRY)
        for row in range(rows):
            at = (block * rows + row) * _ENTRY
            regulariser = _regulariser(across, block, along[row], ridge)
            h_re, h_im = _pair(transfer, at)
            f_re, f_im = _pair(data, at)
            e_re, e_im = _pair(excess, at)
            t_re, t_im = f_re + to_target * e_re, f_im + to_target * e_im
            u_re, u_im = _solution(h_re, h_im, t_re, t_im, rhs, at, weight, regulariser)
            r_re = h_re * u_re - h_im * u_im - f_re - keep * e_re
            r_im = h_re * u_im + h_im * u_re - f_im - keep * e_im
            e_re, e_im = to_state * e_re + relaxation * r_re, to_state * e_im + relaxation * r_im
            store(excess, at, e_re)
            store(excess, at + LANES, e_im)
            total = total + (e_re * e_re + e_im * e_im)
            gap = gap + (r_re * r_re + r_im * r_im)
        store(sums, block * _ENTRY, total)
        store(sums, block * _ENTRY + LANES, gap)


@kernel
def multiply(first: int, last: int, spectrum: Array, transfer: Array, sign: float) -> None:
    """`spectrum ← H spectrum`, or with `sign = -1` the same with the conjugate of `H`."""
    size = spectrum.shape[1] * _ENTRY
    for at in range(first * size, last * size, _ENTRY):
        h_re, h_im = load(transfer, at), sign * load(transfer, at + LANES)
        s_re, s_im = _pair(spectrum, at)
        store(spectrum, at, h_re * s_re - h_im * s_im)
        store(spectrum, at + LANES, h_re * s_im + h_im * s_re)


@kernel
def invert(
    first: int, last: int, out: Array, spectrum: Array, transfer: Array, ridge: float, with_adjoint: bool
) -> None:
    """`out ← spectrum / (|H|² + ridge)`, and times the conjugate of `H` if asked."""
    size = spectrum.shape[1] * _ENTRY
    for at in range(first * size, last * size, _ENTRY):
        (h_re, h_im), (s_re, s_im) = _pair(transfer, at), _pair(spectrum, at)
        if with_adjoint:
            s_re, s_im = h_re * s_re + h_im * s_im, h_re * s_im - h_im * s_re
        gain = 1.0 / (h_re * h_re + h_im * h_im + ridge)
        store(out, at, gain * s_re)
        store(out, at + LANES, gain * s_im)
