"""The commands' options, in groups that each add themselves to a parser."""

from __future__ import annotations

import argparse
import math
import sys
from collections.abc import Callable
from typing import Any

Parser = argparse.ArgumentParser

RESUME = "Finished work is kept: run the same command again to resume."


def _at_least(least: float, kind: type[int] | type[float] = int) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            if least <= (value := kind(text)) < math.inf:
                return value
        except ValueError:
            pass
        noun = "a whole number" if kind is int else "a number"
        raise argparse.ArgumentTypeError(f"{text!r} is not {noun} of at least {least}")

    return convert


_ROUTES_HELP = (
    "auto (the default) finds it in each image, by one of optics, stars and edges; blind finds shake"
)
_PSF_HELP = "a PSF file, a CSV manifest, or a model such as gaussian:sigma=2 or moffat:fwhm=0.9arcsec"


def sources(count: str) -> Callable[[Parser], None]:
    def add(parser: Parser) -> None:
        rest = "" if count == "+" else "; without any, all that the store holds"
        parser.add_argument(
            "sources", nargs=count, metavar="SRC", help=f"files, folders, globs or URLs{rest}"
        )
        parser.add_argument("--store", required=True, metavar="S", help="a folder or s3:// URL, made if new")
        parser.add_argument(
            "--settle",
            type=_at_least(0, float),
            metavar="SECONDS",
            help="leave files that changed more recently than this for the next run",
        )

    return add


class _Last(argparse.Action):
    """The last value counts, as for any option. Whoever gave two may have meant to compare them."""

    def __call__(self, parser: Parser, namespace: argparse.Namespace, value: Any, flag: Any = None) -> None:
        if getattr(namespace, self.dest, None) not in (None, value):
            print(
                f"warning: only the last {flag} counts; "
                f"`unsmear sweep --grid {self.dest}=A,B` compares several",
                file=sys.stderr,
            )
        setattr(namespace, self.dest, value)


def point(parser: Parser) -> None:
    parser.add_argument("--psf", action=_Last, metavar="P", help=f"{_ROUTES_HELP}; or {_PSF_HELP}")
    parser.add_argument(
        "--method",
        action=_Last,
        metavar="M",
        help="auto (the default), ape-sba, tv, or another that `unsmear methods` lists",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        dest="settings",
        metavar="NAME=VALUE",
        help="a parameter, such as sigma=2, boundary=periodic or noise=poisson; may be repeated",
    )
    parser.add_argument(
        "--variance",
        metavar="FILE",
        help="noise variances for images that bring none; `none` ignores those they bring",
    )


def grid(parser: Parser) -> None:
    point(parser)
    parser.add_argument(
        "--grid",
        action="append",
        required=True,
        metavar="NAME=A,B,C",
        help="values of a parameter, `method`, `psf` or `psf.NAME`: a list, lin:FIRST:LAST:COUNT or "
        "log:FIRST:LAST:COUNT; may be repeated",
    )
    parser.add_argument(
        "--keep",
        choices=("all", "best", "none"),
        default="all",
        help="whose pixels are stored (default: all)",
    )


def scoring(parser: Parser) -> None:
    parser.add_argument(
        "--truth",
        metavar="DIR",
        help="sharp images with the sources' names, for ISNR: the fall of the squared error, in dB",
    )


def reading(parser: Parser) -> None:
    parser.add_argument("--axes", help="the files' axes in their own order, such as TYX, in place of a guess")
    parser.add_argument(
        "--max-size", metavar="SIZE", help="refuse an image that claims more (default: 16GiB)"
    )


def quality(parser: Parser) -> None:
    parser.add_argument(
        "--mask",
        metavar="FILE",
        help="flags, not 0 at bad pixels: one file, or for each image its own by '{stem}_mask.fits', "
        "a folder or a glob",
    )
    parser.add_argument(
        "--weight", metavar="FILE", help="inverse variances, 0 for no data; named as for --mask"
    )
    parser.add_argument(
        "--bad-bits",
        metavar="BITS",
        help="the flags that make a pixel invalid, such as 4,256 or BAD,SAT; '~DETECTED' for all others; "
        "all; none (default: the archive's own)",
    )


def workers(parser: Parser, default: str = "none") -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument(
        "--workers", type=_at_least(1), metavar="N", help=f"local workers (default: {default})"
    )
    where.add_argument("--scheduler", metavar="ADDRESS", help="use this Dask scheduler's workers")


def cluster(parser: Parser) -> None:
    workers(parser, "one per core")
    parser.add_argument(
        "--no-prefect", action="store_true", help="run the same stages without a Prefect server"
    )


def running(parser: Parser) -> None:
    cluster(parser)
    parser.add_argument(
        "--tile", type=_at_least(8), metavar="N", help="restore in tiles of at most N pixels a side"
    )
    parser.add_argument(
        "--memory", metavar="SIZE", help="a worker's budget, past which it tiles (default: 1GiB)"
    )
    parser.add_argument("--dry-run", action="store_true", help="print the plan and change nothing")
    debug(parser)


def debug(parser: Parser) -> None:
    parser.add_argument("--debug", action="store_true", help="show the traceback of a bug")


def delivering(parser: Parser) -> None:
    parser.add_argument(
        "--export", metavar="DIR", help="write the results to this folder or s3:// URL; of a sweep, the best"
    )
    parser.add_argument("--export-format", metavar="F", help="as `export --format` (default: the source's)")
    parser.add_argument("--export-dtype", metavar="T", help="as `export --dtype`")
    layers(parser)
    prune(parser)
    parser.add_argument("--report", metavar="FILE", help="write the store's report as this HTML page")
    overwrite(parser)


