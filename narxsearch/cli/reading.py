"""The flags that every command which reads data shares."""

import argparse
from dataclasses import fields

from narxsearch.reading.options import ABSENT_ROWS, DATE_ORDERS, DECIMAL_MARKS, ReadOptions


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data (found from the file unless given)")
    group.add_argument("--time", metavar="COL", help="the time column, several as A,B, or 'none' to go by row order")
    group.add_argument("--zone", metavar="NAME", help="the time zone that the series follows, such as Europe/Berlin")
    group.add_argument(
        "--absent",
        choices=ABSENT_ROWS,
        help="what a time without a row means; hold keeps the last value (default: gap)",
    )
    group.add_argument(
        "--missing",
        metavar="VALUE",
        action="append",
        help="a value that marks a gap, or 'unreadable' for every corrupt cell; may be repeated",
    )
    group.add_argument(
        "--sheet", metavar="NAME", help="the sheet of a workbook, by name or by number from 1; or a text file's table"
    )
    group.add_argument("--series", metavar="COL=ID", help="which of several series stacked in one file to read")
    group.add_argument("--date-order", choices=DATE_ORDERS, help="the order of day, month and year in 01/02/03")
    group.add_argument("--decimal", choices=tuple(DECIMAL_MARKS), help="the decimal mark in 1,234 or 1.234")
    group.add_argument("--encoding", metavar="NAME", help="the encoding of a text file, such as cp1251")


def reading_options(args: argparse.Namespace) -> dict[str, object]:
    """The reading flags that were given, keyed by the fields of ReadOptions."""
    given = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)}
    return {name: tuple(value) if name == "missing" else value for name, value in given.items() if value is not None}
