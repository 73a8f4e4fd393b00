"""Open the MLflow UI, with links to a search's front and trials."""

import argparse
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", type=Path, metavar="DIR", help="a search's folder (default: the latest search run here)"
    )
    parser.add_argument("--port", type=int, help="the port on 127.0.0.1 (default: 5000, or any free one)")


def run(args: argparse.Namespace) -> None:
    from narxsearch.run.folder import logged_run
    from narxsearch.tracking.ui import show
    from narxsearch.tracking.uri import resolve_uri

    uri, condition = logged_run(args.folder) if args.folder else (None, None)
    show(resolve_uri(uri), condition, args.port)
