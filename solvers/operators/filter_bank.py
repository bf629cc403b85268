"""Many periodic filters of one picture, in float32."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import numpy as np

from solvers.core.arrays import Array, Shape
from solvers.kernels import spectral
from solvers.operators.threads import Threads
from solvers.operators.transforms import Transform, aligned_zeros, fourier


class FilterBank:
    def __init__(self, shape: Shape, gains: Sequence[Array], steps: Sequence[int]) -> None:
        """Each of `gains` is laid out as NumPy's `rfft2` of `shape` is.

        Its step divides `shape`. One value comes out for the centre of each square of that side, and
        nothing passes that is too fine for those.
        """
        self._transforms = {n: fourier((shape[0] // n, shape[1] // n), np.float32) for n in {1, *steps}}
        self._filters = [self._filter(gain, step) for gain, step in zip(gains, steps, strict=True)]

    def extended(self, gains: Sequence[Array]) -> FilterBank:
        """A bank with these after its own, each with a step of 1."""
        other = copy.copy(self)
        other._filters = [*self._filters, *(self._filter(gain, 1) for gain in gains)]
        return other

    def _filter(self, gain: Array, step: int) -> tuple[int, Array, Array]:
        """The step, the rows that it takes from a whole spectrum, and their gains."""
        whole, transform = self._transforms[1], self._transforms[step]
        (height, width), cycles, packed = whole.shape, _cycles(transform), transform.empty()
        kept = gain[cycles, : transform.columns]
        if step > 1:
            turns = cycles[:, np.newaxis] / height + np.arange(transform.columns) / width
            kept = kept * np.exp(1j * np.pi * (step - 1) * turns) / step**2
            kept[2 * np.abs(cycles) == len(cycles)] = kept[:, (transform.shape[1] + 1) // 2 :] = 0
        transform.pack(kept, packed)
        return step, np.argsort(_cycles(whole) % height)[cycles], packed

    def apply(self, pictures: Array) -> Iterator[tuple[int, Array]]:
        """For each filter in turn, its step and the filtered `pictures`, which the next may overwrite."""
        threads = Threads()
        spectra = [self._transforms[1].of(picture, threads) for picture in pictures]
        scratch = {
            step: (transform.empty(), aligned_zeros((len(pictures), *transform.shape), np.float32))
            for step, transform in self._transforms.items()
        }
        for step, rows, gain in self._filters:
            transform, (product, out) = self._transforms[step], scratch[step]
            for spectrum, picture in zip(spectra, out, strict=True):
                spectrum[: transform.blocks].take(rows, axis=1, out=product, mode="clip")
                spectral.multiply(0, transform.blocks, product, gain, 1.0)
                transform.inverse(product, picture, threads)
            yield step, out


def _cycles(transform: Transform) -> Array:
    """For each row of a spectrum, its signed number of cycles down the picture."""
    height = transform.shape[0]
    cycles = np.rint(transform.angles[0] * height / (2 * np.pi)).astype(int)
    return np.asarray((cycles + height // 2) % height - height // 2)
