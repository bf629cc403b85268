"""A run's summary as lines of text, for the terminal and for Prefect's UI."""

from __future__ import annotations

import re
from collections.abc import Iterator

from pipeline.core.text.display import plural, printable, size, span, table
from pipeline.stages.ranking import Best, Ranking
from pipeline.stages.summary import LISTED, Notice, Summary
from pipeline.store.records import Record


def summary_lines(summary: Summary, debug: bool = False) -> list[str]:
    """`debug` adds the traceback of each bug."""
    sections = (
        _results(summary),
        *map(_best, summary.best),
        _notices(summary),
        _acknowledged(summary),
        _bad(summary),
        _failures(summary),
        _tracebacks(summary, debug),
        _plan(summary) if summary.plan else _totals(summary),
    )
    lines: list[str] = []
    for section in map(list, sections):
        lines += [*([""] if lines and section else []), *map(printable, section)]
    return lines


def _results(summary: Summary) -> Iterator[str]:
    if not summary.results or summary.plan:
        return
    is_sweep = len({row["options"] for row in summary.results}) > 1
    yield from table(
        ("image", "result", "status", "verdict", "iterations", "converged", "defects", "ISNR", "options"),
        (
            (
                row["image"],
                row["id"][:12],
                row["status"],
                verdict_word(row["verdict"]),
                row["iterations"],
                "yes" if row["converged"] else "NOT CONVERGED",
                row["defects"] or None,
                None if row["isnr"] is None else f"{row['isnr']:+.2f} dB",
                row["options"] if is_sweep else None,
            )
            for row in sorted(
                summary.results, key=lambda row: _in_order("{status} {image} {options}".format(**row))
            )
        ),
    )
    if (more := summary.done + summary.skipped - len(summary.results)) > 0:
        yield f"... and {more:,} more; `unsmear {'metrics' if is_sweep else 'ls'}` lists them all."


def verdict_word(verdict: str | None) -> str | None:
    return "BAD" if verdict == "bad" else verdict


def _in_order(text: str) -> list[str | float]:
    """Sorts the numbers in a text by their value."""
    return [float(part) if at % 2 else part for at, part in enumerate(re.split(r"(\d+\.?\d*)", text))]


def _best(ranking: Ranking) -> Iterator[str]:
    measure = "ISNR (the gain in dB against the truth)" if ranking.by == "isnr" else "estimated risk"
    scope = f" under the PSF {ranking.psf}" if ranking.psf else ""
    yield f"Best by {measure}{scope}, as options for `unsmear restore`:"
    for best in ranking.images[:LISTED]:
        yield f"  {best.label}: {_point(best)}"
    if len(ranking.images) > LISTED:
        yield f"  ... and {len(ranking.images) - LISTED:,} more images; --json lists them all."
    if ranking.overall and len(ranking.images) > 1:
        yield f"  whole set: {_point(ranking.overall)}"


def _point(best: Best) -> str:
    remarks = ["BAD, as every point is"] if best.is_bad else []
    remarks += [] if best.converged else ["NOT CONVERGED"]
    remarks += [f"on the grid's edge in {', '.join(best.edges)}: widen it"] if best.edges else []
    return best.options + (f"  # {'; '.join(remarks)}" if remarks else "")


def _notices(summary: Summary) -> Iterator[str]:
    for notice in summary.guesses.values():
        yield f"Note: {_where(notice)}{notice.text}"
    for notice in summary.warnings.values():
        whose = " (figures of the first such result)" if notice.figures_differ else ""
        yield f"Warning: {_where(notice)}{notice.text}{whose}"
    for path in summary.unsettled[:LISTED]:
        yield f"Still being written, and left for the next run: {path}"


def _where(notice: Notice) -> str:
    if not notice.images:
        return ""
    others = len(notice.images) - 3
    rest = "" if others <= 0 else " and others" if len(notice.images) == LISTED else f" and {others} more"
    return f"{', '.join(notice.images[:3])}{rest}: "


def _bad(summary: Summary) -> Iterator[str]:
    for row in summary.bad_results[:LISTED]:
        point = f" ({row['options']})" if summary.is_sweep else ""
        yield f"Bad: {row['image']}{point}: {'; '.join(row['reasons'])}"
    if (more := len(summary.bad_results) - LISTED) > 0:
        yield f"... and {more:,} more bad results; --json lists them all."


def _acknowledged(summary: Summary) -> Iterator[str]:
    if names := list(dict.fromkeys(each["source"] for each in summary.acknowledged)):
        rest = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        yield f"Known to fail, and acknowledged: {', '.join(names[:3])}{rest}"


