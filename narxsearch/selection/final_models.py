"""From finished trials to models: choose, fit on the search's rows, test, and fit on all rows."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from narxsearch.errors import SearchFailed
from narxsearch.evaluation.extrapolation import stressed
from narxsearch.evaluation.folds import origins_in
from narxsearch.evaluation.metrics import error_metrics
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.model import FittedModel
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import reading_of, without_outliers
from narxsearch.selection import policy
from narxsearch.selection.calibration import calibrated
from narxsearch.selection.ensemble import Selection, alone, choose_ensemble
from narxsearch.selection.final_fits import refit_all
from narxsearch.selection.minimal import choose_minimal
from narxsearch.selection.refit import starts
from narxsearch.selection.validation import Validation
from narxsearch.series.recordings import Span

log = logging.getLogger("narxsearch")

COMPARED_ROWS = 10_000


@dataclass(frozen=True)
class Test:
    """Predictions [target, origin, step] of the test rows, by a model that has not seen them."""

    origins: Origins
    predicted: np.ndarray
    actual: np.ndarray
    error: float


@dataclass(frozen=True)
class FinalModel:
    """A model as it is saved, with the selection that it was fitted from and its test."""

    selection: Selection
    model: FittedModel
    test: Test | None

    def scores(self, naive_errors: Sequence[float]) -> dict[str, Any]:
        """Return the errors free of units, and for each target in its own units."""
        scores: dict[str, Any] = {"weights": self.model.weights, "hidden": self.model.hidden}
        scores["expected_error"] = self.model.about["expected_error"]
        for name, part in (("validation", self.selection), ("test", self.test)):
            if part:
                metrics = map(error_metrics, part.predicted, part.actual, naive_errors)
                scores |= {f"{name}_error": part.error, name: dict(zip(self.model.roles.targets, metrics, strict=True))}
        return scores


@dataclass(frozen=True)
class FinalModels:
    """All that a search returns. The front runs from the smallest model to the largest."""

    best: FinalModel
    minimal: FinalModel
    front: list[FinalModel]
    baselines: dict[str, FinalModel]


def fit_final_models(
    context: SearchContext, trials: Sequence[Trial], baselines: Sequence[Trial], deadline: float, threads: int = 1
) -> FinalModels:
    """Choose the models, fit and test them, and fit them on all rows. No choice reads a test row."""
    spec, problem = context.spec, context.problem
    front = pareto_front(trials)
    if not front:
        raise SearchFailed(why_nothing(trials))
    limit, validation = spec.max_weights or MAX_WEIGHTS, Validation(problem, front)
    baselines = [trial for trial in baselines if trial.outcome.status == "ok"]
    pinned = spec.family or spec.trainer or spec.space or spec.boost or spec.strategy != "corrected"
    rivals = [] if pinned else [trial for trial in baselines if trial.weights <= limit]
    ensemble = choose_ensemble(validation, [*trials, *rivals], limit)
    minimal = choose_minimal(validation, [*(trial for trial in rivals if trial.weights), *trials], ensemble)
    singles = {trial.number: alone(validation, trial) for trial in (minimal, *baselines, *reversed(front))}
    selections = [ensemble, *singles.values()]

    fits = [[starts(problem, trial)[:1] for trial in selection.trials] for selection in selections]
    if len(ensemble.trials) > 1:
        most = limit // max(1, sum(trial.weights for trial in ensemble.trials))
        for place, (trial, vote) in enumerate(zip(ensemble.trials, ensemble.votes, strict=True)):
            # A network's folds reach different optima, whose mean is better than any. A linear one has one optimum.
            copies = min(round(policy.NETWORKS * vote), most) if trial.outcome.hidden else 1
            fits[0][place] = starts(problem, trial)[: max(1, copies)]
    if minimal.outcome.hidden:
        fits[1] = [starts(problem, minimal)[: policy.MINIMAL_STARTS]]
    whole = problem.over(context.recordings)
    tests: list[Test | None] = [None] * len(selections)
    if whole.rows > problem.rows:
        fits = refit_all(problem, selections, fits, (time.monotonic() + deadline) / 2, threads)
        fits[1] = [_nearest(problem, fits[1][0], _ensemble(ensemble, fits[0]))]
        tests = [_test(whole, problem.rows, _ensemble(*pair)) for pair in zip(selections, fits, strict=True)]
        if problem.forward and context.dataset.format_version > 1:
            whole = problem.over(
                without_outliers(replace(context.dataset, recordings=context.recordings), whole.rows).recordings
            )
    fits = refit_all(whole, selections, fits, deadline, threads)
    fits[1] = [_nearest(whole, fits[1][0], _ensemble(ensemble, fits[0]))]
    best, *others = (
        FinalModel(selection, _model(context, whole, validation, selection, _ensemble(selection, fit)), test)
        for selection, fit, test in zip(selections, fits, tests, strict=True)
    )
    by_number = dict(zip(singles, others, strict=True))
    _warn_if_fragile(whole, best.model.ensemble, by_number[minimal.number].model.ensemble)
    return FinalModels(
        best=best,
        minimal=by_number[minimal.number],
        front=[by_number[trial.number] for trial in front],
        baselines={trial.candidate.family: by_number[trial.number] for trial in baselines},
    )


def _sample_of_task(problem: Problem) -> Origins:
    start, stop = max(problem.spans, key=lambda span: span.rows)
    return origins_in([Span(start, min(stop, start + COMPARED_ROWS))], problem.spans, problem.horizon, problem.lead)


def _nearest(problem: Problem, fits: list[Ensemble], best: Ensemble) -> list[Ensemble]:
    """The one of the fits whose predictions lie nearest to the best model's."""
    if len(fits) == 1:
        return fits
    origins = _sample_of_task(problem)
    wanted, reached = problem.predict(best, origins), origins.rows()[1]

    def distance(fit: Ensemble) -> float:
        gaps = (problem.predict(fit, origins) - wanted)[:, reached] / problem.spread[:, None]
        return float(np.nan_to_num(np.mean(gaps**2), nan=np.inf))

    with np.errstate(all="ignore"):
        return [min(fits, key=distance)]


