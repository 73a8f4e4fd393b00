"""The rows that a search may see, and the task that its candidates are trained and scored on."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from narxsearch.evaluation.folds import Fold, make_folds, origins_in
from narxsearch.models.engines.windows import Signals
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.wiring import Differencing
from narxsearch.series.features import Feature, choose_features, feature_values
from narxsearch.series.recordings import Recordings, Roles, Span, filled_from_past
from narxsearch.series.transforms import Transform, possible_transforms, scaled_targets

# Recordings this short are whole trials of the system: they are learnt from their first row, with nothing measured.
SHORT_RECORDING = 32


@dataclass(frozen=True, eq=False)
class Problem:
    roles: Roles
    features: tuple[Feature, ...]
    inputs: np.ndarray  # [feature, row], scaled
    targets: np.ndarray  # [target, row], in the user's units
    spans: tuple[Span, ...]
    horizon: int | None  # None for a free run
    lead: int  # rows at the start of a recording that are never scored; a free run's warm-up
    transforms: dict[str, tuple[Transform, ...]]
    folds: tuple[Fold, ...]
    _signals: dict[str, Signals] = field(default_factory=dict)

    @staticmethod
    def of(roles: Roles, data: Recordings, horizon: int | None, lead: int) -> "Problem":
        features = choose_features(roles, data)
        kinds = possible_transforms(data.targets)
        transforms = {kind: tuple(Transform.fit(kind, row) for row in data.targets) for kind in kinds}
        if len(data.spans) > 3 and np.median([span.rows for span in data.spans]) <= SHORT_RECORDING:
            lead = 0 if horizon is None else min(lead, 1)
        folds = make_folds(data.targets, data.spans, horizon, lead)
        inputs = feature_values(features, data)
        return Problem(roles, features, inputs, data.targets, data.spans, horizon, lead, transforms, folds)

    def over(self, data: Recordings) -> "Problem":
        """The same task and scaling on other rows, without folds: for final fits and the test."""
        inputs = feature_values(self.features, data)
        return replace(self, inputs=inputs, targets=data.targets, spans=data.spans, folds=(), _signals={})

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

    def shortest_delay(self, channel: int) -> int:
        """The least delay at which an input or target channel is known when it is needed."""
        if channel > len(self.features):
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

    def differencing(self, lags: tuple[int, ...], transform: str) -> Differencing:
        if not lags:
            return Differencing()
        longest = max(self.spans, key=lambda span: span.rows)
        return Differencing.fit(lags, self.signals(transform).actual[:, longest.start : longest.stop][:, :100_000])

    def predict(self, ensemble: Ensemble, origins: Origins) -> np.ndarray:
        return ensemble.predict(self.inputs, self.targets, origins)

    @cached_property
    def everywhere(self) -> Origins:
        """The task on all rows."""
        return origins_in(self.spans, self.spans, self.horizon, self.lead)

    def whole_error(self, ensemble: Ensemble) -> float:
        return relative_error(self.squared_errors(self.predict(ensemble, self.everywhere), self.everywhere))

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

    def step_errors(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        """The mean squared error of each target at each step ahead that has any; over the whole of a free run."""
        squares = self.squared_errors(predicted, origins)
        steps = np.nonzero(origins.rows()[1])[1] * (self.horizon is not None)
        means = []
        for row in squares:
            counts = np.bincount(steps, ~np.isnan(row))
            means.append(np.bincount(steps, np.where(np.isnan(row), 0.0, row))[counts > 0] / counts[counts > 0])
        return np.concatenate(means)


def relative_error(squares: np.ndarray) -> float:
    """RMSE over the standard deviation, averaged over the targets that have any measured value."""
    counts = (~np.isnan(squares)).sum(axis=1)
    with np.errstate(over="ignore"):
        return (
            float(np.sqrt(np.nansum(squares, axis=1)[counts > 0] / counts[counts > 0]).mean()) if counts.any() else 0.0
        )
