"""Trials' predictions of rows that their training did not see: the folds', and the holdout's after them."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.tasks.task import DIVERGED

# Members are compared on about this many predictions, of one series.
COMPARED = 8000


class Validation:
    """Arrays are [target, origin, step], with the origins of all folds and the holdout end to end."""

    def __init__(
        self, problem: Problem, threads: int = 1, linear: Ensemble | None = None, known: dict | None = None
    ) -> None:
        """`linear` is the linear baseline's fit, which shows whether a plant itself leaves its range.

        `known` keeps the predictions for a later validation on the same rows.
        """
        self.problem, self.linear, self._threads = problem, linear, threads
        self._splits = [fold.validation for fold in (*problem.folds, *filter(None, [problem.holdout]))]
        self.origins = Origins(*np.hstack([np.array(split) for split in self._splits]))
        self.actual, self.series = problem.actual(self.origins), problem.table.series_of(self.origins.first)
        self.groups = problem.table["group"][:, self.series].astype(int)  # [target, origin]
        # By origin: whether it lies in the holdout.
        self.held = np.arange(len(self.series)) >= sum(len(fold.validation.origin) for fold in problem.folds)
        self._predicted: dict[tuple[int, float], np.ndarray] = {} if known is None else known
        self.independent_rows = self._independent_rows(np.ones(len(self.series), dtype=bool))

    def _independent_rows(self, among: Any) -> float:
        """About how many independent errors these origins are worth. Those of one forecast or run are correlated."""
        rows, reached = self.origins.rows()
        return max(len(np.unique(rows[reached & among[:, None]])), 1) / math.sqrt(self.problem.task.correlated_rows)

    def predicted(self, trial: Trial) -> np.ndarray:
        """Return the trial's predictions. The holdout's come from the latest fold's fit."""
        if (key := (trial.number, trial.outcome.score)) not in self._predicted:
            pairs = zip([*trial.outcome.fits, trial.outcome.fits[0]], self._splits, strict=False)
            self._predicted[key] = joined([self.problem.predict(fit, split) for fit, split in pairs])
        return self._predicted[key]

    def all_predicted(self, trials: Sequence[Trial]) -> np.ndarray:
        with ThreadPoolExecutor(self._threads) as pool:
            return np.array(list(pool.map(self.predicted, trials)))

    def with_holdout(self, trial: Trial, score: float) -> float:
        """Return the geometric mean of the folds' `score` and the trial's score on the holdout, if there is one."""
        if not self.held.any():
            return score
        held, weights = self._splits[-1], self.problem.origin_weights(self.origins)
        losses = self.problem.losses(self.predicted(trial)[:, self.held, : held.steps], held)
        sizes = weights * (self.origins.stop - self.origins.origin)
        share = sizes[self.held].sum() / sizes.sum()
        return score ** (1 - share) * math.exp(share * self.problem.log_score(losses, held))

    def overall_error(self, predicted: np.ndarray) -> float:
        """Return the error on the folds and the holdout, capped as in the selection score."""
        losses = np.abs(self.misses(predicted)) ** self.problem.power
        return self.problem.error(losses, self.problem.weights(self.origins))

    def misses(self, predicted: np.ndarray) -> np.ndarray:
        """Return the errors [target, prediction] in the metric's units, capped as in the selection score."""
        return np.clip(self.problem.misses(predicted, self.origins), -DIVERGED, DIVERGED)

    def compared(self, predictions: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, float]:
        """Return weighted misses [member, prediction] `among` [target, origin], and how many errors they are worth."""
        problem, origin = self.problem, np.nonzero(self.origins.rows()[1])[0]
        misses = np.array([self.misses(predicted) for predicted in predictions])
        scored, most = np.nonzero(~np.isnan(misses[0]) & among[:, origin]), COMPARED * problem.table.count
        target, place = (part[:: 1 + len(part) // most] for part in scored)
        misses, weights = misses[:, target, place], problem.origin_weights(self.origins)[origin[place]]
        if problem.power == 1 and len(place):  # Then a large miss counts as its size, and not as its square.
            typical = np.median(np.abs(misses), axis=0)
            weights = weights / (typical + 0.5 * np.median(typical) + 0.01 * typical.mean() + 1e-300)
        return misses * np.sqrt(weights), self._independent_rows(np.any(among, axis=0))

    def error(self, predicted: np.ndarray, among: np.ndarray | bool = True) -> float:
        """Return the error on the folds alone, which is comparable with a trial's."""
        origin = np.nonzero(self.origins.rows()[1])[0]
        counted = (np.broadcast_to(among, self.groups.shape) & ~self.held)[:, origin]
        losses = np.where(counted, self.problem.losses(predicted, self.origins), np.nan)
        return self.problem.error(losses, self.problem.weights(self.origins))


def joined(parts: list[np.ndarray]) -> np.ndarray:
    """Put [target, origin, step] arrays end to end along the origins, the shorter ones padded with NaN."""
    steps = max(part.shape[2] for part in parts)
    return np.hstack(
        [np.pad(part, [(0, 0), (0, 0), (0, steps - part.shape[2])], constant_values=np.nan) for part in parts]
    )
