"""`Method.for_planes`, as programs call it and as their own methods supply it."""

from dataclasses import replace

import numpy as np

from solvers import METHODS, Frame, Method, psf_models
from solvers.operators.simulation import blur

PSF = psf_models.gaussian(1.2)


def volume():
    random = np.random.default_rng(0)
    scenes = np.kron(random.uniform(0, 100, (3, 8, 8)), np.ones((8, 8)))
    planes = np.array([blur(scene, PSF) for scene in scenes])
    return Frame(planes + np.reshape([1, 1.5, 2], (3, 1, 1)) * random.normal(size=planes.shape), PSF)


def test_a_method_of_ones_own_settles_what_its_planes_share(monkeypatch):
    tv, frame = METHODS["tv"], volume()

    def settle(whole, settings):
        return replace(settings, lam=float(len(whole.image)), sigma=0.5)

    monkeypatch.setitem(METHODS, "mine", Method("mine", 1, tv.settings, tv.run, tv.copies, settle))
    np.testing.assert_array_equal(frame.restore("mine").image, frame.restore("tv", sigma=0.5, lam=3).image)


def test_autos_gives_the_settings_that_it_restores_planes_with():
    auto, frame = METHODS["auto"], volume()
    shared = auto.for_planes(frame, auto.settings())
    again = frame.restore(sigma=shared.sigma, **shared.recorded())
    np.testing.assert_allclose(again.image, frame.restore().image, atol=0.05 * shared.sigma)
