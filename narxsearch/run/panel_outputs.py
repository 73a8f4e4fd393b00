"""What a search of many series leaves: its models, series.csv, and the content of result.json and the report."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.evaluation.metrics import error_metrics
from narxsearch.evaluation.trial import Trial
from narxsearch.files import write_whole
from narxsearch.models.model import FittedModel
from narxsearch.models.panel import parts_of, pooled_networks
from narxsearch.models.panel_predicting import predicted_rows
from narxsearch.models.per_series import OWN_MODELS, vote_shares
from narxsearch.reading.writing import csv_text
from narxsearch.report.content import LEVELS, Prediction, Predictions, ReportData, Spread, Times
from narxsearch.run.folder import SERIES_FILE
from narxsearch.run.outputs import BASELINE_NAMES, effort_entries, front_name, model_entry, write_models
from narxsearch.run.report_data import drawn_trials
from narxsearch.search.panel_context import PanelContext
from narxsearch.selection import policy
from narxsearch.selection.panel_models import PanelModel, PanelModels
from narxsearch.selection.panel_votes import sole_votes
from narxsearch.selection.significance import gain_is_clear
from narxsearch.series.panel_columns import some_series
from narxsearch.series.scaling import Group, Scaling
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
DRAWN_HORIZONS, FEWEST_DRAWN_ROWS = 5, 60


def write_panel_results(
    folder: Path, context: PanelContext, trials: Sequence[Trial], models: PanelModels
) -> tuple[dict[str, Any], Callable[[], ReportData]]:
    """Write the models and series.csv. Return the summary, and a function that gives the report's data."""
    front = {front_name(final.voters.trials[0]): final.model for final in models.front}
    write_models(folder, models.best.model, models.minimal.model, front)
    table = series_table(context, models)
    ids = parts_of(models.best.model).ids
    shown = table.rename(columns=lambda name: f"{name}_" if name in ids else name)
    write_whole(folder / SERIES_FILE, csv_text(pd.concat([ids, shown], axis=1)))
    if len(models.unfitted):
        log.warning(
            f"The own models of {some_series(ids, models.unfitted)} keep their usual rates, as they were not fitted "
            "in time. `resume` with a further budget fits them."
        )
    summary = summarise(context, trials, models)
    return summary, partial(report_data, context, trials, models, summary, table)


def _scored_stage(models: PanelModels) -> str:
    return "test" if "test" in models.problems else "validation"


def summarise(context: PanelContext, trials: Sequence[Trial], models: PanelModels) -> dict[str, Any]:
    task = context.problem.task

    def scores(final: PanelModel) -> dict[str, Any]:
        found: dict[str, Any] = {
            "weights": final.model.weights if final.stages else 0,
            "hidden": final.model.hidden if final.stages else 0,
        }
        for stage, predicted in final.predictions.items():
            problem = models.problems[stage]
            origins = problem.folds[0].validation
            metrics = error_metrics(predicted[0], problem.actual(origins)[0])
            metrics.pop("fit", None)
            metrics["mase"] = replace(problem, metric="mase").score(predicted, origins)
            found |= {f"{stage}_error": problem.score(predicted, origins), stage: {task.roles.targets[0]: metrics}}
        return found

    searched = int(task.splits["validation"].stop.sum())
    groups = parts_of(models.best.model).table["group"].value_counts(sort=False).sort_index()
    return {
        **effort_entries(context, trials),
        "series": len(task.data),
        "scored_series": task.sampled,
        "groups": {_group_name(group): int(count) for group, count in groups.items()},
        "search_rows": searched,
        "test_rows": len(task.data.target) - searched if "test" in models.problems else 0,
        "verdict": _verdict(models),
        "best": model_entry(models.best.model, "best.json") | scores(models.best),
        "minimal": model_entry(models.minimal.model, "minimal.json") | scores(models.minimal),
        "front": [
            model_entry(final.model, front_name(final.voters.trials[0])) | scores(final) for final in models.front
        ],
        "baselines": {name: scores(final) for name, final in models.baselines.items()},
    }


def _group_name(group: Any) -> str:
    return Group(group).name.lower().replace("_", " ")


def _verdict(models: PanelModels) -> str:
    stage = _scored_stage(models)
    problem = models.problems[stage]
    origins = problem.folds[0].validation
    name, rival = min(models.baselines.items(), key=lambda entry: problem.score(entry[1].predictions[stage], origins))
    ours, theirs = (final.predictions[stage] for final in (models.best, rival))
    name, gain = (
        BASELINE_NAMES.get(name, name),
        1 - problem.score(ours, origins) / (problem.score(theirs, origins) or 1),
    )
    if not gain > policy.MARGIN or not problem.score(theirs, origins):
        return f"No pooled network beats the {name} baseline of each series on the {stage} rows."
    clear = gain_is_clear(problem.losses(ours, origins), problem.losses(theirs, origins), problem.horizon)
    return (
        f"The best model ({counted(models.best.model.weights, 'pooled weight')}) has {100 * gain:.3g} % less error on "
        f"the {stage} rows than the {name} baseline of each series; the minimal one has "
        f"{counted(models.minimal.model.weights, 'weight')}.{'' if clear else ' That gain is within the noise.'}"
    )


