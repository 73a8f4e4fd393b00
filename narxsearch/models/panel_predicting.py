"""A model of many series applied to the user's data: forecasts and backtests as one long table."""

import logging
import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.limits import MAX_ROWS
from narxsearch.models.ensemble import Origins
from narxsearch.models.model import FittedModel
from narxsearch.models.panel import ScaledSeries, parts_of, predict_series, series_interval
from narxsearch.models.predicting import Levels, Start, checked_levels, checked_steps, rows_from
from narxsearch.reading.panel import WIDE_ID, Panel, counting, read_panel
from narxsearch.reading.table import Column
from narxsearch.series.many import ManySeries, batches
from narxsearch.series.panel_columns import id_texts, series_of, some_series, with_ids_as_inputs
from narxsearch.series.scaling import Group, own_columns, series_scales
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
BATCH_CELLS, MOST_THREADS = 500_000, 4


def forecast(model: FittedModel, data: Any, horizon: int | None = None, level: Levels = ()) -> pd.DataFrame:
    """Predict, in each series, the rows after the last one that has a target."""
    panel, steps = _read(model, data), checked_steps(model, horizon, 1)
    _check_size(len(panel) * steps, "Shorten --horizon, or forecast fewer series at a time.")
    origin = panel.measured_rows(model.roles.targets[0])
    if not origin.any():
        raise InputError(f"{panel.table.name} has no value of {model.roles.targets[0]} to forecast from.")
    panel = panel.extended(origin + steps - panel.lengths)
    rows = series_of(panel, model.roles)
    _check_inputs_ahead(model, panel, rows, origin, steps)
    return _table(model, panel, rows, np.arange(len(panel)), origin, steps, level)


