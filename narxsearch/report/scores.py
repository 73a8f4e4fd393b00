"""A saved model on another recording: its errors beside those of plain predictions, and tests of its residuals."""

import logging
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import stats

from narxsearch.errors import InputError
from narxsearch.evaluation.metrics import error_metrics
from narxsearch.models.model import FittedModel
from narxsearch.prediction.reading_rows import Rows, Start, read
from narxsearch.prediction.tables import Predictions, frame_of, predictions_from
from narxsearch.prediction.total_rows import TotalRows
from narxsearch.report.diagnostics import correlation
from narxsearch.report.summary import METRICS, Table, text_table
from narxsearch.series.lags import seasonal_periods
from narxsearch.series.recordings import Recordings, filled_from_past
from narxsearch.series.totals import ALL
from narxsearch.text import counted, printable

SIGNIFICANCE, FEWEST_RESIDUALS = 0.01, 20
WHITENESS_LAGS, MOST_LAGS, LONGEST_SEASON = 20, 400, 1000


def score(model: FittedModel, source: Any, start: Start | None = None) -> dict[str, Any]:
    """Score the model's own task from `start` on: one free run, or forecasts end to end, as `backtest` makes them."""
    rows = read(model, source)
    data, seasons = rows.data, _seasons(model, rows)
    if start is None:
        history = max(model.warmup, model.ensemble.depth, *seasons, 1) if model.horizon else model.warmup
        start = min(history, int(data.lengths.max()) // 2)
    found = predictions_from(model, rows, start, None, model.horizon)
    at, origin, predicted = _listed(found)
    actual = data.targets[:, at]
    if np.isnan(actual).all():
        names = ", ".join(model.roles.targets)
        raise InputError(f"{rows.panel.table.name} has no value of {names} to score against, from --start {start} on.")
    # A forecast's errors several rows ahead overlap, so they are correlated however good the model is.
    far = (model.horizon or 1) > 1
    with _without_notes():
        tested, _, one_ahead = _listed(predictions_from(model, rows, start, None, 1) if far else found)
    residuals, series = data.targets[:, tested] - one_ahead, data.series_of_rows()[tested]
    plain = _plain_predictions(data, at, origin, seasons)
    given = zip(model.roles.inputs, data.inputs[:, tested], strict=True)
    inputs = {column.name: values for column, values in given if not column.levels and np.isfinite(values).any()}
    targets = {}
    for target, name in enumerate(model.roles.targets):
        values = np.array([each[target] for each in (actual, predicted, *plain.values())])
        tests = residual_tests(residuals[target], inputs, series)
        targets[name] = _errors(model, values, list(plain)) | {"residuals": tests}
        if model.per_series and model.has_totals:
            sums, grouping, _ = TotalRows.of(model, frame_of(model, found))
            targets[name]["totals"] = {
                ",".join(keys) or ALL: _errors(model, (values @ sums.T)[:, grouping == place], list(plain))
                for place, keys in enumerate(model.per_series.totals)
            }
    return {"rows": len(at), "series": len(np.unique(series)), "horizon": model.horizon, "targets": targets}


def _listed(found: Predictions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows that are predicted, the origin of each, and the predictions [target, row]."""
    origins, shown = found.origins, found.shown
    return origins.rows()[0][shown], origins.origin[np.nonzero(shown)[0]], found.predicted[:, shown]


def _errors(model: FittedModel, values: np.ndarray, baselines: list[str]) -> dict[str, Any]:
    """`values` holds the measurements, the model's predictions and then each baseline's."""
    # Among many series, the mean of all is no yardstick for one.
    ours, *theirs = (
        {
            key: value
            for key, value in error_metrics(each, values[0]).items()
            if key != "fit" or not model.table.own_scale
        }
        for each in values[1:]
    )
    return ours | {"baselines": dict(zip(baselines, theirs, strict=True))}


@contextmanager
def _without_notes() -> Iterator[None]:
    """A second pass over the same rows would repeat the notes of the first."""
    log, drop = logging.getLogger("narxsearch"), lambda _: False
    log.addFilter(drop)
    try:
        yield
    finally:
        log.removeFilter(drop)


def _seasons(model: FittedModel, rows: Rows) -> tuple[int, ...]:
    """Those that a forecaster keeps, or else those of the longest series."""
    if model.table.seasons or not model.horizon:
        return model.table.seasons
    values = rows.data.targets[0, slice(*rows.data.spans[rows.data.lengths.argmax()])]
    if not np.fmax.reduce(values) > np.fmin.reduce(values):
        return ()
    return tuple(seasonal_periods(values, model.clock.seasons() if model.clock else (), LONGEST_SEASON))


def _plain_predictions(
    data: Recordings, at: np.ndarray, origin: np.ndarray, seasons: tuple[int, ...]
) -> dict[str, np.ndarray]:
    """The baselines that need no training. Where a series has no value before the origin, they predict its first."""
    first = np.repeat(data.offsets[:-1], data.lengths)
    measured = filled_from_past(data.targets, data.spans)
    earliest = (data.offsets[:-1] + data.measured_extents()[0]).clip(max=data.rows - 1)
    filled = np.where(np.isnan(measured), np.repeat(data.targets[:, earliest], data.lengths, axis=1), measured)

    def repeated(period: int) -> np.ndarray:
        earlier = at - period * ((at - origin) // period + 1)
        return filled[:, np.where(earlier >= first[at], earlier, np.maximum(origin - 1, first[at]))]

    sums = np.pad(np.nancumsum(filled, axis=1), [(0, 0), (1, 0)])
    stop = np.maximum(origin, first[at] + 1)
    found = {"naive": repeated(1), "mean": (sums[:, stop] - sums[:, first[at]]) / (stop - first[at])}
    if seasons:
        variants = map(repeated, seasons)
        found["seasonal-naive"] = min(variants, key=lambda values: np.nansum((values - data.targets[:, at]) ** 2))
    return found


def residual_tests(residuals: np.ndarray, inputs: dict[str, np.ndarray], series: np.ndarray) -> dict[str, Any] | None:
    """Test for whiteness (Ljung and Box, 1978), and for correlation with each input's present and earlier values.

    `series` says whose each row is; each series counts in its own scale. None if there is too little to test.
    """
    known = np.isfinite(residuals)
    if known.sum() < FEWEST_RESIDUALS or np.isinf(residuals).any() or not np.ptp(residuals[known]):
        return None
    _, series, lengths = np.unique(series, return_inverse=True, return_counts=True)
    longest = int(np.clip(np.median(lengths) // 4, 1, MOST_LAGS))
    # With gaps between the series, no lag pairs two of them.
    places = np.arange(len(series)) + longest * series

    def apart(values: np.ndarray, centred: bool = False) -> np.ndarray:
        def means(numbers: np.ndarray) -> np.ndarray:
            return (np.bincount(series, np.nan_to_num(numbers)) / np.bincount(series, np.isfinite(numbers)))[series]

        spaced = np.full(places[-1] + 1, np.nan)
        with np.errstate(all="ignore"):
            moved = values - centred * means(values)
            values = np.where(np.abs(moved) < 1e-12 * np.abs(values), 0.0, moved)  # A constant leaves rounding errors.
            spaced[places] = values / np.sqrt(means(values**2))
        return spaced

    misses = apart(residuals)
    seen = np.isfinite(misses).astype(float)
    pairs = np.correlate(np.r_[seen, np.zeros(longest)], seen, "valid").clip(1)
    own, lags, count = correlation(misses, misses, longest), min(longest, WHITENESS_LAGS), pairs[0]
    p_value = float(stats.chi2.sf(count * (count + 2) * (own**2 / pairs)[1 : lags + 1].sum(), lags))
    crossed = {}
    for name, values in inputs.items():
        if np.isfinite(cause := apart(values, centred=True)).any():
            across = correlation(misses, cause, longest)
            # Bartlett's variance: two smooth signals correlate by chance far more than two white ones.
            taper = 1 - np.arange(longest + 1) / (longest + 1)
            variance = max(2 * (taper * own * correlation(cause, cause, longest)).sum() - 1, 1) / count
            chance = min(1.0, float(2 * (longest + 1) * stats.norm.sf(np.abs(across).max() / np.sqrt(variance))))
            crossed[name] = _peak(across, 0) | {"p_value": chance, "independent": chance >= SIGNIFICANCE}
    return {"white": p_value >= SIGNIFICANCE, "p_value": p_value, **_peak(own[: lags + 1], 1), "inputs": crossed}


def _peak(correlations: np.ndarray, least: int) -> dict[str, Any]:
    lag = least + int(np.abs(correlations[least:]).argmax())
    return {"correlation": float(correlations[lag]), "lag": lag}


def score_text(scores: dict[str, Any]) -> str:
    """Return what `score` prints."""
    task = f"forecasts of {counted(scores['horizon'], 'row')}" if scores["horizon"] else "a free run"
    where = counted(scores["rows"], "row") + f" of {scores['series']:,} series" * (scores["series"] > 1)
    metrics, parts = {"fit": "fit %"} | METRICS, []
    for name, found in scores["targets"].items():
        titled = {f"Error of {name!r} in {task}, on {where}": found}
        for keys, errors in found.get("totals", {}).items():
            titled["Error of its grand total" if keys == ALL else f"Error of its totals by {printable(keys)}"] = errors
        for heading, errors in titled.items():
            rows = [[who, *map(each.get, metrics)] for who, each in {"model": errors, **errors["baselines"]}.items()]
            parts.append(text_table(Table(heading, ["model", *metrics.values()], rows)))
        kind = "one row ahead" if scores["horizon"] else "of the free run"
        if not (tests := found["residuals"]):
            parts.append(f"The residuals {kind} are too few, all alike or not finite, so they are not tested.")
            continue
        rows = [["their own past", *_test_cells(tests), "white" if tests["white"] else "not white"]]
        for column, test in tests["inputs"].items():
            rows.append([printable(column), *_test_cells(test), "independent" if test["independent"] else "correlated"])
        parts.append(text_table(Table(f"Residuals {kind}", ["against", "correlation", "at lag", "p", "verdict"], rows)))
        if not all(test["independent"] for test in tests["inputs"].values()):
            parts.append("The model misses some of a correlated input's effect, or that input is set by feedback.")
        elif not tests["white"]:
            free = "In a free run, a disturbance that no input explains has this effect too."
            remark = "Their own past predicts some of the residuals. " + free * (not scores["horizon"])
            parts.append(textwrap.fill(remark, 110))
    return "\n\n".join(parts)


def _test_cells(test: dict[str, Any]) -> list[Any]:
    return [round(test["correlation"], 3), test["lag"], round(test["p_value"], 4)]
