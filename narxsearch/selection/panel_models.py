"""From the trials of many series to models: choose, score, test, and fit on all rows."""

import math
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from narxsearch.errors import SearchFailed
from narxsearch.evaluation.panel_problem import PanelProblem
from narxsearch.evaluation.series_fits import series_batches, usual_fits
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.intervals import STEP_GROWTH, ErrorQuantiles
from narxsearch.models.model import FittedModel
from narxsearch.models.panel import UNSCALED, ScaledSeries, series_interval
from narxsearch.models.per_series import OWN_MODELS, PerSeries, smoothing_votes
from narxsearch.search.dataset import reading_of
from narxsearch.search.panel_context import PanelContext
from narxsearch.selection import policy
from narxsearch.selection.final_models import origin_of, why_nothing
from narxsearch.selection.panel_votes import minimal_network, panel_votes, shortlist, sole_votes
from narxsearch.series.scaling import Scaling
from narxsearch.training.trainers import fit

SeriesFits = Mapping[int, Mapping[str, Mapping[str, list[float]]]]  # by batch, by stage, by column
FINAL_ROWS = 400_000
INTERVAL_LEVEL = 80


class Voters(NamedTuple):
    """Pooled networks, and the votes [group, voter] that they share with each series' own models."""

    trials: tuple[Trial, ...]
    votes: np.ndarray


@dataclass(frozen=True)
class PanelModel:
    """A model as it is saved, and as it was when it predicted the validation rows and the test rows."""

    voters: Voters
    stages: dict[str, FittedModel]
    predictions: dict[str, np.ndarray]  # by stage: [target, origin, step] of the sample

    @property
    def model(self) -> FittedModel:
        return self.stages["final"]


@dataclass(frozen=True)
class PanelModels:
    """All that a search of many series returns, with each stage's problem."""

    best: PanelModel
    minimal: PanelModel
    front: list[PanelModel]
    baselines: dict[str, PanelModel]
    problems: dict[str, PanelProblem]
    unfitted: np.ndarray  # the series whose own models keep the usual settings


class _Stage:
    """One split of the rows: its problem, every series' table, and the networks that were fitted for it."""

    def __init__(self, context: PanelContext, name: str, fits: SeriesFits) -> None:
        task = context.problem.task
        self.name, self.problem = name, context.problem if name == "validation" else task.problem(name)
        self.scales, own = task.scales(name, np.arange(len(task.data))), usual_fits(task, name)
        for batch, series in enumerate(series_batches(task)):
            if batch in fits:
                own.iloc[series] = pd.DataFrame(fits[batch][name])[own.columns].to_numpy(dtype=float)
        self.table = self.scales.join(own)
        self.sample = ScaledSeries(self.problem.sample.data, self.table.iloc[task.order[: task.sampled]], task.features)
        self.networks: dict[int, Member] = {}
        self._predicted: dict[int | str, np.ndarray] = {}

    def predicted(self, voter: Trial | str) -> np.ndarray:
        """Return one voter's predictions [origin, step] of the sample."""
        key, origins = voter if isinstance(voter, str) else voter.number, self.problem.folds[0].validation
        if key not in self._predicted:
            self._predicted[key] = (
                self.sample.own(key, self.problem.task.seasons, origins)
                if isinstance(key, str)
                else self.sample.pooled(self.networks[key], origins)
            )
        return self._predicted[key]

    def combined(self, voters: Voters) -> np.ndarray:
        """Return their predictions [target, origin, step] of the sample."""
        origins = self.problem.folds[0].validation
        votes = voters.votes[self.sample.table["group"].to_numpy()[self.sample.series_of(origins)[:, 0]]].T
        everyone: list[Trial | str] = [*voters.trials, *OWN_MODELS]
        parts = [
            shares[:, None] * self.predicted(one) for one, shares in zip(everyone, votes, strict=True) if shares.any()
        ]
        return self.problem.bounded(np.sum(parts, axis=0), origins)


def fit_panel_models(
    context: PanelContext, trials: Sequence[Trial], fits: SeriesFits, deadline: float, threads: int = 1
) -> PanelModels:
    """Choose the models on the validation rows, then fit them for the test and on all rows."""
    front, task = pareto_front(trials), context.problem.task
    if not front:
        raise SearchFailed(why_nothing(trials))
    minimal, leaders = minimal_network(front), shortlist(trials, context.spec.max_weights or MAX_WEIGHTS)
    front = [front[int(place)] for place in np.unique(np.linspace(0, len(front) - 1, policy.POOLED_FRONT).round())]
    names = [name for name in ("validation", "test", "final") if name in task.splits]
    with ThreadPoolExecutor(threads) as pool:
        stages = list(pool.map(lambda name: _Stage(context, name, fits), names))
        validation = stages[0]
        validation.networks = {t.number: t.outcome.fits[0].members[0] for t in (*leaders, minimal, *front)}
        everyone: list[Trial | str] = [*leaders, *OWN_MODELS]
        votes = panel_votes(context.problem, np.array(list(pool.map(validation.predicted, everyone))))
        voting = np.flatnonzero(votes[:, : len(leaders)].any(axis=0))
        best = Voters(tuple(leaders[place] for place in voting), votes[:, [*voting, *range(-len(OWN_MODELS), 0)]])
        needed = {trial.number: trial for trial in (*best.trials, minimal, *front)}
        for done, (before, stage) in enumerate(pairwise(stages)):
            now = time.monotonic()
            end = now + (deadline - now) / (len(stages) - 1 - done)
            stage.networks = _refitted(stage.problem, list(needed.values()), before.networks, end, pool, threads)
    scored = [stage for stage in stages[:-1] if len(stage.problem.folds[0].validation.origin)]

    def finished(voters: Voters) -> PanelModel:
        predictions = {stage.name: stage.combined(voters) for stage in scored}
        models = {stage.name: _model(context, stage, voters) for stage in stages} if voters.trials else {}
        if models:
            calibration = _calibrated(models["validation"], validation, predictions["validation"])
            about = {"validation_error": validation.problem.score(predictions["validation"], origins)}
            models = {name: _with_errors(model, *calibration, about) for name, model in models.items()}
        return PanelModel(voters, models, predictions)

    origins = context.problem.folds[0].validation
    own = {name: Voters((), sole_votes(place, 0)) for place, name in enumerate(OWN_MODELS)}
    unfitted = [series for batch, series in enumerate(series_batches(task)) if batch not in fits]
    return PanelModels(
        best=finished(best),
        minimal=finished(Voters((minimal,), sole_votes(0, 1))),
        front=[finished(Voters((trial,), sole_votes(0, 1))) for trial in front],
        baselines={name: finished(own[name]) for name in own if task.seasons or name != "seasonal-naive"},
        problems={stage.name: stage.problem for stage in scored},
        unfitted=np.concatenate([np.zeros(0, dtype=int), *unfitted]),
    )


