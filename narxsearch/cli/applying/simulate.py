"""Run a model free on the inputs, after a few measured rows."""

import argparse

from narxsearch.cli.predicting import add_level, add_model_and_data, add_out, open_model, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--warmup", type=int, metavar="N", help="read the targets in the first N rows only")
    add_level(parser)
    add_out(parser)
    add_model_and_data(parser)


def run(args: argparse.Namespace) -> None:
    print_table(open_model(args).simulate(args.data, args.warmup, args.level, args.quantiles))
