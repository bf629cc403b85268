"""The command line's grammar. Imports nothing heavy, so that `--help` answers at once."""

from __future__ import annotations

import argparse
import sys
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

from pipeline.core.text.spelling import nearest
from unsmear.cli import options
from unsmear.cli.options import RESUME, Parser


@dataclass(frozen=True)
class Command:
    summary: str
    example: str
    groups: tuple[Callable[[Parser], None], ...]
    is_batch: bool = False
    """Run by `unsmear.cli.commands.batch`. Every other command has a module of its own name."""
    details: str = ""


_BATCH = (options.setting_aside, options.reading, options.quality, options.running, options.json)

COMMANDS = {
    "demo": Command(
        "run the whole job on sample pictures", "demo", (options.demo, options.cluster, options.json)
    ),
    "deblur": Command(
        "restore one file, with no store, server or cluster",
        "m51.fits sharp.fits --psf moffat:fwhm=3",
        (
            options.one_file,
            options.point,
            options.reading,
            options.quality,
            options.layers,
            options.writing,
            options.debug,
            options.json,
        ),
    ),
    "ingest": Command(
        "copy images into a store",
        "frames/ --store archive.zarr",
        (options.sources("+"), *_BATCH),
        is_batch=True,
    ),
    "restore": Command(
        "ingest images and restore them",
        "frames/ --store archive.zarr",
        (options.sources("*"), options.point, options.scoring, options.delivering, *_BATCH),
        is_batch=True,
    ),
    "sweep": Command(
        "restore at every point of a grid, and name the best",
        "frames/ --store archive.zarr --psf psf.fits --grid method=auto,richardson-lucy",
        (options.sources("*"), options.grid, options.scoring, options.delivering, *_BATCH),
        is_batch=True,
    ),
    "run": Command(
        "run a job file once",
        "job.toml --dry-run",
        (options.job_file, options.setting_aside, options.delivering, options.running, options.json),
        is_batch=True,
    ),
    "serve": Command("run a job file on its schedule", "job.toml", (options.job_file, options.serve)),
    "ls": Command(
        "list a store's images and results", "archive.zarr", (options.store, options.one_run, options.json)
    ),
    "metrics": Command(
        "tabulate the results' metrics",
        "archive.zarr --out metrics.csv",
        (options.store, options.metrics, options.one_run, options.json),
        details="ISNR is the gain: the observed image's squared error against a truth over the result's, in "
        "dB. `help(unsmear.open_store(S).metrics)` explains each column. In CSV, text that starts with =, +, "
        "- or @ gets an apostrophe in front, so that a spreadsheet does not run it. Parquet needs the "
        "parquet extra.",
    ),
    "report": Command(
        "write a store's report as one HTML page",
        "archive.zarr --out report.html",
        (options.store, options.report, options.one_run),
        details="It covers all runs, failed ones too, and replaces an earlier report. It stays under 20 MB "
        "by showing the worst results and an even sample: up to 24 pictured and 600 in the table. Worst "
        "means damaged, then bad, not converged, worse than the input, warned of, and last the lowest gain "
        "or the poorest fit. Rankings use all results. A large image is shown as its most detailed crop of "
        "512 pixels a side (256 under a 3-D PSF), a stack as one plane, and at most four channels. Pixels "
        "are drawn square, and FITS and NIfTI with row 0 at the bottom. Before and after share one stretch: "
        "asinh for FITS and dark fields, a DICOM file's own window if that shows 5% of the pixels, and else "
        "linear between the 0.2nd and 99.8th percentile.",
    ),
    "export": Command(
        "write results as image files",
        "archive.zarr restored/",
        (
            options.store,
            options.export,
            options.layers,
            options.prune,
            options.workers,
            options.writing,
            options.json,
        ),
        details="It writes every current result, in its source's format, and skips the files that are up to "
        "date. A file has its source's path below the ingested folder, with the part added where a source "
        "holds several images, as in night1/m51_SCI2.fits. Results that would share a name get the start of "
        "their id added, and a file that has the plain name already keeps it. A residual or a mask of "
        "defects is TIFF beside PNG and JPEG, and NIfTI beside DICOM.",
    ),
    "verify": Command(
        "check every hash of a store",
        "archive.zarr",
        (options.store, options.json),
        details="It names each damaged piece, and exits with 1 if there is one. It marks them, so that "
        "readers refuse them and the next run of their job repairs them. A result whose record was deleted "
        "looks unfinished, not damaged, and is made again.",
    ),
    "replay": Command(
        "recompute a result from its provenance",
        "archive.zarr 3fa9c2d1",
        (options.store, options.replay, options.json),
        details="It reads only the store, and says whether the pixels match bit for bit. If not, it gives "
        "the largest difference and the versions that changed. Other software or another kind of processor "
        "can differ by rounding. There is nothing to compare for a tiled image or a long stack whose pixels "
        "were not kept.",
    ),
    "clean": Command(
        "remove leftovers of killed runs, or images, results and raw copies",
        "archive.zarr --dry-run",
        (options.store, options.clean, options.json),
        details="With leftovers goes a killed run's progress inside a large image. A job makes removed "
        "results again while their source stands. Without its raw copy an image can be exported and skipped, "
        "but not replayed or pictured in the report; a run that needs the copy reads the source again, and "
        "fails that image if it has changed. This is refused while a run uses the store. Where nothing can "
        "be locked, as on S3, it removes only leftovers that are a day old.",
    ),
    "psf": Command(
        "draw a PSF, or find that of an image", "--from stars.fits --out psf.fits", (options.psf,)
    ),
    "methods": Command(
        "list the methods, or explain one and its parameters", "auto", (options.methods, options.json)
    ),
    "degrade": Command(
        "blur a clean file and add noise",
        "clean.png blurred.tif --psf box:size=9 --bsnr 40",
        (options.one_file, options.degrade, options.reading, options.writing),
    ),
}


