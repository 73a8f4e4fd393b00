"""Counts, lists and tables in words, for messages, summaries and the report."""

from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import SupportsInt


def counted(count: SupportsInt, noun: str) -> str:
    return f"{int(count):,} {noun}{'s' * (int(count) != 1)}"


def shortened(text: str, most: int, mark: str = "…") -> str:
    return text if len(text) <= most else text[: most - len(mark)] + mark


def printable(text: str) -> str:
    """Return the text with its control codes escaped, so that a file cannot send any to a terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def aligned(rows: Sequence[Sequence[str]], indent: str = "", right: Sequence[bool] = ()) -> list[str]:
    """Columns two spaces apart; `right` says which are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    pads = [str.rjust if flag else str.ljust for flag in right or [False] * len(widths)]
    cells = ([pad(cell, width) for pad, cell, width in zip(pads, row, widths, strict=True)] for row in rows)
    return [indent + "  ".join(row).rstrip() for row in cells]


def ranges(delays: list[float]) -> str:
    """As in "1-4, 24, 25"."""
    parts = []
    for _, group in groupby(enumerate(delays), lambda pair: pair[1] - pair[0]):
        run = [f"{delay:.6g}" for _, delay in group]
        parts += (
            [f"{run[0]}{' to ' if run[0][0] == '-' else '-'}{run[-1]}"] if len(run) > 3 and "." not in run[0] else run
        )
    return ", ".join(parts)


def label(numbers: Iterable[int]) -> str:
    """As a setting is written: "1,12", or "none"."""
    return ",".join(map(str, numbers)) or "none"


def whole_numbers(text: str) -> tuple[int, ...]:
    """The numbers in "1,2,24"; none in a word."""
    parts = text.split(",")
    return tuple(map(int, parts)) if all(part.strip().isdecimal() for part in parts) else ()
