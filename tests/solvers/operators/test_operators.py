"""The blur, the differences and the transforms, on shapes that Hypothesis draws from a fixed seed."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from solvers.core.psf import normalised
from solvers.operators.differences import gradient, hessian
from solvers.operators.domain import Domain
from solvers.operators.simulation import blur, valid_region
from solvers.operators.threads import Threads
from solvers.operators.transforms import CompiledFourier, Cosine, LibraryFourier
from tests.solvers.matrices import BOUNDARIES, gradient_matrices, hessian_matrices

quick = settings(derandomize=True, database=None, deadline=None, max_examples=40)
MODES = {"periodic": "wrap", "reflexive": "symmetric"}
ONE = Threads()


@st.composite
def domains(draw, boundaries=BOUNDARIES):
    rank = draw(st.integers(2, 3))
    shape = draw(st.tuples(*[st.integers(1, 40 if rank == 2 else 10)] * rank))
    random = np.random.default_rng(draw(st.integers(0, 99)))
    psf = random.uniform(0.1, 1, draw(st.tuples(*[st.integers(1, 6)] * rank)))
    if draw(st.booleans()):
        for axis in range(rank):
            psf = psf + np.flip(psf, axis)
    return Domain(shape, normalised(psf), draw(st.sampled_from(boundaries)), "float64"), random


@quick
@given(domains())
def test_the_blur_is_scipys_convolution(drawn):
    domain, random = drawn
    scene = random.standard_normal(domain.shape)
    if domain.boundary == "open":
        padded = scene[tuple(slice(n) for n in domain.extent)]
    else:
        padded = np.pad(scene, [((k - 1) // 2, k // 2) for k in domain.psf.shape], MODES[domain.boundary])
        np.testing.assert_allclose(
            blur(scene, domain.psf, domain.boundary), domain.blur(scene, ONE), atol=1e-12
        )
    expected = signal.convolve(padded, domain.psf, "valid", "direct")
    np.testing.assert_allclose(domain.blur(scene, ONE)[domain.window], expected, atol=1e-12)


@quick
@given(domains())
def test_the_blur_is_linear_has_its_adjoint_and_pickles(drawn):
    domain, random = drawn
    x, y = random.standard_normal((2, *domain.shape))
    hx, hy = domain.blur(x, ONE), domain.blur(y, ONE)
    np.testing.assert_allclose(domain.blur(2 * x - 3 * y, ONE), 2 * hx - 3 * hy, atol=1e-11)
    assert np.vdot(hx, y) == pytest.approx(np.vdot(x, domain.blur(y, ONE, adjoint=True)), abs=1e-10)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(domain)).blur(x, ONE), hx)


@quick
@given(domains(), st.sampled_from(["forward", "backward", "hessian"]))
def test_differences_and_their_adjoints_are_the_matrices(drawn, kind):
    domain, random = drawn
    spacing, extent = tuple(random.uniform(1, 3, len(domain.shape))), tuple(slice(n) for n in domain.extent)
    if kind == "hessian":
        operator, matrices = (
            hessian(domain, spacing),
            hessian_matrices(domain.extent, domain.boundary, spacing),
        )
    else:
        operator = gradient(domain, spacing, kind == "backward")
        matrices = gradient_matrices(domain.extent, domain.boundary, spacing, kind == "backward")
    image, field, back = random.standard_normal(domain.shape), operator.field(), domain.zeros()
    operator.apply(image, field, ONE)
    operator.drop_free(field)
    operator.add_adjoint(field, 0.5, back, ONE)
    expected = [matrix @ image[extent].ravel() for matrix in matrices]
    for c, values in enumerate(expected):
        np.testing.assert_allclose(field[:, :, c].reshape(domain.shape)[extent].ravel(), values, atol=1e-12)
    adjoint = sum(matrix.T @ values for matrix, values in zip(matrices, expected, strict=True))
    np.testing.assert_allclose(back[extent].ravel(), 0.5 * adjoint, atol=1e-11)


@quick
@given(domains(), st.sampled_from([gradient, hessian]))
def test_the_transform_diagonalises_the_differences(drawn, build):
    domain, random = drawn
    spacing = tuple(random.uniform(1, 3, len(domain.shape)))
    operator, image, back = build(domain, spacing), random.standard_normal(domain.shape), domain.zeros()
    field = operator.field()
    operator.apply(image, field, ONE)
    operator.add_adjoint(field, 1, back, ONE)
    across, along = domain.transform.laplacian(spacing)
    eigenvalues = (across[:, np.newaxis] + along[:, np.newaxis])[:, :, np.newaxis] ** operator.order
    spectra = [domain.transform.of(values, ONE) for values in (back, image)]
    np.testing.assert_allclose(spectra[0], eigenvalues * spectra[1], atol=1e-8)


FAST_SHAPES = [
    (32, 16),
    (36, 18),
    (40, 21),
    (49, 50),
    (75, 24),
    (32, 1080),
    (625, 20),
    (1050, 16),
    (3, 12, 16),
    (14, 9, 25),
]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", FAST_SHAPES, ids=str)
@pytest.mark.parametrize("kind", [CompiledFourier, LibraryFourier, Cosine])
def test_transforms_against_their_defining_sums(kind, shape, dtype):
    transform = kind(shape, dtype)
    image = np.random.default_rng(0).standard_normal(shape).astype(dtype)
    coefficients = image.astype(complex)
    for n, angles in zip(shape, transform.angles, strict=True):
        waves = np.exp(-1j * np.outer(np.arange(n), angles))
        if kind is Cosine:
            waves = np.cos(np.outer(np.arange(n) + 0.5, angles))
            waves /= np.linalg.norm(waves, axis=0)
        coefficients = np.tensordot(coefficients, waves, (0, 0))
    expected, spectrum, back = transform.empty(), transform.of(image, ONE), np.empty_like(image)
    transform.pack(coefficients, expected)
    tolerance = 2e-6 if dtype == "float32" else 1e-11
    np.testing.assert_allclose(spectrum, expected, atol=tolerance * np.abs(expected).max())
    energy = (spectrum.astype(float) ** 2 * transform.parseval()[:, np.newaxis, np.newaxis]).sum()
    assert energy == pytest.approx(np.sum(image.astype(float) ** 2), rel=tolerance)
    transform.inverse(spectrum, back, ONE)
    np.testing.assert_allclose(back, image, atol=3 * tolerance)


@pytest.mark.parametrize("psf_shape", [(3, 3), (4, 4), (2, 5), (1, 6)])
def test_blur_has_ndimages_centre_and_spreads_a_hole(psf_shape):
    random = np.random.default_rng(0)
    image, psf = random.standard_normal((2, 12, 14)), random.uniform(1, 2, psf_shape)
    image[1, 6, 7] = np.nan
    expected = ndimage.convolve(image, psf[np.newaxis] / psf.sum())
    np.testing.assert_allclose(blur(image, psf), expected[valid_region(image.shape, psf_shape)], atol=1e-12)
