"""How a plant's model behaves beyond the rows that it was trained on."""

import numpy as np

from narxsearch.evaluation.problem import DIVERGED, Problem
from narxsearch.models.ensemble import Ensemble, Origins

INPUT_FACTOR = 2.0
# With its inputs doubled, a linear plant moves twice as far, and a cubic one eight times.
MOST_GROWTH = 8.0
LONG_WARMUP = 400


def stressed(problem: Problem, ensemble: Ensemble, origins: Origins) -> np.ndarray:
    """Return the predictions [target, prediction] with every input twice as far from its mean."""
    return ensemble.predict(INPUT_FACTOR * problem.inputs, problem.targets, origins)[:, origins.rows()[1]]


def extrapolates(problem: Problem, ensemble: Ensemble, origins: Origins) -> bool:
    """Whether free runs neither blow up nor drift away with the inputs doubled."""
    middle = np.nanmean(problem.targets, axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        reach = np.abs(stressed(problem, ensemble, origins) - middle).max(axis=1)
    return bool((reach <= MOST_GROWTH * np.nanmax(np.abs(problem.targets - middle), axis=1)).all())


def estimates_its_state(problem: Problem, ensemble: Ensemble) -> bool:
    """Whether a warm-up far longer than those of training leaves the estimates near the measured rows."""
    start, stop = max(problem.spans, key=lambda span: span.rows)
    origin = np.array([min(start + LONG_WARMUP, stop - 1)])
    with np.errstate(all="ignore"):
        predicted = ensemble.predict(problem.inputs, problem.targets, Origins(np.array([start]), origin, origin + 1))
        return bool((np.abs(predicted.ravel() - np.nanmean(problem.targets, axis=1)) < DIVERGED * problem.spread).all())
