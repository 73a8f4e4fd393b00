"""Write a model as Python, C, an FMU, ONNX, a torch module or an MLflow model."""

import argparse

from narxsearch.export.formats import FORMATS, PRECISIONS, write_export


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, such as minimal.json")
    parser.add_argument("--format", required=True, choices=list(FORMATS))
    parser.add_argument(
        "--out", required=True, metavar="PATH", help="a file or a folder; for torch, a file ending in .py, .pt or .pt2"
    )
    parser.add_argument(
        "--precision", type=int, choices=PRECISIONS, default=64, help="the bits of a number in c and fmu (default: 64)"
    )


def run(args: argparse.Namespace) -> None:
    from narxsearch.api.model import load

    for path in write_export(load(args.model), args.format, args.out, args.precision):
        print(path)
