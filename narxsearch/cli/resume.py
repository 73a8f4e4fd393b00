"""Go on with a search that was cut short; with --budget or --trials, give any search that much more."""

import argparse

from narxsearch.cli.search import add_effort_flags, add_place_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="the run's folder")
    add_effort_flags(parser)
    add_place_flags(parser)


def run(args: argparse.Namespace) -> None:
    from narxsearch.api.search import resume
    from narxsearch.cli.summary import print_summary

    names = ("budget", "trials", "workers", "address", "tracking_uri")
    print_summary(resume(args.folder, **{name: vars(args)[name] for name in names if vars(args)[name] is not None}))
