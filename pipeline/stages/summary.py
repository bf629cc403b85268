"""What a run did, as it is printed, shown in Prefect and kept in the store."""

from __future__ import annotations

import re
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime

from pipeline.core.failure import Failed
from pipeline.core.locations import redact
from pipeline.core.patterns import matches
from pipeline.stages.ranking import Ranking
from pipeline.stages.restore.provenance import warning_kind
from pipeline.stages.restore.work import Finished, Target
from pipeline.store.listed import Listed
from pipeline.store.records import Record, new_run_id, now

LISTED = 20
"""How many results, and how many names per notice, are kept. The counts are always whole."""


@dataclass
class Notice:
    """A warning or a guess, with the first of the images it applies to."""

    text: str
    count: int = 0
    images: list[str] = field(default_factory=list)
    figures_differ: bool = False
    """The figures in the text are those of the first image alone."""


@dataclass
class Summary:
    store: str
    counts: str
    """What `done` and `skipped` count: results, or images for a job that only ingests."""
    done: int = 0
    """How many were computed."""
    skipped: int = 0
    """How many were stored already."""
    failed: int = 0
    """How many failed."""
    rescored: int = 0
    """Skipped results that had to be solved again, for a metric that they lacked."""
    not_converged: int = 0
    doubtful: int = 0
    bad: int = 0
    """Results with that verdict, among those done and skipped."""
    bad_results: list[Record] = field(default_factory=list)
    defects: int = 0
    """Pixels that were left out of the fits, summed over the results that were done."""
    padding: int = 0
    """Those of them that were padding."""
    is_sweep: bool = False
    images_ingested: int = 0
    images_known: int = 0
    passed_over: int = 0
    unsettled: list[str] = field(default_factory=list)
    """Files that were still being written, and are left for the next run."""
    failures: list[Record] = field(default_factory=list)
    """The `source` and `cause` of each."""
    acknowledge: tuple[str, ...] = ()
    acknowledged: list[Record] = field(default_factory=list)
    """The failures and bad results of the files that `acknowledge` matches. They do not fail the run."""
    exported: Record | None = None
    """The export's folder, and how many files were done, skipped, failed and removed."""
    report: str | None = None
    warnings: dict[str, Notice] = field(default_factory=dict)
    guesses: dict[str, Notice] = field(default_factory=dict)
    results: list[Record] = field(default_factory=list)
    """Those that were done come before those that were skipped."""
    best: list[Ranking] = field(default_factory=list)
    """A sweep's ranking, or without a truth one for each PSF."""
    psfs: Record | None = None
    """Of the PSFs to find: how many are `found`, `stored` and `unknown`, their `routes` and `fwhm`."""
    plan: Record | None = None
    """Given by a dry run."""
    error: str | None = None
    """Why the run stopped early."""
    traceback: str | None = None
    """Of that error, if it was a bug."""
    run: str = field(default_factory=new_run_id)
    flow_run_id: str | None = None
    started: str = field(default_factory=now)
    seconds: float = 0.0

    @property
    def is_success(self) -> bool:
        """Nothing failed and no result is bad. A sweep is meant to have bad points; a dry run makes none."""
        return not self.failed and (self.is_sweep or self.plan is not None or not self.bad_results)

    def __repr__(self) -> str:
        counts = f"{self.done:,} done, {self.skipped:,} skipped, {self.failed:,} failed"
        return f"<Summary of {self.store}: {counts}{f', {self.bad:,} bad' if self.bad else ''}>"

    def stop_clock(self) -> None:
        self.seconds = (datetime.now(UTC) - datetime.fromisoformat(self.started)).total_seconds()

    def fail(self, source: str, why: str | Failed, options: str | None = None) -> None:
        """Only a bug's failure has a `traceback`."""
        failed = Failed(why) if isinstance(why, str) else why
        failure = {"source": redact(source), "cause": redact(failed.cause), "options": options}
        failure |= {"traceback": failed.traceback} if failed.traceback else {}
        (self.acknowledged if self._is_acknowledged(source) else self.failures).append(failure)
        self.failed = len(self.failures)

    def _is_acknowledged(self, where: str) -> bool:
        """A file's pattern covers each of its images, as in `m51.fits[SCI2]`."""
        return any(
            matches(redact(each), self.acknowledge) for each in {where, re.sub(r"\[[^/]*\]$", "", where)}
        )

    def warn(self, text: str, label: str | None = None) -> None:
        _notice(self.warnings, warning_kind(text), text, label)

    def add_image(self, image: Listed) -> None:
        self.images_ingested += image.is_new
        self.images_known += not image.is_new
        for note in filter(None, (image.header.guess, *image.header.notes)):
            _notice(self.guesses, note, note, image.label)
        for warning in image.header.warnings:
            self.warn(warning, image.label)

    def add_result(self, image: Listed, target: Target, outcome: Finished, *, is_new: bool) -> None:
        self.done += is_new
        self.skipped += not is_new
        self.not_converged += not outcome.converged
        self.doubtful += outcome.verdict == "doubtful"
        self.defects += outcome.defects * is_new
        self.padding += outcome.padding * is_new
        for warning in outcome.warnings:
            if outcome.verdict != "bad" or self.is_sweep or warning not in outcome.reasons:
                self.warn(warning, image.label)
        row: Record = {
            "image": image.label,
            "id": target.recipe.id,
            "options": target.asked.options,
            "status": "done" if is_new else "skipped",
            "converged": outcome.converged,
            "iterations": outcome.iterations,
            "isnr": outcome.isnr,
            "verdict": outcome.verdict,
            "reasons": list(outcome.reasons),
            "defects": outcome.defects,
        }
        if outcome.verdict == "bad":
            self.bad += 1
            if self._is_acknowledged(image.where):
                self.fail(image.where, f"its result is bad: {'; '.join(outcome.reasons)}", row["options"])
            else:
                self.bad_results.append(row | {"source": redact(image.where)})
        self.results.insert(self.done - 1 if is_new else LISTED, row)
        del self.results[LISTED:]

    def to_json(self) -> Record:
        record = asdict(self)
        return record | {name: list(record[name].values()) for name in ("warnings", "guesses")}


def _notice(notices: dict[str, Notice], kind: str, text: str, label: str | None) -> None:
    notice = notices.setdefault(kind, Notice(redact(text)))
    notice.count += 1
    notice.figures_differ |= redact(text) != notice.text
    if label and label not in notice.images and len(notice.images) < LISTED:
        notice.images.append(label)
