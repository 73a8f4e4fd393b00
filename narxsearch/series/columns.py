"""A table's columns as the arrays of a search or a model."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from narxsearch.limits import LARGEST_VALUE, MAX_LEVELS
from narxsearch.reading.names import folded, listed, matches
from narxsearch.reading.panel import Panel
from narxsearch.reading.panel_aligning import offsets_of
from narxsearch.reading.table import Column, Table
from narxsearch.series.recordings import Recordings, Roles, spans_of

log = logging.getLogger("narxsearch")


def panel_of_one(table: Table) -> Panel:
    """Return one series as a table of one. It has no ids."""
    return Panel(table, np.array([0, table.rows]), pd.DataFrame(index=range(1)), np.arange(table.rows))


def id_texts(panel: Panel) -> pd.DataFrame:
    """Return the ids as text, in which a model compares them."""
    return panel.ids.astype(object).map(str)


def some_series(ids: pd.DataFrame, series: np.ndarray) -> str:
    """Return a count and the first few names, for a message."""
    names = (",".join(map(str, row)) for row in ids.iloc[series[:3]].itertuples(index=False))
    return f"{len(series):,} series ({listed(names)}{', ...' * (len(series) > 3)})"


def with_ids_as_inputs(panel: Panel, names: list[str]) -> Panel:
    """Return the panel with a text column for each of its ids that is among `names`."""
    columns = dict(panel.table.columns)
    for key in panel.ids:
        if matches(key, names):
            codes, words = pd.factorize(id_texts(panel)[key])
            problem = (
                f"the {len(words):,} ids in {key!r} are too many to be an input (the limit is {MAX_LEVELS}). Leave it "
                "out, since each series has its own scale anyway, or give a column that sorts them into fewer groups"
            )
            columns[key] = Column(np.repeat(codes.astype(float), panel.lengths), tuple(words), problem, is_text=True)
    return replace(panel, table=replace(panel.table, columns=columns))


def recordings_of(panels: Sequence[Panel], roles: Roles, need_targets: bool = True) -> Recordings:
    """Return the columns that have these roles, with the panels' series end to end."""
    columns = [_columns(panel, roles, need_targets) for panel in panels]
    values, count = columns[0] if len(columns) == 1 else np.hstack(columns), len(roles.targets)
    clocks = [seconds for panel in panels if (seconds := panel.table.seconds()) is not None]
    spans = spans_of(offsets_of(np.concatenate([panel.lengths for panel in panels])))
    return Recordings(
        values[count:], values[:count], np.concatenate(clocks) if len(clocks) == len(panels) else None, spans
    )


def _columns(panel: Panel, roles: Roles, need_targets: bool) -> np.ndarray:
    """The targets and then the inputs. Among named series, what is wrong in one becomes a gap and stops no other."""
    table, named = panel.table, len(panel.ids.columns) > 0
    values = np.full((len(roles.names), table.rows), np.nan)
    for row, name in zip(values, roles.targets, strict=False):
        if need_targets or table.has(name):
            row[:] = table.numbers(name)
    for row, (name, _, levels) in zip(values[len(roles.targets) :], roles.inputs, strict=True):
        column, known = table.columns[table.resolve(name)], set(map(folded, levels))
        unknown = [word for word in column.words if folded(word) not in known] if named and column.is_text else []
        row[:] = table.codes(name, (*levels, *unknown)) if levels else table.input_numbers(name)
        if unknown:
            log.warning(f"The model has not seen {listed(unknown, 4)} in {name!r}, and reads each as a gap.")
            row[row >= len(levels)] = np.nan
    for name, row in zip(roles.names, values, strict=True):
        if named and len(huge := np.flatnonzero(np.abs(row) > LARGEST_VALUE)):
            series = np.unique(np.searchsorted(panel.offsets, huge, side="right") - 1)
            log.warning(f"Values of {name!r} beyond {LARGEST_VALUE:g} are gaps, in {some_series(panel.ids, series)}.")
            row[huge] = np.nan
    return values
