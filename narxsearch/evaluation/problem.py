"""The rows that a search may see, and the task that its candidates are trained and scored on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from narxsearch.evaluation.metrics import own_quantile_losses
from narxsearch.models.engines.windows import Signals
from narxsearch.models.ensemble import NO_TABLE, Ensemble, Origins
from narxsearch.models.families.direct import is_direct
from narxsearch.models.guard import diverged, last_values
from narxsearch.models.model import within_bounds
from narxsearch.models.wiring import Differencing
from narxsearch.reading.panel import counting
from narxsearch.series.closures import closed_rows, with_closures
from narxsearch.series.features import Feature, feature_values
from narxsearch.series.recordings import Recordings, Roles, Span, filled_from_past
from narxsearch.series.series_table import Scaling, SeriesTable
from narxsearch.series.transforms import ASINH, KINDS, Transform, possible_transforms, unscaled
from narxsearch.tasks.folds import Fold
from narxsearch.tasks.task import DIVERGED, Task

# A forecaster's state has forgotten what lies further back than this many rows, and this many times its longest delay.
RECENT_ROWS, SETTLING_DEPTHS = 30_000, 100
# The direct family's filters forget this many times as fast, and are costly to run.
DIRECT_SPEEDUP = 4
# In a series' own scale, errors count as absolute ones from this size on.
KNEE = 0.1
# Among many series, a row's weight stops falling three times this many horizons, or seasons, before the end.
RECENT_HORIZONS = 12
ANALYSED_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows with their task, folds and metric: all that a worker needs to score a candidate."""

    roles: Roles
    features: tuple[Feature, ...]
    task: Task
    inputs: np.ndarray  # [feature, row], scaled
    targets: np.ndarray  # [target, row], in the user's units
    spans: tuple[Span, ...]
    table: SeriesTable
    transforms: dict[str, tuple[Transform, ...]]
    spread: np.ndarray  # each target's standard deviation
    folds: tuple[Fold, ...] = ()
    holdout: Fold | None = None  # later rows that guide nothing, for the final choice and the intervals
    forward: bool = False  # each fold trains on earlier rows alone
    metric: str = "rmse"
    bounds: tuple[float | None, float | None] = (None, None)
    recency: float = 0.0  # how many times a forecast's weight doubles over the later half of its recording
    answers: tuple["Problem", ...] = ()  # by fold: the best model's, which distilled candidates learn from
    _signals: dict[str, Signals] = field(default_factory=dict)

    @staticmethod
    def of(
        roles: Roles, features: tuple[Feature, ...], task: Task, data: Recordings, table: SeriesTable = NO_TABLE
    ) -> "Problem":
        """Scale the rows. In their own scales, series have the transforms that at least half of them allow."""
        table = table.over(data)
        if table.own_scale:
            allowed = table["transform"].min(axis=0)[table["reach"].all(axis=0)]
            kinds = KINDS[: 1 + int(np.quantile(allowed, 0.5, method="higher")) if len(allowed) else 1]
            transforms = {kind: unscaled(kind, len(data.targets)) for kind in kinds}
        else:
            kinds = (*possible_transforms(data.targets), ASINH)
            transforms = {kind: tuple(Transform.fit(kind, row) for row in data.targets) for kind in kinds}
        spread = np.array([Transform.fit("none", row).scale for row in data.targets])
        inputs = feature_values(features, table.with_own_inputs(data))
        return Problem(roles, features, task, inputs, data.targets, data.spans, table, transforms, spread)

    def over(self, data: Recordings, table: SeriesTable, learnt: bool = True) -> "Problem":
        """Return the same task and scaling on other rows, without folds.

        If they are to be `learnt` from, a transform that they do not allow gives way to the nearest that they do.
        """
        other, transforms = Problem.of(self.roles, self.features, self.task, data, table), dict(self.transforms)
        if learnt and any(feature.closures for feature in self.features):  # These rows may disprove one.
            other = replace(other, features=with_closures(self.features, data, other.table))
        for kind in transforms if learnt and not table.own_scale else ():
            nearest = kind if kind in other.transforms else possible_transforms(data.targets)[-1]
            pairs = zip(self.transforms[nearest], other.transforms[nearest], strict=True)
            transforms[kind] = tuple(old._replace(floor=min(old.floor, new.floor)) for old, new in pairs)
        return replace(other, transforms=transforms, spread=self.spread, metric=self.metric, bounds=self.bounds)

    def __getstate__(self) -> dict[str, object]:
        """Each worker scales the targets for itself: that is less to send, and what Ray shares is read-only."""
        return {**vars(self), "_signals": {}}

    @property
    def rows(self) -> int:
        return self.targets.shape[1]

    @property
    def analysed_spans(self) -> tuple[Span, ...]:
        """The rows from which lags and smoothing rates are chosen. The holdout is not among them."""
        if self.table.own_scale:
            return self.sampled(self.folds[-1].training, ANALYSED_ROWS)
        return self.holdout.training if self.holdout else self.spans

    @property
    def learnt_spans(self) -> tuple[Span, ...]:
        """The spans that a final fit learns from. In its own scale, a constant series has nothing to teach."""
        varies: np.ndarray = (
            self.table["reach"].max(axis=0) > 0 if self.table.own_scale else np.ones(len(self.spans), dtype=bool)
        )
        return tuple(
            span for span, useful in zip(self.spans, varies | ~varies.any(), strict=True) if useful and span.rows > 1
        )

    @property
    def past(self) -> tuple[int, ...]:
        """The input channels that are not known beyond a forecast's origin."""
        return tuple(channel for channel, feature in enumerate(self.features, 1) if feature.kind == "past")

    def shortest_delay(self, channel: int) -> int:
        """The least delay at which an input or target channel is known when it is needed."""
        if channel > len(self.features) or channel in self.past:
            return 1
        column = self.features[channel - 1].column
        return self.task.steps if column >= 0 and self.roles.inputs[column].past else 0

    def signals(self, transform: str) -> Signals:
        if transform not in self._signals:
            scaling = Scaling(self.transforms[transform], self.table)
            actual = scaling.apply(self.targets, self.table.series_between(0, self.rows))
            filled = np.nan_to_num(filled_from_past(actual, self.spans))
            self._signals[transform] = Signals.of(self.inputs, actual, filled)
        return self._signals[transform]

    def sampled(self, spans: tuple[Span, ...], rows: int) -> tuple[Span, ...]:
        """Return the spans for a fit that takes this many rows at a time. Many series come in random order."""
        if self.table.count == 1:
            return spans
        return spans[: 1 + int(np.searchsorted(np.cumsum([span.rows for span in spans]), rows))]

    def training_signals(self, transform: str, spans: tuple[Span, ...], recency: float) -> Signals:
        """The signals for a fit on `spans`: no gap is filled from outside them, and rows weigh as the metric asks."""
        signals, pooled = self.signals(transform), self.table.own_scale
        if not self.forward and np.isnan(signals.actual).any():
            signals = Signals.of(self.inputs, signals.actual, np.nan_to_num(filled_from_past(signals.actual, spans)))
        if not (recency or pooled or self.metric == "mape"):
            return signals
        starts, stops = np.array(spans).T
        lengths = np.repeat(stops - starts, stops - starts)
        age = lengths - counting(stops - starts)
        rows = np.repeat(stops, stops - starts) - age
        memory = np.minimum(
            lengths, RECENT_HORIZONS * max(self.task.steps, *self.table.seasons, 4) if pooled else np.inf
        )
        weights, units = 2 ** (-recency * np.minimum(age / memory, 3)) / np.sqrt(lengths) ** pooled, np.ones(1)
        if pooled or self.metric == "mape":  # What a step on the transform's scale is in the metric's units.
            series = self.table.series_of(rows)
            values = self.table["level"][:, series] if pooled else self.targets[:, rows]
            slopes = Scaling(self.transforms[transform], self.table).slopes(values, series)
            units = np.nan_to_num(slopes / self._sizes(values, series), posinf=0.0).mean(axis=0)
        # Where the size of a usual error is not known beforehand, `fit` finds the knee and squares this scale.
        weights = weights ** (1 / self.power) * units if pooled else np.sqrt(weights * units)
        scale = np.zeros(self.rows)
        scale[rows] = weights / (weights.mean() or 1.0)
        return signals._replace(scale=scale, knee=np.array([KNEE * (pooled and self.power == 1)]))

    def differencing(self, lags: tuple[int, ...], transform: str) -> Differencing:
        if not lags or self.table.own_scale:  # A series' own scale is that of its changes.
            return Differencing(lags, (1.0,) * len(self.targets) * bool(lags))
        longest = max(self.spans, key=lambda span: span.rows)
        return Differencing.fit(lags, self.signals(transform).actual[:, longest.start : longest.stop][:, :100_000])

    def raw_predictions(self, ensemble: Ensemble, origins: Origins) -> np.ndarray:
        """Return [target, origin, step], with no guard and no bounds."""
        if self.table.count == 1:
            direct = any(is_direct(member.network) for member in ensemble.members)
            rows = max(RECENT_ROWS, SETTLING_DEPTHS * ensemble.depth) // DIRECT_SPEEDUP**direct
            earliest = origins.origin.min() - rows
            origins = origins._replace(first=np.maximum(origins.first, earliest))
        return ensemble.predict(self.inputs, self.targets, origins, self.table, guarded=len(ensemble.members) > 1)

    def finished(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """Return raw predictions as a saved model would give them: guarded, and within the bounds."""
        if "reach" in self.table:
            last, far = self._diverged(predicted, origins)
            predicted = np.where(far, last, predicted)
        return within_bounds(predicted, self.bounds, origins, replace(self.table, closed=self.closed))

    @cached_property
    def closed(self) -> np.ndarray | None:
        """[target, row]: where a target is sure to be 0."""
        return closed_rows(self.features, self.inputs, len(self.targets), self.table)

    def predict(self, ensemble: Ensemble, origins: Origins) -> np.ndarray:
        return self.finished(self.raw_predictions(ensemble, origins), origins)

    def _diverged(self, predicted: np.ndarray, origins: Origins) -> tuple[np.ndarray, np.ndarray]:
        last = last_values(self.targets, origins.first, origins.origin, self.table)
        return last, diverged(predicted, last, origins.first, origins.rows()[1], self.table)

    def guarded_share(self, predicted: np.ndarray, origins: Origins) -> float:
        """Return the share of raw forecasts in which the guard steps in. It always does for a constant series."""
        varies = self.table["reach"][:, self.table.series_of(origins.first)] > 0
        return float((self._diverged(predicted, origins)[1].any(axis=2) & varies).mean())

    def whole_error(self, ensemble: Ensemble) -> float:
        """Return the error on all rows, those that the ensemble was trained on too; on long data, on a sample."""
        origins = self.whole_task()
        return self.error(self.losses(self.predict(ensemble, origins), origins))

    def whole_task(self, rows: int = RECENT_ROWS) -> Origins:
        """Return the task on all rows; of a long forecast on the latest `rows`, and of many series on the first."""
        return self.task.on_all_rows(self.sampled(self.learnt_spans, rows), rows)

    def actual(self, origins: Origins) -> np.ndarray:
        """[target, origin, step], as `predict` gives them, with NaN where there is nothing to compare with."""
        rows, reached = origins.rows()
        return np.where(reached, self.targets[:, rows], np.nan)

    def _sizes(self, values: np.ndarray, series: np.ndarray, metric: str = "") -> np.ndarray:
        """What the metric divides an error by; NaN where that is 0."""
        metric = metric or self.metric
        sizes = self.table["naive_error"][:, series] if metric in ("mase", "sql") else np.abs(values)
        return np.where(sizes > 0, sizes, np.nan) if metric in ("mase", "sql", "mape") else self.spread[:, None]

    def misses(self, predicted: np.ndarray, origins: Origins, metric: str = "") -> np.ndarray:
        """Return the errors [target, prediction] in a metric's units: NaN in gaps, infinite where a run diverged."""
        rows, reached = origins.rows()
        actual, series = self.targets[:, rows[reached]], self.series_by_prediction(origins)
        with np.errstate(all="ignore"):
            misses = np.nan_to_num(predicted[:, reached], nan=np.inf, posinf=np.inf) - actual
            return np.asarray(misses / self._sizes(actual, series, metric))

    def series_by_prediction(self, origins: Origins) -> np.ndarray:
        return np.repeat(self.table.series_of(origins.first), origins.stop - origins.origin)

    def relative_error(self, predicted: np.ndarray, origins: Origins) -> float:
        """Return the RMSE over the standard deviation."""
        with np.errstate(over="ignore"):
            return mean_error(self.misses(predicted, origins, "rmse") ** 2, 2)

    @property
    def power(self) -> int:
        """The power of a miss in its loss."""
        return 2 if self.metric == "rmse" else 1

    def losses(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """Return the metric's losses [target, prediction], free of units."""
        if self.metric == "sql":
            return own_quantile_losses(self.misses(predicted, origins), self.task.steps_ahead(origins), DIVERGED)
        with np.errstate(over="ignore"):
            return np.asarray(np.abs(self.misses(predicted, origins)) ** self.power)

    def origin_weights(self, origins: Origins, recent: bool = True) -> np.ndarray:
        """Return each origin's weight in an error. Every series counts alike, and later origins may count more."""
        weights = np.ones(len(origins.origin))
        if self.table.count > 1:
            series, measured = self.table.series_of(origins.first), (~np.isnan(self.actual(origins))).sum(axis=(0, 2))
            weights = measured.mean() / np.bincount(series, measured).clip(1)[series]
        if recent and self.recency:
            starts, stops = np.array(self.spans).T
            span = np.searchsorted(starts, origins.origin, side="right") - 1
            weights = weights * 2 ** (2 * self.recency * (origins.origin - stops[span]) / (stops - starts)[span])
        return weights

    def weights(self, origins: Origins, recent: bool = True) -> np.ndarray:
        """Return `origin_weights` by prediction, in the order of `losses`."""
        return np.repeat(self.origin_weights(origins, recent), origins.stop - origins.origin)

    def error(self, losses: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
        """Return the metric from its losses."""
        return mean_error(losses, self.power, weights)

    def log_score(self, losses: np.ndarray, origins: Origins) -> float:
        """Return the logarithm of the selection score: the mean over the steps ahead of the error's logarithm.

        Under a plain mean, the far steps of a chaotic series would swamp the near ones. Losses are capped, so that
        one series that leaves its history does not choose for all.
        """
        steps, weights = self.task.steps_ahead(origins), self.weights(origins, recent=False)
        means = []
        for row in np.minimum(losses, DIVERGED**self.power):
            counts = np.bincount(steps, weights * ~np.isnan(row))
            means.append(np.bincount(steps, weights * np.nan_to_num(row))[counts > 0] / counts[counts > 0])
        logs = np.log(np.maximum(np.concatenate(means), 1e-20))
        return float(logs.mean() / self.power) if len(logs) else 0.0


def mean_error(losses: np.ndarray, power: int, weights: np.ndarray | float = 1.0) -> float:
    """Return the root of each target's mean loss, averaged over the targets that have any measured value."""
    totals = (~np.isnan(losses) * weights).sum(axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        means = np.nansum(losses * weights, axis=1)[totals > 0] / totals[totals > 0]
        return float((means ** (1 / power)).mean()) if totals.any() else 0.0
