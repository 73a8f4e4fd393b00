"""A model applied to the user's data: forecasts, free runs and backtests of one series or many, as one table."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.limits import MAX_ROWS
from narxsearch.models.ensemble import Origins
from narxsearch.models.model import FittedModel
from narxsearch.prediction import input_checks as checks
from narxsearch.prediction.online import Learner, settling_rows
from narxsearch.prediction.reading_rows import Rows, Start, closed_ahead, read, series_table, start_rows
from narxsearch.prediction.totals import common_first, latest_origin, reconciled
from narxsearch.reading.panel import counting
from narxsearch.series.columns import recordings_of, some_series
from narxsearch.series.recordings import Recordings
from narxsearch.series.series_table import SeriesTable
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
Levels = float | Sequence[float]
# Among many series, `update` learns from a random sample of about this many rows.
LEARNT_ROWS = 600_000


class Predictions(NamedTuple):
    """Predictions [target, origin, step] of the user's rows. `shown` [origin, step] marks those that a table lists."""

    rows: Rows
    table: SeriesTable
    origins: Origins
    series: np.ndarray  # by origin
    predicted: np.ndarray
    shown: np.ndarray


def forecast(
    model: FittedModel, data: Any, horizon: int | None = None, level: Levels = (), quantiles: Levels = ()
) -> pd.DataFrame:
    """Predict, in each series, the rows after the last one that has a target. Those rows give the known inputs."""
    return table_of(model, predictions_ahead(model, data, horizon), level, quantiles)


def predictions_ahead(model: FittedModel, data: Any, horizon: int | None) -> Predictions:
    """Return what `forecast` lists."""
    rows = read(model, data)
    origin, name = rows.data.measured_extents()[1], rows.panel.table.name
    if not origin.any():
        raise InputError(f"{name} has no value of {', '.join(model.roles.targets)} to forecast from.")
    given = int((rows.data.lengths - origin).max())
    if horizon is None and model.horizon is None and not given:
        raise InputError(f"This model runs free: add rows to {name} that hold the inputs and no target.")
    steps = checks.checked_steps(model, horizon, given)
    check_size(len(origin) * steps, "Shorten --horizon, or forecast fewer series at a time.")
    closed, series = None, np.arange(len(origin))
    if model.has_totals:
        origin, series = latest_origin(rows, origin, max(steps, model.horizon or 0))
    if horizon or model.horizon or len(origin) == 1:
        rows = rows.extended(model, origin + steps)
        closed = closed_ahead(model, rows, origin, steps)
        needed = replace(rows.data, inputs=np.where(closed, 0, rows.data.inputs)) if closed.any() else rows.data
        checks.check_inputs_ahead(model, Rows(rows.panel, needed), origin, steps)
    series = series[(origin < rows.data.lengths)[series]]
    return _reconciled(model, _predictions(model, rows, series, origin[series], steps, closed=closed))


def simulate(
    model: FittedModel, data: Any, warmup: int | None = None, level: Levels = (), quantiles: Levels = ()
) -> pd.DataFrame:
    """Read the targets in the first `warmup` rows of each series only, and predict all others in free run."""
    rows = read(model, data, need_targets=bool(warmup))
    measured, lengths = rows.data.measured_extents()[1], rows.data.lengths
    if warmup is None:
        origin = np.where(measured < lengths, measured, np.minimum(model.warmup, lengths - 1))
    elif 0 <= warmup < lengths.max():
        origin = np.full(len(lengths), warmup)
    else:
        most, name = lengths.max(), rows.panel.table.name
        raise InputError(f"--warmup must be from 0 to {most - 1}, as {name} has {most} rows.")
    series = np.flatnonzero(origin < lengths)
    found = _predictions(model, rows, series, origin[series], int((lengths - origin).max()))
    return table_of(model, found, level, quantiles)


def backtest(
    model: FittedModel,
    data: Any,
    start: Start,
    stride: int | None = None,
    level: Levels = (),
    horizon: int | None = None,
    online: bool = False,
    quantiles: Levels = (),
) -> pd.DataFrame:
    """Forecast each series from `start` and from every `stride` rows after it (by default, every horizon).

    With `online`, a copy of the model learns from the rows between `start` and each origin, as `update` does.
    """
    return table_of(
        model, predictions_from(model, data, start, stride, horizon, online), level, quantiles, compare=True
    )


