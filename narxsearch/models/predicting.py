"""A model applied to the user's data: forecasts, free runs and backtests as tables."""

import logging
from collections.abc import Sequence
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
from narxsearch.reading.table import Table
from narxsearch.series.features import feature_values
from narxsearch.series.recordings import Recordings

log = logging.getLogger("narxsearch")
Levels = float | Sequence[float]


def forecast(model: FittedModel, data: Any, horizon: int | None = None, level: Levels = ()) -> pd.DataFrame:
    """Predict the rows after the last one that has a target. Those rows give the known inputs."""
    table, rows = _read(model, data)
    origin = rows.measured_rows()
    if not origin:
        raise InputError(f"{table.name} has no value of {', '.join(model.roles.targets)} to forecast from.")
    if horizon is None and model.horizon is None and origin == table.rows:
        raise InputError(f"This model runs free: add rows to {table.name} that hold the inputs and no target.")
    steps = _steps(model, horizon, table.rows - origin)
    if origin + steps > table.rows:
        table = table.extended(origin + steps - table.rows)
        rows = Recordings.of([table], model.roles)
    for column, values in zip(model.roles.inputs, rows.inputs, strict=True):
        absent = origin + np.flatnonzero(np.isnan(values[origin : origin + steps]))
        if len(absent) and not column.past:
            raise InputError(
                f"The forecast needs {column.name!r} for the {steps} rows after the last target, and {table.name} "
                f"lacks it in {len(absent)} of them, first at {table.labels(absent[:1])[0]}. "
                "Add those rows with the target left empty, or shorten --horizon."
            )
    return _table(model, table, rows, np.array([origin]), steps, level)


def simulate(model: FittedModel, data: Any, warmup: int | None = None) -> pd.DataFrame:
    """Read the targets in the first `warmup` rows only, and predict all others in free run."""
    table, rows = _read(model, data, need_targets=bool(warmup))
    if warmup is None:
        warmup = rows.measured_rows() if rows.measured_rows() < table.rows else min(model.warmup, table.rows - 1)
    if not 0 <= warmup < table.rows:
        raise InputError(f"--warmup must be from 0 to {table.rows - 1}, as {table.name} has {table.rows} rows.")
    return _table(model, table, rows, np.array([warmup]), table.rows - warmup, ())


def backtest(
    model: FittedModel,
    data: Any,
    start: int,
    stride: int | None = None,
    level: Levels = (),
    horizon: int | None = None,
    online: bool = False,
) -> pd.DataFrame:
    """Forecast from row `start` and from every `stride` rows after it (by default, every horizon).

    With `online`, a copy of the model learns from the rows between `start` and each origin, as `update` does.
    """
    table, rows = _read(model, data)
    if not 0 <= start < table.rows:
        raise InputError(f"--start must be from 0 to {table.rows - 1}, as {table.name} has {table.rows} rows.")
    if stride is not None and stride < 1:
        raise InputError(f"--stride must be 1 or more, not {stride}.")
    steps = _steps(model, horizon, min(stride or table.rows, table.rows - start))
    origins = np.arange(start, table.rows, stride or steps)
    if len(origins) * min(steps, table.rows - start) > 2 * MAX_ROWS:
        raise InputError(f"This backtest would print over {2 * MAX_ROWS:,} rows. Raise --stride or --start.")
    return _table(model, table, rows, origins, steps, level, compare=True, online=online)


def update(model: FittedModel, rows: Any, start: int | None = None) -> None:
    """Go on learning from new rows, in place. Its graph, scaling and intervals stay.

    The rows before `start` serve only as history. By default they are as many as the model looks back.
    """
    table, data = _read(model, rows)
    if start is None:
        start = settling_rows(model.ensemble, table.rows)
    elif not 0 <= start < table.rows:
        raise InputError(f"start must be from 0 to {table.rows - 1}, as {table.name} has {table.rows} rows.")
    if data.measured_rows() <= start:
        raise InputError(
            f"{table.name} has no target to learn from after the {start} rows that serve as history. "
            "Pass the new rows with the rows before them."
        )
    inputs = feature_values(model.features, data)
    model.ensemble = Learner(model.ensemble, inputs, data.targets, start, model.horizon).until(table.rows)


