"""Prediction intervals from errors that training did not see."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from narxsearch.models.ensemble import NO_TABLE, Origins
from narxsearch.models.error_scale import Novelty, Predictor, RecentErrors
from narxsearch.series.series_table import FEWEST_VALUES, Group, Scaling, SeriesTable
from narxsearch.series.transforms import KINDS, Transform, possible_transforms, unscaled

LEVELS = (0.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 75.0, 80.0, 85.0, 90.0, 95.0, 97.5, 99.0, 99.9)
FEWEST_ERRORS = 40
# Steps share their quantiles while they are within this factor of the first of them.
STEP_GROWTH = 1.15
# Errors that grow at least as this power of the step (a random walk has 0.5) will go on growing after the last step
# that was scored. Intervals then widen for this many more groups: to about 30 times that step.
LASTING_GROWTH, FURTHER_GROUPS = 0.4, 25
# The logarithm of the most by which adaptation widens or narrows an interval.
MOST_ADAPTED = 3.0
# Errors are stretched by at most this factor for the bias that is taken from them.
MOST_STRETCHED = 10.0


@dataclass(frozen=True)
class ErrorQuantiles:
    """Intervals on the scale of the target's transform, by [group, target, level] at each of LEVELS: `widths` are
    their half-widths, and `centres` how far their middles lie above the prediction.

    A group holds for the steps ahead from `steps[group]` to the next group's.
    """

    steps: tuple[int, ...]
    transforms: tuple[Transform, ...]
    widths: np.ndarray
    centres: np.ndarray
    adaptation: float = 0.0  # how fast a backtest's widths follow its errors
    scale: RecentErrors | Novelty | None = None  # what gives each prediction its factor on the widths and centres
    nonnegative: tuple[bool, ...] = ()  # by target: whether no quantile goes below 0

    @staticmethod
    def of(
        predicted: np.ndarray,
        actual: np.ndarray,
        table: SeriesTable = NO_TABLE,
        series: Any = 0,
        horizon: int = 0,
        kinds: Sequence[str] = KINDS,
        factors: Any = 1.0,
        skew: float = 0.0,
    ) -> "ErrorQuantiles":
        """From [target, origin, step] arrays, with NaN in `actual` where there is nothing to compare.

        `series` is each origin's. Where fewer steps than `horizon` were scored, errors grow on as a random walk's do.
        The errors are divided by their `factors`, and `skew` is the share of their asymmetry that is believed.
        """
        series = np.reshape(series, (-1, 1))
        transforms = _steadiest_scale(predicted, actual, table, series, kinds)
        scaling = Scaling(transforms, table)
        misses = (scaling.apply(actual, series) - scaling.apply(predicted, series)) / factors
        counts = (~np.isnan(misses)).sum(axis=1).min(axis=0)
        left = counts[::-1].cumsum()[::-1]
        starts = [0]
        for step in range(1, len(counts)):
            enough = min(left[starts[-1]] - left[step], left[step]) >= FEWEST_ERRORS
            if enough and step + 1 >= STEP_GROWTH * (starts[-1] + 1):
                starts.append(step)
        ends = np.stack([_rising_intervals(np.split(miss, starts[1:], axis=1), skew) for miss in misses], axis=2)
        if (powers := np.array([max(_growth(abs(miss)), 0.5 * (horizon > len(counts))) for miss in misses])).any():
            further = np.ceil(len(counts) * STEP_GROWTH ** np.arange(FURTHER_GROUPS))
            growth = (further[:, None] * STEP_GROWTH / len(counts)) ** powers
            starts, ends = [*starts, *map(int, further)], np.vstack([ends, ends[-1] * growth[:, None, :, None]])
        return ErrorQuantiles(tuple(start + 1 for start in starts), transforms, ends[:, 0], ends[:, 1])

    def times(self, factors: Any) -> "ErrorQuantiles":
        """Return the quantiles of errors that are larger by a factor, or by one for each target."""
        factors = np.reshape(factors, (-1, 1))
        return replace(self, widths=self.widths * factors, centres=self.centres * factors)

    def factors(self, predictor: Predictor, origins: Origins) -> np.ndarray:
        """Return how many times the usual errors those of each prediction will be, as [target, origin, step]."""
        table = predictor.table
        factors = self.scale.factors(predictor, origins, Scaling(self.transforms, table)) if self.scale else 1.0
        constant = table.own_scale and table["group"][:, table.series_of(origins.first)] == Group.CONSTANT
        certain = constant & (origins.origin - origins.first >= FEWEST_VALUES * bool(self.scale))
        return np.where(np.atleast_2d(certain)[:, :, None], 0.0, factors)

    def at_level(self, level: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the half-widths and the centres [target, 1, step] of the `level` per cent interval."""
        width, centre = (
            np.array([[np.interp(level, LEVELS, target) for target in group] for group in part])[self._groups(steps)]
            for part in (self.widths, self.centres)
        )
        return width.T[:, None] * (level > 0), centre.T[:, None]

    def interval(
        self,
        predicted: np.ndarray,
        origins: Origins,
        level: float,
        actual: np.ndarray | None = None,
        table: SeriesTable = NO_TABLE,
        factors: Any = 1.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends [target, origin, step]. With `actual` [target, row], they adapt."""
        scaling, series = Scaling(self.transforms, table), table.series_of(origins.first)[:, None]
        width, centre = (factors * part for part in self.at_level(level, origins.steps))
        if actual is not None and self.adaptation:
            rows, reached = origins.rows()
            with np.errstate(all="ignore"):
                misses = scaling.apply(actual[:, rows], series) - scaling.apply(predicted, series) - centre
                ratios = np.where(reached, np.abs(misses) / width, np.nan)
            adapted = [adapted_factors(each, origins, series[:, 0], level, self.adaptation) for each in ratios]
            width = width * np.array(adapted)[:, :, None]
        low, high = (self._moved(predicted, centre + side * width, table, series) for side in (-1, 1))
        return low, high

    def drawn(
        self, predicted: np.ndarray, origins: Origins, shares: np.ndarray, table: SeriesTable, factors: Any = 1.0
    ) -> np.ndarray:
        """Return, for each prediction, its quantile at its own entry of `shares` [target, origin, step]."""
        groups, misses = self._groups(origins.steps), np.zeros(shares.shape)
        known = np.r_[100 - np.array(LEVELS[:0:-1]), np.add(100, LEVELS)] / 200
        ends = np.dstack([(self.centres - self.widths)[:, :, :0:-1], self.centres + self.widths])
        for group, target in product(np.unique(groups), range(len(predicted))):
            steps = groups == group
            misses[target][:, steps] = np.interp(shares[target][:, steps], known, ends[group, target])
        series = table.series_of(origins.first)[:, None]
        return self._moved(predicted, factors * misses, table, series)

    def _groups(self, steps: int) -> np.ndarray:
        return np.searchsorted(self.steps, np.arange(1, steps + 1), side="right") - 1

    def _moved(self, predicted: np.ndarray, misses: np.ndarray, table: SeriesTable, series: np.ndarray) -> np.ndarray:
        """The predictions with these errors. One below a transform's floor still moves to the side of its error."""
        scaling = Scaling(self.transforms, table)
        ends = scaling.invert(scaling.apply(predicted, series) + misses, series)
        ends = np.where(misses < 0, np.minimum(ends, predicted), np.maximum(ends, predicted))
        ends = np.where(misses == 0, predicted, ends)
        return np.where(self.kept_from_negative(table)[:, series], np.maximum(ends, 0.0), ends)

    def kept_from_negative(self, table: SeriesTable) -> np.ndarray:
        """Return whether no quantile goes below 0, by [target, series]. Each series in its own scale has a say."""
        allowed = table["transform"] > 0 if table.own_scale else np.ones((len(self.transforms), table.count), bool)
        return np.asarray(allowed & np.reshape(self.nonnegative or False, (-1, 1)))


def adapted_factors(ratios: np.ndarray, origins: Origins, series: np.ndarray, level: float, rate: float) -> np.ndarray:
    """Return each origin's factor on the width, by adaptive conformal inference (Gibbs and Candès, 2021).

    `ratios` [origin, step] are errors over the plain widths. In each series, the factor's logarithm rises with each
    value that fell outside its interval and falls with each inside, as soon as that value's row lies before an origin.
    """
    rows, seen, follows = origins.rows()[0], ~np.isnan(ratios), np.r_[False, np.diff(series) == 0, False]
    # The errors of one forecast, and of forecasts that overlap, are far from independent.
    stride = float(np.median(np.diff(origins.origin)[follows[1:-1]])) if follows.any() else 1.0
    step = rate * min(1.0, stride / origins.steps) / origins.steps**0.75
    due = np.searchsorted(origins.origin, rows, side="right")
    changes, logs, index = np.zeros(len(rows) + 1), np.zeros(len(rows)), np.flatnonzero(~follows[:-1])
    while len(index):  # The first origin of every series, then the second, and so on.
        outside = ratios[index] > np.exp(logs[index, None])
        np.add.at(changes, due[index][seen[index]], step * (outside[seen[index]] - (1 - level / 100)))
        index = index[follows[index + 1]] + 1
        logs[index] = np.clip(logs[index - 1] + changes[index], -MOST_ADAPTED, MOST_ADAPTED)
    return np.exp(logs)


def _rising_intervals(groups: list[np.ndarray], skew: float) -> np.ndarray:
    """[group, half-width or centre, level]. A group with smaller errors than the one before it is pooled with it.

    Free runs are few and their errors are correlated, so a group alone would say more of one stretch of the data
    than of its distance ahead.
    """
    pools: list[tuple[np.ndarray, int]] = []
    for group in groups:
        misses, count = group[~np.isnan(group)], 1
        while pools and np.abs(pools[-1][0]).mean() > np.abs(misses).mean():
            before, pooled = pools.pop()
            misses, count = np.r_[before, misses], count + pooled
        pools.append((misses, count))
    return np.repeat([_intervals(misses, skew) for misses, _ in pools], [count for _, count in pools], axis=0)


def _growth(misses: np.ndarray) -> float:
    """From [origin, step]: the power of the step, up to 1, at which errors still grow at the end; 0 if they settle."""
    steps = misses.shape[1]
    spans = [misses[:, steps // (2 * part) : steps // part] for part in (4, 2, 1)]
    if steps < 16 or any(np.isnan(span).all() for span in spans):
        return 0.0
    early, middle, late = (float(np.log2(np.nanmean(span) + 1e-300)) for span in spans)
    power = (late - early) / 2
    return min(power, 1.0) if power >= LASTING_GROWTH and early < middle < late else 0.0


def _intervals(misses: np.ndarray, skew: float) -> np.ndarray:
    """[half-width or centre, level]: the symmetric intervals, mixed with those that have equal tails."""
    # The conformal correction: a new error is one more among those seen.
    shares = np.minimum(np.array(LEVELS) / 100 * (1 + 1 / len(misses)), 1.0)
    widths, (low, high) = np.quantile(np.abs(misses), shares), np.quantile(misses, [0.5 - shares / 2, 0.5 + shares / 2])
    widths[0] = 0.0
    # An error that the mean and the median share is a bias of those rows, which seldom lasts: it counts as width.
    bias = np.median([0.0, misses.mean(), low[0]])
    stretch = max(np.abs(misses).mean() / (np.abs(misses - bias).mean() + 1e-300), 1.0)
    tails = min(stretch, MOST_STRETCHED) * np.array([(high - low) / 2, (high + low) / 2 - bias])
    return np.asarray(skew * tails + (1 - skew) * np.array([widths, 0 * widths]))


def _steadiest_scale(
    predicted: np.ndarray, actual: np.ndarray, table: SeriesTable, series: np.ndarray, kinds: Sequence[str]
) -> tuple[Transform, ...]:
    """By target, the scale on which errors depend least on the level: that of the greatest Laplace likelihood."""
    seen, options, costs = ~np.isnan(actual), [], []
    usual = table["level"][:, series] if table.own_scale else np.nanmean(np.abs(actual), axis=(1, 2), keepdims=True)
    level = np.maximum(predicted, np.maximum(0.01 * np.abs(usual), 1e-300))
    for code, kind in enumerate(kinds):
        nearest = (Transform.fit(possible_transforms(row.reshape(1, -1))[: code + 1][-1], row) for row in actual)
        options.append(unscaled(kind, len(actual)) if table.own_scale else tuple(nearest))
        scaling = Scaling(options[-1], table)
        misses = np.abs(scaling.apply(predicted, series) - scaling.apply(actual, series))
        logs = np.log(scaling.slopes(level, series))
        costs.append(np.log(misses.mean(axis=(1, 2), where=seen) + 1e-300) + logs.mean(axis=(1, 2), where=seen))
    return tuple(options[code][target] for target, code in enumerate(np.argmin(costs, axis=0)))
