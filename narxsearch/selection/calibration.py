"""From a model's errors on held-out rows to what it may promise for later ones: an error, and intervals."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.error_scale import FEWEST_ROWS, Novelty, Predictor, RecentErrors
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.validation import Validation
from narxsearch.series.series_table import Scaling
from narxsearch.series.transforms import KINDS

# With this many independent errors, half of their asymmetry is believed.
ROWS_TO_SKEW = 50
# A forecaster's intervals follow the errors of about so many past forecasts in all, within these numbers a series.
# Each costs as much as the forecast itself.
PAST_FORECASTS, PAST_HORIZONS = 10_000, (2, 16)
# Among fewer series than this, errors one step ahead count too.
FEW_SERIES = 50
# So few values show little of a series' own scale: they double its intervals.
SHORT_HISTORY = 5
# Intervals from n independent errors are at least 1 + this / n times as wide as those errors, as Student's are.
FEW_ERRORS = 2.0
# Errors on rows that were not learnt count as at most this many times those on rows that were.
MOST_UNSEEN = 5.0
# The final fit of a plant errs this share of what the folds' fits did. Its own errors on their rows are no guide.
FINAL_FIT = 0.95
# A free run's intervals widen by this share over the root of the number of independent errors behind them.
CAUTION = 0.6


def calibrated(
    validation: Validation, selection: Selection, whole: Problem, final: Ensemble, keeps_sign: bool = True
) -> tuple[ErrorQuantiles, float]:
    """Return the quantiles of the errors and the error to expect, with recent rows and the holdout counting most.

    `final` is the selection as it was fitted on the rows of `whole`, and the quantiles are on a scale that those rows
    allow. If it `keeps_sign`, a target that is never negative there has no negative quantile.
    """
    problem, origins, rows = validation.problem, validation.origins, validation.independent_rows
    weights = problem.origin_weights(origins) * np.where(validation.held, policy.HOLDOUT_WEIGHT, 1.0)
    chosen = any(trial.number >= 0 for trial in selection.trials)
    optimism = 1 + chosen * policy.OPTIMISM / math.sqrt(rows)
    losses = problem.losses(selection.predicted, origins)
    expected = optimism * problem.error(losses, np.repeat(weights, origins.stop - origins.origin))
    drawn = resampled(weights) if problem.task.measured else np.arange(len(weights))
    kinds = [kind for kind in KINDS if any(transforms[0].kind == kind for transforms in whole.transforms.values())]
    # A closed row has no error and no interval, and would only narrow those of the others.
    closed = problem.closed is not None and problem.closed[:, origins.rows()[0]]
    pairs = selection.predicted[:, drawn], np.where(closed, np.nan, validation.actual)[:, drawn]
    quantiles = partial(ErrorQuantiles.of, *pairs, problem.table, validation.series[drawn], problem.task.steps, kinds)

    plain, predictor = quantiles(), predictor_of(problem, final)
    scaling = Scaling(plain.transforms, problem.table)
    actual = scaling.apply(validation.actual, series := validation.series[:, None])
    with np.errstate(all="ignore"):
        unseen, learnt = (scaling.apply(p, series) - actual for p in (selection.predicted, predictor.predict(origins)))
        ratios = np.divide(*(np.nanquantile(np.abs(misses), 0.8, axis=(1, 2)) for misses in (unseen, learnt)))
    if problem.task.measured:
        recent = _recent_errors(problem, plain, final, np.fmax(ratios, 1.0).clip(max=MOST_UNSEEN))
        recent, factors = recent.fitted(predictor, origins, scaling)
        errors = replace(quantiles(factors[:, drawn], rows / (rows + ROWS_TO_SKEW)), scale=recent)
        errors = errors.times(max(optimism, 1 + FEW_ERRORS / rows))
    else:
        counts = np.array([independent_errors(misses) for misses in unseen])
        usual = np.nan_to_num(np.nanmean(np.abs(learnt), axis=(1, 2)), posinf=0.0)
        errors = quantiles(1.0, counts.min() / (counts.min() + ROWS_TO_SKEW))
        errors = errors.times(optimism * FINAL_FIT * (1 + CAUTION / np.sqrt(counts)))
        lasting = float(np.mean(np.isfinite(unseen).sum(axis=(1, 2)) / counts))
        errors = replace(errors, scale=Novelty.of(predictor, origins, scaling, usual, lasting))
    signs = tuple(keeps_sign and (whole.table.own_scale or not (row < 0).any()) for row in whole.targets)
    return replace(errors, adaptation=policy.ADAPTATION, nonnegative=signs), expected


def predictor_of(problem: Problem, ensemble: Ensemble) -> Predictor:
    """Return the ensemble at work on the problem's rows."""
    predict = partial(problem.predict, ensemble)
    return Predictor(ensemble, predict, lambda: problem.inputs, problem.targets, problem.table)


def _recent_errors(problem: Problem, plain: ErrorQuantiles, final: Ensemble, unseen: np.ndarray) -> RecentErrors:
    """The settings, with usual errors that grow with the step as the `plain` intervals do."""
    task, pooled = problem.task, problem.table.own_scale
    widths = plain.at_level(80, task.steps)[0][:, 0]
    return RecentErrors(
        usual=np.hstack([widths[:, :1], widths]),
        unseen=unseen,
        memory=int(np.clip(PAST_FORECASTS // problem.table.count, *PAST_HORIZONS)) * max(task.steps, FEWEST_ROWS),
        history=2 if pooled else max(task.warmup, final.depth, 1),
        season=min(problem.table.seasons, default=0),
        one_step=problem.table.count < FEW_SERIES,
        short=SHORT_HISTORY * pooled,
    )


def independent_errors(misses: np.ndarray) -> float:
    """Return how many independent errors the runs [origin, step] are worth for their variance (Bartlett, 1946)."""
    known = np.isfinite(misses)
    scaled = np.where(known, misses, 0.0) / (np.abs(misses[known]).max(initial=0) or 1)
    spectra = np.fft.rfft(scaled, 2 * misses.shape[1])
    covariances = np.fft.irfft((np.abs(spectra) ** 2).sum(axis=0))
    return max(float(known.sum() * covariances[0] ** 2 / ((covariances**2).sum() or 1)), 1.0)


def resampled(weights: np.ndarray) -> np.ndarray:
    """Return as many indices as there are weights, each repeated in proportion to its weight."""
    return np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(len(weights)) + 0.5) / len(weights))
