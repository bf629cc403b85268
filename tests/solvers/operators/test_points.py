"""The blur of a few points against SciPy's convolution."""

import numpy as np
import pytest
from scipy import ndimage

from solvers.operators.domain import Domain
from solvers.operators.points import Convolved, Stamped, point_blur
from solvers.operators.threads import Threads

TAPS = [np.array([0.1, 0.8, 0.1]), np.array([0.05, 0.2, 0.5, 0.2, 0.05])]


@pytest.mark.parametrize("psf_shape", [(7, 7), (4, 9), (9, 12)])
@pytest.mark.parametrize(("count", "kind"), [(60, Stamped), (2000, Convolved)])
def test_the_blur_and_its_adjoint(psf_shape, count, kind):
    random = np.random.default_rng(0)
    psf = random.random(psf_shape)
    domain = Domain((50, 61), psf / psf.sum(), "open", "float64")
    # In threes side by side, as the pixels of a star are, and at the grid's edges too.
    firsts = random.choice(domain.size, count // 3, replace=False)
    places = np.unique((firsts[:, np.newaxis] + np.arange(3)) % domain.size)
    values = random.normal(size=len(places))
    blur, scene = point_blur(domain, places, TAPS, Threads()), np.zeros(domain.shape)
    assert isinstance(blur, kind)
    scene.put(places, values)
    expected = ndimage.convolve(
        ndimage.convolve(scene, np.outer(*TAPS), mode="wrap"), domain.psf, mode="wrap"
    )
    np.testing.assert_allclose(blur(values), expected, atol=1e-12)
    reached = np.zeros(domain.size, bool)
    for start, stop in blur.runs:
        reached[start:stop] = True
    assert reached[expected.ravel() != 0].all()
    other = random.normal(size=domain.shape)
    assert blur.adjoint(other) @ values == pytest.approx(np.sum(other * expected))
