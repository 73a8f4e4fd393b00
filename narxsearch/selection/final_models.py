"""From finished trials to models: choose, fit on the search's rows, test, and fit on all rows."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from narxsearch.errors import SearchFailed
from narxsearch.evaluation.metrics import QUANTILE_LEVELS, error_metrics, quantile_losses
from narxsearch.evaluation.problem import Problem, mean_error
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.extraction import on_raw_values
from narxsearch.models.lifts import fellows_lifts
from narxsearch.models.model import FittedModel, PerSeries
from narxsearch.models.simplification import simplified
from narxsearch.search.baselines import own_baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import reading_of
from narxsearch.search.own_fits import OwnFits, stage_table
from narxsearch.search.row_checks import without_outliers
from narxsearch.selection import policy
from narxsearch.selection.bagging import bagged, with_fold_fits
from narxsearch.selection.calibration import calibrated, predictor_of
from narxsearch.selection.ensemble import Selection, alone, choose_ensemble, is_own
from narxsearch.selection.final_fits import Fits, refitted
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.minimal import choose_minimal
from narxsearch.selection.physical import about_physics, compared, physical, share_parameters
from narxsearch.selection.reconciliation import reconcile_if_better, validated_parts
from narxsearch.selection.refit import starts
from narxsearch.selection.validation import Validation
from narxsearch.series.series_table import SeriesTable
from narxsearch.series.totals import groupings_of


class Scored(NamedTuple):
    """Predictions [target, origin, step] of a problem's rows, by an ensemble that has not seen them."""

    problem: Problem
    ensemble: Ensemble
    origins: Origins
    predicted: np.ndarray
    error: float
    losses: np.ndarray | None = None  # the quantile losses of a model's own intervals, if those are the metric's

    @property
    def actual(self) -> np.ndarray:
        return self.problem.actual(self.origins)

    def intervals(self, model: FittedModel, levels: Sequence[float], chosen: Any = slice(None)) -> np.ndarray:
        """Return the model's intervals [level, end, target, origin, step], as it would give them at these origins."""
        assert model.errors is not None
        origins, table = Origins(*(part[chosen] for part in self.origins)), self.problem.table
        factors = model.errors.factors(predictor_of(self.problem, self.ensemble), origins)
        predicted = self.predicted[:, chosen, : origins.steps]
        return np.array([model.interval(predicted, origins, level, None, table, factors) for level in levels])

    def with_quantiles(self, model: FittedModel) -> "Scored":
        """Under the quantile loss, return the scores of the quantiles that the model gives."""
        if (problem := self.problem).metric != "sql":
            return self
        ends = self.intervals(model, QUANTILE_LEVELS)
        losses = quantile_losses([[problem.misses(end, self.origins) for end in pair] for pair in ends])
        return self._replace(error=problem.error(losses, problem.weights(self.origins)), losses=losses)

    def metrics(self) -> dict[str, dict[str, float]]:
        """Return each target's errors, in its own units."""
        problem, (reached, actual) = self.problem, (self.origins.rows()[1], self.actual)
        found, weights = {}, problem.weights(self.origins, recent=False)
        relative = {name: np.abs(problem.misses(self.predicted, self.origins, name)) for name in ("mase", "mape")}
        if problem.metric == "sql":
            relative["sql"] = problem.losses(self.predicted, self.origins) if self.losses is None else self.losses
        for target, name in enumerate(problem.roles.targets):
            found[name] = metrics = error_metrics(self.predicted[target][reached], actual[target][reached])
            for metric, scale in (("mase", 1), ("mape", 100), ("sql", 1)):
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "test", self.test and self.test.with_quantiles(self.model))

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


