"""A forecast as a base and a part for each input: Shapley values against the inputs' usual values."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.models.ensemble import Origins
from narxsearch.models.model import FittedModel
from narxsearch.prediction.tables import frame_of, predict, predictions_ahead
from narxsearch.prediction.total_rows import with_sums
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Recordings

# Up to so many parts are added in every order. More take so many random orders, each also in reverse.
MOST_EXACT, ORDERS = 5, 4
TERMS = ("calendar", "holidays")


def explain(model: FittedModel, data: Any, horizon: int | None = None) -> pd.DataFrame:
    """Return the forecast's table with each target's base and parts, which sum to it."""
    found = predictions_ahead(model, data, horizon)
    rows, table, origins, series, predicted, _ = found
    base, parts = _shapley(
        model, rows.data, series, origins, lambda m, change: predict(m, rows, origins, table, change)
    )
    if model.per_series and model.per_series.reconciled:
        parts.append(("totals", predicted - predict(model, rows, origins, table)))
    named = [("base", base), *((f"from_{name}", values) for name, values in parts)]
    return with_sums(model, frame_of(model, found, named))


def parts_from(model: FittedModel, data: Recordings, origin: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the base and the parts [target, step] of one series' prediction of its rows from `origin` on."""
    at = Origins(*np.array([[0], [origin], [data.rows]]))
    base, parts = _shapley(model, data, at.first, at, lambda m, change: m.predict(change(data, at), at))
    return base[:, 0], {name: values[:, 0] for name, values in parts}


def _shapley(
    model: FittedModel, data: Recordings, asked: np.ndarray, at: Origins, run: Callable[[FittedModel, Any], np.ndarray]
) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """The base and the named parts for the `asked` series. `run` takes a model and a change of the rows."""
    inputs, usual, lags = model.roles.inputs, _usual_inputs(model, data, asked, at), model.ensemble.lags()
    names = [*(column.name for column in inputs), *TERMS]

    def part_of(feature: Feature) -> int:
        return feature.column if feature.column >= 0 else len(inputs) + (feature.kind == "holiday")

    read = (f for channel, f in enumerate(model.features, 1) if channel in lags or f"effect{channel}" in model.table)
    active = sorted({part_of(feature) for feature in read if not feature.static})

    @cache
    def without(absent: frozenset[int]) -> np.ndarray:
        def change(rows: Recordings, origins: Origins) -> Recordings:
            values, series = rows.inputs.copy(), rows.series_of_rows()
            for column in absent.intersection(range(len(inputs))):
                # A past input acts through the history alone.
                changed = _ahead(rows, asked, origins) | inputs[column].past
                values[column, changed] = usual[column, series[changed]]
            return replace(rows, inputs=values)

        # An endless scale leaves a channel at 0, which is a calendar term's mean, and a day without a holiday.
        features = (f._replace(scale=np.inf) if f.column < 0 and part_of(f) in absent else f for f in model.features)
        return run(replace(model, features=tuple(features)), change)

    orders, base = _orders(active), without(frozenset(active))
    parts = {part: np.zeros_like(base) for part in sorted({*range(len(inputs)), *active})}
    for order in orders:
        for place, part in enumerate(order):
            parts[part] += (without(frozenset(order[place + 1 :])) - without(frozenset(order[place:]))) / len(orders)
    return base, [(names[part], values) for part, values in parts.items()]


def _orders(parts: list[int]) -> list[tuple[int, ...]]:
    if len(parts) <= MOST_EXACT:
        return list(permutations(parts))
    drawn = np.random.default_rng(0).permuted(np.tile(parts, (ORDERS, 1)), axis=1).tolist()
    return [tuple(order[::step]) for order in drawn for step in (1, -1)]


def _ahead(rows: Recordings, series: np.ndarray, origins: Origins) -> np.ndarray:
    """Return whether each row is at or after its series' origin."""
    starts = rows.offsets[1:].copy()
    starts[series] = origins.origin
    return np.asarray(np.arange(rows.rows) >= np.repeat(starts, rows.lengths))


def _usual_inputs(model: FittedModel, data: Recordings, asked: np.ndarray, origins: Origins) -> np.ndarray:
    """Return [input, series]: the median of each series' history, or its most frequent word; NaN if it has none."""
    earlier, series = ~_ahead(data, asked, origins), data.series_of_rows()
    usual = np.full((len(data.inputs), len(data.spans)), np.nan)
    for row, column, values in zip(usual, model.roles.inputs, data.inputs, strict=True):
        known = earlier & ~np.isnan(values)
        if column.levels:
            counts = np.zeros((len(row), len(column.levels)))
            np.add.at(counts, (series[known], values[known].astype(int)), 1)
            row[:] = np.where(counts.any(axis=1), counts.argmax(axis=1), np.nan)
        else:  # The lower of two middle values, so that a flag stays a flag.
            medians = pd.Series(values[known]).groupby(series[known]).quantile(0.5, interpolation="lower")
            row[medians.index] = medians
    return usual
