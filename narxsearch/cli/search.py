"""Search for the networks that predict the data best for their size."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path

from narxsearch.cli.reading import add_reading_flags

EXAMPLE = Path(__file__).parents[1] / "data" / "sunspots.csv"
EXAMPLE_BUDGET = "30s"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "data", nargs="*", metavar="DATA", help="files, each a recording (default: the sunspot example)"
    )
    task = parser.add_argument_group("the task")
    task.add_argument("--target", metavar="A[,B]", help="what to predict (default: the only column of numbers)")
    task.add_argument("--id", metavar="A[,B]", help="the columns that name a series; 'series' if each column is one")
    task.add_argument(
        "--totals", action="append", metavar="A[,B]|all", help="also forecast the sums by these ids; may be repeated"
    )
    task.add_argument("--inputs", metavar="A[,B]", help="columns that are known for the rows being predicted")
    task.add_argument("--past-inputs", metavar="A[,B]", help="columns that are known only up to the forecast's origin")
    task.add_argument("--horizon", type=int, metavar="H", help="rows ahead to forecast (default: 1)")
    task.add_argument(
        "--stride", type=int, metavar="N", help="forecasts are made every N rows, counted back from the last row"
    )
    task.add_argument("--simulate", action="store_true", default=None, help="run free on the inputs instead")
    task.add_argument(
        "--test",
        type=share_or_file,
        metavar="SHARE|FILE",
        help="the last rows, or a recording, kept from every choice (default: 0.2)",
    )

    task.add_argument("--season", metavar="24,168", help="seasonal periods in rows, or none (default: found)")
    task.add_argument(
        "--metric",
        metavar="rmse|mae|mape|mase|sql",
        help="the error to select on; sql is the scaled quantile loss (default: rmse; many forecasts: mase)",
    )
    task.add_argument(
        "--bounds", metavar="LO,HI|none", help="limits of forecasts (default: 0 below, if no target is negative)"
    )
    task.add_argument("--holidays", metavar="DE|US-CA", help="read this region's public holidays as an input")
    task.add_argument(
        "--sign", action="append", metavar="price=-,u:y=+", help="raising it never raises (-) or lowers (+) the target"
    )
    search = parser.add_argument_group("the search")
    add_effort_flags(search)
    search.add_argument("--method", metavar="auto|sweep|evolve", help="default: auto, which does both")
    search.add_argument("--family", metavar="narx,elman,..", help="pin the families of networks")
    search.add_argument("--trainer", metavar="lm,adam,..", help="pin the trainers")
    search.add_argument(
        "--strategy", metavar="iterated|corrected|direct", help="for several steps (default: corrected)"
    )
    search.add_argument("--boost", type=int, metavar="N", help="boost up to N networks in each trial")
    search.add_argument("--max-lag", type=int, metavar="N", help="the longest delay (default: from the data)")
    search.add_argument("--max-weights", type=int, metavar="N", help="a hard limit on every model saved")
    search.add_argument("--sampler", metavar="tpe|random|qmc|grid", help="default: a portfolio and TPE in turns")
    search.add_argument("--scheduler", metavar="asha|none", help="default: asha, which continues the promising trials")
    search.add_argument("--start-from", metavar="RUN", help="an earlier run or model gives the first candidates")
    search.add_argument("--seed", type=int, metavar="N", help="default: 0")
    search.add_argument("--config", metavar="FILE", help="a YAML file of these settings and more; flags override it")

    where = parser.add_argument_group("where it runs and is kept")
    add_place_flags(where)
    where.add_argument("--device", metavar="auto|cpu|gpu", help="default: auto, a GPU only for large candidates")
    where.add_argument("--experiment", metavar="NAME", help="the MLflow experiment (default: narxsearch)")
    where.add_argument("--name", metavar="TEXT", help="the search's name in MLflow (default: that of its folder)")
    where.add_argument("--out", metavar="DIR", help="the run's folder (default: a new one under runs/)")
    add_reading_flags(parser)


def share_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def add_effort_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--budget", metavar="60s", help="wall time, final fits included")
    parser.add_argument("--trials", type=int, metavar="N", help="candidates to try; alone, it sets no time limit")


def add_place_flags(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--workers", type=int, metavar="N", help="trials at once (default: every core)")
    parser.add_argument("--address", metavar="RAY", help="a Ray cluster to join")
    parser.add_argument("--tracking-uri", metavar="URI", help="the MLflow store (default: mlflow.db here)")


def run(args: argparse.Namespace) -> None:
    from narxsearch.api.search import Search
    from narxsearch.cli.config import read_config
    from narxsearch.cli.summary import print_summary
    from narxsearch.errors import InputError

    given = {field.name: value for field in fields(Search) if (value := getattr(args, field.name, None)) is not None}
    settings = read_config(args.config) if args.config else {}
    if given.keys() & {"horizon", "simulate"}:
        settings = {name: value for name, value in settings.items() if name not in ("horizon", "simulate")}
    settings |= given
    if not args.data:
        if settings.keys() & {"target", "id", "inputs", "past_inputs"}:
            raise InputError("Name the DATA file to search.")
        logging.getLogger("narxsearch").info("No DATA was given, so this is the example: yearly sunspot numbers.")
        if "trials" not in settings:
            settings.setdefault("budget", EXAMPLE_BUDGET)
    result = Search(**settings).run(args.data or EXAMPLE)
    print_summary(result)
    if not args.data:
        print("\nThe best model's forecast, with its 80 % interval:")
        print(result.best.forecast(EXAMPLE, level=80).round(1).to_string(index=False))
