"""From finished trials to models: choose, fit on the search's rows, test, and fit on all rows."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from narxsearch.errors import SearchFailed
from narxsearch.evaluation.metrics import error_metrics
from narxsearch.evaluation.problem import Problem, mean_error
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.extraction import on_raw_values
from narxsearch.models.model import FittedModel, PerSeries
from narxsearch.search.baselines import own_baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import reading_of
from narxsearch.search.own_fits import OwnFits, stage_table
from narxsearch.search.row_checks import without_outliers
from narxsearch.selection import policy
from narxsearch.selection.calibration import calibrated
from narxsearch.selection.ensemble import COMBINE, Selection, alone, choose_ensemble, is_own
from narxsearch.selection.final_fits import Fits, refit_all
from narxsearch.selection.minimal import choose_minimal
from narxsearch.selection.physical import about_physics, compared, physical, share_parameters
from narxsearch.selection.reconciliation import reconcile_if_better, validated_parts
from narxsearch.selection.refit import rescaled, starts
from narxsearch.selection.validation import Validation
from narxsearch.series.series_table import Group, SeriesTable
from narxsearch.series.totals import groupings_of

log = logging.getLogger("narxsearch")
COMPARED_ROWS = 10_000


class Scored(NamedTuple):
    """Predictions [target, origin, step] of a problem's rows, by an ensemble that has not seen them."""

    problem: Problem
    ensemble: Ensemble
    origins: Origins
    predicted: np.ndarray
    error: float

    @property
    def actual(self) -> np.ndarray:
        return self.problem.actual(self.origins)

    def metrics(self) -> dict[str, dict[str, float]]:
        """Return each target's errors, in its own units."""
        problem, (reached, actual) = self.problem, (self.origins.rows()[1], self.actual)
        found, weights = {}, problem.weights(self.origins, recent=False)
        relative = {name: np.abs(problem.misses(self.predicted, self.origins, name)) for name in ("mase", "mape")}
        for target, name in enumerate(problem.roles.targets):
            found[name] = metrics = error_metrics(self.predicted[target][reached], actual[target][reached])
            for metric, scale in (("mase", 1), ("mape", 100)):
                if (metric in ("mase", problem.metric, *metrics)) and not np.isnan(relative[metric][target]).all():
                    metrics[metric] = scale * mean_error(relative[metric][[target]], 1, weights)
            if problem.table.own_scale:  # The mean of all the series is no yardstick for one.
                metrics.pop("fit", None)
        return found


@dataclass(frozen=True)
class FinalModel:
    """A model as it is saved, with the selection that it was fitted from, and how that did in each stage."""

    selection: Selection
    model: FittedModel
    validation: Scored
    test: Scored | None

    @property
    def scored(self) -> Scored:
        return self.test or self.validation

    def scores(self) -> dict[str, Any]:
        """Return the errors free of units, and for each target in its own units."""
        scores: dict[str, Any] = {"weights": self.model.weights, "hidden": self.model.hidden}
        scores["expected_error"] = self.model.about["expected_error"]
        for name, part in (("validation", self.validation), ("test", self.test)):
            scores |= {f"{name}_error": part.error, name: part.metrics()} if part else {}
        return scores


@dataclass(frozen=True)
class FinalModels:
    """All that a search returns. The front runs from the smallest model to the largest."""

    best: FinalModel
    minimal: FinalModel
    front: list[FinalModel]
    baselines: dict[str, FinalModel]
    compared: dict[str, FinalModel] = field(default_factory=dict)  # with `equations`: the physics and the black box


def choose(
    context: SearchContext, validation: Validation, trials: Sequence[Trial], baselines: Sequence[Trial]
) -> tuple[Selection, Trial]:
    """Return the best model's trials, and the minimal model's. A baseline may be either, unless the user has pinned."""
    spec, rule = context.spec, policy.rule_for(context.problem)
    limit = spec.max_weights or MAX_WEIGHTS
    pinned = context.pins or spec.boost or spec.strategy != "corrected"
    rivals = [trial for trial in baselines if is_own(trial) or (trial.weights <= limit and not pinned)]
    best = choose_ensemble(validation, [*trials, *rivals], limit, rule)
    small = physical(trials) or [*(trial for trial in rivals if trial.weights), *trials]
    return best, choose_minimal(validation, small, best, rule)


