"""A saved model's networks trained on the user's rows, by a search's own folds, final fits and calibration."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.splitters import LatestRows, Splitter
from narxsearch.evaluation.trial import Trial
from narxsearch.limits import LARGEST_VALUE
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.extraction import on_raw_values
from narxsearch.models.families.direct import RIDGE
from narxsearch.models.families.family import GIVEN
from narxsearch.models.model import FittedModel
from narxsearch.physics.description import KNOWN
from narxsearch.physics.lowering import MODELLED, channels_named
from narxsearch.prediction.input_checks import warn_of_outliers
from narxsearch.prediction.reading_rows import Rows, read
from narxsearch.prediction.totals import first_places
from narxsearch.search.row_checks import FEWEST_ROWS
from narxsearch.selection import policy
from narxsearch.selection.calibration import calibrated
from narxsearch.selection.ensemble import alone
from narxsearch.selection.physical import refitted_physics
from narxsearch.selection.reconciliation import Parts, reconcile_if_better
from narxsearch.selection.refit import MOST_ADAM_ROWS, refit
from narxsearch.selection.series_fits import with_own_fits
from narxsearch.selection.validation import Validation
from narxsearch.series.columns import id_texts, some_series
from narxsearch.series.outliers import find_outliers
from narxsearch.series.recordings import Recordings
from narxsearch.series.series_table import SeriesTable, describe_series
from narxsearch.series.transforms import ASINH
from narxsearch.tasks.forecast import Forecast
from narxsearch.tasks.free_run import FreeRun
from narxsearch.tasks.task import Task
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.trainers import repeated_settings

log = logging.getLogger("narxsearch")
# Weights that are nearly right need few rows: the networks learn from about so many, of so many series at least.
LEARNT_ROWS, FEWEST_SERIES = 150_000, 1000
# Above so many rows times weights, a pooled network is trained by Adam, at a rate that suits a warm start, and any
# other gets few iterations.
COSTLY_WORK, ADAM_RATE, FEWEST_ITERATIONS = 2e6, 4e-3, 3
# On more rows than this, the latest fold and the holdout have errors enough for the intervals.
LONG_ROWS = 6000


def refitted(model: FittedModel, source: Any) -> FittedModel:
    """Return a model with the same members, whose weights, series and errors are those of these rows."""
    rows = read(model, source)
    stride = given if type(given := model.about.get("stride")) is int and given > 1 else 1
    task: Task = Forecast(model.warmup, model.horizon, stride) if model.horizon else FreeRun(model.warmup)
    data, splitter = _learnt_rows(model, rows, task)
    split, final, sample = splitter.splits["validation"], splitter.splits["final"], splitter.sample
    if parts := model.per_series:
        ids = id_texts(rows.panel).set_axis(parts.ids.columns, axis=1).reset_index(drop=True)
        if len(lost := np.flatnonzero(parts.ids.merge(ids, how="left", indicator=True)["_merge"] == "left_only")):
            log.warning(f"The new model leaves out {some_series(parts.ids, lost)} that the data lacks.")
        model = replace(model, per_series=parts._replace(ids=ids, rows=splitter.latest))
    table = _table(model, task, data, splitter, np.arange(len(data.spans)), final.start)
    earlier = _table(model, task, data, splitter, sample, split.start)
    held = splitter.rows(data, sample, split.trained, split.stop)
    varies = earlier["reach"].max(axis=0) > 0 if earlier.own_scale else np.ones(len(sample), dtype=bool)
    folds = splitter.folds(held, task, not task.warmup, varies | ~varies.any())
    if folds.holdout and held.rows > LONG_ROWS:
        folds = folds._replace(folds=folds.folds[:1])
    problem = replace(
        Problem.of(model.roles, model.features, task, held, earlier),
        **folds._asdict(),
        bounds=model.bounds,
    )
    if not any(np.isfinite(problem.actual(fold.validation)).any() for fold in problem.folds):
        raise InputError(f"{rows.panel.table.name} is too short to both learn from and score. Give the whole history.")
    whole = problem.over(splitter.rows(data, sample, final.trained, final.stop), table.take(sample))
    metric = _metric(whole, model.ensemble)
    problem, whole = replace(problem, metric=metric), replace(whole, metric=metric)

    members = model.ensemble.members
    *by_fold, trained = zip(*(_fits(problem, whole, member) for member in members), strict=True)
    if stale := sum(new is old and bool(old.network.trained) for new, old in zip(trained, members, strict=True)):
        log.warning(f"{stale} of the {len(members)} networks ended unstable or worse, and keep their weights.")
    outcome = Outcome("ok", fits=tuple(replace(model.ensemble, members=fit) for fit in by_fold), running_errors=(0.0,))
    validation = Validation(problem)
    selection = alone(validation, Trial(0, Candidate(members[0].network, "none", TrainingSettings(), 0), outcome))
    keeps_sign = bool(model.errors and any(model.errors.nonnegative))
    errors = calibrated(validation, selection, whole, replace(model.ensemble, members=trained), keeps_sign)[0]
    if not np.isfinite(errors.widths).all():
        raise InputError(f"The model diverges on {rows.panel.table.name}. Search again on these rows.")

    about = {key: fact for key, fact in model.about.items() if key not in ("validation_error", "expected_error")}
    if KNOWN in about:
        own = _in_scaling_of(members[0], whole)
        about = refitted_physics(about, own, _candidate(own, members[0]), trained[0].network)
    new = replace(
        model,
        features=whole.features,
        ensemble=replace(model.ensemble, members=trained),
        errors=errors,
        about=about | {"refitted_rows": data.rows},
        input_ranges=tuple(_range(values) for values in data.inputs),
        table=replace(table, columns={name: table[name] for name in table.columns if name != "naive_error"}),
    )
    if new.has_totals:
        starts = (first_places(rows) + rows.data.measured_extents()[1])[sample] - held.lengths
        reconcile_if_better(new, Parts(ids.iloc[sample], held, starts, earlier), outcome.fits, problem.folds)
    return new if parts else on_raw_values(new, 0)


def _range(values: np.ndarray) -> tuple[float, float]:
    """An input that no network reads may have no value."""
    return (0.0, 0.0) if np.isnan(values).all() else (float(np.nanmin(values)), float(np.nanmax(values)))


def _learnt_rows(model: FittedModel, rows: Rows, task: Task) -> tuple[Recordings, Splitter]:
    """Each series from its first target to its last, with outliers as gaps, and its splitter."""
    (panel, data), name = rows, rows.panel.table.name
    fewest = max(FEWEST_ROWS, 2 * max(model.warmup, task.steps) + model.ensemble.depth)
    for target, (column, values) in enumerate(zip(model.roles.targets, data.targets, strict=True)):
        if (count := int((~np.isnan(values)).sum())) < fewest:
            raise InputError(
                f"Too few rows: {column!r} has {count} values in {name}, and a refit of this model needs {fewest}. "
                "Give the whole history, not the new rows alone."
            )
        if (largest := np.nanmax(np.abs(values))) > LARGEST_VALUE:
            raise InputError(f"{column!r} holds {largest:g}. If that marks a gap, give it to --missing.")
        kinds = {member.transforms[target].kind for member in model.ensemble.members} - {"none", ASINH}
        if kinds and not model.table.own_scale and np.nanmin(values) < 0:
            raise InputError(
                f"The model takes the {min(kinds)} of {column!r}, which is {np.nanmin(values):g} in {name}. "
                "Search again, or if that value marks a gap, give it to --missing."
            )
    for (column, *_), values in zip(model.roles.inputs, data.inputs, strict=True):
        if column in model.columns_read and np.isnan(values).all():
            raise InputError(f"The input {column!r} has no value in {name}.")
    warn_of_outliers(model, rows, outliers := find_outliers(data, data.lengths))
    starts, stops = data.measured_extents()
    data = replace(data, targets=np.where(outliers, np.nan, data.targets)).take(np.arange(len(panel)), starts, stops)
    if not model.per_series:
        return data, Splitter(data, 0.0)
    dated = panel.clock and panel.clock.unit != "number"
    splitter = LatestRows(data, 0.0, panel.positions[panel.offsets[:-1]] + starts if dated else None, 0, task.stride)
    splitter.prepare(task, max(model.table.seasons, default=0))
    enough = np.searchsorted(np.cumsum(np.minimum(data.lengths, splitter.latest)[splitter.sample]), LEARNT_ROWS)
    splitter.sample = splitter.sample[: max(enough + 1, FEWEST_SERIES)]
    return data, splitter


def _table(
    model: FittedModel, task: Task, data: Recordings, splitter: Splitter, series: np.ndarray, stops: np.ndarray
) -> SeriesTable:
    """The table of these series from their rows before `stops`, with their own ETS and Theta if the model has any."""
    old, rows = model.table, splitter.rows(data, series, stops, stops)
    columns = describe_series(rows, min(old.seasons, default=1), old.own_scale, old.own_inputs(len(data.inputs)))
    table = SeriesTable(task.described(columns), old.seasons, old.keeps_sign).filled()
    return with_own_fits(model, table, data.take(series), stops[series]) if model.per_series else table


def _metric(whole: Problem, ensemble: Ensemble) -> str:
    """Among many series MASE, unless the model plainly forecasts the mean and not the median, as RMSE makes it do."""
    if not whole.table.own_scale:
        return "rmse"
    origins = whole.whole_task()
    misses = whole.misses(whole.predict(ensemble, origins), origins, "mase")
    if not len(misses := misses[np.isfinite(misses)]):
        return "mase"
    return "rmse" if abs(np.median(misses)) > max(2 * abs(misses.mean()), np.abs(misses).mean() / 5) else "mase"


def _in_scaling_of(member: Member, problem: Problem) -> Problem:
    """The weights belong to the member's scaling, so that stays."""
    return replace(problem, transforms={"own": member.transforms}, _signals={})


