"""Prediction intervals from errors that training did not see."""

import math
from dataclasses import dataclass

import numpy as np

from narxsearch.models.ensemble import Origins
from narxsearch.series.transforms import Transform, possible_transforms

LEVELS = (0.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 75.0, 80.0, 85.0, 90.0, 95.0, 97.5, 99.0, 99.9)
FEWEST_ERRORS = 40
# Steps share their quantiles while they are within this factor of the first of them.
STEP_GROWTH = 1.15
# Errors that grow at least as this power of the step are a drift (a random walk has 0.5), which will go on after the
# last step that was scored. Intervals then widen for this many more groups: to about 30 times that step.
DRIFT, FURTHER_GROUPS = 0.4, 25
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
    def of(predicted: np.ndarray, actual: np.ndarray, transforms: tuple[Transform, ...] = ()) -> "ErrorQuantiles":
        """From [target, origin, step] arrays, with NaN in `actual` where there is nothing to compare."""
        transforms = transforms or tuple(_steadiest_scale(*pair) for pair in zip(predicted, actual, strict=True))
        misses = np.array(
            [np.abs(t.apply(p) - t.apply(a)) for t, p, a in zip(transforms, predicted, actual, strict=True)]
        )
        counts = (~np.isnan(misses)).sum(axis=1).min(axis=0)
        left = counts[::-1].cumsum()[::-1]
        starts = [0]
        for step in range(1, len(counts)):
            enough = min(left[starts[-1]] - left[step], left[step]) >= FEWEST_ERRORS
            if enough and step + 1 >= STEP_GROWTH * (starts[-1] + 1):
                starts.append(step)
        widths = np.stack([_rising_widths(np.split(miss, starts[1:], axis=1)) for miss in misses], axis=1)
        if (powers := np.array([_drift(miss) for miss in misses])).any():
            further = np.ceil(len(counts) * STEP_GROWTH ** np.arange(FURTHER_GROUPS))
            growth = (further[:, None] * STEP_GROWTH / len(counts)) ** powers
            starts, widths = [*starts, *map(int, further)], np.vstack([widths, widths[-1] * growth[:, :, None]])
        return ErrorQuantiles(tuple(start + 1 for start in starts), transforms, widths)

    def bounds(
        self, target: int, predicted: np.ndarray, steps: np.ndarray, level: float, factor: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return one target's lower and upper ends at these steps ahead, the width multiplied by `factor`."""
        width = factor * self._width(target, steps, level)
        transform = self.transforms[target]
        centre = transform.apply(predicted)
        return np.minimum(transform.invert(centre - width), predicted), transform.invert(centre + width)

    def _width(self, target: int, steps: np.ndarray, level: float) -> np.ndarray:
        by_group = np.array([np.interp(level, LEVELS, group[target]) for group in self.widths])
        return by_group[np.searchsorted(self.steps, steps, side="right") - 1]

    def interval(
        self, predicted: np.ndarray, origins: Origins, level: float, actual: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper ends [target, origin, step]. With `actual` [target, row], they adapt."""
        steps, (rows, reached) = np.arange(1, origins.steps + 1), origins.rows()
        ends = []
        for target, transform in enumerate(self.transforms):
            factors = np.ones(len(rows))
            if actual is not None and self.adaptation:
                with np.errstate(all="ignore"):
                    misses = np.abs(transform.apply(actual[target, rows]) - transform.apply(predicted[target]))
                    ratios = np.where(reached, misses / self._width(target, steps, level), np.nan)
                factors = adapted_factors(ratios, origins, level, self.adaptation)
            ends.append(self.bounds(target, predicted[target], steps, level, factors[:, None]))
        low, high = np.swapaxes(ends, 0, 1)
        return low, high


def adapted_factors(ratios: np.ndarray, origins: Origins, level: float, rate: float) -> np.ndarray:
    """Return each origin's factor on the width, by adaptive conformal inference (Gibbs and Candès, 2021).

    `ratios` [origin, step] are errors over the plain widths. The factor's logarithm rises with each value that fell
    outside its interval and falls with each inside, as soon as that value's row lies before an origin.
    """
    rows, seen = origins.rows()[0], ~np.isnan(ratios)
    # The errors of one forecast, and of forecasts that overlap, are far from independent.
    stride = float(np.median(np.diff(origins.origin))) if len(rows) > 1 else 1.0
    step = rate * min(1.0, stride / origins.steps) / origins.steps**0.75
    due = np.searchsorted(origins.origin, rows, side="right")
    changes, logs, current = np.zeros(len(rows) + 1), np.zeros(len(rows)), 0.0
    for index in range(len(rows)):
        current = logs[index] = min(max(current + changes[index], -MOST_ADAPTED), MOST_ADAPTED)
        outside = ratios[index, seen[index]] > math.exp(current)
        np.add.at(changes, due[index, seen[index]], step * (outside - (1 - level / 100)))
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


def _drift(misses: np.ndarray) -> float:
    """From [origin, step]: the power of the step, up to 1, at which errors still grow at the end; 0 if they settle."""
    steps = misses.shape[1]
    spans = [misses[:, steps // (2 * part) : steps // part] for part in (4, 2, 1)]
    if steps < 16 or any(np.isnan(span).all() for span in spans):
        return 0.0
    early, middle, late = (float(np.log2(np.nanmean(span) + 1e-300)) for span in spans)
    power = (late - early) / 2
    return min(power, 1.0) if power >= DRIFT and early < middle < late else 0.0


def _half_widths(misses: np.ndarray) -> np.ndarray:
    # The conformal correction: a new error is one more among those seen.
    return np.quantile(misses, np.minimum(np.array(LEVELS) / 100 * (1 + 1 / len(misses)), 1.0))


def _steadiest_scale(predicted: np.ndarray, actual: np.ndarray) -> Transform:
    """The scale on which errors depend least on the level: that of the greatest Laplace likelihood."""
    seen = ~np.isnan(actual)
    predicted, actual = predicted[seen], actual[seen]

    def cost(transform: Transform) -> float:
        level = np.maximum(predicted, max(transform.floor, 0.01 * float(np.abs(actual).mean()), 1e-300))
        slope = {"none": np.ones(1), "log": 1 / level, "sqrt": 0.5 / np.sqrt(level)}[transform.kind] / transform.scale
        miss = np.abs(transform.apply(predicted) - transform.apply(actual)).mean()
        return float(np.log(miss + 1e-300) - np.log(slope).mean())

    return min((Transform.fit(kind, actual) for kind in possible_transforms(actual)), key=cost)
