"""Print a model's equilibrium, gains, dead times, poles and time constants."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from narxsearch.cli.model_file import add_model, chosen_model
from narxsearch.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--at",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="the values at which inputs are held (default: their training means)",
    )
    parser.add_argument("--out", metavar="FILE.html", help="also write a page with step, Bode and static-curve plots")


def run(args: argparse.Namespace) -> None:
    from narxsearch.analysis.linearisation import Linearisation
    from narxsearch.analysis.summary import summary

    found = Linearisation(chosen_model(args), _settings(args.at))
    if args.out:
        from narxsearch.analysis.page import write_page

        write_page(found, Path(args.out).expanduser())
    print("\n".join(summary(found)))
    if args.out:
        print(f"\nPlots: {args.out}")


def _settings(lists: Sequence[str]) -> dict[str, str]:
    """Return the pairs in lists such as "u=1.5,flow, hot=2". A comma before an equals sign is part of the name."""
    settings = {}
    for text in lists:
        pending: list[str] = []
        for part in text.split(","):
            pending.append(part)
            if "=" in part:
                name, _, value = ",".join(pending).rpartition("=")
                if name.strip() in settings:
                    raise InputError(f"--at sets {name.strip()!r} twice.")
                settings[name.strip()], pending = value.strip(), []
        if pending:
            raise InputError(f"--at takes NAME=VALUE pairs, such as u=1.5,v=2, not {text!r}.")
    return settings
