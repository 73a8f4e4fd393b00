"""The problem of many series: a sample of them for pooled networks, and all of them for their own fits."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from narxsearch.evaluation.folds import Fold
from narxsearch.evaluation.panel_splits import Split
from narxsearch.evaluation.problem import DIVERGED, Problem
from narxsearch.models.engines.windows import Signals
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.panel import ScaledSeries, pooled_transforms
from narxsearch.models.wiring import Differencing
from narxsearch.series.features import Feature
from narxsearch.series.many import ManySeries
from narxsearch.series.recordings import Roles, Span, filled_from_past
from narxsearch.series.scaling import KINDS, Group, Scaling, series_scales

# A trial's errors are absolute ones from this share of a series' usual change on.
KNEE = 0.1
# A row's weight stops falling this many horizons, or cycles of the season, before the end.
RECENT_HORIZONS = 12
ANALYSED_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class PanelTask:
    """All the series, with what is settled about them before the first trial."""

    data: ManySeries
    roles: Roles
    features: tuple[Feature, ...]
    horizon: int
    metric: str
    seasons: tuple[int, ...]
    bounds: tuple[float | None, float | None]
    keeps_sign: bool
    kinds: tuple[str, ...]  # the transforms that most series allow
    own_columns: tuple[int, ...]  # the inputs that are read in each series' own level and scale
    rows: int  # how many of a series' latest rows are scaled by and trained on
    order: np.ndarray  # the series, shuffled; the sample comes first
    sampled: int
    splits: dict[str, Split]  # "validation", "test" if there is one, and "final", which holds nothing out

    def scales(self, stage: str, series: np.ndarray) -> pd.DataFrame:
        """Return these series' levels and scales, from the rows before those that the stage scores."""
        stops = self.splits[stage].start[series]
        data = self.data.take(series, stops - self.rows, stops)
        table = series_scales(data, data.lengths, self.rows, min(self.seasons, default=1), self.own_columns)
        return table.fillna({"level": np.nan_to_num(table["level"].median())})

    def problem(self, stage: str) -> "PanelProblem":
        """Return the sample's problem, with one fold: the stage's split."""
        series, whole = self.order[: self.sampled], self.splits[stage]
        skipped = np.maximum(whole.trained[series] - self.rows, 0)
        data, split = self.data.take(series, skipped, whole.stop[series]), whole.take(series, skipped)
        scaled = ScaledSeries(data, self.scales(stage, series), self.features)
        useful = scaled.table["group"].to_numpy() < Group.CONSTANT
        scored, origin = split.origins(self.horizon, self.sampled)
        scored, origin = scored[useful[scored]], origin[useful[scored]]
        first = data.offsets[scored]
        origins = Origins(first, first + origin, first + np.minimum(origin + self.horizon, split.stop[scored]))
        training = tuple(span for span in data.spans(split.trained * useful) if span.rows > 1)
        return PanelProblem(
            self.roles,
            self.features,
            scaled.inputs,
            data.target[None],
            data.spans(data.lengths),
            self.horizon,
            1,
            {kind: pooled_transforms(kind) for kind in KINDS if kind in self.kinds},
            (Fold(training, origins),),
            forward=True,
            metric=self.metric,
            bounds=self.bounds,
            task=self,
            sample=scaled,
        )