def validated(
    context: SearchContext, baselines: Sequence[Trial], own_fits: OwnFits, threads: int = 1
) -> tuple[Validation, list[Trial]]:
    """Return the validation rows with each series' own models, and the baselines that succeed, those included."""
    table = stage_table(context, context.recordings, "validation", context.splitter.sample, own_fits)
    problem = replace(context.problem, table=replace(table, offsets=context.problem.table.offsets))
    baselines = [trial for trial in (*baselines, *own_baselines(context, problem)) if trial.outcome.status == "ok"]
    linear = (trial.outcome.fits[0] for trial in baselines if trial.candidate.family == "linear")
    return Validation(problem, threads, next(linear, None), context.predictions), baselines


def _rivals(context: SearchContext, baselines: Sequence[Trial]) -> list[Trial]:
    """The baselines that may be returned. Where the user has pinned, only each series' own models may."""
    spec = context.spec
    pinned, limit = context.pins or spec.boost or spec.strategy != "corrected", spec.max_weights or MAX_WEIGHTS
    return [trial for trial in baselines if is_own(trial) or (trial.weights <= limit and not pinned)]


def choose_best(
    context: SearchContext, validation: Validation, trials: Sequence[Trial], baselines: Sequence[Trial]
) -> tuple[Selection, HeldInputs]:
    """Return the best model's trials, and the check with held inputs.

    Members that diverge in that check go. If the rest fail it together, so do those that run away.
    """
    limit, rule = context.spec.max_weights or MAX_WEIGHTS, policy.rule_for(context.problem)
    left = [trial for trial in (*trials, *_rivals(context, baselines)) if trial.outcome.status == "ok"]
    among = partial(choose_ensemble, validation, max_weights=limit, rule=rule)
    first, left = _without(among, left, HeldInputs(validation.problem), together=False)
    held = HeldInputs(validation.problem, validation.linear, first.of_starts())
    best = first if held.allows(first.of_starts()) else _without(among, left, held, together=True)[0]
    if held.linear_leaves and best.error > policy.FAR_WORSE * first.error:  # So the linear fit understates it.
        return first, HeldInputs(validation.problem, *[first.of_starts()] * 2)
    return best, held


def _without(
    among: Callable[[list[Trial]], Selection], trials: list[Trial], held: HeldInputs, together: bool
) -> tuple[Selection, list[Trial]]:
    """Choose again until no member diverges, and return the trials that are left too. If none would be, none goes.

    With `together`, the members must also pass the check as one model, and until then each that fails it goes.
    """
    first = best = among(left := trials)
    while True:
        strict = together and not held.allows(best.of_starts())
        fits = {trial.number: starts(trial)[0] for trial in best.trials}
        if not (gone := {n for n, fit in fits.items() if (not held.allows(fit) if strict else held.diverges(fit))}):
            return best, left
        left = [trial for trial in left if trial.number not in gone]
        if not any(trial.number >= 0 for trial in left):
            return first, trials
        best = among(left)


