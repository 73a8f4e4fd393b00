"""How much larger or smaller than usual a prediction's error will be. docs/intervals.md has the formulas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.reading.panel import counting
from narxsearch.series.series_table import Scaling, SeriesTable

# An error counts as at most this many usual ones, so that one shock does not widen all that follows.
LARGEST_ERROR = 10.0
# A forecaster's latest rows are one horizon, and at least so many.
FEWEST_ROWS = 8
# A mean of errors is shrunk as if it held so many usual ones more: that of recent rows, and that of a season's place.
RECENT_PRIOR, SEASON_PRIOR = 40.0, 12.0
MOST_CYCLES = 14
# A free run's signs of novelty are averaged over so many rows, since its errors last.
LASTING_ROWS = 100
# The share of the members' disagreement that is error, and the power at which errors grow with unusual amplitudes.
DISAGREEMENT, AMPLITUDE_POWER = 0.55, 0.5


class Predictor(NamedTuple):
    """An ensemble at work on some rows."""

    ensemble: Ensemble
    predict: Callable[[Origins], np.ndarray]
    inputs: Callable[[], np.ndarray]  # gives the features' values [feature, row]
    targets: np.ndarray
    table: SeriesTable


@dataclass(frozen=True)
class RecentErrors:
    """A forecast errs as those just before it did: in all, and at its place in the season."""

    # [target, 1 + step]: the mean error on rows that were learnt, from every row and then at each step of a forecast.
    usual: np.ndarray
    unseen: np.ndarray  # by target: how many times larger the errors were on rows that were not
    memory: int  # how many rows before an origin count
    history: int  # the fewest rows from which a past forecast is made
    season: int  # 0 if there is none
    one_step: bool  # whether the latest rows are also predicted one step ahead, which doubles the cost
    short: int  # a history of n values makes the errors 1 + (short / n)² times as large

    def factors(self, predictor: Predictor, origins: Origins, scaling: Scaling) -> np.ndarray:
        """Return the factors [target, origin, step] on the errors. Each reads the targets before its origin alone."""
        return self._factors(self._ratios(predictor, origins, scaling), predictor.targets, origins)

    def fitted(self, predictor: Predictor, origins: Origins, scaling: Scaling) -> tuple["RecentErrors", np.ndarray]:
        """Return a copy whose `usual` is scaled to the errors before these origins, and its factors for them."""
        ratios = self._ratios(predictor, origins, scaling)
        means = np.nansum(np.minimum(ratios, LARGEST_ERROR), axis=2) / (~np.isnan(ratios)).sum(axis=2).clip(1)
        means = np.where(means > 1e-6, means, 1.0)
        fitted = replace(self, usual=self.usual * np.repeat(means.T, [1, self.horizon], axis=1))
        return fitted, fitted._factors(ratios / means[:, :, None], predictor.targets, origins)

    @property
    def horizon(self) -> int:
        return int(self.usual.shape[1] - 1)

    def _ratios(self, predictor: Predictor, origins: Origins, scaling: Scaling) -> np.ndarray:
        """[2, target, row]: errors over the usual ones, one step ahead and of forecasts end to end; else NaN."""
        (first, place), targets = np.unique_inverse(origins.first), predictor.targets
        earliest, latest = np.full(len(first), targets.shape[1]), first.copy()
        np.minimum.at(earliest, place, origins.origin)
        np.maximum.at(latest, place, origins.origin)
        ratios = np.full((2, *targets.shape), np.nan)
        passes = zip(ratios, np.hsplit(self.usual, [1]), (max(self.horizon, FEWEST_ROWS), self.memory), strict=True)
        for found, usual, reach in list(passes)[not self.one_step :]:
            steps, start = usual.shape[1], np.maximum(earliest - reach, first + self.history)
            start += (earliest - start) % steps
            if not (counts := np.maximum(-((start - latest) // steps), 0)).any():
                continue
            origin = np.repeat(start, counts) + steps * counting(counts)
            past = Origins(np.repeat(first, counts), origin, np.minimum(origin + steps, np.repeat(latest, counts)))
            (rows, reached), series = past.rows(), predictor.table.series_of(past.first)[:, None]
            with np.errstate(all="ignore"):
                misses = scaling.apply(targets[:, rows], series) - scaling.apply(predictor.predict(past), series)
                found[:, rows[reached]] = (np.abs(misses) / usual[:, None, : past.steps])[:, reached]
        return ratios

    def _factors(self, ratios: np.ndarray, targets: np.ndarray, origins: Origins) -> np.ndarray:
        (single, chained), root = np.minimum(ratios, LARGEST_ERROR, out=ratios), np.sqrt(self.horizon)
        cycles = min(MOST_CYCLES, self.memory // self.season) if self.season else 0
        spans = (max(self.horizon, FEWEST_ROWS), self.memory, cycles * self.season)
        latest, long, whole_cycles = _totals(chained, origins, spans)
        if self.one_step:
            latest = (latest + _totals(single, origins, spans[:1])[0]) / 2
        # The errors of one forecast are correlated, and are worth the root of their number.
        level = _followed(latest / root, _followed(long / root, 1.0))
        # Nothing says whether the model has learnt these rows, so errors that are usual either way change nothing.
        level /= level.clip(1.0, self.unseen[:, None])
        level *= 1 + (self.short / _totals(targets, origins, [self.memory])[0, 1].clip(3)) ** 2
        in_season = np.zeros((2, len(targets), len(origins.origin), origins.steps))
        for cycle in range(1, cycles + 1):
            rows = origins.origin[:, None] + np.arange(origins.steps) % self.season - cycle * self.season
            alike = chained[:, rows.clip(0)]
            known = (rows >= origins.first[:, None]) & ~np.isnan(alike)
            in_season += [np.where(known, alike, 0.0), known]
        mean = _shrunk(whole_cycles, 1.0)[:, :, None]
        return np.asarray(level[:, :, None] * _shrunk(in_season, SEASON_PRIOR, mean) / mean)


@dataclass(frozen=True)
class Novelty:
    """A free run errs more where its signals leave what training saw, and where its members disagree."""

    # [mean or standard deviation, signal]: of the features and targets on the folds' rows, and then of their changes.
    moments: np.ndarray
    usual: np.ndarray  # by target: the mean error on rows that were learnt
    disagreement: np.ndarray  # by target: the members' mean distance from the prediction there, in usual errors
    correlation: float  # from row to row, of an autoregression whose errors last as long as the model's

    @staticmethod
    def of(predictor: Predictor, origins: Origins, scaling: Scaling, usual: np.ndarray, lasting: float) -> "Novelty":
        """From runs over rows that were learnt, of which `lasting` are worth one independent error."""
        predicted, reached = predictor.predict(origins), origins.rows()[1]
        signals = np.nan_to_num(_signals(predictor, origins, predicted)[:, reached]).clip(-1e100, 1e100)
        distances = _distances(predictor, origins, scaling, predicted, usual)[:, reached]
        moments = np.array([signals.mean(axis=1), signals.std(axis=1)])
        return Novelty(moments, usual, distances.mean(axis=1), (max(lasting - 1, 0.0) / (lasting + 1)) ** 0.5)

    def factors(self, predictor: Predictor, origins: Origins, scaling: Scaling) -> np.ndarray:
        """Return the factors [target, origin, step] on the errors. None reads a later row than its own."""
        predicted, (mean, deviation) = predictor.predict(origins), self.moments[:, :, None, None]
        varied = deviation.ravel() > 0
        with np.errstate(all="ignore"):
            scores = (_signals(predictor, origins, predicted) - mean)[varied] / deviation[varied]
            squares = np.fmin(scores**2, LARGEST_ERROR**4).sum(axis=0) / max(varied.sum(), 1)
        amplitude = np.sqrt(_running_mean(squares).clip(1.0))
        distances = _running_mean(_distances(predictor, origins, scaling, predicted, self.usual))
        usual = np.hypot(1, DISAGREEMENT * self.disagreement)[:, None, None]
        return np.asarray(amplitude**AMPLITUDE_POWER * np.hypot(1, DISAGREEMENT * distances) / usual)


def _signals(predictor: Predictor, origins: Origins, predicted: np.ndarray) -> np.ndarray:
    """[signal, origin, step]: the features and the predictions, and then their changes. An unread feature is 0."""
    inputs = predictor.inputs()[:, origins.rows()[0]]
    inputs[~np.isin(np.arange(1, len(inputs) + 1), list(predictor.ensemble.lags()))] = 0.0
    values = np.vstack([inputs, predicted])
    with np.errstate(invalid="ignore"):
        return np.vstack([values, np.diff(values, prepend=values[:, :, :1])])


def _distances(
    predictor: Predictor, origins: Origins, scaling: Scaling, predicted: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """[target, origin, step]: the members' mean distance from the prediction, in `usual` errors."""
    members, table, total = predictor.ensemble.members, predictor.table, np.zeros(predicted.shape)
    inputs, series = predictor.inputs(), table.series_of(origins.first)[:, None]
    for member in members if len(members) > 1 else ():
        with np.errstate(all="ignore"):
            own = scaling.apply(member.predict(inputs, predictor.targets, origins, table), series)
            distance = np.abs(own - scaling.apply(predicted, series)) / usual[:, None, None]
        total += member.ensemble_weight * np.fmin(distance, LARGEST_ERROR**2)
    return total / sum(member.ensemble_weight for member in members)


