"""What a time without a row means: a gap, a zero, or that nothing changed."""

from dataclasses import replace

import numpy as np

from narxsearch.errors import InputError
from narxsearch.reading.names import shown
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.table import Table
from narxsearch.reading.times.clock import DAY, HOUR, MINUTE, Clock
from narxsearch.reading.times.dates import Stamps
from narxsearch.reading.times.grid import fit_grid
from narxsearch.text import counted

_DONE = {"zero": "put zeros in", "hold": "held the last values in"}
_ROUND_SECONDS = (
    1,
    2,
    5,
    10,
    15,
    30,
    *(MINUTE * k for k in (1, 2, 5, 10, 15, 30)),
    *(HOUR * k for k in (1, 3, 6)),
    DAY,
)


def filled(table: Table, absent: np.ndarray, offsets: np.ndarray, positions: np.ndarray, how: str | None) -> Table:
    """The table with zeros or held values in its `absent` rows, up to the `positions` in time of each column's last."""
    if how not in _DONE:
        return table
    source = np.arange(table.rows)
    source[np.setdiff1d(absent, offsets)] = 0  # no series holds the value of the one before it
    source = np.maximum.accumulate(source)
    columns = dict(table.columns)
    for name, column in columns.items():
        known, values = ~np.isnan(column.values), column.values.copy()
        if known.any() and (how == "hold" or not column.is_text):
            rows = absent[positions[absent] <= positions[known].max()]
            values[rows] = values[source[rows]] if how == "hold" else 0
            columns[name] = replace(column, values=values)
    return replace(table, columns=columns, zeroed=absent if how == "zero" else None)


def absent_note(table: Table, absent: np.ndarray, where: str, options: ReadOptions, known: Clock | None) -> str:
    """What was done; and, where absent rows are many and scattered, the flag that their values suggest."""
    note = f"{_DONE.get(options.absent or '', 'left gaps for')} {counted(len(absent), 'absent row')}{where}"
    if options.absent or known or len(absent) < 0.05 * table.rows or np.count_nonzero(np.diff(absent) > 1) < 3:
        return note
    quick = table.clock is not None and (table.clock.step_seconds or 0) < DAY and len(absent) > 0.3 * table.rows
    numbers = {name: c.values[~np.isnan(c.values)] for name, c in table.columns.items() if not c.problem}
    for name, values in numbers.items():
        counts = not (values % 1).any() and not np.diff(values).all()  # a log of changes never repeats a value
        if len(values) and 0 < values.min() <= max(1, 0.5 * np.median(values)) and (counts or not quick):
            return f"{note}; {shown(name)} is never 0, so if no row means none, give --absent zero"
    return note + "; if a row is written only when a value changes, give --absent hold" * quick


def on_steps(stamps: Stamps, known: Clock | None, notes: list[str]) -> tuple[Stamps, Clock | None]:
    """For `--absent hold`: times that keep no step move on to the next round one, from which their values hold.

    Also returns the clock: the model's, or the roundest that is no slower than half of the rows come.
    """
    dated = stamps.times.dtype.kind == "M"
    times = np.unique(stamps.times[~np.isnan(stamps.times)])
    if len(times) < 2 or (known and known.unit != ("second" if dated else "number")):
        return stamps, known
    try:
        grid = fit_grid(times, known, sparse=True)
        if grid.start is None and np.diff(grid.rows).all():
            return stamps, known
    except InputError:
        pass
    usual = float(np.median(np.diff(times) / (np.timedelta64(1, "s") if dated else 1)))
    decimal = [factor * 10.0 ** np.floor(np.log10(usual)) for factor in (1, 2, 5)]
    step = max(step for step in (_ROUND_SECONDS if dated and usual >= 1 else decimal) if step <= 1.05 * usual)
    clock = known or Clock("second" if dated else "number", float(step))
    if dated:
        moved = stamps.times + (np.datetime64(0, "us") - stamps.times) % np.timedelta64(round(clock.step * 1e6), "us")
    else:
        moved = np.ceil(stamps.times / clock.step - 1e-6) * clock.step
    notes.append(f"took the latest values {clock.describe()}")
    return replace(stamps, times=moved), clock
