"""Open the MLflow UI, with links to a search's front and trials."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, metavar="DIR", help="a search's folder (default: the latest search run here)"
    )
    parser.add_argument("--port", type=int, help="the port on 127.0.0.1 (default: 5000, or any free one)")


def run(args: argparse.Namespace) -> None:
    from narxsearch.tracking.ui import show

    show(args.folder, args.port)
