"""The `glmmbin` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from glmmbin import datasets
from glmmbin.errors import DataError, FitError, FormulaError, GLMMWarning, suggest
from glmmbin.estimators.methods import METHODS
from glmmbin.families import FAMILIES
from glmmbin.links import LINKS
from glmmbin.model import glmm
from glmmbin.report.escapes import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"glmmbin: error: {printable(message)}; see '{self.prog} --help'\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="glmmbin", description="Mixed models by exact likelihood.", allow_abbrev=False
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    fit = commands.add_parser("fit", help="fit a model and print its summary", allow_abbrev=False)
    fit.add_argument("formula", metavar="FORMULA", help="in quotes, such as 'y ~ x + (1|group)'")
    fit.add_argument(
        "file", metavar="FILE", help=f"a CSV file, or one of: {', '.join(datasets.names())}"
    )
    fit.add_argument(
        "--family", default="binomial", help=f"{', '.join(FAMILIES)} (default: binomial)"
    )
    fit.add_argument("--link", help=f"{', '.join(LINKS)} (default: the family's own)")
    fit.add_argument("--method", default="auto", help=f"{', '.join(METHODS)} (default: auto)")
    fit.add_argument("--reml", action="store_true", help="restricted maximum likelihood")
    fit.add_argument("--seed", type=int, default=0, help="for the methods that sample (default: 0)")
    fit.add_argument(
        "--anova", action="store_true", help="add a likelihood-ratio test of each term"
    )
    return parser


def _data(name: str) -> Any:
    """A file of that name comes before a built-in data set."""
    path = Path(name)
    if name in datasets.names() and not path.is_file():
        return datasets.load(name)
    if name.isalpha() and not os.path.exists(name):
        raise DataError(
            f"{name!r} is neither a file nor a data set; {suggest(name, datasets.names())}"
        )
    return path


def _fit(args: argparse.Namespace) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GLMMWarning)  # the tables print every one of them
        fit = glmm(
            args.formula,
            _data(args.file),
            args.family,
            args.link,
            method=args.method,
            reml=args.reml,
            seed=args.seed,
        )
        _show(str(fit.summary()))
        if args.anova:
            _show(f"\n{fit.anova()}")
    if not fit.converged:
        print(
            "glmmbin: warning: the fit did not converge; see the end of the summary",
            file=sys.stderr,
        )


def _show(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        _fit(args)
    except (FormulaError, DataError, FitError) as error:
        print(f"glmmbin: error: {printable(str(error).splitlines()[0])}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("glmmbin: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # as in `glmmbin ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0
