"""Show how a data file is understood, and a search to start from."""

import argparse
import shlex
import sys
from itertools import pairwise
from typing import TYPE_CHECKING

from narxsearch.cli.predicting import add_out
from narxsearch.cli.reading import add_reading_flags, reading_options
from narxsearch.text import aligned

if TYPE_CHECKING:
    from narxsearch.reading.panel import Panel
    from narxsearch.reading.table import Table

_ANALYSED_COLUMNS = 12
_ANALYSED_ROWS = 50_000
_LISTED_SERIES = 10
_LONGEST_LAG = 1_000
_TARGET_NAMES = ("y", "target", "value", "output")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a data file, or - for standard input")
    parser.add_argument("--csv", action="store_true", help="print the table as understood, and nothing else")
    parser.add_argument("--id", metavar="A[,B]", help="the columns that name a series, in a table of many")
    add_out(parser)
    add_reading_flags(parser)


def run(args: argparse.Namespace) -> None:
    import numpy as np
    import pandas as pd

    from narxsearch.reading.options import ReadOptions
    from narxsearch.reading.panel import names_its_series, read_panel
    from narxsearch.reading.reader import read_table
    from narxsearch.reading.writing import csv_text

    options = ReadOptions(**reading_options(args))  # type: ignore[arg-type]
    panel = read_panel(args.data, options, args.id or ()) if args.id or names_its_series(args.data, options) else None
    if panel and len(panel) == 1 and not args.id and args.data != "-":
        panel = None
    table = panel.table if panel else read_table(args.data, options)
    if args.csv:
        for name in table.numeric_names:
            table.numbers(name)  # a stray word must be refused, not printed as a gap
        frame = table.frame()
        if table.clock is not None:
            frame[frame.columns[0]] = table.labels(np.arange(table.rows))
        if panel:
            frame = pd.concat([panel.ids.take(panel.series_of_rows()).reset_index(drop=True), frame], axis=1)
        sys.stdout.write(csv_text(frame))
        return
    usable = [name for name in table.numeric_names if not table.columns[name].problem]
    details = _series(panel) if panel else _lags(table, usable)
    sections = [_summary(table, panel), _columns(table), details, _command(table, usable, args)]
    print("\n\n".join("\n".join(lines) for lines in sections if lines))


def _summary(table: "Table", panel: "Panel | None") -> list[str]:
    import numpy as np

    clock = "none: each row is one step"
    if table.clock is not None:
        ends = [panel.positions.argmin(), panel.positions.argmax()] if panel else [0, table.rows - 1]
        first, last = table.labels(np.array(ends))
        clock = f"{table.time_name}, {table.clock.describe()}, from {first} to {last}"
    empty = table.empty_rows().sum()
    gaps = f"{empty:,} of the rows {'is' if empty == 1 else 'are'} empty" if empty else "no empty rows"
    series = []
    if panel:
        lengths = " to ".join(dict.fromkeys(f"{rows:,}" for rows in (panel.lengths.min(), panel.lengths.max())))
        series = [["Series", f"{len(panel):,}, of {lengths} rows, named by {', '.join(panel.ids)}"]]
    counts = ", ".join(f"{count:,} {kind}" for kind, count in table.lines.items())
    lines = ["Lines", f"{sum(table.lines.values()):,}: {counts}"]
    return aligned(
        [["File", table.name], *series, ["Rows", f"{table.rows:,}"], ["Clock", clock], ["Gaps", gaps], lines]
    )


def _series(panel: "Panel") -> list[str]:
    import numpy as np

    from narxsearch.reading.names import shown

    empty = panel.table.empty_rows()
    rows = [["Series", "Rows", "Empty", *(["From", "To"] if panel.clock else [])]]
    for series, (start, stop) in enumerate(pairwise(panel.offsets[: _LISTED_SERIES + 1])):
        times = panel.table.labels(np.array([start, stop - 1])).tolist() if panel.clock else []
        name = shown(",".join(map(str, panel.ids.iloc[series])))
        rows.append([name, f"{stop - start:,}", f"{empty[start:stop].sum():,}", *map(str, times)])
    return aligned(rows) + [f"and {len(panel) - _LISTED_SERIES:,} more"] * (len(panel) > _LISTED_SERIES)


def _columns(table: "Table") -> list[str]:
    import numpy as np

    from narxsearch.reading.names import listed
    from narxsearch.reading.table import NO_EVENT

    rows, problems = [["Column", "Kind", "Gaps", "Values"]], []
    for name, column in table.columns.items():
        known = column.values[~np.isnan(column.values)]
        if (levels := table.levels(name))[:1] == (NO_EVENT,):
            rows.append([name, "events", "0", f"{listed(levels[1:], 6)}; blank is no event"])
            continue
        if column.is_text:
            kind, values = "text", listed(levels, 6) or f"{len(column.words):,} different"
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
    import numpy as np

    from narxsearch.reading.table import NO_EVENT

    if not usable:
        return []
    # A logged system lists its output last; a dated table leads with what it is about.
    dated = table.seconds() is not None
    telling = [name for name in table.names if _tells_something(table, name)]
    usable = [name for name in usable if name in telling or name.lower() in _TARGET_NAMES] or usable
    varied = [name for name in usable if len(np.unique(table.numbers(name)[:1000])) > 2] or usable
    target = next((name for name in usable if name.lower() in _TARGET_NAMES), varied[0 if dated else -1])
    others = [name for name in telling if name != target and (name in usable or table.levels(name))]
    # Events are known ahead.
    known = [name for name in others if not dated or table.levels(name)[:1] == (NO_EVENT,)]
    words = ["narxsearch", "search", "./" + args.data if args.data.startswith("-") and args.data != "-" else args.data]
    words += _flag("target", target)
    for flag, names in (("inputs", known), ("past-inputs", [name for name in others if name not in known])):
        if names and len(others) <= _ANALYSED_COLUMNS:
            words += _flag(flag, ",".join(names))
    words += _flag("id", args.id) if args.id else []
    for name, given in reading_options(args).items():
        for value in given if isinstance(given, tuple) else (given,):
            words += _flag(name.replace("_", "-"), str(value))
    advice = ["Move to --inputs the columns that are known ahead of time."] if "--past-inputs" in words else []
    return ["A search to start from:", "  " + shlex.join(words), *advice]


def _tells_something(table: "Table", name: str) -> bool:
    """Whether the column is neither constant nor a count of the rows."""
    import numpy as np

    values = table.columns[name].values
    known = values[~np.isnan(values)]
    counts = len(known) > 3 and (np.abs(np.diff(known)) == 1).mean() > 0.9 and len(np.unique(known)) == len(known)
    return len(table.levels(name)) > 1 or (len(known) > 0 and known.min() < known.max() and not counts)


def _flag(name: str, value: str) -> list[str]:
    looks_like_flag = value.startswith("-") and not value[1:].isdecimal()
    return [f"--{name}={value}"] if looks_like_flag else [f"--{name}", value]