def predictions_from(
    model: FittedModel, data: Any, start: Start, stride: int | None, horizon: int | None, online: bool = False
) -> Predictions:
    """Return what `backtest` lists."""
    rows = read(model, data)
    if stride is not None and stride < 1:
        raise InputError(f"--stride must be 1 or more, not {stride}.")
    # A series' own scale needs a row before the forecast.
    first = np.maximum(start_rows(rows.panel, start), model.table.own_scale)
    if model.has_totals:
        first = common_first(rows, first, stride or checks.checked_steps(model, horizon, 1))
    left = rows.data.lengths - first
    if left.max() <= 0:
        raise InputError(f"--start {start} lies after the last row of every series in {rows.panel.table.name}.")
    if left.min() <= 0:
        log.warning(f"No row to predict from --start on in {some_series(rows.panel.ids, np.flatnonzero(left <= 0))}.")
    steps = checks.checked_steps(model, horizon, int(min(stride or MAX_ROWS, left.max())))
    counts = np.maximum(-(-left // (stride or steps)), 0)
    check_size(int(counts.sum()) * min(steps, int(left.max())), "Raise --stride or --start.")
    series = np.repeat(np.arange(len(counts)), counts)
    origin = first[series] + (stride or steps) * counting(counts)
    return _reconciled(model, _predictions(model, rows, series, origin, steps, online))


def update(model: FittedModel, data: Any, start: Start | None = None) -> None:
    """Go on learning from new rows, in place. Its graph, scaling and intervals stay.

    The rows before `start` serve only as history. By default they are as many as the model looks back.
    """
    checks.refuse_known_equations(model)
    rows = read(model, data)
    lengths, name = rows.data.lengths, rows.panel.table.name
    history = settling_rows(model.ensemble, int(lengths.max()))
    first = np.minimum(history, lengths) if start is None else start_rows(rows.panel, start)
    advice = "Pass the earlier rows and the new ones in one table, with start=-N for N new rows."
    if start is None and lengths.max() <= history:
        raise InputError(
            f"The model looks {counted(model.ensemble.depth, 'row')} back and keeps no data, so it needs that much "
            f"history before the new rows, and {name} has only {counted(lengths.max(), 'row')}. {advice}"
        )
    if not len(new := np.flatnonzero(rows.data.measured_extents()[1] > first)):
        raise InputError(f"{name} has no target to learn from after its {counted(first.max(), 'row')} of history.")
    if start is None and history:
        log.warning(f"The first {counted(history, 'row')} served as history and taught the model nothing. {advice}")
    table = series_table(model, rows, lengths)
    checks.warn_of_padding(model, first)
    checks.warn_of_outliers(model, rows, model.outliers(rows.data, table))
    new = np.random.default_rng(0).permutation(new)
    new = new[: 1 + np.searchsorted(np.cumsum(lengths[new]), LEARNT_ROWS)]
    model.ensemble = Learner(model, rows.data.take(new), table.take(new), first[new]).until(MAX_ROWS)


def check_size(rows: int, advice: str) -> None:
    if rows > 2 * MAX_ROWS:
        raise InputError(f"This would print over {2 * MAX_ROWS:,} rows. {advice}")


def _predictions(
    model: FittedModel,
    rows: Rows,
    series: np.ndarray,
    origin: np.ndarray,
    steps: int,
    online: bool = False,
    closed: np.ndarray | None = None,
) -> Predictions:
    """The predictions from each `origin`, which counts within its entry of `series`, but none for `closed` rows."""
    panel, data = rows
    earliest, latest = data.lengths, np.zeros(len(panel), dtype=int)
    np.minimum.at(earliest, series, origin)
    np.maximum.at(latest, series, origin)
    table, starts = series_table(model, rows, earliest), data.offsets[series]
    # Series on a common clock are padded before their first value, and that is no history.
    first = np.minimum(data.measured_extents()[0], earliest)[series] * table.own_scale
    origins = Origins(starts + first, starts + origin, starts + np.minimum(origin + steps, data.lengths[series]))
    at, reached = origins.rows()
    checks.warn_of_padding(model, earliest[series])
    if (found := model.outliers(data, table)).any():
        checks.warn_of_outliers(model, rows, found & (counting(data.lengths) < np.repeat(latest, data.lengths)))
    used, looks_back = np.unique(series), max(model.warmup, model.ensemble.depth)
    in_reach = data.rows_of(used, earliest[used] - looks_back, np.minimum(latest + steps, data.lengths)[used])
    checks.warn_of_extrapolation(model, data.inputs[:, in_reach])
    if online:
        predicted = model.bounded(Learner(model, data, table, earliest).predict(origins), origins, table)
    else:
        predicted = predict(model, rows, origins, table)
    if not np.isfinite(predicted[:, reached]).all():
        log.warning("The model diverged on this data: some predictions are not finite.")
    return Predictions(rows, table, origins, series, predicted, reached if closed is None else reached & ~closed[at])


def _reconciled(model: FittedModel, found: Predictions) -> Predictions:
    return found._replace(predicted=reconciled(model, found.rows, found.table, found.origins, found.predicted))


def table_of(
    model: FittedModel, found: Predictions, level: Levels, quantiles: Levels, compare: bool = False
) -> pd.DataFrame:
    """Return the predictions with their intervals and quantiles, which adapt to the errors if it is to `compare`."""
    levels, shares = checks.checked_levels(level), checks.checked_quantiles(quantiles)
    if not (levels or shares):
        return frame_of(model, found, compare=compare)
    checks.check_errors(model, found.origins.steps)
    factors = model.error_factors(found.rows.data, found.origins, found.table)

    def interval(percent: float) -> tuple[np.ndarray, np.ndarray]:
        actual = found.rows.data.targets if compare else None
        return model.interval(found.predicted, found.origins, percent, actual, found.table, factors)

    more = {}
    for percent in levels:
        low, high = interval(percent)  # Skewed errors can put both ends on one side of the prediction.
        more[f"lo_{percent:g}"] = np.minimum(low, found.predicted)
        more[f"hi_{percent:g}"] = np.maximum(high, found.predicted)
    median = model.interval(found.predicted, found.origins, 0, None, found.table, factors)[0] if shares else None
    for upper, outer in ((False, np.minimum), (True, np.maximum)):
        # Each level adapts alone, so a quantile is kept beyond those that are nearer to the median.
        end: Any = median
        for share in sorted((share for share in shares if (share > 0.5) == upper), reverse=not upper):
            end = end if share == 0.5 else outer(end, interval(round(abs(200 * share - 100), 10))[upper])
            more[f"q{share:.15g}"] = end
    names = [name for name in more if name[0] != "q"] + [f"q{share:.15g}" for share in shares]
    return frame_of(model, found, [(name, more[name]) for name in names], compare)


def frame_of(
    model: FittedModel, found: Predictions, more: Iterable[tuple[str, np.ndarray]] = (), compare: bool = False
) -> pd.DataFrame:
    """Return the ids, the time and the predictions, and for each target `more` columns from arrays like those."""
    (panel, data), _, origins, series, predicted, shown = found
    (which, step), at = np.nonzero(shown), origins.rows()[0][shown]
    origin = origins.origin - data.offsets[series]
    columns: dict[str, Any] = {key: ids.to_numpy()[series[which]] for key, ids in panel.ids.items()}

    def add(name: str, column: Any) -> None:
        while name in columns or name in model.roles.targets:
            name += "_"
        columns[name] = column

    clocked = panel.table.clock is not None
    add(*(("time", panel.table.stamps(at)) if clocked else ("row", origin[which] + step)))
    columns |= dict(zip(model.roles.targets, predicted[:, shown], strict=True))
    for (target, name), (suffix, values) in product(enumerate(model.roles.targets), more):
        add(f"{name}_{suffix}", values[target][shown])
    if compare:
        add("origin", panel.table.stamps(origins.origin[which]) if clocked else origin[which])
        add("step", step + 1)
        for name, values in zip(model.roles.targets, data.targets, strict=True):
            add(f"{name}_actual", values[at])
    frame = pd.DataFrame(columns)
    frame.attrs = {"clock": panel.table.time_name, "ids": list(panel.ids)}  # for `like_source`
    return frame


def predict(
    model: FittedModel,
    rows: Rows,
    origins: Origins,
    table: SeriesTable,
    change: Callable[[Recordings, Origins], Recordings] = lambda data, _: data,
) -> np.ndarray:
    """Return predictions [target, origin, step]. Across a clock change, a forecaster's seasons keep to local time.

    `change` gives the rows that the model reads in place of the user's.
    """
    follows = model.horizon and not (model.per_series and table.version < 3)
    if not (local := rows.panel.table.on_wall_clock(rows.data.offsets) if follows else None):
        return model.predict(change(rows.data, origins), origins, table)
    wall, places, offsets = local
    starts = offsets[np.searchsorted(rows.data.offsets, origins.first, side="right") - 1]
    after = np.r_[0, np.maximum.accumulate(places) + 1]
    first, origin = (np.maximum(after[part], starts) for part in origins[:2])
    ahead = np.maximum(0, places[origins.rows()[0]] - origin[:, None])
    data = recordings_of([replace(rows.panel, table=wall, offsets=offsets)], model.roles, need_targets=False)
    moved = Origins(first, origin, origin + ahead.max(axis=1) + 1)
    predicted = model.predict(change(data, moved), moved, table)
    return np.take_along_axis(predicted, ahead[None], axis=2)
