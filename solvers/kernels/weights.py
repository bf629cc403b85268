"""The weights of `auto`'s prior, which NumPy would take a dozen passes over."""

from __future__ import annotations

import numpy as np

from solvers.core.arrays import Array
from solvers.kernels.jit import kernel


@kernel
def prior_weights(mean: Array, variance: Array, noise: Array, detail: Array, numbers: Array) -> None:
    """`mean ← scale / (exp(rate detail) / √flat + rougher mean / busy)`, for flat arrays.

    With `excess = (correlation - 1) noise`, `busy` is `variance + excess`, and `flat` has `correlation + 1`
    times that excess. `numbers` holds scale, rate, rougher and correlation. `rate detail` is from 0 to 1.
    """
    scale, rate, rougher, correlation = numbers[0], numbers[1], numbers[2], numbers[3]
    real = numbers.dtype.type
    one, least = real(1), real(1e-6)
    for j in range(mean.size):
        excess, x = (correlation - one) * noise[j], rate * detail[j]
        # Padé's form of the exponential is off by a rounding of float32, and unlike `exp` it vectorises.
        even = one + x * x * (real(3 / 28) + x * x * real(1 / 1680))
        odd = x * (real(1 / 2) + x * x * real(1 / 84))
        flat = (even + odd) / ((even - odd) * np.sqrt(variance[j] + (correlation + one) * excess))
        weight = scale / (flat + rougher * mean[j] / (variance[j] + excess))
        mean[j] = least if weight < least else weight