def _warn_if_fragile(whole: Problem, best: Ensemble, minimal: Ensemble) -> None:
    """Say when a plant's two models part ways beyond the training range."""
    if whole.horizon or not whole.roles.inputs:
        return
    origins = _sample_of_task(whole)
    with np.errstate(all="ignore"):
        gaps = (stressed(whole, best, origins) - stressed(whole, minimal, origins)) / whole.spread[:, None]
        if not np.sqrt(np.mean(gaps**2)) < policy.FRAGILE:
            log.warning(
                "With the inputs at twice their training range, the minimal model's run is far from the best one's. "
                "Trust it only within that range."
            )


def why_nothing(trials: Sequence[Trial]) -> str:
    """Return the message for a search in which no trial succeeded."""
    if not trials:
        return "No trial ended within the budget. Are the cluster's CPUs all taken? Try a longer --budget."
    real = [trial for trial in trials if not trial.outcome.reason.startswith(("diverged", "still running"))]
    first = (real or trials)[0]
    return f"All {len(trials)} trials failed. Trial {first.number}: {first.outcome.reason}"


def _ensemble(selection: Selection, fits: list[list[Ensemble]]) -> Ensemble:
    if len(fits) == 1:
        return fits[0][0]
    pairs = zip(selection.votes, fits, strict=True)
    members = [member for vote, copies in pairs for fit in copies for member in fit.with_vote(vote / len(copies))]
    return Ensemble(tuple(members), selection.combine)


def _test(whole: Problem, first_row: int, ensemble: Ensemble) -> Test:
    origins = origins_in([Span(first_row, whole.rows)], whole.spans, whole.horizon, whole.lead)
    predicted = whole.predict(ensemble, origins)
    return Test(origins, predicted, whole.actual(origins), whole.error(whole.losses(predicted, origins)))


def origin_of(trials: Sequence[Trial], with_others: bool = False) -> dict[str, Any]:
    """Return what a model's file says of the trials that it is made of, alone or `with_others`."""
    if len(trials) > 1 or with_others:
        return {"family": "ensemble", "trials": [trial.number for trial in trials if trial.number >= 0]}
    candidate, number = trials[0].candidate, trials[0].number
    about = {"family": candidate.family, "trainer": candidate.settings.trainer}
    return about | ({"trial": number} if number >= 0 else {}) | candidate.about


def _model(
    context: SearchContext, whole: Problem, validation: Validation, selection: Selection, ensemble: Ensemble
) -> FittedModel:
    problem = context.problem
    errors, expected = calibrated(validation, selection)
    about: dict[str, Any] = {"validation_error": selection.error, "expected_error": expected}
    if context.dataset.time_name:
        about["time_column"] = context.dataset.time_name
    about |= origin_of(selection.trials)
    return FittedModel(
        roles=problem.roles,
        features=problem.features,
        ensemble=ensemble,
        horizon=problem.horizon,
        warmup=max(problem.lead, ensemble.depth) if problem.lead else 0,
        reading=reading_of(context.spec),
        clock=context.dataset.clock,
        errors=errors,
        about=about,
        bounds=problem.bounds if context.spec.bounds or not (whole.targets < 0).any() else (None, None),
        input_ranges=_ranges(context.recordings.inputs),
        target_ranges=_ranges(whole.targets) if problem.horizon else (),
    )


def _ranges(columns: np.ndarray) -> tuple[tuple[float, float], ...]:
    return tuple((float(np.nanmin(values)), float(np.nanmax(values))) for values in columns)
