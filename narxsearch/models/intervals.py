"""Prediction intervals from errors that training did not see."""

from dataclasses import dataclass

import numpy as np

from narxsearch.series.transforms import Transform, possible_transforms

LEVELS = (0.0, 10.0, 20.0, 30.0, 40.0, 50.0, 60.0, 70.0, 75.0, 80.0, 85.0, 90.0, 95.0, 97.5, 99.0, 99.9)
FEWEST_ERRORS = 40
# Steps share their quantiles while they are within this factor of the first of them.
STEP_GROWTH = 1.15


@dataclass(frozen=True)
class ErrorQuantiles:
    """`widths[group, target, level]` is the half-width at each of LEVELS, on the scale of the target's transform.
    A group holds for the steps ahead from `steps[group]` to the next group's."""

    steps: tuple[int, ...]
    transforms: tuple[Transform, ...]
    widths: np.ndarray

    @staticmethod
    def of(predicted: np.ndarray, actual: np.ndarray) -> "ErrorQuantiles":
        """From [target, origin, step] arrays, with NaN in `actual` where there is nothing to compare."""
        transforms = tuple(_steadiest_scale(*pair) for pair in zip(predicted, actual, strict=True))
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
        widths = [[_half_widths(miss) for miss in group] for group in np.split(misses, starts[1:], axis=2)]
        return ErrorQuantiles(tuple(start + 1 for start in starts), transforms, np.array(widths))

    def bounds(
        self, target: int, predicted: np.ndarray, steps: np.ndarray, level: float
    ) -> tuple[np.ndarray, np.ndarray]:
        by_group = np.array([np.interp(level, LEVELS, group[target]) for group in self.widths])
        width = by_group[np.searchsorted(self.steps, steps, side="right") - 1]
        transform = self.transforms[target]
        centre = transform.apply(predicted)
        return np.minimum(transform.invert(centre - width), predicted), transform.invert(centre + width)


def _half_widths(misses: np.ndarray) -> np.ndarray:
    misses = misses[~np.isnan(misses)]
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
