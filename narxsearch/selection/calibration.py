"""From a model's errors on held-out rows to what it may promise for later ones: an error, and intervals."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.validation import Validation


def calibrated(validation: Validation, selection: Selection) -> tuple[ErrorQuantiles, float]:
    """Return the quantiles of the errors and the error to expect, with recent rows and the holdout counting most."""
    problem, origins = validation.problem, validation.origins
    weights = problem.recency(origins) * np.where(validation.held, policy.HOLDOUT_WEIGHT, 1.0)
    steered = any(trial.number >= 0 for trial in selection.trials)
    optimism = 1 + steered * policy.OPTIMISM / math.sqrt(validation.independent_rows)
    losses = problem.losses(selection.predicted, origins)
    expected = optimism * problem.error(losses, np.repeat(weights, origins.stop - origins.origin))
    chosen = resampled(weights) if problem.horizon else np.arange(len(weights))
    errors = ErrorQuantiles.of(selection.predicted[:, chosen], selection.actual[:, chosen])
    return replace(errors, widths=optimism * errors.widths, adaptation=policy.ADAPTATION), expected


def resampled(weights: np.ndarray) -> np.ndarray:
    """Return as many indices as there are weights, each repeated in proportion to its weight."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(len(weights)) + 0.5) / len(weights))
