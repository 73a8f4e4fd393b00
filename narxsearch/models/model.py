"""A model: networks with all that they need to run on raw data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.models.per_series import PerSeries
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.times.clock import Clock
from narxsearch.series.features import CALENDAR_KINDS, Feature, feature_values
from narxsearch.series.outliers import FAR, LONGEST_RUN, outliers_beyond
from narxsearch.series.recordings import Recordings, Roles
from narxsearch.text import counted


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
    target_ranges: tuple[tuple[float, float], ...] = ()
    # Of many series. The ensemble then holds the pooled networks, whose transforms name only a kind.
    per_series: PerSeries | None = None

    @property
    def weights(self) -> int:
        """How many numbers were trained, biases too."""
        return self.ensemble.size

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
                lead = self.features[channel - 1].lead if channel <= len(self.features) else 0
                found.setdefault(name, set()).update((delay if delay % 1 else int(delay)) - lead for delay in delays)
        return {name: sorted(found[name]) for name in self.roles.names if name in found}

    @property
    def calendar(self) -> list[str]:
        """The calendar terms that are read. A model with any needs a clock."""
        read = self.ensemble.lags()
        return [f.name for channel, f in enumerate(self.features, 1) if f.kind in CALENDAR_KINDS and channel in read]

    def __repr__(self) -> str:
        size = f"{counted(self.weights, 'weight')}, {counted(self.hidden, 'hidden unit')}"
        many = f" in {len(self.per_series.ids):,} series" if self.per_series else ""
        return f"<Model of {', '.join(self.roles.targets)}{many}: {size}>"

    def outliers(self, data: Recordings) -> np.ndarray:
        """Return a mask [target, row] of isolated values far outside the training range, best read as gaps."""
        found = np.zeros(data.targets.shape, dtype=bool)
        for mask, values, (low, high) in zip(found, data.targets, self.target_ranges, strict=False):
            mask[:] = outliers_beyond(values, low, high)
        return found

    def predict(self, data: Recordings, origins: Origins) -> np.ndarray:
        """Return predictions [target, origin, step]. Each reads no row after the last one that it predicts."""
        inputs = feature_values(self.features, data)
        predicted = self._from_features(inputs, data, origins)
        # Whether a value is an outlier depends on the rows after it, and an event's eve on the event.
        far = np.flatnonzero(self.outliers(data).any(axis=0) | self._far_rows(data))
        affected = np.searchsorted(far, origins.origin) > np.searchsorted(far, origins.origin - LONGEST_RUN - 1)
        read = self.ensemble.lags()
        for channel, feature in enumerate(self.features, 1):
            if feature.lead and feature.column >= 0 and channel in read:
                unusual = np.flatnonzero(inputs[channel - 1] != (feature.usual - feature.mean) / feature.scale)
                affected |= np.searchsorted(unusual, origins.stop) > np.searchsorted(
                    unusual, origins.stop - feature.lead
                )
        for index in np.flatnonzero(affected):
            one = Origins(*(part[index : index + 1] for part in origins))
            known = data.head(int(one.stop[0]))
            known.targets[:, one.origin[0] :] = np.nan
            predicted[:, index, : one.steps] = self._from_features(feature_values(self.features, known), known, one)[
                :, 0
            ]
        return predicted

    def _far_rows(self, data: Recordings) -> np.ndarray:
        """The rows that begin a run of values far outside the training range."""
        far = np.zeros(data.rows, dtype=bool)
        for values, (low, high) in zip(data.targets, self.target_ranges, strict=False):
            far |= np.maximum(values - high, low - values) > FAR * (high - low)
        return far & ~np.r_[False, far[:-1]]

    def _from_features(self, inputs: np.ndarray, data: Recordings, origins: Origins) -> np.ndarray:
        targets = np.where(self.outliers(data), np.nan, data.targets)
        return self.bounded(self.ensemble.predict(inputs, targets, origins))

    def bounded(self, values: np.ndarray) -> np.ndarray:
        """Return the values clipped to the model's bounds."""
        return values if self.bounds == (None, None) else np.clip(values, *self.bounds)

    def interval(
        self, predicted: np.ndarray, origins: Origins, level: float, actual: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends [target, origin, step] of the `level` per cent interval.

        With the `actual` targets [target, row], each origin's width follows the errors of the rows before it.
        """
        assert self.errors is not None
        low, high = self.errors.interval(predicted, origins, level, actual)
        return self.bounded(low), self.bounded(high)
