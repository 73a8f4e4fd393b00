"""Print a model's structure and equations."""

import argparse
import json

from narxsearch.cli.model_file import add_model, chosen_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("--json", action="store_true", help="print JSON, with every equation at full precision")


def run(args: argparse.Namespace) -> None:
    from narxsearch.export.summary import facts, summary

    model = chosen_model(args)
    print(json.dumps(facts(model), indent=2, allow_nan=False) if args.json else "\n".join(summary(model)))
