"""The `narxsearch` command: finds the subcommand, and turns errors into one message and a status."""

import argparse
import atexit
import gc
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from narxsearch import __doc__ as description
from narxsearch.cli.predicting import printing_to_out
from narxsearch.errors import InputError, SearchFailed, naming_flags
from narxsearch.version import __version__

APPLYING = ("forecast", "simulate", "backtest", "sample", "explain", "refit")
COMMANDS = (
    "search",
    "resume",
    *APPLYING,
    "score",
    "show",
    "analyse",
    "export",
    "inspect",
    "ui",
)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def build_parser() -> Parser:
    parser = Parser(prog="narxsearch", description=description, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"narxsearch {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"narxsearch.cli.applying.{name}" if name in APPLYING else f"narxsearch.cli.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(words: Sequence[str] | None = None) -> int:
    atexit.register(gc.freeze)  # Python would spend half a second collecting garbage on its way out.
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
        # Any column name must be printable. ASCII is what a locale that was never set gives.
        plain = sys.stdout.encoding.lower() in ("ascii", "ansi_x3.4-1968")
        sys.stdout.reconfigure(encoding="utf-8" if plain else None, errors="backslashreplace")
    log, notes = logging.getLogger("narxsearch"), logging.StreamHandler()
    before = log.level, log.propagate
    log.addHandler(notes)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        args = build_parser().parse_args(words)
        with naming_flags(), printing_to_out(args):
            args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, SearchFailed, OSError) as error:
        print(f"narxsearch: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("narxsearch: interrupted.", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(notes)
        log.level, log.propagate = before
    return 0
