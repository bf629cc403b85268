"""What a method is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from solvers.core.observation import Observation
from solvers.core.result import Outcome
from solvers.core.settings import Settings
from solvers.measure.sample import Sample


@dataclass(frozen=True)
class Method:
    summary: str
    revision: int
    """Goes up whenever the same input and parameters would give other pixels."""
    settings: type[Settings]
    run: Callable[[Observation, Any], Outcome]
    copies: Callable[[Any, int], float]
    """The peak memory of `run` in copies of the padded image, from the settings and the image's rank."""
    for_planes: Callable[[Observation, Any], Settings] | None = None
    """Settles what the planes of a volume in memory share, before a 2-D PSF restores them one by one.

    `choose` takes its place where there is one, and also serves stacks that are read in pieces.
    """
    choose: Callable[[Sample, Any, bool], Settings] | None = None
    """Fills in what the frames of a stack share, or if the flag is set the tiles of an image.

    A method that has this measures the noise itself. The others are given `sigma`.
    """
    citations: tuple[str, ...] = ()
    """Where the model and its algorithm were published."""
    frame_copies: float = 0
    """The peak memory beside `copies`, in copies of the image without its padding."""
