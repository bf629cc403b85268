"""Each compiled kernel against a plain NumPy twin. Those of the FFT and `K` are in test_operators.py."""

import numpy as np
import pytest
from scipy import linalg

from solvers import Frame
from solvers.core.settings import Settings
from solvers.engine.problem import Problem
from solvers.engine.splits import DifferenceSplit
from solvers.kernels import pointwise, robust, spectral, toeplitz
from solvers.kernels.lanes import LANES
from solvers.kernels.weights import prior_weights
from solvers.operators.differences import gradient, hessian
from tests.solvers.matrices import BOUNDARIES, gradient_matrices, hessian_matrices

ROWS, COLUMNS = 5, 19
STRENGTH, RELAXATION, RESCALE = 1.7, 1.6, 0.8


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def draw(dtype):
    random = np.random.default_rng(0)
    return lambda *shape: random.standard_normal(shape or (ROWS, COLUMNS)).astype(dtype)


@pytest.fixture
def same(dtype):
    tolerance = 3e-5 if dtype == "float32" else 1e-11
    return lambda found, twin: np.testing.assert_allclose(found, twin, rtol=tolerance, atol=tolerance)


def squares(values):
    return np.nansum(np.abs(values) ** 2, axis=1)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    "shape",
    [(131, 21), (1, 9), (9, 1), (3, 4, 17), (4, 70), (3, 16), (1, 32), (2, 49), (131, 35), (3, 64)],
    ids=str,
)
@pytest.mark.parametrize(("build", "twin"), [(gradient, gradient_matrices), (hessian, hessian_matrices)])
def test_split_step(boundary, shape, build, twin, dtype, draw, same):
    # With a PSF of one pixel and a fast size, an open grid is the frame itself.
    shape = tuple({131: 135, 17: 18, 9: 7}.get(n, n) for n in shape) if boundary == "open" else shape
    frame = Frame(draw(*shape), np.ones((1,) * len(shape)))
    problem = Problem(frame, Settings(boundary=boundary, sigma=1, dtype=dtype))
    split = DifferenceSplit(problem, build(problem.domain, problem.spacing), weight=3.0, penalty=2.0)
    matrices = twin(shape, "periodic" if boundary == "open" else boundary)
    counted = np.array([abs(matrix).sum(axis=1) > 0 for matrix in twin(shape, boundary)])
    y = d = np.zeros(counted.shape)
    penalty = 2.0
    for growth in (1.0, 1.5, 1.0):
        image, rhs = draw(*shape), draw(*shape)
        expected = rhs.ravel().astype(float)
        found = split.step(image, rhs, RELAXATION, growth)
        ku = np.array([matrix @ image.ravel() for matrix in matrices])
        v, old = y + d + RELAXATION * (ku - y), y
        d = counted * v / np.maximum(np.linalg.norm(counted * v, axis=0) * penalty / 3.0, 1)
        y = v - d
        same(found[:4], [np.sum(counted * part**2) for part in (ku - old, ku, y - old, d)])
        d, penalty = d / growth, penalty * growth
        expected += penalty * sum(matrix.T @ part for matrix, part in zip(matrices, y - d, strict=True))
        same(rhs.ravel() / 10, expected / 10)


@pytest.mark.parametrize("build", [gradient, hessian])
def test_a_planes_own_kernel_takes_the_general_ones_step(build, dtype, draw, same):
    pixels = draw(140, 121)
    pixels[30:70, 20:75] = np.nan
    settings = Settings(sigma=1, dtype=dtype, spacing=(1.7, 1))
    problem = Problem(Frame(pixels, np.ones((5, 4))), settings)
    own, general = (build(problem.domain, problem.spacing) for _ in range(2))
    general.is_whole = False
    splits, weights = (
        [DifferenceSplit(problem, each, 3.0, 2.0) for each in (own, general)],
        abs(draw(140, 121)),
    )
    assert problem.void is not None
    for growth in (1.0, 1.5, 1.0):
        image, found = draw(*problem.domain.shape), [problem.domain.zeros() for _ in splits]
        for split in splits:
            split.weigh(weights)
        sums = [split.step(image, rhs, RELAXATION, growth) for split, rhs in zip(splits, found, strict=True)]
        same(*sums)
        same(found[0] / 100, found[1] / 100)


def as_complex(spectrum):
    return spectrum[:, :, 0] + 1j * spectrum[:, :, 1].astype(float)


@pytest.fixture
def system(draw):
    """The constants of a linear step, and its solution for a right-hand side and a target."""
    transfer, across, along, ridge = (
        draw(3, ROWS, 2, LANES),
        abs(draw(3, LANES)),
        abs(draw(ROWS)),
        (0.3, 0.5, 0.2),
    )
    h, regulariser = as_complex(transfer), np.polyval(ridge[::-1], across[:, None] + along[:, None])

    def solution(rhs, target):
        return (STRENGTH * h.conj() * target + rhs) / (STRENGTH * abs(h) ** 2 + regulariser)

    return (transfer, across, along, STRENGTH, ridge), h, solution


