"""A model applied to the user's data: forecasts, free runs and backtests as tables."""

import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.limits import MAX_HORIZON, MAX_ROWS
from narxsearch.models.ensemble import Origins
from narxsearch.models.intervals import LEVELS
from narxsearch.models.model import FittedModel
from narxsearch.models.online import Learner, settling_rows
from narxsearch.reading.reader import read_table
from narxsearch.reading.table import Column, Table
from narxsearch.series.features import feature_values
from narxsearch.series.recordings import Recordings
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
Levels = float | Sequence[float]
# A free run warns of an input that leaves its training range by more than this share of that range.
RANGE_TOLERANCE = 0.1
MOST_NAMED_OUTLIERS = 5
Start = int | float | str | date | np.datetime64


def forecast(model: FittedModel, data: Any, horizon: int | None = None, level: Levels = ()) -> pd.DataFrame:
    """Predict the rows after the last one that has a target. Those rows give the known inputs."""
    table, rows = read(model, data)
    origin = rows.measured_rows()
    if not origin:
        raise InputError(f"{table.name} has no value of {', '.join(model.roles.targets)} to forecast from.")
    if horizon is None and model.horizon is None and origin == table.rows:
        raise InputError(f"This model runs free: add rows to {table.name} that hold the inputs and no target.")
    steps = checked_steps(model, horizon, table.rows - origin)
    if origin + steps > table.rows:
        table = table.extended(origin + steps - table.rows)
        rows = Recordings.of([table], model.roles)
    for column, values in zip(model.roles.inputs, rows.inputs, strict=True):
        absent = origin + np.flatnonzero(np.isnan(values[origin : origin + steps]))
        if len(absent) and not column.past and column.name in model.lags:
            raise InputError(
                f"The forecast needs {column.name!r} for the {counted(steps, 'row')} after the last target, and "
                f"{table.name} lacks it in {len(absent)} of them, first at {table.labels(absent[:1])[0]}. "
                "Add those rows with the target left empty, or shorten --horizon."
            )
    return _table(model, table, rows, np.array([origin]), steps, level)


def simulate(model: FittedModel, data: Any, warmup: int | None = None, level: Levels = ()) -> pd.DataFrame:
    """Read the targets in the first `warmup` rows only, and predict all others in free run."""
    table, rows = read(model, data, need_targets=bool(warmup))
    if warmup is None:
        warmup = rows.measured_rows() if rows.measured_rows() < table.rows else min(model.warmup, table.rows - 1)
    if not 0 <= warmup < table.rows:
        raise InputError(f"--warmup must be from 0 to {table.rows - 1}, as {table.name} has {table.rows} rows.")
    if model.horizon is not None:  # For any other model, `_table` warns.
        _warn_of_extrapolation(model, rows)
    return _table(model, table, rows, np.array([warmup]), table.rows - warmup, level)


def backtest(
    model: FittedModel,
    data: Any,
    start: Start,
    stride: int | None = None,
    level: Levels = (),
    horizon: int | None = None,
    online: bool = False,
) -> pd.DataFrame:
    """Forecast from `start` and from every `stride` rows after it (by default, every horizon).

    With `online`, a copy of the model learns from the rows between `start` and each origin, as `update` does.
    """
    table, rows = read(model, data)
    start = _start_row(table, start)
    if stride is not None and stride < 1:
        raise InputError(f"--stride must be 1 or more, not {stride}.")
    steps = checked_steps(model, horizon, min(stride or table.rows, table.rows - start))
    origins = np.arange(start, table.rows, stride or steps)
    if len(origins) * min(steps, table.rows - start) > 2 * MAX_ROWS:
        raise InputError(f"This backtest would print over {2 * MAX_ROWS:,} rows. Raise --stride or --start.")
    return _table(model, table, rows, origins, steps, level, compare=True, online=online)


def update(model: FittedModel, rows: Any, start: Start | None = None) -> None:
    """Go on learning from new rows, in place. Its graph, scaling and intervals stay.

    The rows before `start` serve only as history. By default they are as many as the model looks back.
    """
    table, data = read(model, rows)
    first = settling_rows(model.ensemble, table.rows) if start is None else _start_row(table, start)
    depth = counted(model.ensemble.depth, "row")
    advice = "Pass the earlier rows and the new ones in one table, with start=-N for N new rows."
    if start is None and table.rows <= first:
        raise InputError(
            f"The model looks {depth} back and keeps no data, so it needs that much history before the new rows, "
            f"and {table.name} has only {counted(table.rows, 'row')}. {advice}"
        )
    if data.measured_rows() <= first:
        raise InputError(f"{table.name} has no target to learn from after its {counted(first, 'row')} of history.")
    if start is None and first:
        log.warning(f"The first {counted(first, 'row')} served as history and taught the model nothing. {advice}")
    _warn_of_padding(model, first)
    _warn_of_outliers(model, table, data, table.rows)
    model.ensemble = _learner(model, data, first).until(table.rows)