class _Parser(Parser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}\nSee `{self.prog} --help`.\n")


class _Version(argparse.Action):
    def __call__(self, parser: Parser, *_: Any, **__: Any) -> None:
        from pipeline.core.software import versions

        print(f"unsmear {versions()['unsmear']}")
        parser.exit()


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    parser, commands = build()
    top, *rest = (sys.argv[1:] if argv is None else argv) or [""]
    if not top:
        parser.print_help()
        parser.exit(2)
    if top not in commands:
        if top.startswith("-"):
            parser.parse_args([top])
        parser.error(f"unknown command {top!r}{_hint(top, list(commands))}")
    command = commands[top]
    known = list(command._option_string_actions)
    for word in rest[: rest.index("--") if "--" in rest else None]:
        if word.startswith("--") and (flag := word.partition("=")[0]) not in known:
            command.error(f"unknown option {flag}{_hint(flag, known)}")
    return command.parse_intermixed_args(rest, argparse.Namespace(command=top))


def _hint(word: str, known: list[str]) -> str:
    guess = nearest(word, known)
    return f"; did you mean {guess}?" if guess else ""


def build() -> tuple[Parser, dict[str, Parser]]:
    """The top parser, and each command's by name."""
    parser = _Parser(
        prog="unsmear",
        description="Restore blurred image archives by deconvolution, with metrics and provenance.",
        epilog="Start with `unsmear demo`. Each command's --help has an example.\n"
        "Exit 0: all done. 1: some items failed or are bad, the rest are done.\n"
        "2: bad usage, nothing started.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name, command in COMMANDS.items():
        sub = subparsers.add_parser(
            name,
            help=command.summary,
            description=textwrap.fill(
                f"{command.summary[0].upper()}{command.summary[1:]}. {command.details}", 78
            ),
            epilog=f"example:\n  unsmear {name} {command.example}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.set_defaults(
            module="batch" if command.is_batch else name, resume=RESUME if command.is_batch else ""
        )
        for add in command.groups:
            add(sub)
    return parser, dict(subparsers.choices)
