"""Compiling the default method's kernels ahead of a run. They are cached on disk for every process."""

import numpy as np

from solvers import psf_models, restore


def warm_up() -> None:
    random, psf = np.random.default_rng(0), psf_models.gaussian(1.0)
    image = random.random((64, 64), np.float32)
    # A star and a hole have kernels of their own, and so has a volume.
    image[20 : 20 + len(psf), 20 : 20 + len(psf)] += 1000 * psf
    restore(image, psf, "ape-sba")
    image[50, 50] = np.nan
    restore(image, psf)
    restore(random.random((8, 32, 32), np.float32), psf_models.gaussian((1.0, 1.0, 1.0)), max_iter=2)


if __name__ == "__main__":
    warm_up()
