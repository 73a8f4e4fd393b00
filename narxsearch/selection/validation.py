"""Trials' predictions of rows that their training did not see: the folds', and the holdout's after them."""

import math
from collections.abc import Sequence

import numpy as np

from narxsearch.evaluation.problem import DIVERGED, Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Origins
from narxsearch.selection import policy


class Validation:
    """Arrays are [target, origin, step], with the origins of all folds and the holdout end to end."""

    def __init__(self, problem: Problem, trials: Sequence[Trial]) -> None:
        self.problem = problem
        self._splits = [fold.validation for fold in (*problem.folds, *filter(None, [problem.holdout]))]
        self.origins = Origins(*np.hstack([np.array(split) for split in self._splits]))
        self.actual = problem.actual(self.origins)
        self._split = np.repeat(np.arange(len(self._splits)), [len(split.origin) for split in self._splits])
        self.held = self._split >= len(problem.folds)  # by origin: whether it lies in the holdout
        self._predicted: dict[int, np.ndarray] = {}
        # About how many independent Gaussian errors the rows are worth.
        self.independent_rows = self._independent_rows(min(trials, key=lambda trial: trial.error))

    def _independent_rows(self, typical: Trial) -> float:
        """Errors of long forecasts and free runs are correlated, and a few large ones may outweigh all the others."""
        rows, reached = self.origins.rows()
        squares = self.problem.squared_errors(self.predicted(typical), self.origins)
        # Gaussian errors have a kurtosis of 3, and a mean square's variance is in proportion to the kurtosis less 1.
        kurtosis = np.nanmean(squares**2) / (np.nanmean(squares) ** 2 + 1e-300) if self.problem.power == 2 else 3.0
        tails = float(np.clip(np.nan_to_num((kurtosis - 1) / 2, nan=1.0), 1.0, policy.HEAVIEST_TAILS))
        return len(np.unique(rows[reached])) / math.sqrt(self.problem.horizon or policy.FREE_RUN_ROWS) / tails

    def predicted(self, trial: Trial) -> np.ndarray:
        """Return the trial's predictions. The holdout's come from the latest fold's fit."""
        if trial.number not in self._predicted:
            pairs = zip([*trial.outcome.fits, trial.outcome.fits[0]], self._splits, strict=False)
            self._predicted[trial.number] = joined([self.problem.predict(fit, split) for fit, split in pairs])
        return self._predicted[trial.number]

    def with_holdout(self, trial: Trial, score: float) -> float:
        """Return the geometric mean of the folds' `score` and the trial's score on the holdout, if there is one."""
        if not self.held.any():
            return score
        held, recency = self._splits[-1], self.problem.recency(self.origins)
        losses = self.problem.losses(self.predicted(trial)[:, self.held, : held.steps], held)
        sizes = recency * (self.origins.stop - self.origins.origin)
        share = sizes[self.held].sum() / sizes.sum()
        return score ** (1 - share) * math.exp(share * self.problem.log_score(losses, held))

    def compared(self, predictions: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """From [member, target, origin, step]: misses [member, prediction], their weights, steps and folds."""
        target, origin, step = (part[:: 1 + len(part) // most] for part in np.nonzero(~np.isnan(self.actual)))
        misses = (predictions[:, target, origin, step] - self.actual[target, origin, step]) / self.problem.spread[
            target
        ]
        misses = np.clip(np.nan_to_num(misses, nan=DIVERGED), -DIVERGED, DIVERGED)
        weights = self.problem.recency(self.origins)[origin]
        if self.problem.power == 1:  # Then a large miss counts as its size, and not as its square.
            typical = np.median(np.abs(misses), axis=0)
            weights = weights / (typical + 0.5 * np.median(typical) + 1e-300)
        steps = step * (self.problem.horizon is not None)
        return misses, weights, [target * self.origins.steps + steps, self._split[origin]]

    def error(self, predicted: np.ndarray) -> float:
        """Return the error on the folds alone, which is comparable with a trial's."""
        weights = self.problem.weights(self.origins) * np.repeat(~self.held, self.origins.stop - self.origins.origin)
        return self.problem.error(np.where(weights > 0, self.problem.losses(predicted, self.origins), np.nan), weights)


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Put [target, origin, step] arrays end to end along the origins, the shorter ones padded with NaN."""
    steps = max(part.shape[2] for part in parts)
    return np.hstack(
        [np.pad(part, [(0, 0), (0, 0), (0, steps - part.shape[2])], constant_values=np.nan) for part in parts]
    )