def series_table(context: PanelContext, models: PanelModels) -> pd.DataFrame:
    """Return a row for each series: what served it, and its errors. docs/many-series.md lists the columns."""
    task, stage, index = context.problem.task, _scored_stage(models), context.dataset.index
    assert index
    parts, minimal = parts_of(models.best.model), models.minimal.model
    groups, networks = parts.table["group"].to_numpy(), len(models.best.voters.trials)
    table = pd.DataFrame({"rows": task.data.lengths, "kind": np.array([*map(_group_name, Group)])[groups]})
    table["served_by"] = np.array([_voters_text(votes) for votes in parts.votes])[groups]

    scored = models.best.stages[stage]
    baseline = OWN_MODELS.index("seasonal-naive" if task.seasons else "naive")
    alone = partial(_with_votes, scored)
    compared = {
        "error": scored,
        "minimal_error": models.minimal.stages[stage],
        "baseline_error": alone(sole_votes(networks + baseline, networks)),
        "ets_error": alone(sole_votes(networks, networks)),
    }
    for name, model in compared.items():
        table[name] = _errors_by_series(context, model, stage)
    scaling = Scaling(parts.table, minimal.ensemble.members[0].transforms[0].kind)
    table = table.assign(transform=scaling.kinds, mean=scaling.means, scale=scaling.scales)

    notes = {**index.notes, "its own models were not fitted": models.unfitted.tolist()}
    if index.positions is not None:
        ends = index.positions + task.data.lengths
        notes["ended before the others"] = np.flatnonzero((ends < np.median(ends)) & (task.data.lengths > 0)).tolist()
    texts = np.full(len(table), "", dtype=object)
    for note, series in notes.items():
        texts[series] += f"; {note}"
    return table.assign(note=[text[2:] for text in texts])


def _with_votes(model: FittedModel, votes: np.ndarray) -> FittedModel:
    return replace(model, per_series=replace(parts_of(model), votes=votes))


def _voters_text(votes: np.ndarray) -> str:
    shares = vote_shares(votes)
    names = {name: BASELINE_NAMES.get(name, name) for name in shares}
    return " + ".join(text + f" {100 * shares[name]:.0f} %" * (len(names) > 1) for name, text in names.items())


def _errors_by_series(context: PanelContext, model: FittedModel, stage: str) -> np.ndarray:
    """The metric of each series on the stage's rows, RMSE and MAE in its own units; NaN if it has none to score."""
    task, table = context.problem.task, parts_of(model).table
    split, data = task.splits[stage], task.data
    series, origin = split.origins(task.horizon, task.sampled)
    (predicted,) = predicted_rows(model, data, table, series, origin, task.horizon, [])
    which, step = np.nonzero(origin[:, None] + np.arange(task.horizon) < split.stop[series, None])
    actual = data.target[(data.offsets[series] + origin)[which] + step]
    sizes = {"mase": table["naive_error"].to_numpy()[series[which]], "mape": np.abs(actual)}.get(
        task.metric, np.ones(1)
    )
    losses = np.abs((predicted[which, step] - actual) / np.where(sizes > 0, sizes, np.nan)) ** context.problem.power
    return pd.Series(losses).groupby(series[which]).mean().reindex(range(len(data))).to_numpy() ** (
        1 / context.problem.power
    )


def report_data(
    context: PanelContext, trials: Sequence[Trial], models: PanelModels, summary: dict[str, Any], table: pd.DataFrame
) -> ReportData:
    with np.errstate(all="ignore"):
        ratios = (table["error"] / table["baseline_error"]).replace(np.inf, np.nan).dropna()
    ranked = (ratios if len(ratios) else table["error"].dropna()).sort_values(kind="stable").index
    ids, stage = parts_of(models.best.model).ids, _scored_stage(models)
    chosen = {int(ranked[place]): word for word, place in (("worst", -1), ("typical", len(ranked) // 2), ("best", 0))}
    examples = [
        _example(context, models.best.stages[stage], stage, series, f"{word}: {','.join(ids.iloc[series])}")
        for series, word in reversed(chosen.items())
    ]
    return ReportData(
        name=context.dataset.name,
        summary=summary,
        trials=drawn_trials(trials),
        steps=np.empty(0),
        errors_by_step={},
        predictions=examples[0],
        network=pooled_networks(models.minimal.model),
        networks=1,
        influences=[],
        residuals=[],
        spread=Spread("seasonal naive" if context.seasons else "naive", ratios.to_numpy(), examples),
    )


def _example(context: PanelContext, model: FittedModel, stage: str, series: int, title: str) -> Predictions:
    """One series' latest rows, and the last forecast of them that was scored."""
    task = context.problem.task
    split, one = task.splits[stage], np.array([series])
    stop = int(split.stop[series])
    origin = max(int(split.start[series]), stop - task.horizon)
    first = max(0, origin - max(DRAWN_HORIZONS * task.horizon, FEWEST_DRAWN_ROWS))
    table = parts_of(model).table
    values = predicted_rows(model, task.data, table, one, np.array([origin]), stop - origin, [*LEVELS])[:, 0]
    values = np.pad(values, [(0, 0), (origin - first, 0)], constant_values=np.nan)
    rows, dataset = task.data.offsets[series] + np.arange(first, stop), context.dataset
    label = dataset.time_name or "row"
    times = (Times if task.data.seconds is None else Times.of_seconds)(dataset.times[rows], label)
    intervals: dict[float, np.ndarray] = dict(zip(LEVELS, values[1:].reshape(len(LEVELS), 2, -1), strict=True))
    return Predictions(times, [Prediction(title, task.data.target[rows], values[0], intervals)], {})
