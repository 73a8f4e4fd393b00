"""A model: networks with all that they need to run on raw data."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from narxsearch.models.ensemble import NO_TABLE, Ensemble, Origins
from narxsearch.models.error_scale import Predictor
from narxsearch.models.guard import guarding
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.models.lifts import Lift, unlifted
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.times.clock import Clock
from narxsearch.series.closures import closed_rows
from narxsearch.series.features import CALENDAR_KINDS, Feature, feature_values
from narxsearch.series.outliers import FAR, LONGEST_RUN, outliers_beyond
from narxsearch.series.recordings import Recordings, Roles, batches
from narxsearch.series.series_table import SeriesTable
from narxsearch.text import counted

BATCH_CELLS, MOST_THREADS = 500_000, 4


class PerSeries(NamedTuple):
    """Which series a model of many serves."""

    ids: pd.DataFrame  # as text, a row for each series of the model's table
    rows: int  # how many of a series' latest rows describe it
    wide: bool  # whether the series came as columns
    totals: tuple[tuple[str, ...], ...] = ()  # for each kind of total, the ids that it keeps apart
    reconciled: bool = False  # whether the totals' own forecasts correct their parts'
    lifts: tuple[Lift, ...] = ()  # what promotions do among these series, for those that are new


@dataclass(repr=False, eq=False)
class FittedModel:
    """An ensemble with the features, clock, errors and bounds that it needs to run on raw rows."""

    roles: Roles
    features: tuple[Feature, ...]
    ensemble: Ensemble
    horizon: int | None  # None for a model that was made for free runs
    warmup: int
    reading: ReadOptions
    clock: Clock | None
    errors: ErrorQuantiles | None
    about: dict[str, Any]  # where it came from: family, trainer, validation error, an evolved model's genome
    bounds: tuple[float | None, float | None] = (None, None)  # of predictions and intervals
    input_ranges: tuple[tuple[float, float], ...] = ()  # by input: its least and greatest value in training
    table: SeriesTable = NO_TABLE
    per_series: PerSeries | None = None

    @property
    def weights(self) -> int:
        """How many numbers were trained, biases too."""
        return self.ensemble.size

    @property
    def has_totals(self) -> bool:
        return bool(self.per_series and self.per_series.totals)

    @property
    def hidden(self) -> int:
        return self.ensemble.hidden

    @property
    def lags(self) -> dict[str, list[float]]:
        """The delays at which each column is read. A negative one looks ahead, to the rows before an event."""
        columns = [*(self.roles.inputs[f.column].name if f.column >= 0 else None for f in self.features)]
        columns += self.roles.targets
        found: dict[str, set[float]] = {}
        for channel, delays in self.ensemble.lags().items():
            if (name := columns[channel - 1]) is not None:
                ahead = self.features[channel - 1].ahead if channel <= len(self.features) else 0
                found.setdefault(name, set()).update((delay if delay % 1 else int(delay)) - ahead for delay in delays)
        return {name: sorted(found[name]) for name in self.roles.names if name in found}

    @property
    def columns_read(self) -> set[str]:
        """The columns that a network, some series' own regression or a closure reads."""
        regressed = (f.column for c, f in enumerate(self.features, 1) if f.closures or f"effect{c}" in self.table)
        return {*self.lags, *(self.roles.inputs[column].name for column in regressed if column >= 0)}

    @property
    def calendar(self) -> list[str]:
        """The calendar terms that are read. A model with any needs a clock."""
        read = {*self.ensemble.lags(), *(channel for channel, f in enumerate(self.features, 1) if f.closures)}
        return [f.name for channel, f in enumerate(self.features, 1) if f.kind in CALENDAR_KINDS and channel in read]

    def with_closed_rows(self, table: SeriesTable, data: Recordings) -> SeriesTable:
        """Return the table of these rows with those in which a target is sure to be 0."""
        if not any(feature.closures for feature in self.features):
            return table
        inputs = feature_values(self.features, table.with_own_inputs(data))
        return replace(table, closed=closed_rows(self.features, inputs, len(data.targets), table))

    def __repr__(self) -> str:
        size = f"{counted(self.weights, 'weight')}, {counted(self.hidden, 'hidden unit')}"
        many = f" in {len(self.per_series.ids):,} series" if self.per_series else ""
        return f"<Model of {', '.join(self.roles.targets)}{many}: {size}>"

    def outliers(self, data: Recordings, table: SeriesTable) -> np.ndarray:
        """Return a mask [target, row] of isolated values far outside their series' range, best read as gaps."""
        found, table = _far(data, table), table.over(data)
        edges = np.r_[table.offsets, data.rows]
        for target, mask in enumerate(found):
            for series in np.unique(table.series_of(np.flatnonzero(mask))):
                own, ends = slice(*edges[series : series + 2]), (table[end][target, series] for end in ("low", "high"))
                mask[own] = outliers_beyond(data.targets[target, own], *ends)
        return found

    def predict(self, data: Recordings, origins: Origins, table: SeriesTable | None = None) -> np.ndarray:
        """Return predictions [target, origin, step]. Each reads no row after the last one that it predicts.

        `table` has a column for each series of `data`, and is by default the model's own.
        """
        table, series = table or self.table, np.searchsorted(data.offsets, origins.first, side="right") - 1
        first, origin, stop = (part - data.offsets[series] for part in origins)
        starts, stops, counts = data.lengths, np.zeros_like(data.lengths), np.bincount(series)
        np.minimum.at(starts, series, first)
        np.maximum.at(stops, series, stop)
        predicted = np.full((len(data.targets), len(series), origins.steps), np.nan)

        def run(chosen: np.ndarray, alone: bool = False) -> None:
            """Predict these origins from their series, or `alone` each from a copy that ends where it does."""
            taken, place = (series[chosen], np.arange(len(chosen))) if alone else np.unique_inverse(series[chosen])
            rows = data.take(taken, starts[taken], stop[chosen] if alone else stops[taken])
            own = table.take(taken * (table.count > 1)).over(rows)
            shift = (rows.offsets[:-1] - starts[taken])[place]
            moved = Origins(*(part[chosen] + shift for part in (first, origin, stop)))
            if alone:
                rows.targets[:, moved.rows()[0]] = np.nan
            inputs, outliers = feature_values(self.features, own.with_own_inputs(rows)), self.outliers(rows, own)
            plain, factors = unlifted(self.features, inputs, own)
            targets = np.where(outliers, np.nan, rows.targets) / factors
            found = self.ensemble.predict(plain, targets, moved, guarding(own, self.features))
            own = replace(own, closed=closed_rows(self.features, inputs, len(targets), own))
            predicted[:, chosen, : moved.steps] = self.bounded(found * factors[:, moved.rows()[0]], moved, own)
            if not alone and not (self.per_series and table.version < 3):
                again = chosen[self._sees_later_rows(inputs, _far(rows, own).any(axis=0), outliers.any(axis=0), moved)]
                for batch in batches(stop[again], BATCH_CELLS):
                    run(again[batch], alone=True)

        wanted = np.flatnonzero(counts)
        sizes = np.maximum((stops - starts)[wanted], counts[wanted] * origins.steps)
        with ThreadPoolExecutor(min(MOST_THREADS, os.cpu_count() or 1)) as pool:
            list(pool.map(run, (np.flatnonzero(np.isin(series, wanted[b])) for b in batches(sizes, BATCH_CELLS))))
        return predicted

    def _sees_later_rows(self, inputs: np.ndarray, far: Any, outliers: Any, at: Origins) -> np.ndarray:
        """By origin. Whether a value is an outlier depends on the rows after it, and the day before an event on it."""
        doubtful = np.flatnonzero(outliers | (far & ~np.r_[False, far[:-1]]))
        affected = np.searchsorted(doubtful, at.origin) > np.searchsorted(doubtful, at.origin - LONGEST_RUN - 1)
        read = self.ensemble.lags()
        for channel, feature in enumerate(self.features, 1):
            if feature.ahead and feature.column >= 0 and (channel in read or f"effect{channel}" in self.table):
                unusual = np.flatnonzero(inputs[channel - 1] != (feature.usual - feature.mean) / feature.scale)
                affected |= np.searchsorted(unusual, at.stop) > np.searchsorted(unusual, at.stop - feature.ahead)
        return np.asarray(affected)

    def bounded(self, values: np.ndarray, origins: Origins | None = None, table: SeriesTable = NO_TABLE) -> np.ndarray:
        """Return the values clipped to the model's bounds."""
        return within_bounds(values, self.bounds, origins, table)

    def error_factors(self, data: Recordings, origins: Origins, table: SeriesTable) -> np.ndarray:
        """Return how many times the usual errors those of each prediction will be, as [target, origin, step]."""
        assert self.errors is not None
        inputs = cache(lambda: feature_values(self.features, data))
        predict = partial(self.predict, data, table=table)
        return self.errors.factors(Predictor(self.ensemble, predict, inputs, data.targets, table), origins)

    def interval(
        self,
        predicted: np.ndarray,
        origins: Origins,
        level: float,
        actual: np.ndarray | None = None,
        table: SeriesTable = NO_TABLE,
        factors: np.ndarray | float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends [target, origin, step] of the `level` per cent interval.

        With the `actual` targets [target, row], each origin's width follows how often its series has left it before.
        """
        assert self.errors is not None
        low, high = self.errors.interval(predicted, origins, level, actual, table, factors)
        return self.bounded(low, origins, table), self.bounded(high, origins, table)


def within_bounds(
    values: np.ndarray, bounds: tuple[float | None, float | None], origins: Origins | None, table: SeriesTable
) -> np.ndarray:
    """Clip values to the bounds, and if the table keeps signs to 0 in the series whose targets never went below it.

    Where the table has a target closed, it is 0.
    """
    if table.closed is not None and origins:
        values = np.where(table.closed[:, origins.rows()[0]], 0.0, values)
    if table.keeps_sign and origins:
        values = np.where(table["transform"].min(axis=0)[table.series_of(origins.first), None], values.clip(0), values)
    return values if bounds == (None, None) else np.clip(values, *bounds)


def _far(data: Recordings, table: SeriesTable) -> np.ndarray:
    """A mask [target, row] of the values that lie far outside their series' range in training."""
    far = np.zeros(data.targets.shape, dtype=bool)
    if "low" in table:
        room = np.where(table["high"] > table["low"], FAR * (table["high"] - table["low"]), np.inf)
        lengths = np.diff(table.over(data).offsets, append=data.rows)
        far |= data.targets > np.repeat(table["high"] + room, lengths, axis=1)
        far |= data.targets < np.repeat(table["low"] - room, lengths, axis=1)
    return far