def _fits(problem: Problem, whole: Problem, member: Member) -> list[Member]:
    """The member trained further on each fold, and last on all rows. Where a fit fails, the member itself."""
    if not member.network.trained:
        return [member] * (len(problem.folds) + 1)
    problem, whole = (_in_scaling_of(member, each) for each in (problem, whole))
    start = Ensemble((Member(member.network, member.transforms, step=member.step),))
    candidate = _candidate(whole, member)
    outcome = replace(candidate, starts=(start,) * len(problem.folds)).run(problem)
    final = refit(whole, Trial(0, candidate, Outcome("ok", fits=(start,))), start, math.inf)
    fits = [*(outcome.fits or [start] * len(problem.folds)), final or start]
    networks = (replace(fit.members[0].network, settings=member.network.settings) for fit in fits)
    return [member if fit is start else replace(member, network=new) for fit, new in zip(fits, networks, strict=True)]


def _candidate(whole: Problem, member: Member) -> Candidate:
    """The member with the settings that it has kept, or the usual ones if its file is of an earlier version."""
    network, task, pooled = member.network, whole.task, whole.table.own_scale
    longest, work = task.longest_window(max(span.rows for span in whole.spans)), whole.rows * network.size
    usual = TrainingSettings(window=task.usual_window, loss="squared" if whole.metric == "rmse" else "absolute")
    settings, iterations = repeated_settings(network, usual), policy.BRIEF_ITERATIONS
    if channels_named(network, MODELLED):  # Known equations are fitted on long windows, as in a search.
        return Candidate(network, "own", replace(settings, window=longest, start=GIVEN), 0)
    if pooled and network.hidden and work > COSTLY_WORK and settings.trainer != RIDGE:
        settings = replace(settings, trainer="adam", learning_rate=ADAM_RATE, rows=MOST_ADAM_ROWS)
    elif settings.trainer == "lm" and work > COSTLY_WORK:
        iterations = FEWEST_ITERATIONS
    settings = replace(settings, window=int(min(settings.window, longest)), iterations=iterations)
    return Candidate(network, "own", settings, 0)
