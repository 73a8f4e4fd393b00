"""Write a model as Python, C, an FMU, ONNX, torch, CasADi or an MLflow model, or its equations as LaTeX or SymPy."""

import argparse

from narxsearch.cli.model_file import add_model, chosen_model
from narxsearch.export.formats import FORMATS, PRECISIONS, write_export


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--format", required=True, choices=list(FORMATS))
    parser.add_argument(
        "--out", required=True, metavar="PATH", help="a file or a folder; for torch, a file ending in .py, .pt or .pt2"
    )
    parser.add_argument(
        "--precision", type=int, choices=PRECISIONS, default=64, help="the bits of a number in c and fmu (default: 64)"
    )


def run(args: argparse.Namespace) -> None:
    for path in write_export(chosen_model(args), args.format, args.out, args.precision):
        print(path)
