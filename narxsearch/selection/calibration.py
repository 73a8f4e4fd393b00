"""From a model's errors on held-out rows to what it may promise for later ones: an error, and intervals."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.validation import Validation


def calibrated(validation: Validation, selection: Selection, whole: Problem) -> tuple[ErrorQuantiles, float]:
    """Return the quantiles of the errors and the error to expect, with recent rows and the holdout counting most.

    The quantiles are on a scale that all the rows of `whole` allow.
    """
    problem, origins = validation.problem, validation.origins
    weights = problem.origin_weights(origins) * np.where(validation.held, policy.HOLDOUT_WEIGHT, 1.0)
    chosen = any(trial.number >= 0 for trial in selection.trials)
    optimism = 1 + chosen * policy.rule_for(problem).optimism / math.sqrt(validation.independent_rows)
    losses = problem.losses(selection.predicted, origins)
    expected = optimism * problem.error(losses, np.repeat(weights, origins.stop - origins.origin))
    drawn = resampled(weights) if problem.task.measured else np.arange(len(weights))
    kinds = list(dict.fromkeys(transforms[0].kind for transforms in whole.transforms.values()))
    pairs = selection.predicted[:, drawn], validation.actual[:, drawn]
    errors = ErrorQuantiles.of(*pairs, problem.table, validation.series[drawn], problem.task.steps, kinds)
    return replace(errors, widths=optimism * errors.widths, adaptation=policy.ADAPTATION), expected


def resampled(weights: np.ndarray) -> np.ndarray:
    """Return as many indices as there are weights, each repeated in proportion to its weight."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(len(weights)) + 0.5) / len(weights))
