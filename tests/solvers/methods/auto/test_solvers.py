"""Each of `auto`'s solvers against CVXPY's minimiser of the model that it documents."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import ndimage

from solvers.core.observation import Observation
from solvers.engine import variational
from solvers.engine.data_terms import Huber
from solvers.engine.problem import Problem
from solvers.engine.variational import TvSettings
from solvers.measure.local import gaussian_taps
from solvers.methods.auto.maps import maps_for
from solvers.methods.auto.points import fit_points
from solvers.methods.auto.settings import AutoSettings
from solvers.methods.auto.solve import piloted, solve
from solvers.methods.auto.wiener import blended
from tests.marks import slow
from tests.solvers.matrices import BOUNDARIES, blur_matrix, gradient_matrices, hessian_matrices
from tests.solvers.methods.test_minimisers import SIGMA, Case

SETTINGS = AutoSettings(
    sigma=SIGMA,
    lam=0.6,
    gradient=0.5,
    hessian=0.5,
    adaptive=1,
    above_sky=True,
    dtype="float64",
    tol=1e-7,
    max_iter=9000,
)


def prepared(case, saturated=False, variance=None, **changes):
    settings = replace(SETTINGS, boundary=case.boundary, **changes)
    problem = Problem(Observation(case.observed, case.psf, variance=variance), settings)
    return problem, settings, maps_for(problem, settings, saturated & case.valid)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize(
    ("psf", "holes"), [slow("symmetric", False), ("lopsided", True), slow("volume", False)]
)
def test_the_weighted_robust_model_above_its_floor(boundary, psf, holes):
    case = Case(boundary, psf, holes)
    case.observed[..., 1, 2] += 60
    saturated = case.observed > np.nanquantile(case.observed, 0.93)
    variance = SIGMA**2 * np.random.default_rng(0).uniform(0.5, 2, case.shape)
    problem, settings, maps = prepared(case, saturated, variance, sky=45.0, sparsity=0.1)
    solved, window = solve(problem, settings, maps), problem.domain.window
    model, covered = piloted(problem, settings, maps), tuple(slice(n) for n in case.scene)

    def seen(values):
        return values[window][case.valid]

    residual, bound = case.blur @ case.u - case.observed[case.valid], saturated[case.valid]
    knees, weights = 3 * np.sqrt(model.variance[case.valid]) * problem.scale, seen(maps.weights)
    free = cp.multiply(weights * knees**2 / 2, cp.huber(cp.multiply(residual, 1 / knees)))[~bound]
    objective = 0.6 * (cp.sum(free) + weights[bound] @ cp.square(cp.neg(residual[bound])) / 2)
    for order, matrices in ((1, gradient_matrices), (2, hessian_matrices)):
        field = cp.vstack([matrix @ case.u for matrix in matrices(case.scene, boundary)])
        objective += (
            0.5 * problem.domain.extended(model.weights[order])[covered].ravel() @ cp.norm(field, axis=0)
        )
    expected = case.minimiser(objective + 0.1 * cp.norm1(case.u - 45), case.u >= 45)
    assert expected.min() < 45.001
    assert model.weights[1].max() > 3 * model.weights[1].min()
    np.testing.assert_allclose(problem.physical(solved.scene[window]), expected, atol=0.03 * SIGMA)


def test_the_points_tend_to_the_likelihoods_maximum():
    case = Case("periodic", holes=True)
    problem, _, maps = prepared(case)
    variance = 9 * maps.variance * np.random.default_rng(0).uniform(1, 2, case.shape)
    rest = np.full(case.shape, problem.level(50))

    def blob(values):
        return ndimage.gaussian_filter(values, 0.4, truncate=3)

    points = fit_points(problem, maps, variance, rest, np.ones(case.shape), [gaussian_taps(0.4)] * 2, 3000)
    matrix = np.array([blob(unit.reshape(case.shape)).ravel() for unit in np.eye(case.u.size)]).T
    background = 5 * np.sqrt(variance[case.valid]) * problem.scale
    model, counts = case.blur @ matrix @ case.u + background, case.data - 50 + background
    assert counts.min() > 0
    expected = case.minimiser(cp.sum(model - cp.multiply(counts, cp.log(model))), case.u >= 0)
    assert expected.min() < 1e-3
    found = case.blur @ blob(points * problem.scale).ravel()
    np.testing.assert_allclose(found, case.blur @ blob(expected).ravel(), atol=0.03 * SIGMA)


def test_hubers_loss_and_a_bound_at_saturated_pixels():
    case = Case("open", "lopsided", holes=True)
    problem, *_ = prepared(case)
    bound = case.observed > 85
    knees = np.where(bound, -1, 1 / problem.scale)
    residual, held = case.blur @ case.u - case.data, bound[case.valid]
    loss = cp.sum(cp.huber(residual[~held], 1)) + cp.sum_squares(cp.neg(residual[held]))
    expected = case.minimiser(case.tv() + loss / 2)
    assert np.abs(residual.value[~held]).max() > 2 and held.sum() > 9
    settings = TvSettings(sigma=SIGMA, lam=1, dtype="float64", tol=1e-6, max_iter=9000)
    found = variational.solve(problem.frame, settings, data_term=lambda same: Huber(same, knees)).outcome()
    np.testing.assert_allclose(found.image[case.valid], expected[case.valid], atol=0.03 * SIGMA)


def test_the_linear_filter_moves_towards_the_minimiser_of_its_quadratic():
    # The filter pads by 24 pixels, so on this grid it is exactly periodic.
    case = Case("periodic")
    case.observed = np.tile(case.observed[:12, :6], (1, 2))
    problem, *_ = prepared(case)
    differences, smooth = gradient_matrices((12, 12), "periodic"), cp.Variable(144)
    laplacian = sum(matrix.T @ matrix for matrix in differences)
    misfit = cp.sum_squares(blur_matrix((12, 12), case.psf, "periodic") @ smooth - problem.data.ravel())
    cp.Problem(
        cp.Minimize(misfit + 0.1 * sum(cp.sum_squares(d @ laplacian @ smooth) for d in differences))
    ).solve()
    mixed = blended(problem, problem.domain.zeros(), 0.1, None)
    np.testing.assert_allclose(mixed, 0.6 * smooth.value.reshape(12, 12), atol=1e-3)