def backtest(
    model: FittedModel, data: Any, start: Start, stride: int | None, level: Levels, horizon: int | None
) -> pd.DataFrame:
    """Forecast each series from `start`, and from every `stride` rows after it."""
    panel, steps = _read(model, data), checked_steps(model, horizon, 1)
    if stride is not None and stride < 1:
        raise InputError(f"--stride must be 1 or more, not {stride}.")
    # A forecast needs a row before it.
    first, stride = np.maximum(_start_rows(panel, start), 1), stride or steps
    counts = np.maximum(-((first - panel.lengths) // stride), 0)
    if not counts.any():
        raise InputError(f"--start {start} lies after the last row of every series in {panel.table.name}.")
    if not counts.all():
        log.warning(f"No row to predict from --start on in {some_series(panel.ids, np.flatnonzero(counts == 0))}.")
    _check_size(int(counts.sum()) * steps, "Raise --stride or --start.")
    series = np.repeat(np.arange(len(panel)), counts)
    origin = first[series] + stride * counting(counts)
    return _table(model, panel, series_of(panel, model.roles), series, origin, steps, level, compare=True)


def predicted_rows(
    model: FittedModel,
    data: ManySeries,
    table: pd.DataFrame,
    series: np.ndarray,
    origin: np.ndarray,
    steps: int,
    levels: list[float],
) -> np.ndarray:
    """Return [prediction and each level's two ends, origin, step]. `origin` counts within its entry of `series`."""
    starts = data.measured_extents()[0]
    stop = np.minimum(origin + steps, data.lengths[series])
    lengths, counts = np.zeros(len(data), dtype=int), np.bincount(series, minlength=len(data))
    np.maximum.at(lengths, series, stop)
    np.minimum.at(starts, series, origin)
    found = np.full((1 + 2 * len(levels), len(series), steps), np.nan)

    def predict(batch: np.ndarray) -> None:
        chosen = np.flatnonzero(np.isin(series, batch))
        scaled = ScaledSeries(data.take(batch, starts[batch], lengths[batch]), table.iloc[batch], model.features)
        first = scaled.data.offsets[np.searchsorted(batch, series[chosen])]
        moved = first - starts[series[chosen]]
        origins = Origins(first, origin[chosen] + moved, stop[chosen] + moved)
        predicted = predict_series(model, scaled, origins)
        ends = [end for level in levels for end in series_interval(model, scaled, predicted, origins, level)]
        found[:, chosen, : origins.steps] = [predicted, *ends]

    wanted = np.flatnonzero(counts)
    sizes = np.maximum(lengths - starts, counts * steps)[wanted]
    with ThreadPoolExecutor(min(MOST_THREADS, os.cpu_count() or 1)) as pool:
        list(pool.map(predict, (wanted[batch] for batch in batches(sizes, BATCH_CELLS))))
    return found


def _read(model: FittedModel, data: Any) -> Panel:
    parts = parts_of(model)
    ids = [WIDE_ID] if parts.wide else list(parts.ids)
    panel = read_panel(data, model.reading, ids, values=model.roles.names, clock=model.clock)
    panel, read = with_ids_as_inputs(panel, model.roles.names), _columns_read(model)
    table, blank = panel.table, Column(np.full(panel.table.rows, np.nan))
    absent = [column.name for column in model.roles.inputs if column.name not in read and not table.has(column.name)]
    if (table.clock is None or table.clock.unit == "number") and model.calendar:
        raise InputError(f"This model has calendar terms, and {table.name} has no dates. Name them with --time.")
    return replace(panel, table=replace(table, columns=table.columns | dict.fromkeys(absent, blank)))


def _columns_read(model: FittedModel) -> set[str]:
    """The columns that a pooled network or some series' own regression reads."""
    table = parts_of(model).table
    regressed = (f.column for channel, f in enumerate(model.features, 1) if f"effect{channel}" in table)
    return {*model.lags, *(model.roles.inputs[column].name for column in regressed if column >= 0)}


def _check_size(rows: int, advice: str) -> None:
    if rows > 2 * MAX_ROWS:
        raise InputError(f"This would print over {2 * MAX_ROWS:,} rows. {advice}")


def _check_inputs_ahead(model: FittedModel, panel: Panel, data: ManySeries, origin: np.ndarray, steps: int) -> None:
    """Refuse if no series has a known input for the rows ahead, and warn if some lack it."""
    rows = (data.offsets[:-1] + origin)[:, None] + np.arange(steps)
    read, static = _columns_read(model), {feature.column for feature in model.features if feature.static}
    for index, (name, past, _) in enumerate(model.roles.inputs):
        if past or name not in read or index in static:
            continue
        lacking = np.isnan(data.inputs[index, rows]).any(axis=1)
        if lacking.all():
            raise InputError(
                f"The forecast needs {name!r} for the {counted(steps, 'row')} after each series' last target, and "
                f"{panel.table.name} lacks it. Add those rows with the target left empty, or shorten --horizon."
            )
        if lacking.any():
            some = some_series(panel.ids, np.flatnonzero(lacking))
            log.warning(f"{name!r} is missing in the rows ahead of {some}. There it keeps its last value.")


def _start_rows(panel: Panel, start: Start) -> np.ndarray:
    """Return the row within each series that `start` names: -N from its end, N from its beginning, or a time."""
    text, longest = str(start).strip(), int(panel.lengths.max())
    if re.fullmatch(r"[-+]?\d{1,18}", text) and -longest <= int(text) < longest:
        return np.zeros_like(panel.lengths) + int(text) + panel.lengths * (int(text) < 0)
    later = rows_from(panel.table, text)
    if later is None:
        raise InputError(
            f"--start must be -N for the last N rows of each series, a row from 0 to {longest - 1}, "
            f"or a time within the data; not {text!r}."
        )
    return np.bincount(panel.series_of_rows(), ~later, len(panel)).astype(int)


def _series_table(model: FittedModel, panel: Panel, data: ManySeries, stops: np.ndarray) -> pd.DataFrame:
    """Return what the model keeps for each series. One that is new to it is scaled on its rows before `stops`."""
    parts, ids = parts_of(model), id_texts(panel)
    kept = pd.MultiIndex.from_frame(parts.ids).get_indexer(pd.MultiIndex.from_frame(ids))
    table = parts.table.iloc[kept].reset_index(drop=True)
    # A series that was short or constant in the search may have more to show by now.
    doubtful = np.flatnonzero((kept < 0) | (table["group"].to_numpy() > Group.MOSTLY_ZERO))
    if not len(doubtful):
        return table
    columns, season = own_columns(table, len(data.inputs)), min(parts.seasons, default=1)
    fresh = series_scales(data.take(doubtful), stops[doubtful], parts.rows, season, columns).set_axis(doubtful)
    fresh = fresh[(kept[doubtful] < 0) | (fresh["group"] < table["group"].iloc[doubtful])]
    fresh = fresh.assign(
        level=fresh["level"].fillna(parts.table["level"].median()),
        group=fresh["group"].where(fresh["group"] >= Group.CONSTANT, Group.NEW),
    )
    shared = table.columns.intersection(fresh.columns)
    table.loc[fresh.index, shared] = fresh[shared]
    if len(new := np.flatnonzero(kept < 0)):
        log.warning(f"The pooled networks alone serve {some_series(ids, new)} that the search did not see.")
    return table


def _table(
    model: FittedModel,
    panel: Panel,
    data: ManySeries,
    series: np.ndarray,
    origin: np.ndarray,
    steps: int,
    level: Levels,
    compare: bool = False,
) -> pd.DataFrame:
    levels, (target,) = checked_levels(model, level, steps), model.roles.targets
    stops = data.lengths
    np.minimum.at(stops, series, origin)
    values = predicted_rows(model, data, _series_table(model, panel, data, stops), series, origin, steps, levels)
    which, step = np.nonzero(origin[:, None] + np.arange(steps) < data.lengths[series, None])
    starts = (data.offsets[series] + origin)[which]
    columns: dict[str, Any] = {key: ids.to_numpy()[series[which]] for key, ids in panel.ids.items()}

    def add(name: str, column: Any) -> None:
        while name in columns or name == target:
            name += "_"
        columns[name] = column

    table = panel.table
    add(*(("time", table.stamps(starts + step)) if table.clock else ("row", origin[which] + step)))
    columns[target] = values[0, which, step]
    names = (f"{target}_{side}_{percent:g}" for percent in levels for side in ("lo", "hi"))
    for name, ends in zip(names, values[1:], strict=True):
        add(name, ends[which, step])
    if compare:
        add("origin", table.stamps(starts) if table.clock else origin[which])
        add("step", step + 1)
        add(f"{target}_actual", data.target[starts + step])
    return pd.DataFrame(columns)
