"""Train a model's networks on these rows, with new intervals and any new series, and save the new model."""

import argparse
import json

from narxsearch.cli.predicting import add_model_and_data, open_model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", dest="printed_to", required=True, metavar="FILE", help="the new model's file")
    parser.add_argument(
        "--tracking-uri", metavar="URI|none", help="the MLflow store (default: the search's, or else mlflow.db here)"
    )
    add_model_and_data(parser)


def run(args: argparse.Namespace) -> None:
    from narxsearch.models.file import encode_model

    print(json.dumps(encode_model(open_model(args).refit(args.data, args.tracking_uri)), allow_nan=False))
