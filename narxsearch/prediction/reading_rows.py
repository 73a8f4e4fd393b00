"""Reading the user's data as a model's own was read. One series is a table of one."""

import logging
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.models.lifts import borrows, series_lifts
from narxsearch.models.model import FittedModel, PerSeries
from narxsearch.reading.names import shown
from narxsearch.reading.panel import WIDE_ID, Panel, read_panel
from narxsearch.reading.reader import read_table
from narxsearch.reading.table import Column, Table
from narxsearch.reading.times.schedules import closed_rows
from narxsearch.series.columns import id_texts, panel_of_one, recordings_of, some_series, with_ids_as_inputs
from narxsearch.series.features import feature_values
from narxsearch.series.recordings import Recordings
from narxsearch.series.series_table import Group, SeriesTable, describe_series
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
Start = int | float | str | date | np.datetime64


class Rows(NamedTuple):
    """The user's series as they were read, and as arrays."""

    panel: Panel
    data: Recordings

    def extended(self, model: FittedModel, lengths: np.ndarray) -> "Rows":
        """Return the series with empty rows after them, up to these lengths."""
        panel = self.panel.extended(lengths - self.panel.lengths)
        return self if panel is self.panel else Rows(panel, recordings_of([panel], model.roles))


def read(model: FittedModel, data: Any, need_targets: bool = True) -> Rows:
    """Read a source, or return the rows of an earlier call."""
    if isinstance(data, Rows):
        return data
    if parts := model.per_series:
        ids = [WIDE_ID] if parts.wide else list(parts.ids)
        panel = read_panel(data, model.reading, ids, values=model.roles.names, clock=model.clock)
        panel = with_ids_as_inputs(_with_saved_ids(panel, parts.ids), model.roles.names)
    else:
        panel = panel_of_one(read_table(data, model.reading, values=model.roles.names, clock=model.clock))
    # An input that the model does not read need not be there.
    table, needed, blank = panel.table, model.columns_read, Column(np.full(panel.table.rows, np.nan))
    absent = [column.name for column in model.roles.inputs if column.name not in needed and not table.has(column.name)]
    panel = replace(panel, table=replace(table, columns=table.columns | dict.fromkeys(absent, blank)))
    rows = recordings_of([panel], model.roles, need_targets)
    if rows.seconds is None and model.calendar:
        raise InputError(f"This model has calendar terms, and {table.name} has no dates. Name them with --time.")
    for column, values in zip(model.roles.inputs, rows.inputs, strict=True):
        if np.isnan(values).all() and column.name in needed and not parts:
            raise InputError(f"The input {column.name!r} has no value in {table.name}.")
    return Rows(panel, rows)


def _with_saved_ids(panel: Panel, saved: pd.DataFrame) -> Panel:
    """Return the panel with the model's spelling of each id that was read as a number on its way, as 000 becomes 0."""
    ids, texts = panel.ids.copy(), id_texts(panel)
    for key, known in zip(texts, (set(column) for _, column in saved.items()), strict=False):
        given = set(texts[key])
        if not (new := given - known):
            continue
        spellings: dict[object, list[str]] = {}
        for text in known:
            spellings.setdefault(_as_number(text), []).append(text)
        found = {text: sorted(spellings.get(_as_number(text), ())) for text in sorted(new)}
        if doubtful := [text for text, same in found.items() if len(same) > 1]:
            either = " or ".join(map(shown, found[doubtful[0]][:4]))
            log.warning(f"The id {shown(doubtful[0])} could be {either}, so it is a new series. Pass {key!r} as text.")
        claims = Counter(same[0] for same in found.values() if len(same) == 1 and same[0] not in given)
        if renamed := {text: same[0] for text, same in found.items() if len(same) == 1 and claims[same[0]] == 1}:
            ids[key] = texts[key].map(lambda text, renamed=renamed: renamed.get(text, text))
            text, spelling = next(iter(renamed.items()))
            log.warning(f"Took {counted(len(renamed), 'id')} in the model's spelling: {text} is {spelling}.")
    return replace(panel, ids=ids)


def _as_number(text: str) -> object:
    return Decimal(text) if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", text) else text


def closed_ahead(model: FittedModel, rows: Rows, origin: np.ndarray, steps: int) -> np.ndarray:
    """Return whether each row is at a time that its series never has, though others do, and holds no input either."""
    panel, table = rows.panel, rows.panel.table
    if not model.per_series or not model.reading.current or table.timeline is None:
        return np.zeros(table.rows, dtype=bool)
    closed = closed_rows(~np.isnan(rows.data.targets).all(axis=0), panel.offsets, table.timeline) & table.empty_rows()
    ahead = closed[(panel.offsets[:-1] + origin)[:, None] + np.arange(steps)]
    if len(some := np.flatnonzero(ahead.any(axis=1))):
        lost = np.flatnonzero(ahead.all(axis=1))
        none = f" That leaves no forecast for {some_series(panel.ids, lost)}." * bool(len(lost))
        log.warning(f"Left out the times at which {some_series(panel.ids, some)} never had a value.{none}")
    return closed


