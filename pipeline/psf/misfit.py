"""Wording for a result whose noise level is the misfit of a PSF that was found."""

import re
from collections.abc import Iterable


def naming_misfit(warnings: Iterable[str]) -> list[str]:
    """The solver is given the misfit as `sigma`, and its warnings would name a setting that nobody made."""
    return [re.sub(r"^sigma=(\S+)", r"the misfit of the PSF that was found, \1,", each) for each in warnings]
