"""The parameters that methods share. None stands for a value that comes from the data."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from solvers.core.errors import InputError
from solvers.core.parameters import count, flag, number, numbers, one_of, positive

BOUNDARIES = ("open", "periodic", "reflexive")


@dataclass(frozen=True)
class Settings:
    """What every method takes. A subclass refuses impossible combinations in `__post_init__`."""

    boundary: str = one_of(*BOUNDARIES)
    """What lies past the border. `open` is unknown, as in a real frame; the others suit simulations."""
    sigma: float | None = number(least=0)
    """The noise's standard deviation, in the image's units."""
    max_iter: int = count(1000)
    """The most iterations. Reaching it is not convergence."""
    tol: float = number(5e-3, least=0)
    """The solve stops when each measure of progress in `history` is at most this. 0 runs all iterations.

    Without `resolution`, `auto` stops on `distance`, the picture's change, and the others may be ten times
    larger.
    """
    dtype: str = one_of("float32", "float64")
    """`float64` is for data with almost no noise."""
    threads: int = count(1)
    """At most one for every 100,000 pixels is used. The pixels do not depend on it."""
    fill: bool = flag(False)
    """Whether invalid pixels get the restored scene in place of NaN. Without it, split Bregman applies no
    prior deep inside a large hole."""
    diagnose: bool = flag(True)
    """Whether the fit, the PSF and `sigma` are checked against the frame afterwards, for the verdict."""
    spacing: tuple[float, ...] | None = numbers(above=0)
    """The pixel's size along each axis, such as `3:1:1`. Only the ratios count."""
    saturation: float | None = number()
    """To `auto`, a pixel at or above it is a lower bound. The other methods leave it out of the fit."""
    noise: str = one_of("gaussian", "poisson")
    """`poisson` is for photon counts, with `gain`, `offset` and `read_noise`."""
    gain: float = positive(1.0)
    """Photons per unit of the image."""
    offset: float = number(0.0)
    """The image's value in the dark."""
    read_noise: float = number(0.0, least=0)
    """The detector's read noise, in photons."""
    nonnegative: bool = flag(False)
    """Whether the result is kept at or above `floor`."""
    floor: float | None = number()
    """The lowest value that `nonnegative` allows: `offset` unless given."""
    plane_sigmas: tuple[float, ...] | None = numbers(least=0)
    """Takes the place of `sigma` for a volume that is restored plane by plane."""

    def __post_init__(self) -> None:
        if self.noise != "poisson" and (self.gain, self.offset, self.read_noise) != (1, 0, 0):
            raise InputError("gain, offset and read_noise describe photon counts: they need noise=poisson")
        if self.floor is not None and not self.nonnegative:
            raise InputError("floor is the level that nonnegative enforces: it needs nonnegative=true")

    @property
    def least(self) -> float | None:
        """The bound that `nonnegative` sets."""
        return (self.offset if self.floor is None else self.floor) if self.nonnegative else None

    def recorded(self) -> dict[str, Any]:
        """The values that decide the pixels, apart from `sigma`, as strict JSON."""
        return {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in sorted(asdict(self).items())
            if value is not None and name not in ("sigma", "threads", "diagnose")
        }
