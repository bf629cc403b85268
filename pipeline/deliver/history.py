"""What an exported file's header says of its restoration."""

from __future__ import annotations

import re
from collections.abc import Sequence

from pipeline.core.picture import Header
from pipeline.formats import Restored
from pipeline.psf.lengths import Length, step_length
from pipeline.stages.ranking import chosen_params
from pipeline.store.records import Record

_FOLDERS = re.compile(r"(?:^|(?<=[=;,|\s]))(?:\w+:/)?/(?:[^/;]*/)*")


def history(provenance: Record, header: Header, what: str) -> list[str]:
    """The most important lines come first, since some formats keep only the start."""
    verdict, reasons = provenance.get("verdict"), provenance.get("reasons", [])
    psf, chosen = provenance["psf"], chosen_params(provenance)
    stated = {name: chosen.pop(name) for name in list(chosen) if name.startswith("stated_")}
    padding = provenance.get("padding", 0)
    defects = provenance.get("defects", 0) - padding
    lines = [
        f"Restored by unsmear {provenance['versions'].get('unsmear', '')}, {what}",
        verdict and f"Verdict: {verdict}",
        f"Method {provenance['method']} ({_listed(provenance['asked']) or 'defaults'}), "
        f"{provenance['iterations']} iterations",
        f"PSF {_FOLDERS.sub('', psf.get('resolved', psf['spec']))}",
        (widths := _resolution(provenance)) and f"Gaussian PSF, FWHM now {_width_text(widths, header)}",
        *(f"Reason: {reason}" for reason in reasons),
        provenance.get("sigma") is not None and f"Noise of the input: sigma={provenance['sigma']:.4g}",
        stated and f"From the header: {_listed(stated, '.6g')}",
        chosen and f"Chosen from the data: {_listed(chosen, '.4g')}",
        defects and f"Defects left out of the fit: {defects} pixels",
        padding and f"Padding left out of the fit: {padding} pixels",
        *(f"Warning: {warning}" for warning in provenance["warnings"] if warning not in reasons),
    ]
    return [line for line in lines if line]


def restored(provenance: Record) -> Restored:
    """The facts for which formats have fields of their own."""
    return Restored(_resolution(provenance) or None, provenance.get("verdict") or "")


def _resolution(provenance: Record) -> tuple[float, ...]:
    """The result's FWHM in pixels along each axis of a frame. Empty unless one was asked for."""
    params = provenance["resolved"]["params"]
    widths = tuple(params.get("resolution") or provenance["asked"].get("resolution") or ())
    if len(widths) != 1:
        return widths
    steps = params.get("spacing") or (1.0, 1.0)
    return tuple(widths[0] * steps[-1] / step for step in steps)


def _width_text(widths: Sequence[float], header: Header) -> str:
    parts = {}
    for axis, width in zip(header.axes[-len(widths) :], widths, strict=True):
        step = step_length(header.spacing.get(axis))
        physical = f" = {Length(float(f'{width * step.value:.4g}'), step.unit)}" if step else ""
        parts[axis] = f"{width:.4g} pixels{physical}"
    if len(set(parts.values())) == 1:
        return parts["X"]
    return ", ".join(f"{axis} {text}" for axis, text in parts.items())


def _listed(params: Record, style: str = ".15g") -> str:
    def text(value: object) -> str:
        if isinstance(value, list | tuple):
            return ",".join(map(text, value))
        return format(value, style) if isinstance(value, float) else str(value)

    return ", ".join(f"{name}={text(value)}" for name, value in params.items())