def series_table(model: FittedModel, rows: Rows, stops: np.ndarray) -> SeriesTable:
    """Return what the model keeps for each series. One that is new to it is described by its rows before `stops`."""
    table = _series_table(model, rows, stops)
    if (parts := model.per_series) and parts.lifts:
        table = _with_lifts(model, parts, table, rows.data, stops)
    return model.with_closed_rows(table, rows.data)


def _with_lifts(
    model: FittedModel, parts: PerSeries, table: SeriesTable, data: Recordings, stops: np.ndarray
) -> SeriesTable:
    served = np.array([borrows(lift, model.features, table, model.table) for lift in parts.lifts])
    if not len(series := np.flatnonzero(served.any(axis=0) & (stops > 0))):
        return table
    latest = data.take(series, stops[series] - parts.rows, stops[series])
    theirs, columns = table.take(series).over(latest), dict[str, np.ndarray]()
    inputs = feature_values(model.features, theirs.with_own_inputs(latest))
    found = series_lifts(parts.lifts, model.features, inputs, latest.targets, theirs) * served[:, series]
    for lift, sizes in zip(parts.lifts, found, strict=True):
        columns.setdefault(f"lift{lift.channel}", np.zeros(table["level"].shape))[lift.target, series] = sizes
    return table.joined(columns)


def _series_table(model: FittedModel, rows: Rows, stops: np.ndarray) -> SeriesTable:
    if not (parts := model.per_series):
        return model.table
    ids = id_texts(rows.panel)
    kept = pd.MultiIndex.from_frame(parts.ids).get_indexer(pd.MultiIndex.from_frame(ids))
    table = model.table.take(kept).over(rows.data)
    # A series that was short or constant in the search may have more to show by now.
    doubtful = np.flatnonzero((kept < 0) | (table["group"] > Group.MOSTLY_ZERO).any(axis=0))
    if not len(doubtful):
        return table
    latest = rows.data.take(doubtful, stops[doubtful] - parts.rows, stops[doubtful])
    season, own = min(table.seasons, default=1), table.own_inputs(len(latest.inputs))
    fresh = describe_series(latest, season, table.own_scale, own)
    renewed = (kept[doubtful] < 0) | (fresh["group"] < table["group"][:, doubtful])
    fresh["level"] = np.where(np.isnan(fresh["level"]), np.median(table.columns.get("level", 0)), fresh["level"])
    fresh["group"] = np.where(fresh["group"] >= Group.CONSTANT, fresh["group"], Group.NEW)
    if table.version < 3:
        fresh["reach"] = fresh["reach"] + fresh["none_scale"]
    for name in fresh.keys() & table.columns.keys():
        columns = table[name][:, doubtful]
        table[name][:, doubtful] = np.where(renewed[: len(columns)], fresh[name], columns)
    if table.own_scale and len(new := np.flatnonzero(kept < 0)):
        log.warning(f"The pooled networks alone serve {some_series(ids, new)} that the search did not see.")
    return table


def start_rows(panel: Panel, start: Start) -> np.ndarray:
    """Return the row within each series that `start` names. A whole number is a row if there is one, or else a time."""
    text, longest, table = str(start).strip(), int(panel.lengths.max()), panel.table
    if re.fullmatch(r"[-+]?\d{1,18}", text) and -longest <= int(text) < longest:
        return np.asarray(np.maximum(int(text) + panel.lengths * (int(text) < 0), 0))
    if (later := _rows_from(table, text)) is not None:
        firsts = np.minimum.reduceat(np.where(later, np.arange(table.rows), table.rows), panel.offsets[:-1])
        return np.asarray(np.minimum(firsts, panel.offsets[1:]) - panel.offsets[:-1])
    choices = f"a row from 0 to {longest - 1}, or -N for the last N of the {counted(longest, 'row')}"
    if table.timeline:
        first, last = table.labels(np.array([table.timeline.times.argmin(), table.timeline.times.argmax()]))
        choices += f", or a time from {first} to {last}"
    clock = "" if table.timeline else f" {table.name} has no time column."
    raise InputError(f"--start must be {choices}, not {text!r}.{clock}")


def _rows_from(table: Table, text: str) -> np.ndarray | None:
    """Return whether each row is at or after this time; None if it is no time within the table's."""
    if table.timeline:
        with suppress(ValueError, OverflowError):
            times, time = table.stamps(np.arange(table.rows)), _time(text, table.timeline.clock.unit != "number")
            if isinstance(times, pd.DatetimeIndex) and (times.tz is None or time.tz is None):
                times, time = pd.DatetimeIndex(table.timeline.times), time.tz_localize(None)
            if times.min() <= time <= times.max():
                return np.asarray(times >= time)
    return None


def _time(text: str, dated: bool) -> Any:
    """Dates must lead with the year, since 01/02/2024 could be either of two days."""
    if dated and not re.match(r"\d{4}(-|Q|$)", text):
        raise ValueError(text)
    return pd.Timestamp(text) if dated else float(text)