def _learner(model: FittedModel, data: Recordings, start: int) -> Learner:
    targets = np.where(model.outliers(data), np.nan, data.targets)
    return Learner(model.ensemble, feature_values(model.features, data), targets, start, model.horizon)


def read(model: FittedModel, data: Any, need_targets: bool = True) -> tuple[Table, Recordings]:
    """Read the data as the model's own was read. `data` may be a table from an earlier call."""
    if model.per_series:
        raise InputError("This model serves many series, which it can forecast and backtest. Pick one with --series.")
    if isinstance(data, Table):
        table = data
    else:
        table = read_table(data, model.reading, values=model.roles.names, clock=model.clock)
    # An input that the model does not read need not be there.
    lags, blank = model.lags, Column(np.full(table.rows, np.nan))
    absent = [column.name for column in model.roles.inputs if column.name not in lags and not table.has(column.name)]
    table = replace(table, columns=table.columns | dict.fromkeys(absent, blank))
    rows = Recordings.of([table], model.roles, need_targets=need_targets)
    if rows.seconds is None and model.calendar:
        raise InputError(f"This model has calendar terms, and {table.name} has no dates. Name them with --time.")
    for column, values in zip(model.roles.inputs, rows.inputs, strict=True):
        if np.isnan(values).all() and column.name in lags:
            raise InputError(f"The input {column.name!r} has no value in {table.name}.")
    return table, rows


def _start_row(table: Table, start: Start) -> int:
    """Return the row that `start` names. A whole number is a row if there is one, and otherwise a time."""
    text = str(start).strip()
    if re.fullmatch(r"[-+]?\d{1,18}", text) and -table.rows <= int(text) < table.rows:
        return int(text) % table.rows
    choices = f"a row from 0 to {table.rows - 1}, or -N for the last N of the {counted(table.rows, 'row')}"
    if table.timeline:
        if (later := rows_from(table, text)) is not None:
            return int(np.argmax(later))
        first, last = table.labels(np.array([0, table.rows - 1]))
        choices += f", or a time from {first} to {last}"
    clock = "" if table.timeline else f" {table.name} has no time column."
    raise InputError(f"--start must be {choices}, not {text!r}.{clock}")


def rows_from(table: Table, text: str) -> np.ndarray | None:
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


def _warn_of_padding(model: FittedModel, history: int) -> None:
    # A model without a warm-up has learnt to start from rest.
    if history < model.ensemble.depth and model.warmup:
        depth = counted(model.ensemble.depth, "row")
        log.warning(f"The model looks {depth} back and has {history}: the history is padded.")


def _warn_of_outliers(model: FittedModel, table: Table, data: Recordings, before: int) -> None:
    targets, rows = np.nonzero(model.outliers(data)[:, :before])
    if len(rows):
        last = slice(-MOST_NAMED_OUTLIERS, None)
        named = ", ".join(
            f"{model.roles.targets[target]!r} is {data.targets[target, row]:.6g} at {label}"
            for target, row, label in zip(targets[last], rows[last], table.labels(rows[last]), strict=True)
        )
        log.warning(f"Read as gaps {counted(len(rows), 'value')} far outside the training range: {named}.")


def _warn_of_extrapolation(model: FittedModel, data: Recordings) -> None:
    for column, values, (low, high) in zip(model.roles.inputs, data.inputs, model.input_ranges, strict=False):
        if not column.levels and column.name in model.lags:
            least, most = np.nanmin(values), np.nanmax(values)
            if max(low - least, most - high) > RANGE_TOLERANCE * (high - low):
                log.warning(
                    f"The input {column.name!r} runs from {least:.4g} to {most:.4g}, and the model was trained on "
                    f"{low:.4g} to {high:.4g}: outside that range its predictions are extrapolated."
                )


