"""Split each forecast into a base and a part for each input."""

import argparse

from narxsearch.cli.predicting import add_horizon, add_model_and_data, add_out, open_model, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_horizon(parser)
    add_out(parser)
    add_model_and_data(parser)


def run(args: argparse.Namespace) -> None:
    print_table(open_model(args).explain(args.data, args.horizon))