@pytest.mark.parametrize("gives_residual", [False, True])
def test_solve(system, gives_residual, draw, same):
    constants, h, solution = system
    rhs, target = draw(2, 3, ROWS, 2, LANES)
    u, before = solution(as_complex(rhs), as_complex(target)), as_complex(target)
    sums = draw(3, LANES)
    spectral.solve(0, 3, rhs, target, *constants, gives_residual, sums)
    same(sums, squares(h * u - before))
    same(as_complex(rhs), u)
    same(as_complex(target), h * u - before if gives_residual else before)


def test_residual_and_leak(system, draw, same):
    constants, h, solution = system
    rhs, target = draw(2, 3, ROWS, 2, LANES)
    expected = h * solution(as_complex(rhs), as_complex(target)) - as_complex(target)
    spectral.residual(0, 3, rhs, target, *constants)
    same(as_complex(target), expected)
    spectral.leak(0, 3, rhs, *constants)
    same(as_complex(rhs), 1 - h * solution(0, 1))


@pytest.mark.parametrize("size", [1, 2, 7])
def test_toeplitz_systems(size, dtype, draw, same):
    values, reflections, errors = draw(2, 8, 3, 2, LANES), draw(2, 8, 3, 2, LANES), draw(2, 8, 3, LANES)
    lags = np.fft.ifft(0.5 + abs(draw(2, 16, 3, LANES)), axis=1)[:, :8]
    columns = np.stack([lags.real, lags.imag], axis=3).astype(dtype, order="C")
    expected = values[..., 0, :] + 1j * values[..., 1, :].astype(float)
    for block, line, lane in np.ndindex(2, 3, LANES):
        system = block, slice(size), line, lane
        matrix = linalg.toeplitz(lags[system]) + 0.1 * np.eye(size)
        expected[system] = np.linalg.solve(matrix, expected[system])
    toeplitz.factor(0, 2, columns, reflections, errors, np.empty((2, 2, size, 2, LANES)), size, 0.1)
    toeplitz.solve(0, 2, values, reflections, errors, draw(2, size, 2, LANES), size)
    same(values[..., 0, :] + 1j * values[..., 1, :], expected)


def test_solve_split(system, dtype, draw, same):
    constants, h, solution = system
    rhs, excess, data = draw(3, 3, ROWS, 2, LANES)
    f, e, sums = as_complex(data), as_complex(excess), np.zeros((3, 2, LANES), dtype)
    x, b = f + 0.3 * e, RESCALE * 0.7 * e
    u = solution(as_complex(rhs), x - b)
    moved = x + b + RELAXATION * (h * u - x) - f
    spectral.solve_split(0, 3, rhs, excess, data, *constants, 0.3, RESCALE, RELAXATION, sums)
    same(as_complex(rhs), u)
    same(as_complex(excess), moved)
    same(sums, np.stack([squares(moved), squares(h * u - x)], axis=1))


@pytest.mark.parametrize("sign", [1.0, -1.0])
def test_multiply(sign, draw, same):
    spectrum, transfer = draw(2, 3, ROWS, 2, LANES)
    expected = as_complex(spectrum) * (as_complex(transfer) if sign > 0 else as_complex(transfer).conj())
    spectral.multiply(0, 3, spectrum, transfer, sign)
    same(as_complex(spectrum), expected)


@pytest.mark.parametrize("with_adjoint", [False, True])
def test_invert(with_adjoint, draw, same):
    out, spectrum, transfer = draw(3, 3, ROWS, 2, LANES)
    spectral.invert(0, 3, out, spectrum, transfer, 0.3, with_adjoint)
    h = as_complex(transfer)
    same(as_complex(out), as_complex(spectrum) * h.conj() ** with_adjoint / (abs(h) ** 2 + 0.3))


@pytest.mark.parametrize("columns", [5, 16, 37])
@pytest.mark.parametrize("rescale", [1.0, RESCALE])
def test_hubers_advance_and_reflect(columns, rescale, dtype, draw, same):
    residual, state, data, weights, knees = draw(5, ROWS, columns)
    weights, sums = abs(weights), np.zeros((ROWS, 5))
    data[1, 3:9] = data[4, -1] = np.nan
    arrays, strength = (data, weights, knees, np.arange(ROWS)), STRENGTH * weights.astype(float)

    def prox(v):
        squared = (v + strength * data) / (1 + strength)
        bent = np.where(abs(squared - data) <= knees, squared, v - strength * knees * np.sign(v - data))
        return np.where(np.isnan(data), v, np.where(knees < 0, np.maximum(squared, v), bent))

    step = residual - (state - prox(state))
    v = state + RELAXATION * step
    robust.advance(0, ROWS, residual, state, *arrays, np.array([STRENGTH, RELAXATION], dtype), sums)
    same(state, v)
    same(sums[:, [0, 4]].T, [squares(step), squares(step * np.isnan(data))])
    x = prox(v)
    robust.reflect(0, ROWS, residual, state, *arrays, np.array([STRENGTH, rescale], dtype), sums)
    same([state, residual], [x + rescale * (v - x), x - rescale * (v - x)])
    same(sums[:, 2], squares(v - x))


