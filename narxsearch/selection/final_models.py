"""From finished trials to models: choose, fit on the search's rows, test, and fit on all rows."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from narxsearch.errors import SearchFailed
from narxsearch.evaluation.folds import origins_in
from narxsearch.evaluation.metrics import error_metrics
from narxsearch.evaluation.problem import Problem, relative_error
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.models.model import FittedModel
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import reading_of
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection, alone, choose_ensemble
from narxsearch.selection.final_fits import refit_all
from narxsearch.selection.minimal import choose_minimal
from narxsearch.series.recordings import Span


@dataclass(frozen=True)
class Test:
    """Predictions [target, origin, step] of the test rows, by a model that has not seen them."""

    origins: Origins
    predicted: np.ndarray
    actual: np.ndarray
    error: float


@dataclass(frozen=True)
class FinalModel:
    selection: Selection
    model: FittedModel
    test: Test | None

    def scores(self) -> dict[str, Any]:
        """Errors over the standard deviation, and for each target in its own units."""
        scores: dict[str, Any] = {"weights": self.model.weights, "hidden": self.model.hidden}
        for name, part in (("validation", self.selection), ("test", self.test)):
            if part:
                scores[f"{name}_error"] = part.error
                scores[name] = dict(
                    zip(self.model.roles.targets, map(error_metrics, part.predicted, part.actual), strict=True)
                )
        return scores


@dataclass(frozen=True)
class FinalModels:
    best: FinalModel
    minimal: FinalModel
    front: list[FinalModel]
    baselines: dict[str, FinalModel]


def fit_final_models(
    context: SearchContext, trials: Sequence[Trial], baselines: Sequence[Trial], deadline: float, threads: int = 1
) -> FinalModels:
    """Every choice is made before a test row is read."""
    spec, problem = context.spec, context.problem
    front = pareto_front(trials)
    if not front:
        raise SearchFailed(_why_nothing(trials))
    limit = spec.max_weights or MAX_WEIGHTS
    baselines = [trial for trial in baselines if trial.outcome.status == "ok"]
    pinned = spec.family or spec.trainer or spec.space or spec.boost or spec.strategy != "corrected"
    rivals = [] if pinned else [trial for trial in baselines if trial.weights <= limit]
    minimal = choose_minimal(trials)
    singles = {trial.number: alone(problem, trial) for trial in (minimal, *baselines, *reversed(front))}
    selections = [choose_ensemble(problem, [*trials, *rivals], limit), *singles.values()]

    fits = [[list(trial.outcome.fits) for trial in selection.trials] for selection in selections]
    copies = [
        min(
            max(1, policy.NETWORKS // len(selections[0].trials)),
            limit // max(1, sum(t.weights for t in selections[0].trials)),
        )
    ]
    copies = [copies[0] if len(selections[0].trials) > 1 else 1, *[1] * len(singles)]
    whole = problem.over(context.dataset.recordings)
    tests: list[Test | None] = [None] * len(selections)
    if whole.rows > problem.rows:
        fits = refit_all(problem, selections, fits, copies, (time.monotonic() + deadline) / 2, threads)
        tests = [
            _test(whole, problem.rows, _ensemble(selection, fit))
            for selection, fit in zip(selections, fits, strict=True)
        ]
    fits = refit_all(whole, selections, fits, copies, deadline, threads)
    best, *others = (
        FinalModel(selection, _model(context, selection, _ensemble(selection, fit)), test)
        for selection, fit, test in zip(selections, fits, tests, strict=True)
    )
    by_number = dict(zip(singles, others, strict=True))
    return FinalModels(
        best=best,
        minimal=by_number[minimal.number],
        front=[by_number[trial.number] for trial in front],
        baselines={trial.candidate.family: by_number[trial.number] for trial in baselines},
    )


def _why_nothing(trials: Sequence[Trial]) -> str:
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
    return Test(origins, predicted, whole.actual(origins), relative_error(whole.squared_errors(predicted, origins)))


def _model(context: SearchContext, selection: Selection, ensemble: Ensemble) -> FittedModel:
    problem, first = context.problem, selection.trials[0]
    about: dict[str, Any] = {"validation_error": selection.error}
    if context.dataset.time_name:
        about["time_column"] = context.dataset.time_name
    if len(selection.trials) > 1:
        about |= {"family": "ensemble", "trials": [trial.number for trial in selection.trials if trial.number >= 0]}
    else:
        about |= {"family": first.candidate.family, "trainer": first.candidate.settings.trainer}
        about |= {"trial": first.number} if first.number >= 0 else {}
        about |= first.candidate.about
    return FittedModel(
        roles=problem.roles,
        features=problem.features,
        ensemble=ensemble,
        horizon=problem.horizon,
        warmup=max(problem.lead, ensemble.depth) if problem.lead else 0,
        reading=reading_of(context.spec),
        clock=context.dataset.clock,
        errors=ErrorQuantiles.of(selection.predicted, selection.actual),
        about=about,
    )
