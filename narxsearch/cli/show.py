"""Print a model's structure and equations."""

import argparse
import json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model file, such as minimal.json")
    parser.add_argument("--json", action="store_true", help="print JSON, with every equation at full precision")


def run(args: argparse.Namespace) -> None:
    from narxsearch.api.model import load
    from narxsearch.export.summary import facts, summary

    model = load(args.model)
    print(json.dumps(facts(model), indent=2, allow_nan=False) if args.json else "\n".join(summary(model)))