def prune(parser: Parser) -> None:
    parser.add_argument(
        "--prune", action="store_true", help="remove earlier exports in the folder that this one leaves out"
    )


def setting_aside(parser: Parser) -> None:
    for flag, meaning in (
        ("--exclude", "leave these files or folders alone"),
        ("--acknowledge", "these files are known to fail, and do not fail the run"),
    ):
        parser.add_argument(
            flag, action="append", default=[], metavar="GLOB", help=f"{meaning}; may be repeated"
        )


def one_run(parser: Parser) -> None:
    parser.add_argument("--run", metavar="ID", help="only what this run made: `last`, or the start of its id")


def json(parser: Parser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object on standard output")


def one_file(parser: Parser) -> None:
    parser.add_argument("source", metavar="IN", help="an image file, or a folder with a DICOM series")
    parser.add_argument("out", metavar="OUT", help="the file to write; its suffix gives the format")


def overwrite(parser: Parser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def writing(parser: Parser) -> None:
    parser.add_argument(
        "--dtype", help="such as uint16, which rounds and clips (default: float32 if possible)"
    )
    overwrite(parser)


def layers(parser: Parser) -> None:
    for name, meaning in (
        ("residual", "the observed image less the re-blurred result"),
        ("defects", "the mask of the pixels that were left out of the fit"),
    ):
        parser.add_argument(
            f"--{name}",
            action="append_const",
            const=name,
            default=[],
            dest="layers",
            help=f"also write NAME_{name}: {meaning}",
        )


def store(parser: Parser) -> None:
    parser.add_argument("store", metavar="S", help="the store")


def job_file(parser: Parser) -> None:
    parser.add_argument(
        "job", metavar="JOB.toml", help="a job file; `help(unsmear.restore_flow)` lists its keys"
    )


def demo(parser: Parser) -> None:
    parser.add_argument(
        "folder", nargs="?", default="demo", metavar="DIR", help="where it writes (default: demo)"
    )
    parser.set_defaults(resume=RESUME)


def serve(parser: Parser) -> None:
    parser.add_argument(
        "--port",
        type=_at_least(1),
        help="of the local Prefect server, if one is started (default: 4200 or a free one)",
    )


def metrics(parser: Parser) -> None:
    parser.add_argument(
        "--out", metavar="FILE", help="write a .csv, .json or .parquet file, a row per result"
    )
    overwrite(parser)


def report(parser: Parser) -> None:
    parser.add_argument(
        "--out", default="report.html", metavar="FILE", help="the page (default: report.html)"
    )
    overwrite(parser)


def export(parser: Parser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the folder or s3:// URL to write to")
    parser.add_argument(
        "--format",
        help="such as tiff, geotiff, fits, dicom, nifti, netcdf, png or zarr (default: the source's)",
    )
    which = parser.add_mutually_exclusive_group()
    which.add_argument(
        "--result", action="append", default=[], metavar="ID", help="only this one; may be repeated"
    )
    which.add_argument("--best", action="store_true", help="only each image's best result of a sweep")
    which.add_argument("--inputs", action="store_true", help="the ingested images in place of the results")
    parser.add_argument(
        "--provenance", action="store_true", help="write each result's record beside it, as JSON"
    )


def replay(parser: Parser) -> None:
    parser.add_argument("result", metavar="RESULT", help="a result's id, or the start of it")


def clean(parser: Parser) -> None:
    parser.add_argument(
        "results", nargs="*", metavar="RESULT", help="ids of results, or of images, to remove"
    )
    parser.add_argument(
        "--superseded", action="store_true", help="remove old versions of sources, and replaced results"
    )
    parser.add_argument(
        "--raw", action="store_true", help="remove the raw copies of sources that still stand"
    )
    parser.add_argument("--dry-run", action="store_true", help="list what would be removed")


def psf(parser: Parser) -> None:
    parser.add_argument(
        "psf", nargs="?", metavar="P", help=f"{_PSF_HELP}; with --from: stars, edges, blind or optics"
    )
    parser.add_argument(
        "--from", dest="measure", metavar="IMAGE", help="find it in this image's stars, beads or edges"
    )
    parser.add_argument(
        "--out",
        action="append",
        metavar="FILE",
        help="a drawing (.png, .pdf, .svg) or the PSF itself (.fits, .tif, .npy); may be repeated",
    )
    parser.add_argument("--image", help="show P on this image's pixels, as a restore would use it")
    parser.add_argument("--axes", help="the image's axes, such as ZYX")
    parser.add_argument(
        "--size", type=_at_least(1), metavar="N", help="the odd width of a measured PSF, in pixels"
    )
    overwrite(parser)
    json(parser)


def methods(parser: Parser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="a method; without one, all are listed")


def degrade(parser: Parser) -> None:
    parser.add_argument("--psf", required=True, metavar="P", help=_PSF_HELP)
    noise = parser.add_mutually_exclusive_group()
    noise.add_argument(
        "--bsnr",
        type=_at_least(-100, float),
        metavar="DB",
        help="noise by the BSNR: the blurred image's variance over the noise's, in dB",
    )
    noise.add_argument("--sigma", type=_at_least(0, float), help="noise by its deviation (default: no noise)")
    parser.add_argument("--seed", type=_at_least(0), default=0, help="of the noise (default: 0)")
    parser.add_argument(
        "--boundary",
        choices=("reflexive", "periodic", "valid"),
        default="reflexive",
        help="what lies past the border; `valid` crops instead (default: reflexive)",
    )