def choose(
    context: SearchContext, validation: Validation, trials: Sequence[Trial], baselines: Sequence[Trial]
) -> tuple[Selection, Trial, HeldInputs]:
    """Return the best model's trials, the minimal model's, and the check with held inputs that both have had."""
    best, held = choose_best(context, validation, trials, baselines)
    small = physical(trials) or [*(trial for trial in _rivals(context, baselines) if trial.weights), *trials]
    return best, choose_minimal(validation, small, best, held, policy.rule_for(context.problem)), held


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
    validation, baselines = validated(context, baselines, own_fits, threads)
    problem = validation.problem
    best, minimal, held = choose(context, validation, trials, baselines)
    most = max(policy.FRONT_SERIES // len(splitter.lengths), policy.FEWEST_ON_FRONT)
    places = np.linspace(0, len(front) - 1, min(most, len(front)))
    front = [front[place] for place in np.unique(places.round()).astype(int)]
    kinds = compared(context.grey_box, trials)
    singles = {t.number: alone(validation, t) for t in (minimal, *kinds.values(), *baselines, *reversed(front))}
    selections = [with_fold_fits(best, held, context.spec.max_weights or MAX_WEIGHTS), *singles.values()]
    fits: Fits = [[starts(trial)[0] for trial in each.trials] for each in selections]
    validations = [Scored(problem, each.of_fold(0), each.origins, *each[2:4]) for each in selections]

    tests: list[Scored | None] = [None] * len(selections)
    # No model learns from a test recording, so the models that it tests are the final ones.
    learnt, last_fit = splitter.splits["final"].trained, bool(context.dataset.test_rows)
    if split := splitter.splits.get("test"):
        table = stage_table(context, data, "test", sample, own_fits)
        searched = problem.over(splitter.rows(data, sample, split.trained, split.trained), table)
        end = deadline if last_fit else (time.monotonic() + deadline) / 2
        fits = refitted(searched, selections, fits, end, threads, held, warn=last_fit)
        rows = splitter.rows(data, sample, split.trained, split.stop)
        whole, origins = searched.over(rows, table, learnt=False), splitter.origins(rows, problem.task, sample, split)
        if len(origins.origin):
            tests = [
                scored(whole, bagged(each, fit, problem), origins) for each, fit in zip(selections, fits, strict=True)
            ]
        if problem.forward and context.dataset.format_version > 1:
            data = without_outliers(context.dataset, data, splitter, learnt)
    table = stage_table(context, data, "final", np.arange(len(splitter.lengths)), own_fits)
    whole = problem.over(splitter.rows(data, sample, learnt, learnt), table.take(sample))
    fits = fits if last_fit else refitted(whole, selections, fits, deadline, threads, held, warn=True)
    with ThreadPoolExecutor(threads) as pool:
        models = pool.map(partial(_model, context, whole, table, validation), selections, fits)
        first, *others = map(FinalModel, selections, models, validations, tests)
    by_number = dict(zip(singles, others, strict=True))
    names = {trial.number: "saved" for trial in front} | {minimal.number: "minimal"}
    for name, final in (("best", first), *((name, by_number[number]) for number, name in names.items())):
        if warning := held.warning(name, final.model.ensemble):
            final.model.about["warnings"] = [*context.warnings, warning]
    for final in (first, by_number[minimal.number]) if context.spec.totals else ():
        ensembles = [final.selection.of_fold(place) for place in range(len(problem.folds))]
        reconcile_if_better(final.model, validated_parts(context, problem), ensembles, problem.folds)
    share_parameters(first.model.about, by_number[minimal.number].model.about)
    return FinalModels(
        best=first,
        minimal=by_number[minimal.number],
        front=[by_number[trial.number] for trial in front],
        baselines={trial.candidate.family: by_number[trial.number] for trial in baselines},
        compared={kind: by_number[trial.number] for kind, trial in kinds.items()},
    )


def why_nothing(trials: Sequence[Trial]) -> str:
    """Return the message for a search in which no trial succeeded."""
    if not trials:
        return "No trial ended within the budget. Are the cluster's CPUs all taken? Try a longer --budget."
    real = [trial for trial in trials if not trial.outcome.reason.startswith(("diverged", "still running"))]
    first = (real or trials)[0]
    return f"All {len(trials)} trials failed. Trial {first.number}: {first.outcome.reason}"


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
    fits: Sequence[Ensemble | None],
) -> FittedModel:
    ensemble = bagged(selection, fits, validation.problem)
    task, dataset, (member, *others) = whole.task, context.dataset, ensemble.members
    if not (others or context.grey_box):
        ensemble = replace(ensemble, members=(replace(member, network=simplified(member.network)),))
    errors, expected = calibrated(validation, selection, whole, ensemble, context.spec.bounds is None)
    about: dict[str, Any] = {"validation_error": selection.error, "expected_error": expected}
    about |= {"stride": task.stride} if task.stride > 1 else {}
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
    lifts = fellows_lifts(whole.features, whole.inputs, whole.targets, whole.table, ensemble.lags())
    return replace(model, per_series=PerSeries(index.ids, context.splitter.latest, index.wide, totals, lifts=lifts))
