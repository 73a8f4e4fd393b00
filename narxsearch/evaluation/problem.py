"""The rows that a search may see, and the task that its candidates are trained and scored on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from narxsearch.evaluation.folds import Fold, blocked_folds, forward_folds, origins_in
from narxsearch.models.engines.windows import Signals
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.wiring import Differencing
from narxsearch.series.features import Feature, choose_features, feature_values
from narxsearch.series.recordings import Recordings, Roles, Span, filled_from_past
from narxsearch.series.transforms import Transform, possible_transforms, scaled_targets

# An error of this many standard deviations is no poor fit: the run has left the data's range for good.
DIVERGED = 30.0
# Over the validation rows, a forecast's weight in the error doubles this many times.
VALIDATION_RECENCY = 1.5
# A plant does not change with time, so on fewer rows than this its free runs are cross-validated on all of them.
FEWEST_FORWARD_ROWS = 3200
# Recordings this short are whole trials of the system: they are learnt from their first row, with nothing measured.
SHORT_RECORDING = 32
# A forecaster's state has forgotten what lies further back than this many rows, and this many times its longest delay.
RECENT_ROWS, SETTLING_DEPTHS = 30_000, 100


@dataclass(frozen=True, eq=False)
class Problem:
    """Scaled rows with their folds, task and metric: all that a worker needs to score a candidate."""

    roles: Roles
    features: tuple[Feature, ...]
    inputs: np.ndarray  # [feature, row], scaled
    targets: np.ndarray  # [target, row], in the user's units
    spans: tuple[Span, ...]
    horizon: int | None  # None for a free run
    lead: int  # rows at the start of a recording that are never scored; a free run's warm-up
    transforms: dict[str, tuple[Transform, ...]]
    folds: tuple[Fold, ...]
    holdout: Fold | None = None  # later rows that steer nothing, for the final choice and the intervals
    forward: bool = False  # each fold trains on earlier rows alone
    metric: str = "rmse"
    naive_errors: tuple[float, ...] = ()  # by target: what MASE divides by
    bounds: tuple[float | None, float | None] = (None, None)
    _signals: dict[str, Signals] = field(default_factory=dict)

    @staticmethod
    def of(
        roles: Roles,
        data: Recordings,
        horizon: int | None,
        lead: int,
        features: tuple[Feature, ...] | None = None,
        blocked: bool = False,
    ) -> "Problem":
        """Scale the rows and split them. Validation runs forward in time, unless `blocked` or a free run is short."""
        features = choose_features(roles, data) if features is None else features
        kinds = possible_transforms(data.targets)
        transforms = {kind: tuple(Transform.fit(kind, row) for row in data.targets) for kind in kinds}
        if len(data.spans) > 3 and np.median([span.rows for span in data.spans]) <= SHORT_RECORDING:
            lead, blocked = 0 if horizon is None else min(lead, 1), True
        if not blocked and (horizon or data.rows >= FEWEST_FORWARD_ROWS):
            split = (*forward_folds(data.targets, data.spans, horizon, lead), True)
        else:
            split = (blocked_folds(data.targets, data.spans, horizon, lead), None, False)
        inputs = feature_values(features, data)
        return Problem(roles, features, inputs, data.targets, data.spans, horizon, lead, transforms, *split)

    def over(self, data: Recordings) -> "Problem":
        """The same task and scaling on other rows, without folds: for final fits and the test."""
        inputs = feature_values(self.features, data)
        return replace(self, inputs=inputs, targets=data.targets, spans=data.spans, folds=(), holdout=None, _signals={})

    def __getstate__(self) -> dict[str, object]:
        """Each worker scales the targets for itself: that is less to send, and what Ray shares is read-only."""
        return {**vars(self), "_signals": {}}

    @property
    def rows(self) -> int:
        return self.targets.shape[1]

    @cached_property
    def spread(self) -> np.ndarray:
        """Each target's standard deviation."""
        return np.array([transform.scale for transform in self.transforms["none"]])

    @property
    def steering_spans(self) -> tuple[Span, ...]:
        """The rows that may steer the search: all but the holdout."""
        return self.holdout.training if self.holdout else self.spans

    @property
    def past(self) -> tuple[int, ...]:
        """The input channels that are not known beyond a forecast's origin."""
        return tuple(channel for channel, feature in enumerate(self.features, 1) if feature.kind == "past")

    def shortest_delay(self, channel: int) -> int:
        """The least delay at which an input or target channel is known when it is needed."""
        if channel > len(self.features):
            return 1
        if channel in self.past:
            return 1
        column = self.features[channel - 1].column
        return (self.horizon or 1) if column >= 0 and self.roles.inputs[column].past else 0

    def integrates(self, difference: tuple[int, ...]) -> bool:
        """Whether a network sums its own changes for the whole of a run. Then any bias piles up without bound, and a
        unit that an unusually large input saturates is such a bias. So inputs should take the linear path alone."""
        return self.horizon is None and bool(difference)

    def signals(self, transform: str) -> Signals:
        if transform not in self._signals:
            actual = scaled_targets(self.transforms[transform], self.targets)
            self._signals[transform] = Signals.of(
                self.inputs, actual, np.nan_to_num(filled_from_past(actual, self.spans))
            )
        return self._signals[transform]

    def sampled(self, spans: tuple[Span, ...], rows: int) -> tuple[Span, ...]:
        """Return the spans for a fit that takes this many rows at a time: all, unless they are many series."""
        return spans

    def training_signals(self, transform: str, spans: tuple[Span, ...], recency: float) -> Signals:
        """The signals for a fit on `spans`: no gap is filled from outside them, and rows weigh as the metric asks."""
        signals = self.signals(transform)
        if np.isnan(signals.actual).any():
            filled = np.nan_to_num(filled_from_past(signals.actual, spans))
            signals = Signals.of(self.inputs, signals.actual, filled)
        if not recency and self.metric != "mape":
            return signals
        weights = np.ones(self.rows)
        for start, stop in spans:
            weights[start:stop] = 2 ** (recency * np.linspace(-0.5, 0.5, stop - start))
        if self.metric == "mape":  # A step on the transform's scale is this share of the value.
            power = {"none": 1.0, "sqrt": 0.5, "log": 0.0}[transform]
            shares = np.nan_to_num((self.spread[:, None] / np.abs(self.targets)) ** power, nan=1.0, posinf=0).mean(
                axis=0
            )
            weights *= shares / shares.mean()
        return signals._replace(scale=np.sqrt(weights))

    def differencing(self, lags: tuple[int, ...], transform: str) -> Differencing:
        if not lags:
            return Differencing()
        longest = max(self.spans, key=lambda span: span.rows)
        return Differencing.fit(lags, self.signals(transform).actual[:, longest.start : longest.stop][:, :100_000])

    def predict(self, ensemble: Ensemble, origins: Origins) -> np.ndarray:
        """Return [target, origin, step], within the bounds."""
        if self.horizon:
            earliest = origins.origin.min() - max(RECENT_ROWS, SETTLING_DEPTHS * ensemble.depth)
            origins = origins._replace(first=np.maximum(origins.first, earliest))
        predicted = ensemble.predict(self.inputs, self.targets, origins)
        if self.bounds == (None, None):
            return predicted
        # A run that has left the range for good must not hide behind a bound.
        far = (
            np.abs(predicted - np.nanmean(self.targets, axis=1)[:, None, None]) > DIVERGED * self.spread[:, None, None]
        )
        return np.where(far, predicted, np.clip(predicted, *self.bounds))

    def whole_error(self, ensemble: Ensemble, spans: tuple[Span, ...] = ()) -> float:
        """Return the error on all rows, or all of `spans`: those that the ensemble was trained on too.

        A forecaster is judged on the latest RECENT_ROWS of them.
        """
        spans = spans or self.spans
        if self.horizon:
            earliest = spans[-1].stop - RECENT_ROWS
            spans = tuple(Span(max(start, earliest), stop) for start, stop in spans if stop > earliest)
        origins = origins_in(spans, self.spans, self.horizon, self.lead)
        return self.error(self.losses(self.predict(ensemble, origins), origins))

    def actual(self, origins: Origins) -> np.ndarray:
        """[target, origin, step], as `predict` gives them, with NaN where there is nothing to compare with."""
        rows, reached = origins.rows()
        return np.where(reached, self.targets[:, rows], np.nan)

    def squared_errors(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """[target, prediction] over each target's variance: NaN in gaps, infinite where the run diverged."""
        rows, reached = origins.rows()
        with np.errstate(all="ignore"):
            misses = np.nan_to_num(predicted[:, reached], nan=np.inf, posinf=np.inf) - self.targets[:, rows[reached]]
            return (misses / self.spread[:, None]) ** 2

    @property
    def power(self) -> int:
        """The power of a miss in its loss."""
        return 2 if self.metric == "rmse" else 1

    def losses(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """Return the metric's losses [target, prediction], free of units: NaN in gaps, infinite if diverged."""
        squares = self.squared_errors(predicted, origins)
        if self.metric == "rmse":
            return squares
        misses = np.sqrt(squares) * self.spread[:, None]
        if self.metric == "mape":
            rows, reached = origins.rows()
            sizes = np.abs(self.targets[:, rows[reached]])
            return misses / np.where(sizes > 0, sizes, np.nan)
        return misses / (self.spread if self.metric == "mae" else np.array(self.naive_errors))[:, None]

    def recency(self, origins: Origins) -> np.ndarray:
        """Return each origin's weight in a validation error: later ones count more, if the folds run forward."""
        if not (self.forward and self.horizon):
            return np.ones(len(origins.origin))
        starts, stops = np.array(self.spans).T
        span = np.searchsorted(starts, origins.origin, side="right") - 1
        return 2 ** (2 * VALIDATION_RECENCY * (origins.origin - stops[span]) / (stops - starts)[span])

    def weights(self, origins: Origins) -> np.ndarray:
        """Return `recency` by prediction, in the order of `losses`."""
        return np.repeat(self.recency(origins), origins.stop - origins.origin)

    def error(self, losses: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
        """Return the metric from its losses, averaged over the targets that have any measured value."""
        totals = (~np.isnan(losses) * weights).sum(axis=1)
        with np.errstate(over="ignore"):
            means = np.nansum(losses * weights, axis=1)[totals > 0] / totals[totals > 0]
            return float((means ** (1 / self.power)).mean()) if totals.any() else 0.0

    def log_score(self, losses: np.ndarray, origins: Origins) -> float:
        """Return the mean logarithm of the error at each step ahead; of a free run, of its whole error.

        Under a plain mean, the far steps of a chaotic series would swamp the near ones.
        """
        steps = np.nonzero(origins.rows()[1])[1] * (self.horizon is not None)
        means = []
        for row in losses:
            counts = np.bincount(steps, ~np.isnan(row))
            means.append(np.bincount(steps, np.where(np.isnan(row), 0.0, row))[counts > 0] / counts[counts > 0])
        logs = np.log(np.clip(np.concatenate(means), 1e-20, DIVERGED**2))
        return float(logs.mean() / self.power) if len(logs) else 0.0


def relative_error(squares: np.ndarray) -> float:
    """Return the RMSE over the standard deviation, averaged over the targets that have any measured value."""
    counts = (~np.isnan(squares)).sum(axis=1)
    with np.errstate(over="ignore"):
        return (
            float(np.sqrt(np.nansum(squares, axis=1)[counts > 0] / counts[counts > 0]).mean()) if counts.any() else 0.0
        )