def _refitted(
    problem: PanelProblem,
    trials: list[Trial],
    starts: dict[int, Member],
    deadline: float,
    pool: ThreadPoolExecutor,
    threads: int,
) -> dict[int, Member]:
    """Train each network on, on the problem's rows. The time that is left is shared by what the trials took."""
    costs = np.array([trial.outcome.seconds + 0.01 for trial in trials])

    def trained(place: int) -> Member:
        trial, now = trials[place], time.monotonic()
        start, settings = Ensemble((starts[trial.number],)), trial.candidate.settings
        settings = replace(
            settings,
            iterations=math.ceil(settings.iterations * policy.POOLED_FINAL_SHARE),
            rows=max(settings.rows, FINAL_ROWS * (settings.trainer == "adam")),
            engine="kernel",
            device="cpu",
        )
        end = now + (deadline - now) * min(1.0, threads * costs[place] / costs[place:].sum())
        # Adam must not be cut off at a high rate, so it plans for the time that there is.
        hurry = min(1.0, (end - now) / (costs[place] * policy.POOLED_FINAL_SHARE))
        settings = replace(settings, iterations=max(1, math.ceil(settings.iterations * hurry)))
        candidate = replace(trial.candidate, settings=settings, starts=(start,))
        training = candidate.training_set(problem, problem.folds[0].training, 1, end)
        return fit(start, training, start.members[0].transforms).members[0]

    return dict(zip((trial.number for trial in trials), pool.map(trained, range(len(trials))), strict=True))


def _model(context: PanelContext, stage: _Stage, voters: Voters) -> FittedModel:
    task, dataset = context.problem.task, context.dataset
    assert dataset.index
    shares = voters.votes[-1, : len(voters.trials)] + 1e-9
    members = (replace(stage.networks[t.number], vote=float(s)) for t, s in zip(voters.trials, shares, strict=True))
    smooths = smoothing_votes(voters.votes)
    table = stage.table if smooths else stage.scales
    about: dict[str, Any] = {"time_column": dataset.time_name} if dataset.time_name else {}
    return FittedModel(
        roles=task.roles,
        features=task.features,
        ensemble=Ensemble(tuple(members)),
        horizon=task.horizon,
        warmup=1,
        reading=reading_of(context.spec),
        clock=dataset.clock,
        errors=None,
        about=about | origin_of(voters.trials, smooths),
        bounds=task.bounds,
        per_series=PerSeries(
            dataset.index.ids, table, voters.votes, task.seasons, task.rows, "none", task.keeps_sign, dataset.index.wide
        ),
    )


def _with_errors(model: FittedModel, kind: str, errors: ErrorQuantiles, about: dict[str, Any]) -> FittedModel:
    assert model.per_series
    parts = replace(model.per_series, interval_kind=kind)
    return replace(model, errors=errors, per_series=parts, about=about | model.about)


def _calibrated(model: FittedModel, stage: _Stage, predicted: np.ndarray) -> tuple[str, ErrorQuantiles]:
    """Return the transform whose intervals have the best Winkler score, and the errors' quantiles on its scale."""
    problem, origins = stage.problem, stage.problem.folds[0].validation
    actual, series = problem.actual(origins)[0], stage.sample.series_of(origins)

    def quantiles(kind: str) -> ErrorQuantiles:
        scaling = Scaling(stage.sample.table, kind)
        errors = ErrorQuantiles.of(scaling.apply(predicted, series), scaling.apply(actual, series)[None], UNSCALED)
        # Where the series are too short to hold out a horizon, errors are taken to grow as a random walk's do.
        steps, widths = [*errors.steps], [*errors.widths]
        while (step := max(origins.steps + 1, math.ceil(STEP_GROWTH * steps[-1]))) <= problem.task.horizon:
            steps.append(step)
            widths.append(errors.widths[-1] * (step / errors.steps[-1]) ** 0.5)
        return replace(errors, steps=tuple(steps), widths=np.array(widths))

    def winkler(kind: str) -> float:
        trying = _with_errors(model, kind, found[kind], {})
        low, high = series_interval(trying, stage.sample, predicted[0], origins, INTERVAL_LEVEL)
        outside = np.abs(actual - np.clip(actual, low, high))
        cost = high - low + 200 / (100 - INTERVAL_LEVEL) * outside
        return float(np.nanmean(problem.misses((actual + cost)[None], origins, "mase")))

    found = {kind: quantiles(kind) for kind in problem.transforms}
    kind = min(found, key=winkler)
    return kind, found[kind]
