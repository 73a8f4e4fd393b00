"""Score a model on a recording: its errors beside the baselines', and tests of its residuals."""

import argparse
import json

from narxsearch.cli.predicting import add_model_and_data, add_out, open_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--start", metavar="N|-N|TIME", help="the first row to score, as for backtest (default: after the warm-up)"
    )
    parser.add_argument("--json", action="store_true", help="print the figures as JSON")
    add_out(parser)
    add_model_and_data(parser)


def run(args: argparse.Namespace) -> None:
    from narxsearch.report.scores import score_text

    scores = open_model(args).score(args.data, args.start)
    plain = json.loads(json.dumps(scores), parse_constant=lambda _: None)  # JSON has no word for infinity.
    print(json.dumps(plain, indent=1) if args.json else score_text(scores))
