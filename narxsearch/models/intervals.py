"""Prediction intervals from errors that training did not see."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from narxsearch.models.ensemble import NO_TABLE, Origins
from narxsearch.series.series_table import Scaling, SeriesTable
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


@dataclass(frozen=True)
class ErrorQuantiles:
    """`widths[group, target, level]` is the half-width at each of LEVELS, on the scale of the target's transform.
    A group holds for the steps ahead from `steps[group]` to the next group's."""

    steps: tuple[int, ...]
    transforms: tuple[Transform, ...]
    widths: np.ndarray
    adaptation: float = 0.0  # how fast a backtest's widths follow its errors

    @staticmethod
    def of(
        predicted: np.ndarray,
        actual: np.ndarray,
        table: SeriesTable = NO_TABLE,
        series: Any = 0,
        horizon: int = 0,
        kinds: Sequence[str] = KINDS,
    ) -> "ErrorQuantiles":
        """From [target, origin, step] arrays, with NaN in `actual` where there is nothing to compare.

        `series` is each origin's. Where fewer steps than `horizon` were scored, errors grow on as a random walk's do.
        """
        series = np.reshape(series, (-1, 1))
        transforms = _steadiest_scale(predicted, actual, table, series, kinds)
        scaling = Scaling(transforms, table)
        misses = np.abs(scaling.apply(predicted, series) - scaling.apply(actual, series))
        counts = (~np.isnan(misses)).sum(axis=1).min(axis=0)
        left = counts[::-1].cumsum()[::-1]
        starts = [0]
        for step in range(1, len(counts)):
            enough = min(left[starts[-1]] - left[step], left[step]) >= FEWEST_ERRORS
            if enough and step + 1 >= STEP_GROWTH * (starts[-1] + 1):
                starts.append(step)
        widths = np.stack([_rising_widths(np.split(miss, starts[1:], axis=1)) for miss in misses], axis=1)
        if (powers := np.array([max(_growth(miss), 0.5 * (horizon > len(counts))) for miss in misses])).any():
            further = np.ceil(len(counts) * STEP_GROWTH ** np.arange(FURTHER_GROUPS))
            growth = (further[:, None] * STEP_GROWTH / len(counts)) ** powers
            starts, widths = [*starts, *map(int, further)], np.vstack([widths, widths[-1] * growth[:, :, None]])
        return ErrorQuantiles(tuple(start + 1 for start in starts), transforms, widths)

    def interval(
        self,
        predicted: np.ndarray,
        origins: Origins,
        level: float,
        actual: np.ndarray | None = None,
        table: SeriesTable = NO_TABLE,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends [target, origin, step]. With `actual` [target, row], they adapt."""
        scaling, series = Scaling(self.transforms, table), table.series_of(origins.first)[:, None]
        by_group = np.array([[np.interp(level, LEVELS, target) for target in group] for group in self.widths])
        width = by_group[np.searchsorted(self.steps, np.arange(1, origins.steps + 1), side="right") - 1].T[:, None]
        centre = scaling.apply(predicted, series)
        if actual is not None and self.adaptation:
            rows, reached = origins.rows()
            with np.errstate(all="ignore"):
                ratios = np.where(reached, np.abs(scaling.apply(actual[:, rows], series) - centre) / width, np.nan)
            factors = [adapted_factors(each, origins, series[:, 0], level, self.adaptation) for each in ratios]
            width = width * np.array(factors)[:, :, None]
        low, high = scaling.invert(centre - width, series), scaling.invert(centre + width, series)
        return np.minimum(low, predicted), np.maximum(high, predicted)

    def drawn(self, predicted: np.ndarray, origins: Origins, shares: np.ndarray, table: SeriesTable) -> np.ndarray:
        """Return, for each prediction, its quantile at its own entry of `shares` [target, origin, step]."""
        scaling, series = Scaling(self.transforms, table), table.series_of(origins.first)[:, None]
        groups = np.searchsorted(self.steps, np.arange(1, origins.steps + 1), side="right") - 1
        levels, widths = np.abs(200 * shares - 100), np.zeros(shares.shape)
        for group, target in product(np.unique(groups), range(len(predicted))):
            steps = groups == group
            widths[target][:, steps] = np.interp(levels[target][:, steps], LEVELS, self.widths[group, target])
        ends = scaling.invert(scaling.apply(predicted, series) + np.copysign(widths, shares - 0.5), series)
        return np.where(shares < 0.5, np.minimum(ends, predicted), np.maximum(ends, predicted))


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


def _rising_widths(groups: list[np.ndarray]) -> np.ndarray:
    """[group, level]. A group whose errors are smaller than the one's before it is pooled with it.

    Free runs are few and their errors are correlated, so a group alone would say more of one stretch of the data
    than of its distance ahead.
    """
    pools: list[tuple[np.ndarray, int]] = []
    for group in groups:
        misses, count = group[~np.isnan(group)], 1
        while pools and pools[-1][0].mean() > misses.mean():
            before, pooled = pools.pop()
            misses, count = np.r_[before, misses], count + pooled
        pools.append((misses, count))
    return np.repeat([_half_widths(misses) for misses, _ in pools], [count for _, count in pools], axis=0)


def _growth(misses: np.ndarray) -> float:
    """From [origin, step]: the power of the step, up to 1, at which errors still grow at the end; 0 if they settle."""
    steps = misses.shape[1]
    spans = [misses[:, steps // (2 * part) : steps // part] for part in (4, 2, 1)]
    if steps < 16 or any(np.isnan(span).all() for span in spans):
        return 0.0
    early, middle, late = (float(np.log2(np.nanmean(span) + 1e-300)) for span in spans)
    power = (late - early) / 2
    return min(power, 1.0) if power >= LASTING_GROWTH and early < middle < late else 0.0


def _half_widths(misses: np.ndarray) -> np.ndarray:
    # The conformal correction: a new error is one more among those seen.
    return np.quantile(misses, np.minimum(np.array(LEVELS) / 100 * (1 + 1 / len(misses)), 1.0))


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