def checked_steps(model: FittedModel, horizon: int | None, free_run: int) -> int:
    """Return the rows to predict: `horizon`, else the model's own, else `free_run`."""
    if horizon is not None and not 1 <= horizon <= MAX_HORIZON:
        raise InputError(f"--horizon must be from 1 to {MAX_HORIZON:,}, not {horizon}.")
    steps = horizon or model.horizon or free_run
    # A past input that drops to its mean at the origin sets no limit. Older models hold its last value instead.
    dropping = {channel for member in model.ensemble.members for channel in member.network.past}
    unlimited = {f.column for channel, f in enumerate(model.features, 1) if f.kind == "past" or channel in dropping}
    for index, column in enumerate(model.roles.inputs):
        known_for = int(model.lags.get(column.name, [steps])[0])
        if column.past and index not in unlimited and known_for < steps:
            raise InputError(
                f"This model reads the past input {column.name!r} {counted(known_for, 'row')} back, so it forecasts "
                f"at most {counted(known_for, 'row')} ahead, not {steps}. Shorten --horizon."
            )
    return steps


def _table(
    model: FittedModel,
    table: Table,
    data: Recordings,
    origin: np.ndarray,
    steps: int,
    level: Levels,
    compare: bool = False,
    online: bool = False,
) -> pd.DataFrame:
    levels = checked_levels(model, level, steps)
    _warn_of_padding(model, origin[0])
    origins = Origins(np.zeros_like(origin), origin, np.minimum(origin + steps, table.rows))
    rows, reached = origins.rows()
    _warn_of_outliers(model, table, data, origin[-1])
    if model.horizon is None:
        _warn_of_extrapolation(model, data)
    if online:
        predicted = model.bounded(_learner(model, data, origin[0]).predict(origins))
    else:
        predicted = _predict(model, table, data, origins)
    actual = data.targets if compare else None
    intervals = {percent: model.interval(predicted, origins, percent, actual) for percent in levels}
    predicted = predicted[:, reached]
    if not np.isfinite(predicted).all():
        log.warning("The model diverged on this data: some predictions are not finite.")
    starts = np.broadcast_to(origin[:, None], rows.shape)[reached]
    rows = rows[reached]
    columns: dict[str, Any] = dict(zip(model.roles.targets, predicted, strict=True))

    def free(name: str) -> str:
        return free(name + "_") if name in columns else name

    for target, name in enumerate(model.roles.targets):
        for percent, ends in intervals.items():
            for side, end in zip(("lo", "hi"), ends, strict=True):
                columns[free(f"{name}_{side}_{percent:g}")] = end[target][reached]
    if compare:
        columns[free("origin")], columns[free("step")] = table.stamps(starts), rows - starts + 1
        for name, values in zip(model.roles.targets, data.targets, strict=True):
            columns[free(f"{name}_actual")] = values[rows]
    return pd.DataFrame({free("time" if table.clock else "row"): table.stamps(rows), **columns})


def _predict(model: FittedModel, table: Table, data: Recordings, origins: Origins) -> np.ndarray:
    """Return predictions [target, origin, step]. Across a clock change, a forecaster's seasons keep to local time."""
    local = table.on_wall_clock() if model.horizon else None
    if local is None:
        return model.predict(data, origins)
    wall, places = local
    origin = np.concatenate([[0], np.maximum.accumulate(places) + 1])[origins.origin]
    ahead = np.maximum(0, places[origins.rows()[0]] - origin[:, None])
    moved = Origins(origins.first, origin, origin + ahead.max(axis=1) + 1)
    predicted = model.predict(Recordings.of([wall], model.roles, need_targets=False), moved)
    return np.take_along_axis(predicted, ahead[None], axis=2)


def distinct_levels(level: Levels) -> list[float]:
    """Return the levels of intervals as a list without repeats."""
    try:
        return list(dict.fromkeys(np.asarray(level, dtype=float).ravel().tolist()))
    except (TypeError, ValueError):
        raise InputError(f"--level takes a number or a list of numbers, not {level!r}.") from None


def checked_levels(model: FittedModel, level: Levels, steps: int) -> list[float]:
    """Return the levels of the intervals, if the model can give them."""
    levels = distinct_levels(level)
    if not all(1 <= percent <= LEVELS[-1] for percent in levels):
        raise InputError(f"--level takes per cents from 1 to {LEVELS[-1]}, such as 80,95.")
    if levels and model.errors is None:
        raise InputError("This model holds no validation errors to make intervals from.")
    if levels and model.horizon and steps > model.horizon:
        log.warning(
            f"Errors were measured up to {counted(model.horizon, 'row')} ahead: later intervals may be too narrow."
        )
    return levels
