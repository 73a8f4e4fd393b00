"""What `forecast`, `simulate` and `backtest` share."""

import argparse
import sys
from dataclasses import replace
from typing import TYPE_CHECKING

from narxsearch.cli.reading import add_reading_flags, reading_options

if TYPE_CHECKING:
    import pandas as pd

    from narxsearch.api.model import Model


def add_model_and_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, such as best.json")
    parser.add_argument("data", metavar="DATA", help="a data file, or - for standard input")
    add_reading_flags(parser)


def add_horizon_and_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--horizon", type=int, metavar="H", help="rows ahead (default: the model's)")
    add_level(parser)


def add_level(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--level", type=percentages, default=(), metavar="80,95", help="add prediction intervals")


def percentages(text: str) -> list[float]:
    return [float(part.strip().removesuffix("%")) for part in text.split(",")]


def open_model(args: argparse.Namespace) -> "Model":
    from narxsearch.api.model import load

    model = load(args.model)
    return replace(model, reading=replace(model.reading, **reading_options(args)))  # type: ignore[arg-type]


def print_table(frame: "pd.DataFrame") -> None:
    from narxsearch.reading.writing import csv_text

    sys.stdout.write(csv_text(frame))
