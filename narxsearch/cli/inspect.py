"""Show how a data file is understood, and a search to start from."""

import argparse
import shlex
import sys
from typing import TYPE_CHECKING

from narxsearch.cli.reading import add_reading_flags, reading_options
from narxsearch.text import aligned

if TYPE_CHECKING:
    from narxsearch.reading.table import Table

_ANALYSED_COLUMNS = 12
_ANALYSED_ROWS = 50_000
_LONGEST_LAG = 1_000
_TARGET_NAMES = ("y", "target", "value", "output")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a data file, or - for standard input")
    parser.add_argument("--csv", action="store_true", help="print the table as understood, and nothing else")
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np

    from narxsearch.reading.options import ReadOptions
    from narxsearch.reading.reader import read_table
    from narxsearch.reading.writing import csv_text

    table = read_table(args.data, ReadOptions(**reading_options(args)))  # type: ignore[arg-type]
    if args.csv:
        for name in table.numeric_names:
            table.numbers(name)  # a stray word must be refused, not printed as a gap
        frame = table.frame()
        if table.clock is not None:
            frame[frame.columns[0]] = table.labels(np.arange(table.rows))
        sys.stdout.write(csv_text(frame))
        return
    usable = [name for name in table.numeric_names if not table.columns[name].problem]
    sections = [_summary(table), _columns(table), _lags(table, usable), _command(table, usable, args)]
    print("\n\n".join("\n".join(lines) for lines in sections if lines))


def _summary(table: "Table") -> list[str]:
    import numpy as np

    empty = np.ones(table.rows, dtype=bool)
    for column in table.columns.values():
        empty &= np.isnan(column.values)
    clock = "none: each row is one step"
    if table.clock is not None:
        first, last = table.labels(np.array([0, table.rows - 1]))
        clock = f"{table.time_name}, {table.clock.describe()}, from {first} to {last}"
    gaps = (
        f"{empty.sum():,} of the rows {'is' if empty.sum() == 1 else 'are'} empty" if empty.any() else "no empty rows"
    )
    return aligned([["File", table.name], ["Rows", f"{table.rows:,}"], ["Clock", clock], ["Gaps", gaps]])


def _columns(table: "Table") -> list[str]:
    import numpy as np

    from narxsearch.reading.names import listed

    rows, problems = [["Column", "Kind", "Gaps", "Values"]], []
    for name, column in table.columns.items():
        known = column.values[~np.isnan(column.values)]
        if column.is_text:
            kind, values = "text", listed(table.levels(name), 6) or f"{len(column.words):,} different"
        elif column.problem:
            kind, values = "unusable", "see below"
            problems.append(column.problem[0].upper() + column.problem[1:] + ".")
        elif not len(known):
            kind, values = "empty", ""
        elif column.yes_no:
            kind, values = "yes/no", f"{known.mean():.0%} yes"
        else:
            kind, values = "number", f"{known.min():.6g} to {known.max():.6g}, mean {(known / len(known)).sum():.6g}"
        rows.append([name, kind, f"{table.rows - len(known):,}", values])
    return aligned(rows) + problems


def _lags(table: "Table", usable: list[str]) -> list[str]:
    import numpy as np

    from narxsearch.series.lags import partial_autocorrelation_lags, seasonal_periods

    rows = [["Column", "Seasonal periods", "Suggested lags"]]
    natural = table.clock.seasons() if table.clock else ()
    for name in usable[:_ANALYSED_COLUMNS]:
        values = table.numbers(name)[-_ANALYSED_ROWS:]
        known = values[~np.isnan(values)]
        if len(known) >= 12 and known.min() < known.max():
            longest = min(len(known) // 3, max((_LONGEST_LAG, *natural)))
            periods = seasonal_periods(values, natural, longest)
            lags = partial_autocorrelation_lags(values, min(longest, max((48, *periods)) + 1, _LONGEST_LAG))
            rows.append([name, *(", ".join(map(str, found)) or "none" for found in (periods, sorted(lags[:8])))])
    return aligned(rows) if len(rows) > 1 else []


def _command(table: "Table", usable: list[str], args: argparse.Namespace) -> list[str]:
    if not usable:
        return []
    # A logged system lists its output last; a dated table leads with what it is about.
    dated = table.seconds() is not None
    varied = [name for name in usable if len(set(table.numbers(name)[:1000].tolist())) > 2] or usable
    target = next((name for name in usable if name.lower() in _TARGET_NAMES), varied[0 if dated else -1])
    others = [name for name in table.names if name != target and (name in usable or table.levels(name))]
    words = ["narxsearch", "search", "./" + args.data if args.data.startswith("-") and args.data != "-" else args.data]
    words += _flag("target", target)
    if 0 < len(others) <= _ANALYSED_COLUMNS:
        words += _flag("past-inputs" if dated else "inputs", ",".join(others))
    for name, given in reading_options(args).items():
        for value in given if isinstance(given, tuple) else (given,):
            words += _flag(name.replace("_", "-"), str(value))
    advice = ["Move to --inputs the columns that are known ahead of time."] if "--past-inputs" in words else []
    return ["A search to start from:", "  " + shlex.join(words), *advice]


def _flag(name: str, value: str) -> list[str]:
    looks_like_flag = value.startswith("-") and not value[1:].isdecimal()
    return [f"--{name}={value}"] if looks_like_flag else [f"--{name}", value]
