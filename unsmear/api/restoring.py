"""Restoring an array under a PSF that is given, named or found."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import solvers
from pipeline.psf.misfit import naming_misfit
from solvers import DEFAULT_METHOD, Frame, InputError, Restoration
from solvers.measure.psf.estimate import allowing_for, doubts_among
from solvers.stacks.stack import psf_on
from unsmear.api.found_psf import FoundPsf, PixelSize, estimate_psf


def restore(
    image: ArrayLike,
    psf: ArrayLike | str | os.PathLike[str] = "auto",
    method: str = DEFAULT_METHOD,
    boundary: str = "open",
    sigma: float | None = None,
    mask: ArrayLike | None = None,
    *,
    variance: ArrayLike | None = None,
    axes: str | None = None,
    pixel_size: PixelSize = None,
    **params: Any,
) -> Restoration:
    """Deconvolve a 2-D or 3-D image: undo the blur of its point spread function (PSF).

    By default the PSF and the noise are found in the image, and the result is a picture for looking at. With
    `resolution=FWHM`, in pixels, it keeps flux and noise, and is fit for measuring. Nothing is printed, so
    read the result's `verdict` and `warnings`.

    Args:
        image: 2-D, or 3-D with Y and X last, of any real type. It is not changed. NaN, Inf and masked entries
            are invalid, and come back as NaN unless `fill=True`.
        psf: `auto`, `stars`, `edges` or `blind` to find it; a model such as `gaussian:sigma=2` or
            `moffat:fwhm=3`; a file's path; or an array, centred on index `n // 2`. A 2-D PSF restores a
            volume plane by plane.
        method: `auto` takes all that it needs from the data. The command `unsmear methods` lists the others.
        boundary: `open` assumes nothing beyond the border. `reflexive` and `periodic` are for simulations.
        sigma: The noise's standard deviation, estimated if not given.
        mask: True where a pixel is valid.
        variance: The noise's variance at each pixel. A pixel without a positive one is invalid.
        axes: `ZYX` for a volume, `TYX` for a series of frames, or `CYX` for channels. Only where `psf` is
            text.
        pixel_size: Such as `"0.3arcsec"` or `("250nm", "100nm", "100nm")`, for a PSF in physical units.
        **params: The method's parameters, such as `resolution=2`, `nonnegative=True` or `saturation=4095`.
            `unsmear methods auto` explains them all.

    Returns:
        A `Restoration`. Its `image` has the input's shape and units, and is neither clipped nor rescaled. Its
        `verdict` is `good`, `doubtful` or `bad`, with `reasons`. It also has `psf`, `sigma`, `residual`,
        `defects` and `warnings`.

    Raises:
        ValueError: The input is bad, the image shows no PSF, or the solve diverged.

    Example:
        >>> import numpy as np, unsmear
        >>> from scipy import ndimage
        >>> from skimage import data
        >>> sharp = data.camera()[100:260, 200:360].astype(float)
        >>> blurred = ndimage.gaussian_filter(sharp, 2) + np.random.default_rng(0).normal(0, 1, sharp.shape)
        >>> result = unsmear.restore(blurred)
        >>> result.image.shape, result.psf.found[0]["route"], result.verdict
        ((160, 160), 'edges', 'good')
        >>> unsmear.metrics.isnr(sharp, blurred, result.image) > 3  # Decibels nearer to the truth.
        True
        >>> for_measuring = unsmear.restore(blurred, "gaussian:sigma=2", resolution=3)
        >>> round(float(for_measuring.image.sum() / blurred.sum()), 2)
        1.0
    """
    if isinstance(psf, str | os.PathLike):
        solvers.check_params(method, params | {"boundary": boundary})  # Before the search, which is slow.
        psf = estimate_psf(image, psf, mask, axes=axes, pixel_size=pixel_size)
    elif axes or pixel_size:
        raise InputError("axes and pixel_size are for a PSF that is given as text, and not as an array")
    frame = Frame(image, np.asarray(psf) if isinstance(psf, FoundPsf) else psf, mask, variance)
    if not (isinstance(psf, FoundPsf) and psf.kernels):
        return frame.restore(method, boundary, sigma, **params)
    if psf.planes and (frame.image.ndim != 3 or len(psf.planes) != len(frame.image)):
        raise InputError(f"the PSF is that of {len(psf.planes)} planes, and the image is {frame.image.shape}")
    if psf.planes or psf.grids:
        each = psf_on(frame.image.shape[-2:], psf.kernels, psf.grids)
        frame.psfs = [each[index] for index in psf.planes or (0,)]
    is_stated = sigma is not None or variance is not None
    misfit = None if is_stated else allowing_for(psf.found, method, params).get("sigma")
    result = frame.restore(method, boundary, sigma if is_stated else misfit, **params)
    if misfit:
        warnings, reasons = (tuple(naming_misfit(each)) for each in (result.warnings, result.reasons))
        result = replace(result, warnings=warnings, reasons=reasons)
    if doubts := doubts_among(psf.warnings):
        verdict = "bad" if result.verdict == "bad" else "doubtful"
        result = replace(result, verdict=verdict, reasons=(*result.reasons, *doubts))
    return replace(result, psf=psf, warnings=(*psf.warnings, *result.warnings))
