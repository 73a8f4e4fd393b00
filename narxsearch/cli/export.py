"""Write a model as Python, C, ONNX, a torch module or an MLflow model."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, such as minimal.json")
    parser.add_argument("--format", required=True, choices=("python", "c", "onnx", "torch", "mlflow"))
    parser.add_argument(
        "--out", required=True, metavar="PATH", help="a file or a folder; for torch, a file ending in .py, .pt or .pt2"
    )


def run(args: argparse.Namespace) -> None:
    from narxsearch.api.model import export_model, load

    for path in export_model(load(args.model), args.format, args.out):
        print(path)