def _read(model: FittedModel, data: Any, need_targets: bool = True) -> tuple[Table, Recordings]:
    table = read_table(data, model.reading, values=model.roles.names, clock=model.clock)
    rows = Recordings.of([table], model.roles, need_targets=need_targets)
    if rows.seconds is None and model.calendar:
        raise InputError(f"This model has calendar terms, and {table.name} has no dates. Name them with --time.")
    for column, values in zip(model.roles.inputs, rows.inputs, strict=True):
        if np.isnan(values).all():
            raise InputError(f"The input {column.name!r} has no value in {table.name}.")
    return table, rows


def _steps(model: FittedModel, horizon: int | None, free_run: int) -> int:
    if horizon is not None and not 1 <= horizon <= MAX_HORIZON:
        raise InputError(f"--horizon must be from 1 to {MAX_HORIZON:,}, not {horizon}.")
    steps = horizon or model.horizon or free_run
    for column in model.roles.inputs:
        known_for = int(model.lags.get(column.name, [steps])[0])
        if column.past and known_for < steps:
            raise InputError(
                f"This model reads the past input {column.name!r} {known_for} rows back, so it forecasts "
                f"at most {known_for} rows ahead, not {steps}. Shorten --horizon."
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
    levels = _levels(model, level, steps)
    # A model without a warm-up has learnt to start from rest.
    if origin[0] < model.ensemble.depth and model.warmup:
        log.warning(f"The model looks {model.ensemble.depth} rows back and has {origin[0]}: the history is padded.")
    origins = Origins(np.zeros_like(origin), origin, np.minimum(origin + steps, table.rows))
    rows, reached = origins.rows()
    inputs = feature_values(model.features, data)
    if online:
        predicted = Learner(model.ensemble, inputs, data.targets, origin[0], model.horizon).predict(origins)
    else:
        predicted = model.ensemble.predict(inputs, data.targets, origins)
    predicted = predicted[:, reached]
    if not np.isfinite(predicted).all():
        log.warning("The model diverged on this data: some predictions are not finite.")
    starts = np.broadcast_to(origin[:, None], rows.shape)[reached]
    rows = rows[reached]
    columns: dict[str, Any] = dict(zip(model.roles.targets, predicted, strict=True))

    def free(name: str) -> str:
        return free(name + "_") if name in columns else name

    for target, name in enumerate(model.roles.targets):
        for percent in levels:
            assert model.errors is not None
            bounds = model.errors.bounds(target, predicted[target], rows - starts + 1, percent)
            for side, bound in zip(("lo", "hi"), bounds, strict=True):
                columns[free(f"{name}_{side}_{percent:g}")] = bound
    if compare:
        columns[free("origin")], columns[free("step")] = table.stamps(starts), rows - starts + 1
        for name, actual in zip(model.roles.targets, data.targets, strict=True):
            columns[free(f"{name}_actual")] = actual[rows]
    return pd.DataFrame({free("time" if table.clock else "row"): table.stamps(rows), **columns})


def _levels(model: FittedModel, level: Levels, steps: int) -> list[float]:
    levels = list(dict.fromkeys(np.atleast_1d(np.asarray(level, dtype=float)).tolist()))
    if not all(1 <= percent <= LEVELS[-1] for percent in levels):
        raise InputError(f"--level takes per cents from 1 to {LEVELS[-1]}, such as 80,95.")
    if levels and model.errors is None:
        raise InputError("This model holds no validation errors to make intervals from.")
    if levels and model.horizon and steps > model.horizon:
        log.warning(f"Errors were measured up to {model.horizon} rows ahead: later intervals may be too narrow.")
    return levels