def fit_final_models(
    context: SearchContext,
    trials: Sequence[Trial],
    baselines: Sequence[Trial],
    own_fits: OwnFits,
    deadline: float,
    threads: int = 1,
) -> FinalModels:
    """Choose the models, fit and test them, and fit them on all rows. No choice reads a test row."""
    splitter, data, sample = context.splitter, context.recordings, context.splitter.sample
    if not (front := pareto_front(trials)):
        raise SearchFailed(why_nothing(trials))
    table = stage_table(context, data, "validation", sample, own_fits)
    problem = replace(context.problem, table=replace(table, offsets=context.problem.table.offsets))
    baselines = [trial for trial in (*baselines, *own_baselines(context, problem)) if trial.outcome.status == "ok"]
    validation = Validation(problem, threads)
    best, minimal = choose(context, validation, trials, baselines)
    places = np.linspace(0, len(front) - 1, int(min(policy.rule_for(context.problem).front, len(front))))
    front = [front[place] for place in np.unique(places.round()).astype(int)]
    kinds = compared(context.grey_box, trials)
    singles = {t.number: alone(validation, t) for t in (minimal, *kinds.values(), *baselines, *reversed(front))}
    selections = [best, *singles.values()]
    fits = _first_fits(selections, context.spec.max_weights or MAX_WEIGHTS)
    validated = [
        Scored(problem, _ensemble(each, [trial.outcome.fits[:1] for trial in each.trials]), each.origins, *each[2:4])
        for each in selections
    ]

    tests: list[Scored | None] = [None] * len(selections)
    # No model learns from a test recording, so the models that it tests are the final ones.
    learnt, last_fit = splitter.splits["final"].trained, bool(context.dataset.test_rows)
    if split := splitter.splits.get("test"):
        table = stage_table(context, data, "test", sample, own_fits)
        searched = problem.over(splitter.rows(data, sample, split.trained, split.trained), table)
        fits = _refitted(
            searched,
            selections,
            fits,
            deadline if last_fit else (time.monotonic() + deadline) / 2,
            threads,
            warn=last_fit,
        )
        rows = splitter.rows(data, sample, split.trained, split.stop)
        whole, origins = searched.over(rows, table, learnt=False), splitter.origins(rows, problem.task, sample, split)
        if len(origins.origin):
            tests = [scored(whole, _ensemble(*pair), origins) for pair in zip(selections, fits, strict=True)]
        if problem.forward and context.dataset.format_version > 1:
            data = without_outliers(context.dataset, data, splitter, learnt)
    table = stage_table(context, data, "final", np.arange(len(splitter.lengths)), own_fits)
    whole = problem.over(splitter.rows(data, sample, learnt, learnt), table.take(sample))
    fits = fits if last_fit else _refitted(whole, selections, fits, deadline, threads, warn=True)
    first, *others = (
        FinalModel(each, _model(context, whole, table, validation, each, _ensemble(each, fit)), part, test)
        for each, fit, part, test in zip(selections, fits, validated, tests, strict=True)
    )
    by_number = dict(zip(singles, others, strict=True))
    for final in (first, by_number[minimal.number]) if context.spec.totals else ():
        by_fold = zip(*(trial.outcome.fits for trial in final.selection.trials), strict=False)
        ensembles = [_ensemble(final.selection, [[fit] for fit in fold]) for fold in by_fold]
        reconcile_if_better(final.model, validated_parts(context, problem), ensembles, problem.folds)
    share_parameters(first.model.about, by_number[minimal.number].model.about)
    return FinalModels(
        best=first,
        minimal=by_number[minimal.number],
        front=[by_number[trial.number] for trial in front],
        baselines={trial.candidate.family: by_number[trial.number] for trial in baselines},
        compared={kind: by_number[trial.number] for kind, trial in kinds.items()},
    )


def _first_fits(selections: list[Selection], max_weights: int) -> Fits:
    """The folds' fits that are trained further. A network's folds reach different optima, and a linear one has one."""
    fits, (best, minimal) = [[starts(trial)[:1] for trial in each.trials] for each in selections], selections[:2]
    most = max_weights // max(1, sum(trial.weights for trial in best.trials)) if len(best.trials) > 1 else 1
    for place, (trial, ensemble_weight) in enumerate(
        zip(best.trials, best.ensemble_weights[Group.REGULAR], strict=True)
    ):
        if trial.outcome.hidden:
            fits[0][place] = starts(trial)[: max(1, min(round(policy.NETWORKS * ensemble_weight), most))]
    if minimal.trials[0].outcome.hidden:
        fits[1] = [starts(minimal.trials[0])[: policy.MINIMAL_STARTS]]
    return fits