@dataclass(frozen=True, eq=False)
class PanelProblem(Problem):
    """Networks read and predict each series in its own level and scale. Errors are in the target's units."""

    task: PanelTask = field(kw_only=True)
    sample: ScaledSeries = field(kw_only=True)

    @cached_property
    def spread(self) -> np.ndarray:
        return np.array([np.nanstd(self.targets) or 1.0])

    @property
    def steering_spans(self) -> tuple[Span, ...]:
        return self.sampled(self.folds[0].training, ANALYSED_ROWS)

    def sampled(self, spans: tuple[Span, ...], rows: int) -> tuple[Span, ...]:
        """Return the first series that hold this many rows. They are in random order."""
        return spans[: 1 + int(np.searchsorted(np.cumsum([span.rows for span in spans]), rows))]

    def signals(self, transform: str) -> Signals:
        if transform not in self._signals:
            actual = self.sample.scaled(transform)[None]
            filled = np.nan_to_num(filled_from_past(actual, self.spans))
            self._signals[transform] = Signals.of(self.inputs, actual, filled)
        return self._signals[transform]

    def training_signals(self, transform: str, spans: tuple[Span, ...], recency: float) -> Signals:
        """Return the signals with each row's error in the metric's units. Short series and late rows weigh more."""
        data, (starts, stops) = self.sample.data, np.array(spans).T
        series = np.asarray(np.searchsorted(data.offsets, starts, side="right") - 1)
        lengths = stops - starts
        rows = data.rows_of(series, np.zeros_like(series), lengths)
        units = (Scaling(self.sample.table, transform).slopes / self._sizes)[series]
        memory = np.minimum(lengths, RECENT_HORIZONS * max(self.task.horizon, *self.task.seasons, 4))
        age = np.minimum((np.repeat(stops, lengths) - rows) / np.repeat(memory, lengths), 3)
        weights = (2 ** (-recency * age) / np.repeat(np.sqrt(lengths), lengths)) ** (1 / self.power)
        weights *= np.repeat(np.nan_to_num(units, posinf=0.0), lengths)
        scale = np.zeros(self.rows)
        scale[rows] = weights / (weights.mean() or 1.0)
        return self.signals(transform)._replace(scale=scale, knee=np.array([KNEE * (self.power == 1)]))

    @cached_property
    def _sizes(self) -> np.ndarray:
        """By series: what the metric divides its errors by, about."""
        table = self.sample.table
        sizes = {"mase": table["naive_error"], "mape": table["level"].abs()}.get(self.metric)
        return np.full(len(table), self.spread[0]) if sizes is None else sizes.where(sizes > 0).to_numpy()

    def differencing(self, lags: tuple[int, ...], transform: str) -> Differencing:
        return Differencing(lags, (1.0,) if lags else ())

    def predict(self, ensemble: Ensemble, origins: Origins) -> np.ndarray:
        (member,) = ensemble.members
        return self.bounded(self.sample.pooled(member, origins), origins)

    def bounded(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """Return [target, origin, step] from [origin, step]."""
        return self.sample.bounded(predicted, origins, self.bounds, self.task.keeps_sign)[None]

    def misses(self, predicted: np.ndarray, origins: Origins, metric: str = "") -> np.ndarray:
        """Return the signed errors by prediction, in the units of a metric; by default of the problem's."""
        problem = replace(self, metric=metric) if metric else self
        actual, reached = self.actual(origins)[0], origins.rows()[1]
        sizes = np.abs(actual) if problem.metric == "mape" else problem._sizes[self.sample.series_of(origins)]
        return ((predicted[0] - actual) / np.where(sizes > 0, sizes, np.nan))[reached]

    def squared_errors(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """Return squares that never count as diverged: where a run diverged, a series has its last value instead."""
        return np.minimum(np.abs(self.misses(predicted, origins)), DIVERGED / 2)[None] ** 2

    def losses(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """Return the metric's losses, capped so that one series that leaves its history does not choose for all."""
        return np.minimum(np.abs(self.misses(predicted, origins)), DIVERGED)[None] ** self.power

    def recency(self, origins: Origins) -> np.ndarray:
        """Return weights by which every series counts alike."""
        series = self.sample.series_of(origins)[:, 0]
        measured = (~np.isnan(self.actual(origins)[0]) & origins.rows()[1]).sum(axis=1)
        return 1 / np.bincount(series, measured).clip(1)[series]

    def score(self, predicted: np.ndarray, origins: Origins) -> float:
        """Return the metric of these predictions."""
        return self.error(self.losses(predicted, origins), self.weights(origins))

    def log_score(self, losses: np.ndarray, origins: Origins) -> float:
        return math.log(max(self.error(losses, self.weights(origins)), 1e-10))
