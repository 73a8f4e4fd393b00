"""What the commands that apply a model share, and the `--out` of each that prints a table."""

import argparse
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from narxsearch.cli.reading import add_reading_flags, reading_options
from narxsearch.errors import InputError
from narxsearch.files import write_whole

if TYPE_CHECKING:
    import pandas as pd

    from narxsearch.api.model import Model


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, such as best.json")
    parser.add_argument("data", metavar="DATA", help="a data file, or - for standard input")
    add_reading_flags(parser)


def add_horizon_and_level(parser: argparse.ArgumentParser) -> None:
    add_horizon(parser)
    add_level(parser)


def add_horizon(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--horizon", type=int, metavar="H", help="rows ahead (default: the model's)")


def add_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=percentages, default=(), metavar="80,95", help="add prediction intervals")
    parser.add_argument("--quantiles", type=shares, default=(), metavar="0.1,0.9", help="add quantiles")


def add_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", dest="printed_to", metavar="FILE", help="write to this file in place of printing")


@contextmanager
def printing_to_out(args: argparse.Namespace) -> Iterator[None]:
    """Send what is printed to the file that `add_out` names, in one step. An error leaves the file alone."""
    if (name := getattr(args, "printed_to", None)) in (None, "-"):
        yield
        return
    path = Path(name).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"--out {name} is a folder." if path.is_dir() else f"--out {name}: there is no such folder.")
    for role in ("model", "data"):
        if source := getattr(args, role, None):
            with suppress(OSError):
                read = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).expanduser().stat()
                if path.is_file() and os.path.samestat(path.stat(), read):
                    raise InputError(f"--out {name} would overwrite the {role} that is being read. Name another file.")
    with redirect_stdout(io.StringIO()) as printed:
        yield
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        path.write_text(printed.getvalue(), "utf-8")
    else:
        write_whole(path.resolve(), printed.getvalue())


def percentages(text: str) -> list[float]:
    return [float(part.strip().removesuffix("%")) for part in text.split(",")]


def shares(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def open_model(args: argparse.Namespace) -> "Model":
    from narxsearch.api.model import load

    model = load(args.model)
    return replace(model, reading=replace(model.reading, **reading_options(args)))  # type: ignore[arg-type]


def print_table(frame: "pd.DataFrame") -> None:
    from narxsearch.reading.writing import csv_text

    sys.stdout.write(csv_text(frame))
