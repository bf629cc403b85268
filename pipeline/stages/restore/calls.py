"""The client's side of restoring: the calls that each piece of work needs, in their order."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from pipeline.cluster.dispatch import Call
from pipeline.core.failure import Failed
from pipeline.core.progress import Advance
from pipeline.stages.restore import work_units
from pipeline.stages.restore.work import Context, Finished, Group, Target, Work

Report = Callable[[Work, Target, Finished | Failed], None]
"""Called once for each target."""


def calls_for(context: Context, work: Work, report: Report, advance: Advance) -> Iterator[Call]:
    if work.is_split:
        yield from _SplitWork(context, work, report, advance).start()
    else:
        yield _whole(context, work, report, advance)


def _whole(context: Context, work: Work, report: Report, advance: Advance) -> Call:
    def conclude(outcomes: Sequence[Finished | Failed]) -> None:
        for target, outcome in zip(work.targets, outcomes, strict=True):
            report(work, target, outcome)
        advance(len(work.targets))

    return Call(
        work_units.restore_whole,
        (context, work),
        conclude,
        lambda failed: conclude(_all(work, failed)),
        work.seconds,
        lambda: [_whole(context, replace(work, targets=(one,)), report, advance) for one in work.targets],
        writes_behind=True,
    )


class _SplitWork:
    """Counts a large image's open calls, and asks for its records when there are none left."""

    def __init__(self, context: Context, work: Work, report: Report, advance: Advance) -> None:
        self.context, self.work, self.report, self.advance = context, work, report, advance
        self.groups = work.groups()
        self.pieces = work.piece_count()
        self.open = len(self.groups) + self.pieces
        self.failed: set[str] = set()

    def start(self) -> Iterator[Call]:
        for group in self.groups:
            yield self._call(
                work_units.choose_group, (group.name, group.frames[0]), partial(self._pieces, group)
            )

    def _pieces(self, group: Group) -> Iterator[Call]:
        for piece in self.work.pieces(group):
            if self._alive():
                yield self._call(work_units.restore_piece, (piece,), self._piece_done)
            else:
                self.open -= 1
                self._piece_done()

    def _piece_done(self) -> None:
        self.advance(len(self.work.targets) / self.pieces)

    def _call(
        self,
        unit: Callable[..., object],
        args: tuple[object, ...],
        after: Callable[[], Iterator[Call] | None],
    ) -> Call:
        work = self._alive() or self.work

        def then(verdicts: Sequence[Failed | None]) -> Iterator[Call] | None:
            self._note(work, verdicts)
            self.open -= 1
            following = after()
            return following if self.open else self._finish()

        return Call(
            unit,
            (self.context, work, *args),
            then,
            lambda failed: then(_all(work, failed)),
            work.seconds / self.pieces,
            is_wanted=lambda: self._alive() is not None,
            writes_behind=True,
        )

    def _finish(self) -> Iterator[Call]:
        if work := self._alive():
            note = partial(self._note, work)
            yield Call(work_units.finish, (self.context, work), note, lambda failed: note(_all(work, failed)))

    def _note(self, work: Work, verdicts: Sequence[Finished | Failed | None]) -> None:
        for target, verdict in zip(work.targets, verdicts, strict=True):
            if verdict is not None and target.recipe.id not in self.failed:
                self.report(self.work, target, verdict)
                if isinstance(verdict, Failed):
                    self.failed.add(target.recipe.id)

    def _alive(self) -> Work | None:
        targets = tuple(target for target in self.work.targets if target.recipe.id not in self.failed)
        return replace(self.work, targets=targets) if targets else None


def _all(work: Work, failed: Failed) -> list[Failed]:
    return [failed] * len(work.targets)
