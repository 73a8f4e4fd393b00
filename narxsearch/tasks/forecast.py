"""A forecast: the next `horizon` rows, from each of many origins."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.graph import Network
from narxsearch.reading.panel import counting
from narxsearch.series.closures import with_closures
from narxsearch.series.features import Feature, forecast_features
from narxsearch.series.intermittency import intermittent_share
from narxsearch.series.recordings import Recordings, Roles, Span
from narxsearch.series.series_table import SeriesTable
from narxsearch.tasks.folds import MOST_SCORED, Folds
from narxsearch.tasks.invertibility import invertible
from narxsearch.tasks.task import Range, Scorer, Space, Task
from narxsearch.tasks.windows import Cutter, Pieces
from narxsearch.text import label

log = logging.getLogger("narxsearch")
# Among many series, each has this many origins at least, where its rows allow, for about this many predictions in all.
FEWEST_ORIGINS, PREDICTIONS = 3, 60_000
# Over the validation rows of one series, a forecast's weight in the error doubles this many times.
VALIDATION_RECENCY = 1.5
# A network fails if the guard has to step in for more than this share of its forecasts.
MOST_GUARDED = 0.05


@dataclass(frozen=True)
class Forecast(Task):
    horizon: int = 1

    name, measured, usual_window = "forecast", True, 32

    @property
    def correlated_rows(self) -> int:
        return self.horizon

    def with_warmup(self, max_lag: int, most: int, short_recordings: bool) -> "Forecast":
        return replace(self, warmup=1 if short_recordings else min(max_lag, most))

    def features(self, roles: Roles, data: Recordings, region: str) -> tuple[Feature, ...]:
        return forecast_features(roles, data, self.horizon, region)

    def space(self, max_lag: int, longest_window: int, seasons: tuple[int, ...], has_inputs: bool) -> Space:
        season = min(seasons, default=0)
        errors = [(), (1,), *([(1, season, season + 1)] if 0 < season < min(max_lag, 32) else [])]
        return {
            "linear_path": (True, False),
            "window": Range(1, longest_window),
            "lags": ("recent", "partial", "screened", "takens", *(["seasonal", "cycles"] if seasons else [])),
            "order": Range(1, min(max_lag, 32)),
            "feedback": Range(1, min(max_lag, 4)),
            "errors": tuple(map(label, errors)),
        }

    def weighting(self, metric: str) -> Space:
        return {"recency": (0.0, 2.0, 5.0), "loss": ("squared", "absolute")[:: 1 if metric == "rmse" else -1]}

    def longest_window(self, rows: int) -> int:
        return max(1, min(self.horizon, rows // 2))

    def folds(self, data: Recordings, blocked: bool) -> Folds:
        return super().folds(data, blocked)._replace(recency=0.0 if blocked else VALIDATION_RECENCY)

    def on_all_rows(self, spans: Sequence[Span], rows: int) -> Origins:
        earliest = spans[-1].stop - rows
        return self.origins([Span(max(start, earliest), stop) for start, stop in spans if stop > earliest], spans)

    def _origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Origins:
        rows = stop - start
        room = np.where(rows >= 2 * self.horizon, rows - self.horizon, rows // 2) + 1
        return self._strided(first, start, stop, room, stop)

    def _rolling_origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray, end: np.ndarray) -> Origins:
        return self._strided(first, start, stop, np.maximum(np.minimum(stop, end - self.horizon // 2) - start, 1), end)

    def _strided(
        self, first: np.ndarray, start: np.ndarray, stop: np.ndarray, room: np.ndarray, end: np.ndarray
    ) -> Origins:
        stride = math.ceil((stop - start).sum() * self.horizon / MOST_SCORED / self.stride) or 1
        while math.gcd(stride, 2 * 3 * 5 * 7) > 1:  # So that origins fall on every hour and weekday.
            stride += 1
        stride, skipped = stride * self.stride, self._to_first_origin(start, end)
        start, counts = start + skipped, np.maximum(-((skipped - room) // stride), 1)
        origin = np.repeat(start, counts) + stride * counting(counts)
        return Origins(np.repeat(first, counts), origin, np.minimum(origin + self.horizon, np.repeat(end, counts)))

    def _to_first_origin(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The rows from each `start` to the next row that is a whole number of strides before `end`, if any is."""
        return np.where(end - start >= self.stride, (end - start) % self.stride, 0)

    def latest_origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray, among: int) -> Origins:
        start = start + self._to_first_origin(start, stop)
        room = np.maximum(stop - self.horizon - start, 0) // self.stride
        counts = np.minimum(room + 1, max(FEWEST_ORIGINS, PREDICTIONS // (among * self.horizon)))
        series = np.repeat(np.arange(len(counts)), counts)
        shares = counting(counts) / np.maximum(counts - 1, 1)[series]
        origin = start[series] + self.stride * np.rint(shares * room[series]).astype(int)
        return Origins(first[series], origin, np.minimum(origin + self.horizon, stop[series]))

    def _pieces(self, cutter: Cutter, length: int, rows: int, overlap: int) -> Pieces:
        if length > 1:
            return cutter.closed_loop(length, rows, overlap)
        # From one start alone, a forecaster may learn a state that never falls in step from any other.
        return cutter.open_loop(False, np.minimum(cutter.washout, (cutter.stop - cutter.begin) // 32))

    def open_loop(self, network: Network) -> Network:
        return network

    def with_closures(self, features: tuple[Feature, ...], data: Recordings, table: SeriesTable) -> tuple[Feature, ...]:
        return with_closures(features, data, table)

    def intermittent_share(self, data: Recordings) -> float:
        return intermittent_share(data)

    def check_constant(self, message: str) -> None:
        log.warning(message)  # Its last value is a forecast.

    def diverged(self, scorer: Scorer, predicted: np.ndarray, origins: Origins) -> bool:
        return scorer.guarded_share(predicted, origins) > MOST_GUARDED

    def fault(self, scorer: Scorer, ensemble: Ensemble) -> str:
        if not invertible(ensemble):
            return "diverged: its feedback of past errors is unstable"
        return super().fault(scorer, ensemble)
