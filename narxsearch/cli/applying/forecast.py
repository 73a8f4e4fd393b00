"""Predict the rows after the last one that has a target."""

import argparse

from narxsearch.cli.predicting import add_horizon_and_level, add_model_and_data, add_out, open_model, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_horizon_and_level(parser)
    add_out(parser)
    add_model_and_data(parser)


def run(args: argparse.Namespace) -> None:
    print_table(open_model(args).forecast(args.data, args.horizon, args.level, args.quantiles))