def _delivered(summary: Summary) -> Iterator[str]:
    if counts := summary.exported:
        removed = f", {counts['removed']:,} removed" if counts["removed"] else ""
        yield (
            f"Exported {plural(counts['done'], 'file')} to {counts['folder']}; "
            f"{counts['skipped']:,} up to date{removed}."
        )
    if summary.report:
        yield f"Report: {summary.report}"


def _failures(summary: Summary) -> Iterator[str]:
    has_points = len({row["options"] for row in (*summary.results, *summary.failures)} - {None}) > 1
    for failure in summary.failures[: 5 * LISTED]:
        source, cause = failure["source"], failure["cause"]
        point = f" ({failure['options']})" if has_points and failure["options"] else ""
        yield f"Failed: {cause if source in cause else f'{source}: {cause}'}{point}"
    if summary.failed > 5 * LISTED:
        yield f"... and {summary.failed - 5 * LISTED:,} more failures; --json lists them all."


def _tracebacks(summary: Summary, debug: bool) -> Iterator[str]:
    # One bug tends to fail many images at the same lines.
    by_place = {
        tuple(re.findall(r"File .*, line \d+", text)): text
        for failure in reversed(summary.failures)
        if (text := failure.get("traceback"))
    }
    if by_place and not debug:
        yield "Please report the bug. --debug shows its traceback, which the run's record keeps too."
    for text in list(by_place.values())[:LISTED] if debug else ():
        yield from text.splitlines()


def _plan(summary: Summary) -> Iterator[str]:
    plan = summary.plan or {}
    yield f"Dry run: {plural(plan['images'], 'image')}, {summary.images_known:,} of them already stored."
    if summary.counts == "results":
        tiled = f" ({plan['tiled']:,} in tiles)" if plan["tiled"] else ""
        yield (
            f"{plural(plan['results'], 'result')}: {plan['stored']:,} already stored, "
            f"{plan['to_compute']:,} to compute{tiled}."
        )
        if plan["psf_unknown"]:
            yield (
                f"Not known yet: the PSF of {plural(plan['psf_unknown'], 'result')}, which is found in the "
                "pixels, and so their tiles and memory, and whether each image shows one."
            )
        if plan["duplicates"]:
            yield f"The other {plan['duplicates']:,} are of identical files, and cost nothing."
        if plan["to_score"]:
            yield f"{plan['to_score']:,} of those stored lack a metric, and will be solved again for it."
        if plan["memory_bytes"]:
            yield f"Peak memory per worker: about {size(plan['memory_bytes'])}."
        if plan["to_compute"] or plan["to_score"]:
            yield _time(plan)
    if plan["disk_bytes"]:
        yield f"Disk: at most {size(plan['disk_bytes'])} more."


def _time(plan: Record) -> str:
    if plan["work_seconds"] is None:
        return "Time: not known, since no trial of an image succeeded."
    if plan["workers"] is None:
        return f"Time: about {span(plan['work_seconds'])} of one core like this machine's, in all."
    return f"Time: about {span(plan['seconds'])} on {plural(plan['workers'], 'worker')}, after start-up."


def defects_text(defects: int, padding: int) -> str:
    kinds = (defects - padding, "defective pixel"), (padding, "padding pixel")
    return " and ".join(plural(count, kind) for count, kind in kinds if count)


def _totals(summary: Summary) -> Iterator[str]:
    if (psfs := summary.psfs) and psfs["fwhm"]:
        routes = ", ".join(f"{count:,} by {route}" for route, count in psfs["routes"].items())
        widths = " to ".join(dict.fromkeys(f"{width:.2f}" for width in psfs["fwhm"]))
        yield f"PSFs: {psfs['found']:,} found, {psfs['stored']:,} known ({routes}); FWHM {widths} pixels."
    yield from _delivered(summary)
    if summary.not_converged:
        yield f"{plural(summary.not_converged, 'result')} did not converge; raise max_iter."
    if summary.rescored:
        yield f"{plural(summary.rescored, 'stored result')} had to be solved again for a missing metric."
    if summary.counts == "results" and summary.images_ingested and not summary.done:
        yield f"Ingested {plural(summary.images_ingested, 'image')}."
    if summary.defects:
        yield f"{defects_text(summary.defects, summary.padding)} left out of the fit; see `export --defects`."
    counts = {"BAD": summary.bad, "doubtful": summary.doubtful}
    verdicts = " and ".join(f"{count:,} {word}" for word, count in counts.items() if count)
    passed = f"; {plural(summary.passed_over, 'other file')} passed over" if summary.passed_over else ""
    yield (
        f"{summary.counts.capitalize()}: {summary.done:,} done, {summary.skipped:,} skipped, "
        f"{summary.failed:,} failed{verdicts and f'; {verdicts}'}{passed}. "
        f"{summary.seconds:.1f} s. Store: {summary.store}"
    )