def test_prior_weights(dtype, draw):
    (mean, variance, noise), detail = abs(draw(3, 50)), np.linspace(0, 1, 50, dtype=dtype)
    expected = 2 / (np.exp(detail) / np.sqrt(variance + 1.25 * noise) + 0.8 * mean / (variance + noise / 2))
    prior_weights(mean, variance, noise, detail, np.array([2, 1, 0.8, 1.5], dtype))
    np.testing.assert_allclose(mean, expected, rtol=1e-6)


@pytest.mark.parametrize("noise", ["gaussian", "poisson"])
def test_advance_and_reflect(noise, dtype, draw, same):
    blurred, state, data, weights = draw(), 3 * draw(), abs(draw()), abs(draw())
    data[1, 3:9] = data[4, -1] = np.nan
    valid, sums, dark, photon = np.isfinite(data), np.zeros((ROWS, 5)), -0.2, 0.1
    arrays, extra = ((data, weights), ()) if noise == "gaussian" else ((data,), (dark, photon))

    def prox(v):
        if noise == "gaussian":
            return np.where(valid, (STRENGTH * weights * data + v) / (STRENGTH * weights + 1), v)
        half = (v - dark - STRENGTH) / 2
        return np.where(valid, dark + half + np.sqrt(half**2 + STRENGTH * (data - dark)), v)

    step = blurred - prox(state.astype(float))
    v = state + RELAXATION * step
    x = prox(v)
    numbers = np.array([STRENGTH, RELAXATION, *extra], dtype)
    residual = (blurred - (2 * prox(state.astype(float)) - state)).astype(dtype)
    getattr(pointwise, f"{noise}_advance")(0, ROWS, residual, state, *arrays, numbers, sums)
    same(state, v)
    precision = weights if noise == "gaussian" else 1 / np.where(valid, x - dark + photon / 2, np.nan)
    same(sums[:, [0, 1, 4]].T, [squares(step), squares((x - data) * precision**0.5), squares(step * ~valid)])
    if noise == "poisson":
        same(sums[:, 3], np.nansum(photon * (x - dark) * precision, axis=1))

    numbers[1] = RESCALE
    getattr(pointwise, f"{noise}_reflect")(0, ROWS, blurred, state, *arrays, numbers, sums)
    same([state, blurred], [x + RESCALE * (v - x), x - RESCALE * (v - x)])
    same(sums[:, 2], squares(v - x))


def test_level_step(dtype, draw, same):
    image, state, rhs, sums = draw(), draw(), draw(), np.zeros((ROWS, 4))
    threshold, penalty, sky, floor = 0.4, 2.0, 0.1, draw() - 0.5

    def prox(v):
        return np.maximum(sky + np.sign(v - sky) * np.maximum(abs(v - sky) - threshold, 0), floor)

    old = prox(state.astype(float))
    v = state + RELAXATION * (image - old)
    s = prox(v)
    expected = rhs + penalty * (s - RESCALE * (v - s))
    numbers = np.array([threshold, RELAXATION, RESCALE, penalty, sky], dtype)
    robust.level_step(
        0, ROWS, image, state, rhs, floor[::-1].copy(), np.arange(ROWS)[::-1].copy(), numbers, sums
    )
    same([state, rhs], [s + RESCALE * (v - s), expected])
    same(sums.T, [squares(part) for part in (image - old, image - sky, s - old, v - s)])


@pytest.mark.parametrize("implicit", [False, True])
def test_dual_step(implicit, dtype, draw, same):
    dual, field = draw(2, ROWS, 2, COLUMNS)
    step, radius, kappa = 0.3, 0.9, 0.0 if implicit else 0.25
    moved = dual + step * field.astype(float)
    if implicit:
        expected = moved / (1 + step * np.linalg.norm(field, axis=1, keepdims=True) / radius)
    else:
        clipped = moved / np.maximum(np.linalg.norm(moved, axis=1, keepdims=True) / radius, 1)
        expected = kappa * dual + (1 - kappa) * clipped
    pointwise.dual_step(0, ROWS, dual, field, draw(), np.array([step, radius, kappa], dtype), implicit)
    same(dual, expected)
