"""Draw possible futures of the rows that a forecast predicts."""

import argparse

from narxsearch.cli.predicting import add_horizon, add_model_and_data, add_out, open_model, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--paths", type=int, required=True, metavar="N", help="how many futures to draw")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="of the random draws (default: 0)")
    add_horizon(parser)
    add_out(parser)
    add_model_and_data(parser)


def run(args: argparse.Namespace) -> None:
    print_table(open_model(args).sample(args.data, args.paths, args.seed, args.horizon))
