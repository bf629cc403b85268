"""Many small Hermitian Toeplitz systems `T[i, j] = c[i - j]` at once, one in each lane, by lattice filters.

Arrays are (blocks, layers, lines, 2, LANES): real and then imaginary parts. A system runs along the first
`size` layers, and pieces are blocks. Stage `p` of the lattice turns the pairs

    (f[j + p], b[j]) ← (f[j + p] - ρₚ b[j], b[j] - conj(ρₚ) f[j + p])

From `f = b = r` the stages leave `f = L⁻¹r`, where `T = L diag(e) Lᴴ`. Each stage is its own adjoint, so the
inverse that they make up is positive definite whatever the rounding. It takes `size²` steps and no matrix.
"""

from __future__ import annotations

from typing import Any

from solvers.core.arrays import Array
from solvers.kernels.jit import any_int, inner, kernel
from solvers.kernels.lanes import LANES, load, store

_ENTRY = 2 * LANES


@inner
def _stage(f: Array, start: int, step: int, b: Array, count: int, re: Any, im: Any) -> None:
    for j in range(count):
        at, here = start + j * step, j * _ENTRY
        f_re, f_im, b_re, b_im = load(f, at), load(f, at + LANES), load(b, here), load(b, here + LANES)
        store(f, at, f_re - re * b_re + im * b_im)
        store(f, at + LANES, f_im - re * b_im - im * b_re)
        store(b, here, b_re - re * f_re - im * f_im)
        store(b, here + LANES, b_im - re * f_im + im * f_re)


@inner
def _copy(f: Array, start: int, step: int, b: Array, size: int) -> None:
    for j in range(size):
        store(b, j * _ENTRY, load(f, start + j * step))
        store(b, j * _ENTRY + LANES, load(f, start + j * step + LANES))


@kernel
def factor(
    first: int,
    last: int,
    columns: Array,
    reflections: Array,
    errors: Array,
    scratch: Array,
    size: int,
    slack: float,
) -> None:
    """Schur's algorithm: `ρ` and `e` from `c`, with `slack` added to the diagonal.

    `errors` has real parts only. `scratch` is (blocks, 2, size, 2, LANES), in the precision to work in.
    """
    for block in range(first, last):
        c, b = scratch[block, 0], scratch[block, 1]
        for line in range(columns.shape[2]):
            for p in range(size):
                for k in range(_ENTRY):
                    c[p].flat[k] = b[p].flat[k] = columns[block, p, line].flat[k]
            store(b, 0, load(b, 0) + slack)
            for p in range(size):
                re, im = load(c, p * _ENTRY) / load(b, 0), load(c, p * _ENTRY + LANES) / load(b, 0)
                _stage(c, p * _ENTRY, any_int(_ENTRY), b, size - p if p else 0, re, im)
                store(c, p * _ENTRY, re)
                store(c, p * _ENTRY + LANES, im)
                for k in range(LANES):
                    reflections[block, p, line, 0, k], reflections[block, p, line, 1, k] = (
                        c[p, 0, k],
                        c[p, 1, k],
                    )
                    errors[block, p, line, k] = b[0, 0, k]


@kernel
def solve(
    first: int, last: int, values: Array, reflections: Array, errors: Array, scratch: Array, size: int
) -> None:
    """`values ← T⁻¹ values`, from the two arrays of `factor`."""
    step = values.shape[2] * _ENTRY
    for block in range(first, last):
        f, rho, e, b = values[block], reflections[block], errors[block], scratch[block]
        for start in range(0, step, _ENTRY):
            _copy(f, start, step, b, size)
            for p in range(1, size):
                at = start + p * step
                _stage(f, at, step, b, size - p, load(rho, at), load(rho, at + LANES))
            for p in range(size):
                at = start + p * step
                store(f, at, load(f, at) / load(e, at // 2))
                store(f, at + LANES, load(f, at + LANES) / load(e, at // 2))
                store(b, p * _ENTRY, 0.0)
                store(b, p * _ENTRY + LANES, 0.0)
            for p in range(size - 1, 0, -1):
                at = start + p * step
                _stage(f, at, step, b, size - p, load(rho, at), load(rho, at + LANES))
            for p in range(size):
                at = start + p * step
                store(f, at, load(f, at) + load(b, p * _ENTRY))
                store(f, at + LANES, load(f, at + LANES) + load(b, p * _ENTRY + LANES))
