"""Restoring an image that is held in memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from solvers.core.arrays import Array
from solvers.core.errors import InputError
from solvers.core.observation import Observation
from solvers.core.result import Restoration
from solvers.measure.noise import Noise, noise_of
from solvers.methods import DEFAULT_METHOD, METHODS, settings_for
from solvers.operators.domain import Domain, domain_of
from solvers.stacks.planes import stack_planes
from solvers.stacks.stack import FramePsf, Stack


def restore(
    image: ArrayLike,
    psf: ArrayLike,
    method: str = DEFAULT_METHOD,
    boundary: str = "open",
    sigma: float | None = None,
    mask: ArrayLike | None = None,
    *,
    variance: ArrayLike | None = None,
    **params: Any,
) -> Restoration:
    """Undo the blur of a 2-D or 3-D image, under a PSF that is given as an array.

    Args:
        image: 2-D, or 3-D with Y and X last, of any real type. It is not changed. NaN, Inf and masked entries
            are invalid, and come back as NaN unless `fill=True`.
        psf: Convolved with the scene, centred on index `n // 2`, and scaled to sum to 1. A 2-D PSF restores a
            volume plane by plane.
        method: `auto` takes all that it needs from the data. The command `unsmear methods` lists the others.
        boundary: `open` assumes nothing beyond the border. `reflexive` and `periodic` are for simulations.
        sigma: The noise's standard deviation, estimated if not given.
        mask: True where a pixel is valid.
        variance: The noise's variance at each pixel. A pixel without a positive one is invalid.
        **params: The method's parameters, which `unsmear methods NAME` explains.

    Returns:
        A `Restoration`, in the image's units.

    Raises:
        InputError: The input is bad, or as `DivergenceError` the solve diverged. It is a ValueError.

    Example:
        >>> import numpy as np, solvers
        >>> from solvers.blur import blur
        >>> image = blur(np.pad(np.ones((16, 16)), 9), np.ones((3, 3)))
        >>> solvers.restore(image, np.ones((3, 3)), "tv", sigma=0.01).converged
        True
    """
    return Frame(image, psf, mask, variance).restore(method, boundary, sigma, **params)


def refuse_colour_last(shape: tuple[int, ...]) -> None:
    """Such an array would pass for a stack of very narrow planes, and be blurred across its colours."""
    if len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 4:
        raise InputError(
            f"an image of shape {shape} looks like (Y, X, colour), but the last two axes must be Y and X; "
            "pass np.moveaxis(image, -1, 0)"
        )


class Frame(Observation):
    """An image with its PSF. It keeps the noise estimate and the transfer functions between restorations.

    Args:
        image: As for `restore`.
        psf: As for `restore`.
        mask: As for `restore`.
        variance: As for `restore`.
        spacing: The pixel's size along each axis. Only the ratios count.

    Example:
        >>> import numpy as np, solvers
        >>> from solvers.blur import blur
        >>> image = blur(np.pad(np.ones((16, 16)), 9), np.ones((3, 3)))
        >>> frame = solvers.Frame(image, np.ones((3, 3)))
        >>> [frame.restore("tv", lam=lam).params["lam"] for lam in (10, 100)]
        [10.0, 100.0]
    """

    psfs: Sequence[FramePsf] = ()
    """In place of `psf`: one that varies across the frame, or one for each plane."""

    def restore(
        self, method: str = DEFAULT_METHOD, boundary: str = "open", sigma: float | None = None, **params: Any
    ) -> Restoration:
        """Undo the blur. The result does not depend on earlier calls.

        Args:
            method: As for `solvers.restore`.
            boundary: As for `solvers.restore`.
            sigma: As for `solvers.restore`.
            **params: As for `solvers.restore`.
        """
        refuse_colour_last(self.image.shape)
        params |= {"boundary": boundary, "sigma": sigma}
        stack, settings = Stack.of(self, self.psfs), settings_for(method, params)
        if stack.is_layered and not METHODS[method].choose and (settle := METHODS[method].for_planes):
            settings = settle(self, settings)
            params |= {**settings.recorded(), "sigma": settings.sigma}
        asked = settings.recorded()
        frames = stack.whole_frames(method, params)
        return stack_planes(frames, len(self.image), asked) if stack.is_layered else next(frames)

    def noise(self, saturation: float | None = None) -> Noise:
        """The noise as the pixels show it, with its deviation in `sigma`.

        Args:
            saturation: Pixels at or above it are left out.
        """
        return noise_of(self, saturation)

    def noise_level(self, saturation: float | None = None) -> float:
        """The noise's deviation.

        Args:
            saturation: As for `noise`.
        """
        return self.noise(saturation).sigma

    def domain(self, boundary: str, dtype: str) -> Domain:
        """The grid on which the frame is restored, with its `shape`.

        Args:
            boundary: As for `solvers.restore`.
            dtype: `float32` or `float64`.
        """
        return domain_of(self, boundary, dtype)

    def perturbed(self, image: Array) -> Self:
        """A frame with the same optics, variance and noise estimate.

        Args:
            image: Its pixels, which differ slightly from these.
        """
        return self.with_pixels(image, self.variance, same_noise=True)

    def with_variance(self, variance: Array) -> Self:
        """A frame with the same pixels and optics.

        Args:
            variance: That of each pixel.
        """
        return self.with_pixels(self.image, variance)
