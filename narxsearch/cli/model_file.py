"""What `show`, `export` and `analyse` share: a model's file, and which of its series is meant."""

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from narxsearch.api.model import Model


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, such as minimal.json")
    parser.add_argument("--series", metavar="ID[,ID]", help="of a model of many series: one series' whole model")


def chosen_model(args: argparse.Namespace) -> "Model":
    from narxsearch.api.model import load

    model = load(args.model)
    return model if args.series is None else model.for_series(args.series)