def _refitted(
    problem: Problem, selections: list[Selection], fits: Fits, deadline: float, threads: int, warn: bool = False
) -> Fits:
    """A trial whose fits all fail leaves the ensemble. A model that has no other keeps its earlier weights."""
    done, stale = refit_all(problem, selections, fits, deadline, threads), []
    for place, (each, before) in enumerate(zip(selections, fits, strict=True)):
        if not each.ensemble_weights[:, [bool(copies) for copies in done[place]]].any(axis=1).all():
            trials = zip(each.trials, done[place], before, strict=True)
            done[place] = [new or [rescaled(problem, trial, fit) for fit in old[:1]] for trial, new, old in trials]
            name = each.trials[0].candidate.family if each.trials[0].number < 0 else f"trial {each.trials[0].number}"
            stale.append(("best", "minimal", f"{name} (of the front or the baselines)")[min(place, 2)])
    if stale and warn:
        log.warning(
            f"A fit on all rows ended unstable or worse, so these have not learnt the latest rows: {', '.join(stale)}."
        )
    done[1] = [_nearest(problem, done[1][0], _ensemble(selections[0], done[0]))]
    return done


def _nearest(problem: Problem, fits: list[Ensemble], best: Ensemble) -> list[Ensemble]:
    """The one of the fits whose predictions lie nearest to the best model's."""
    if len(fits) == 1:
        return fits
    origins = problem.whole_task(COMPARED_ROWS)
    wanted = problem.misses(problem.predict(best, origins), origins)

    def distance(fit: Ensemble) -> float:
        return float(np.nansum((problem.misses(problem.predict(fit, origins), origins) - wanted) ** 2))

    with np.errstate(all="ignore"):
        return [min(fits, key=distance)]


def why_nothing(trials: Sequence[Trial]) -> str:
    """Return the message for a search in which no trial succeeded."""
    if not trials:
        return "No trial ended within the budget. Are the cluster's CPUs all taken? Try a longer --budget."
    real = [trial for trial in trials if not trial.outcome.reason.startswith(("diverged", "still running"))]
    first = (real or trials)[0]
    return f"All {len(trials)} trials failed. Trial {first.number}: {first.outcome.reason}"


def _ensemble(selection: Selection, fits: Sequence[Sequence[Ensemble]]) -> Ensemble:
    if len(fits) == 1:
        return fits[0][0]
    members, by_group = [], np.ptp(selection.ensemble_weights, axis=0).any()
    for ensemble_weights, copies in zip(selection.ensemble_weights.T, fits, strict=True):
        for member in (member for fit in copies for member in fit.with_weight(1 / len(copies))):
            own = tuple((member.ensemble_weight * ensemble_weights).tolist())
            members.append(replace(member, ensemble_weight=max(own), group_weights=own if by_group else ()))
    return Ensemble(tuple(members), COMBINE)


def scored(problem: Problem, ensemble: Ensemble, origins: Origins) -> Scored:
    predicted = problem.predict(ensemble, origins)
    error = problem.error(problem.losses(predicted, origins), problem.weights(origins))
    return Scored(problem, ensemble, origins, predicted, error)


def _origin_of(trials: Sequence[Trial]) -> dict[str, Any]:
    """What a model's file says of the trials that it is made of."""
    if len(trials) > 1:
        return {"family": "ensemble", "trials": [trial.number for trial in trials if trial.number >= 0]}
    candidate, number = trials[0].candidate, trials[0].number
    about = {"family": candidate.family, "trainer": candidate.settings.trainer}
    return about | ({"trial": number} if number >= 0 else {}) | candidate.about


def _model(
    context: SearchContext,
    whole: Problem,
    table: SeriesTable,
    validation: Validation,
    selection: Selection,
    ensemble: Ensemble,
) -> FittedModel:
    task, dataset = whole.task, context.dataset
    errors, expected = calibrated(validation, selection, whole)
    about: dict[str, Any] = {"validation_error": selection.error, "expected_error": expected}
    about |= {"time_column": dataset.time_name} if dataset.time_name else {}
    about |= {"warnings": list(context.warnings)} if context.warnings else {}
    needed = table.columns if any(map(is_own, selection.trials)) else context.problem.table.columns
    model = FittedModel(
        roles=whole.roles,
        features=whole.features,
        ensemble=ensemble,
        horizon=task.horizon,
        warmup=max(task.warmup, ensemble.depth) if task.warmup and not context.pooled else task.warmup,
        reading=reading_of(context.spec),
        clock=dataset.clock,
        errors=errors,
        about=about | _origin_of(selection.trials) | about_physics(context.grey_box, whole, selection.trials, ensemble),
        bounds=whole.bounds,
        input_ranges=dataset.input_ranges,
        table=replace(table, columns={name: table[name] for name in needed if name != "naive_error"}),
    )
    if not (index := dataset.index):
        return on_raw_values(model, 0)
    totals = groupings_of(context.spec.totals, index.ids)
    return replace(model, per_series=PerSeries(index.ids, context.splitter.latest, index.wide, totals))
