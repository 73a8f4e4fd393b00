"""From finished trials to models: choose, fit on the search's rows, test, and fit on all rows."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from narxsearch.errors import SearchFailed
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.models.model import Model
from narxsearch.search.dataset import reading_of
from narxsearch.search.final_fits import refit_all
from narxsearch.search.minimal import choose_minimal
from narxsearch.search.study import Study
from narxsearch.series.recordings import Span
from narxsearch.training.ensembles import Choice, alone, choose_ensemble
from narxsearch.training.folds import origins_in
from narxsearch.training.metrics import error_metrics
from narxsearch.training.problem import Problem, relative_error
from narxsearch.training.trial import Trial, pareto_front

# An ensemble takes each of its trials from several folds' weights, up to about this many networks.
NETWORKS = 48


@dataclass(frozen=True)
class Test:
    """Predictions [target, origin, step] of the test rows, by a model that has not seen them."""

    origins: Origins
    predicted: np.ndarray
    actual: np.ndarray
    error: float


@dataclass(frozen=True)
class Finalist:
    choice: Choice
    model: Model
    test: Test | None

    def scores(self) -> dict[str, Any]:
        """Errors over the standard deviation, and for each target in its own units."""
        scores: dict[str, Any] = {"weights": self.model.weights, "hidden": self.model.hidden}
        for name, part in (("validation", self.choice), ("test", self.test)):
            if part:
                scores[f"{name}_error"] = part.error
                scores[name] = dict(
                    zip(self.model.roles.targets, map(error_metrics, part.predicted, part.actual), strict=True)
                )
        return scores


@dataclass(frozen=True)
class Conclusion:
    best: Finalist
    minimal: Finalist
    front: list[Finalist]
    baselines: dict[str, Finalist]


def conclude(
    study: Study, trials: Sequence[Trial], baselines: Sequence[Trial], deadline: float, threads: int = 1
) -> Conclusion:
    """Every choice is made before a test row is read."""
    spec, problem = study.spec, study.problem
    front = pareto_front(trials)
    if not front:
        raise SearchFailed(_why_nothing(trials))
    limit = spec.max_weights or MAX_WEIGHTS
    baselines = [trial for trial in baselines if trial.outcome.status == "ok"]
    pinned = spec.family or spec.trainer or spec.space or spec.boost or spec.strategy != "corrected"
    rivals = [] if pinned else [trial for trial in baselines if trial.weights <= limit]
    minimal = choose_minimal(trials)
    singles = {trial.number: alone(problem, trial) for trial in (minimal, *baselines, *reversed(front))}
    choices = [choose_ensemble(problem, [*trials, *rivals], limit), *singles.values()]

    fits = [[list(trial.outcome.fits) for trial in choice.trials] for choice in choices]
    copies = [
        min(max(1, NETWORKS // len(choices[0].trials)), limit // max(1, sum(t.weights for t in choices[0].trials)))
    ]
    copies = [copies[0] if len(choices[0].trials) > 1 else 1, *[1] * len(singles)]
    whole = problem.over(study.dataset.recordings)
    tests: list[Test | None] = [None] * len(choices)
    if whole.rows > problem.rows:
        fits = refit_all(problem, choices, fits, copies, (time.monotonic() + deadline) / 2, threads)
        tests = [_test(whole, problem.rows, _ensemble(choice, fit)) for choice, fit in zip(choices, fits, strict=True)]
    fits = refit_all(whole, choices, fits, copies, deadline, threads)
    best, *others = (
        Finalist(choice, _model(study, choice, _ensemble(choice, fit)), test)
        for choice, fit, test in zip(choices, fits, tests, strict=True)
    )
    by_number = dict(zip(singles, others, strict=True))
    return Conclusion(
        best=best,
        minimal=by_number[minimal.number],
        front=[by_number[trial.number] for trial in front],
        baselines={trial.proposal.family: by_number[trial.number] for trial in baselines},
    )


def _why_nothing(trials: Sequence[Trial]) -> str:
    if not trials:
        return "No trial ended within the budget. Are the cluster's CPUs all taken? Try a longer --budget."
    real = [trial for trial in trials if not trial.outcome.reason.startswith(("diverged", "still running"))]
    first = (real or trials)[0]
    return f"All {len(trials)} trials failed. Trial {first.number}: {first.outcome.reason}"


def _ensemble(choice: Choice, fits: list[list[Ensemble]]) -> Ensemble:
    if len(fits) == 1:
        return fits[0][0]
    pairs = zip(choice.votes, fits, strict=True)
    members = [member for vote, copies in pairs for fit in copies for member in fit.with_vote(vote / len(copies))]
    return Ensemble(tuple(members), choice.combine)


def _test(whole: Problem, first_row: int, ensemble: Ensemble) -> Test:
    origins = origins_in([Span(first_row, whole.rows)], whole.spans, whole.horizon, whole.lead)
    predicted = whole.predict(ensemble, origins)
    return Test(origins, predicted, whole.actual(origins), relative_error(whole.squared_errors(predicted, origins)))


def _model(study: Study, choice: Choice, ensemble: Ensemble) -> Model:
    problem, first = study.problem, choice.trials[0]
    about: dict[str, Any] = {"validation_error": choice.error}
    if study.dataset.time_name:
        about["time_column"] = study.dataset.time_name
    if len(choice.trials) > 1:
        about |= {"family": "ensemble", "trials": [trial.number for trial in choice.trials if trial.number >= 0]}
    else:
        about |= {"family": first.proposal.family, "trainer": first.proposal.candidate.recipe.trainer}
        about |= {"trial": first.number} if first.number >= 0 else {}
        about |= first.proposal.about
    return Model(
        roles=problem.roles,
        features=problem.features,
        ensemble=ensemble,
        horizon=problem.horizon,
        warmup=max(problem.lead, ensemble.depth) if problem.lead else 0,
        reading=reading_of(study.spec),
        clock=study.dataset.clock,
        errors=ErrorQuantiles.of(choice.predicted, choice.actual),
        about=about,
    )
