"""From the reports of a result's frames and tiles to its metrics and provenance."""

from __future__ import annotations

import math
import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pipeline.psf.misfit import naming_misfit
from pipeline.stages.restore.kept_psf import psf_metrics
from pipeline.stages.restore.scores import total_scores
from pipeline.stages.restore.work import Context, Target, Work
from pipeline.store.records import Record, now
from solvers.core.result import VERDICTS
from solvers.measure.psf.estimate import doubts_among

if TYPE_CHECKING:
    from pipeline.store import Image
    from solvers import Restoration

HISTORY_POINTS = 60
LISTED_FRAMES = 1000

_PER_FRAME = ("frame", "method", "params", "sigma", "iterations", "converged", "verdict")


def frame_report(restoration: Restoration, seconds: float) -> Record:
    """All of a restoration but its pixels."""
    return {
        "method": restoration.method,
        "params": {name: value for name, value in restoration.params.items() if name != "threads"},
        "sigma": restoration.sigma,
        "iterations": restoration.iterations,
        "converged": bool(restoration.converged),
        "stop_reason": restoration.stop_reason,
        "warnings": list(restoration.warnings),
        "verdict": restoration.verdict,
        "reasons": list(restoration.reasons),
        "defects": int(np.count_nonzero(restoration.defects)),
        "diagnostics": dict(restoration.diagnostics),
        "seconds": seconds,
        "history": _thinned(restoration.history),
    }


def padding_in(defects: NDArray[np.bool_], restored: NDArray[Any], observed: NDArray[Any]) -> int:
    """How many of the defects are padding, which comes back as it was. The others are filled in."""
    return int(np.count_nonzero(restored[defects] == observed[defects].astype(restored.dtype)))


def with_misfit_named(report: Record) -> Record:
    return report | {key: naming_misfit(report[key]) for key in ("warnings", "reasons")}


def _thinned(history: dict[str, list[float]]) -> Record:
    """Evenly spaced iterations and the last, to six digits: enough to draw, and small in every record."""
    length = max(map(len, history.values()), default=0)
    kept = sorted({*range(0, length, -(-length // HISTORY_POINTS) or 1), length - 1} - {-1})
    curves = {
        name: [float(f"{values[at]:.6g}") for at in kept]
        for name, values in history.items()
        if len(values) == length
    }
    return {"iteration": [at + 1 for at in kept]} | curves


def _merged(reports: Sequence[Record], key: str, noun: str) -> list[str]:
    """One line for each kind of warning: those that differ only in their numbers are one kind."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for report in reports:
        for warning in report[key]:
            kinds[warning_kind(warning)].append(warning)
    if len(reports) == 1:
        return [each[0] for each in kinds.values()]
    return [f"{each[0]} [in {len(each)} of {len(reports)} {noun}]" for each in kinds.values()]


def warning_kind(warning: str) -> str:
    return re.sub(r"[-+]?\d[\d.e+-]*", "#", re.sub(r" \[in \d+ of \d+ \w+\]$", "", warning))


def outline_of(reports: Sequence[Record], psf_warnings: Sequence[str], noun: str = "frames") -> Record:
    """How a result went, as its provenance has it. Where its frames or tiles differ, the worst speaks."""
    slowest = max(reports, key=_slowness, default={})
    sigmas = [report["sigma"] for report in reports if _is_number(report["sigma"])]
    ordered = sorted(reports, key=_badness, reverse=True)
    nothing = [] if reports else ["the image has no valid pixel"]
    doubts = doubts_among(psf_warnings)
    verdict = ordered[0]["verdict"] if ordered else "doubtful"
    return {
        "resolved": {"method": slowest.get("method"), "params": slowest.get("params", {})},
        "sigma": statistics.median(sigmas) if sigmas else None,
        "iterations": slowest.get("iterations", 0),
        "converged": slowest.get("converged", True),
        "stop_reason": slowest.get("stop_reason", "nothing to restore"),
        "verdict": "doubtful" if doubts and verdict == "good" else verdict,
        "reasons": _merged(ordered, "reasons", noun) + doubts + nothing,
        "defects": sum(report["defects"] for report in reports),
        "padding": sum(report.get("padding", 0) for report in reports),
        "warnings": [*psf_warnings, *_merged(ordered, "warnings", noun), *nothing],
        "history": slowest.get("history", {}),
    }


def _slowness(report: Record) -> tuple[bool, int]:
    return not report["converged"], report["iterations"]


def _badness(report: Record) -> int:
    return VERDICTS.index(report["verdict"])


def result_record(
    context: Context, work: Work, target: Target, image: Image, reports: Sequence[Record], sha256: str | None
) -> Record:
    recipe = target.recipe
    solved = [report for report in reports if not report.get("empty")]
    if "sigma" in recipe.params and "sigma" not in target.asked.numbers:
        solved = list(map(with_misfit_named, solved))
    outline = outline_of(solved, work.psf_warnings, "tiles" if recipe.tile else "frames")
    metrics = {name: outline[name] for name in ("sigma", "iterations", "converged", "verdict", "defects")}
    metrics["seconds"] = sum(report["seconds"] for report in solved)
    for name in sorted({name for report in solved for name in report["diagnostics"]}):
        metrics[name] = _mean((report["diagnostics"].get(name), report["pixels"]) for report in solved)
    if target.needs.risk:
        metrics["risk"] = _mean((report["risk"], report["pixels"]) for report in solved)
    if target.needs.truth:
        metrics |= total_scores([report["scores"] for report in solved])
    metrics |= psf_metrics(target.asked.found)
    of_psf: Record = {"grids": recipe.grids, "frames": recipe.frames, "found": target.asked.found}
    provenance = {
        "source": {"path": work.image.source, "sha256": image.record["source"]["sha256"]},
        "degradation": image.record.get("degradation"),
        "truth": target.needs.truth,
        "psf": {
            "spec": target.asked.psf,
            "resolved": target.asked.resolved_psf or target.asked.psf,
            "sha256": recipe.psfs,
            **{name: list(values) for name, values in of_psf.items() if values},
        },
        "method": recipe.method,
        "asked": recipe.params,
        "options": target.asked.options,
        "numbers": target.asked.numbers,
        **outline,
        "frames": [{name: report[name] for name in _PER_FRAME} for report in _one_per_frame(solved)],
        "recipe": recipe.to_json(),
        "dtype": recipe.dtype,
        "output_sha256": sha256,
        **(context.software or {}),
        "run": context.run,
        "flow_run_id": context.flow_run_id,
        "host": ", ".join(sorted({report["host"] for report in solved})),
        "started": min((report["started"] for report in solved), default=now()),
        "finished": now(),
    }
    return {"has_pixels": target.needs.pixels, "metrics": metrics, "provenance": provenance}


def _one_per_frame(reports: Sequence[Record]) -> list[Record]:
    """The worst tile of each frame. A lone frame is described by the headline values already."""
    frames = {tuple(report["frame"]): report for report in sorted(reports, key=_slowness)}
    for report in sorted(reports, key=_badness):
        index = tuple(report["frame"])
        frames[index] = frames[index] | {"verdict": report["verdict"]}
    return [frames[index] for index in sorted(frames)[:LISTED_FRAMES]] if len(frames) > 1 else []


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and math.isfinite(value)


def _mean(weighted: Iterable[tuple[float, int]]) -> float | None:
    known = [(value, weight) for value, weight in weighted if _is_number(value)]
    return statistics.fmean(*zip(*known, strict=True)) if known else None
