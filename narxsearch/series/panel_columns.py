"""The columns of a table of many series as arrays. What is wrong in one series becomes a gap there."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from narxsearch.limits import LARGEST_VALUE
from narxsearch.reading.names import folded, listed, matches
from narxsearch.reading.panel import Panel
from narxsearch.reading.table import Column
from narxsearch.series.many import ManySeries
from narxsearch.series.recordings import Roles

log = logging.getLogger("narxsearch")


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
            problem = f"the ids in {key!r} are too many to be an input"
            columns[key] = Column(np.repeat(codes.astype(float), panel.lengths), tuple(words), problem, is_text=True)
    return replace(panel, table=replace(panel.table, columns=columns))


def series_of(panel: Panel, roles: Roles) -> ManySeries:
    """Return the panel's columns that have these roles."""
    table, columns = panel.table, []
    for name, _, levels in roles.inputs:
        if not levels:
            columns.append(table.input_numbers(name))
            continue
        column, known = table.columns[table.resolve(name)], set(map(folded, levels))
        unknown = [word for word in column.words if folded(word) not in known] if column.is_text else []
        codes = table.codes(name, (*levels, *unknown))
        if unknown:
            log.warning(f"The model has not seen {listed(unknown, 4)} in {name!r}, and reads each as a gap.")
        columns.append(np.where(codes < len(levels), codes, np.nan))
    inputs, target = np.array(columns, dtype=float).reshape(len(columns), table.rows), table.numbers(roles.targets[0])
    for name, values in zip(roles.names, [target, *inputs], strict=True):
        if len(huge := np.flatnonzero(np.abs(values) > LARGEST_VALUE)):
            series = np.unique(np.searchsorted(panel.offsets, huge, side="right") - 1)
            log.warning(f"Values of {name!r} beyond {LARGEST_VALUE:g} are gaps, in {some_series(panel.ids, series)}.")
            values[huge] = np.nan
    return ManySeries(inputs, target, table.seconds(), panel.offsets)
