"""The client's side of ingesting: identify each file, gather files into sources, and have those read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial

from pipeline.cluster.dispatch import Call
from pipeline.core.failure import Failed
from pipeline.core.locations import is_url, redact
from pipeline.core.progress import Advance, Progress
from pipeline.formats import Identity, unsupported_kind
from pipeline.stages.ingest.copying import Ingested, Intake, ingest_source, is_being_written
from pipeline.stages.ingest.discovery import Candidate, Discovery
from pipeline.stages.ingest.map_files import MapFinder
from pipeline.stages.ingest.sources import FileGroup, group_sources, identify_candidate
from pipeline.stages.summary import Summary
from pipeline.store.listed import Listed

Execute = Callable[[Iterable[Call], float], None]
"""Runs calls, given roughly how many seconds they take together."""

INGEST_SECONDS = 0.02
"""No less than the least batch, since any file may be a large one."""


@dataclass(frozen=True)
class Ingestion:
    execute: Execute
    summary: Summary
    progress: Progress
    sources: dict[str, FileGroup] = field(default_factory=dict)
    """By path, those that a dry run has read."""

    def discovered(self, discovery: Discovery, intake: Intake, maps: MapFinder | None = None) -> list[Listed]:
        """The images of the discovered files. Those that fail are in the summary."""
        self.summary.passed_over += discovery.passed_over
        for folder, cause in discovery.unreadable:
            self.summary.fail(folder, cause)
        sources = self._identify(discovery.candidates, intake.settle)
        sources = maps.attach(sources, self.summary.fail) if maps else sources
        return self.read([(source, intake) for source in sources])

    def read(self, sources: Sequence[tuple[FileGroup, Intake]]) -> list[Listed]:
        images: list[Listed] = []
        self.sources.update((source.path, source) for source, intake in sources if intake.dry_run)

        def then(source: FileGroup, advance: Advance, answer: Ingested | Failed) -> None:
            advance(1)
            if isinstance(answer, Failed):
                self.summary.fail(source.path, answer)
                return
            images.extend(answer.images)
            for cause in answer.failures:
                self.summary.fail(source.path, cause)
            if answer.is_unsettled:
                self.summary.unsettled.append(source.path)

        with self.progress("Ingesting", len(sources), "sources") as advance:
            calls = (
                Call(ingest_source, (source, intake), answer, answer, INGEST_SECONDS, writes_behind=True)
                for source, intake in sources
                for answer in [partial(then, source, advance)]
            )
            self.execute(calls, INGEST_SECONDS * len(sources))
        return sorted(images, key=lambda image: (image.name, image.header.part))

    def _identify(self, candidates: list[Candidate], settle: float) -> list[FileGroup]:
        identified: list[tuple[Candidate, Identity]] = []
        others: dict[Candidate, Failed | None] = {}

        def then(candidate: Candidate, advance: Advance, found: Identity | Failed | None) -> None:
            advance(1)
            if isinstance(found, Identity):
                identified.append((candidate, found))
            else:
                others[candidate] = found

        with self.progress("Identifying", len(candidates), "files") as advance:
            calls = (
                Call(identify_candidate, (each,), answer, answer, _seconds_to_identify(each))
                for each in candidates
                for answer in [partial(then, each, advance)]
            )
            self.execute(calls, sum(map(_seconds_to_identify, candidates)))
        sources = group_sources(identified)
        members = {member for source in sources for member in source.members}
        for candidate, cause in sorted(others.items(), key=lambda pair: pair[0].location):
            if candidate.location in members or not (cause or candidate.named):
                self.summary.passed_over += 1
                if candidate.location not in members and (kind := unsupported_kind(candidate.name)):
                    self.summary.warn(f"passed over, since unsmear does not read {kind}", candidate.name)
            elif is_being_written(candidate.location, settle):
                self.summary.unsettled.append(redact(candidate.location))
            else:
                self.summary.fail(candidate.location, cause or "it is in no image format that unsmear reads")
        return sources


def _seconds_to_identify(candidate: Candidate) -> float:
    return 0.02 if is_url(candidate.location) else 0.001