def _running_mean(values: np.ndarray) -> np.ndarray:
    """Along the last axis, the mean of each value and those before it, LASTING_ROWS at most."""
    totals = values.cumsum(axis=-1)
    totals[..., LASTING_ROWS:] -= totals[..., :-LASTING_ROWS].copy()
    return np.asarray(totals / np.minimum(np.arange(1, values.shape[-1] + 1), LASTING_ROWS))


def _totals(values: np.ndarray, origins: Origins, spans: Sequence[int]) -> np.ndarray:
    """[span, sum or number, target, origin]: of the values [target, row] in so many rows before each origin."""
    totals, known = np.zeros((2, len(values), values.shape[1] + 1)), ~np.isnan(values)
    np.cumsum(np.where(known, values, 0.0), axis=1, out=totals[0, :, 1:])
    np.cumsum(known, axis=1, out=totals[1, :, 1:])
    starts = (np.maximum(origins.first, origins.origin - rows) for rows in spans)
    return np.array([totals[:, :, origins.origin] - totals[:, :, start] for start in starts])


def _followed(totals: np.ndarray, prior: np.ndarray | float) -> np.ndarray:
    """The mean from a sum and a number, shrunk the less towards `prior` the more plainly it differs from it."""
    evidence = totals[1] * (_shrunk(totals, 0.5, prior) / prior - 1) ** 2
    return _shrunk(totals, RECENT_PRIOR / (1 + evidence), prior)


def _shrunk(totals: np.ndarray, count: np.ndarray | float, prior: np.ndarray | float = 1.0) -> np.ndarray:
    """The mean from a sum and a number, with `count` values more that equal `prior`."""
    return np.asarray((totals[0] + count * prior) / (totals[1] + count))
