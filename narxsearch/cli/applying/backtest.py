"""Forecast from many past origins, beside what then happened."""

import argparse
import logging

from narxsearch.cli.predicting import add_horizon_and_level, add_model_and_data, add_out, open_model, print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--start",
        required=True,
        metavar="N|-N|TIME",
        help="the first row to predict, from 0; the last N rows; or a time",
    )
    parser.add_argument("--stride", type=int, metavar="N", help="rows between origins (default: the horizon)")
    parser.add_argument("--online", action="store_true", help="go on learning from each row once it is past")
    add_horizon_and_level(parser)
    add_out(parser)
    add_model_and_data(parser)


def run(args: argparse.Namespace) -> None:
    from narxsearch.evaluation.metrics import describe_errors
    from narxsearch.series.totals import SUMMED

    model = open_model(args)
    frame = model.backtest(args.data, args.start, args.stride, args.level, args.horizon, args.online, args.quantiles)
    print_table(frame)
    targets = model.roles.targets
    if model.per_series and model.has_totals:  # Their errors are of another size, and `score` has them.
        frame = frame[(frame.iloc[:, : model.per_series.ids.shape[1]] != SUMMED).all(axis=1)]
    for name, actual in zip(targets, frame.columns[-len(targets) :], strict=True):
        errors = describe_errors(frame[name].to_numpy(), frame[actual].to_numpy())
        logging.getLogger("narxsearch").info(f"{name}: {errors}")
