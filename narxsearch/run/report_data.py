"""From a finished search to its report."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.evaluation.problem import mean_error
from narxsearch.evaluation.trial import Trial
from narxsearch.files import write_whole
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.extraction import on_raw_values, pooled_networks
from narxsearch.models.model import FittedModel
from narxsearch.report.content import (
    LEVELS,
    MOST_TARGETS,
    Explanation,
    Prediction,
    Predictions,
    ReportData,
    Spread,
    Times,
    Trials,
    drawn_inputs,
)
from narxsearch.report.diagnostics import explanation, influences, residuals
from narxsearch.report.outline import leading_member
from narxsearch.run.outputs import sample_rows
from narxsearch.run.series_outputs import BASELINE_NAMES, errors_by_series, plain_baseline
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import Dataset
from narxsearch.search.optuna_study import importances
from narxsearch.selection.final_models import FinalModel, FinalModels
from narxsearch.threads import in_background

log = logging.getLogger("narxsearch")
# Steps ahead are scored in at most this many groups, each of which should hold this many errors.
MOST_GROUPS, FEWEST_ERRORS = 48, 20
# Of many series, an example shows this many horizons of history, and this many rows at least.
DRAWN_HORIZONS, FEWEST_DRAWN_ROWS = 5, 60
# The prediction that is explained reads so many rows of history at least, and a free run is so long.
EXPLAINED_HISTORY, EXPLAINED_RUN = 400, 200


def preload_report() -> None:
    """Start importing matplotlib in the background, so that the report does not wait for it."""
    in_background(
        lambda: [import_module(name) for name in ("narxsearch.report.page", "matplotlib.backends.backend_svg")]
    )


def write_report(folder: Path, data: Callable[[], ReportData]) -> None:
    path = folder / "report.html"
    try:
        from narxsearch.report.page import page

        text = page(data())
    except Exception as error:  # A chart that cannot be drawn must not cost the user the search's results.
        log.warning(f"The report could not be drawn ({error!r}). The models are saved.")
        path.unlink(missing_ok=True)
    else:
        write_whole(path, text)


@np.errstate(all="ignore")
def report_data(
    context: SearchContext, trials: Sequence[Trial], final_models: FinalModels, summary: dict[str, Any]
) -> ReportData:
    problem, best, minimal = context.problem, final_models.best, final_models.minimal
    drawn = Trials(*map(np.array, zip(*((t.candidate.method, t.weights, t.error) for t in trials), strict=True)))
    shared = pooled_networks(minimal.model)
    network = replace(shared, ensemble=Ensemble((leading_member(shared),)))
    common: dict[str, Any] = {"name": context.dataset.name, "summary": summary, "trials": drawn, "network": network}
    common["networks"] = len(shared.ensemble.members)
    common |= {"importances": importances(trials), "seconds": _seconds(trials)}
    common["explanation"] = _explanation(context, best.model)
    if context.dataset.index:
        spread = _spread(context, final_models)
        return ReportData(**common, predictions=spread.examples[0], spread=spread)
    actual = best.scored.actual
    steps = np.arange(actual.shape[2])
    count = int(np.clip(np.isfinite(actual[0]).sum() // FEWEST_ERRORS, 3, MOST_GROUPS if problem.task.measured else 20))
    groups = np.array_split(steps, min(count, len(steps)))

    def by_step(final: FinalModel) -> np.ndarray:
        misses = np.nan_to_num(final.scored.predicted, nan=np.inf, posinf=np.inf) - actual
        squares = (misses / problem.spread[:, None, None]) ** 2
        return np.array([_error(squares[:, :, group]) for group in groups])

    compared, fits = (
        {"best": best, "minimal": minimal, **final_models.baselines},
        minimal.selection.trials[0].outcome.fits,
    )
    return ReportData(
        **common,
        predictions=_predictions(context, best),
        steps=np.array([group.mean() + 1 for group in groups]),
        errors_by_step={name: by_step(final) for name, final in compared.items()},
        influences=influences(problem, network),
        residuals=residuals(problem, fits, MOST_TARGETS, min(context.seasons, default=0)),
    )


def _explanation(context: SearchContext, model: FittedModel) -> Explanation | None:
    """The parts of a prediction of the last recording's latest rows; of many series, of the largest one's."""
    if not model.features:
        return None
    data, index, names = context.recordings, context.dataset.index, model.roles.targets
    series = len(data.spans) - 1
    if index:
        sizes = np.abs(model.table["level"][0]) if "level" in model.table else data.lengths
        series = int((sizes * (data.lengths >= np.median(data.lengths))).argmax())
        names = tuple(f"{name} of {','.join(index.ids.iloc[series])}" for name in names)
        model = on_raw_values(model, series)
    chosen, steps = np.array([series]), model.horizon or EXPLAINED_RUN
    start = data.lengths[series] - steps - max(EXPLAINED_HISTORY, 4 * model.ensemble.depth, model.warmup)
    rows = data.rows_of(chosen, start)
    if (origin := max(len(rows) - steps, model.warmup)) >= len(rows):
        return None
    found = explanation(model, data.take(chosen, start), origin, _times(context.dataset, rows))
    return found._replace(targets=list(names[:MOST_TARGETS]))


def _seconds(trials: Sequence[Trial]) -> dict[str, tuple[int, float]]:
    """The trials and their seconds: the sweep's by proposer and family, and evolution's by method."""
    found: dict[str, tuple[int, float]] = {}
    for trial in trials:
        candidate = trial.candidate
        name = f"{candidate.proposer}: {candidate.family}" if candidate.method == "sweep" else candidate.method
        count, seconds = found.get(name, (0, 0.0))
        found[name] = count + 1, seconds + trial.outcome.seconds
    return dict(sorted(found.items(), key=lambda entry: -entry[1][1]))


def _spread(context: SearchContext, final_models: FinalModels) -> Spread:
    """Each series' error over its plain baseline's, with the best, a typical and the worst series by that."""
    name, best, index = plain_baseline(final_models), final_models.best, context.dataset.index
    assert index
    errors = errors_by_series(best.scored)
    ratios = errors / errors_by_series(final_models.baselines.get(name, best).scored)
    judged = np.isfinite(ratios)
    ranked = np.argsort(np.where(judged, ratios, np.inf) if judged.any() else errors, kind="stable")
    ranked = ranked[: max(judged.sum() or np.isfinite(errors).sum(), 1)]
    chosen = {int(ranked[place]): word for word, place in (("worst", -1), ("typical", len(ranked) // 2), ("best", 0))}
    examples = [
        _example(context, best, series, f"{word}: {','.join(index.ids.iloc[context.splitter.sample[series]])}")
        for series, word in reversed(chosen.items())
    ]
    return Spread(BASELINE_NAMES.get(name, name), ratios[judged], examples)


def _example(context: SearchContext, best: FinalModel, series: int, title: str) -> Predictions:
    """One series' latest rows of the first target, and the last forecast of them that was scored."""
    part, table = best.scored, best.scored.problem.table
    last = int(np.where(table.series_of(part.origins.first) == series, part.origins.origin, -1).argmax())
    one = Origins(*(ends[[last]] for ends in part.origins))
    predicted = part.predicted[:, [last], : one.steps]
    rows = np.arange(max(one.first[0], one.origin[0] - max(DRAWN_HORIZONS * one.steps, FEWEST_DRAWN_ROWS)), one.stop[0])
    ends = part.intervals(best.model, LEVELS, [last])[:, :, 0, 0]
    before = [(len(rows) - one.steps, 0)]
    intervals: dict[float, np.ndarray] = dict(
        zip(LEVELS, np.pad(ends, [(0, 0)] * 2 + before, constant_values=np.nan), strict=True)
    )
    shown = Prediction(
        title, part.problem.targets[0, rows], np.pad(predicted[0, 0], before, constant_values=np.nan), intervals
    )
    rows = sample_rows(context, part, "test" if best.test else "validation")[rows]
    return Predictions(_times(context.dataset, rows), [shown], {})


def _error(squares: np.ndarray) -> float:
    return math.nan if np.isnan(squares).all() else mean_error(squares.reshape(len(squares), -1), 2)


def _predictions(context: SearchContext, best: FinalModel) -> Predictions:
    part = best.scored
    origins = part.origins
    index, step = chained(origins)
    ends = part.intervals(best.model, LEVELS)
    found = []
    for target, name in enumerate(context.problem.roles.targets[:MOST_TARGETS]):
        actual, predicted, bounds = part.actual[target], part.predicted[target], ends[:, :, target]
        inside = ((bounds[:, 0] <= actual) & (actual <= bounds[:, 1]))[:, ~np.isnan(actual)]
        coverage = tuple(100 * inside.mean(axis=1)) if best.test and inside.size else ()
        intervals: dict[float, np.ndarray] = dict(zip(LEVELS, bounds[:, :, index, step], strict=True))
        found.append(Prediction(name, actual[index, step], predicted[index, step], intervals, coverage))
    rows = origins.origin[index] + step
    inputs = drawn_inputs(best.model, context.dataset.recordings.inputs, rows)
    restarts = np.flatnonzero(step == 0)[1:] if not context.problem.task.measured else rows[:0]
    return Predictions(_times(context.dataset, rows), found, inputs, restarts)


def chained(origins: Origins) -> tuple[np.ndarray, np.ndarray]:
    """Which origin and step to show for each row: each forecast runs until the last origin within its reach."""
    order = np.argsort(origins.origin, kind="stable")
    starts, stops = origins.origin[order], origins.stop[order]
    following = np.maximum(np.searchsorted(starts, stops, side="right") - 1, np.arange(1, len(starts) + 1)).tolist()
    chosen = [0]
    while following[chosen[-1]] < len(starts):
        chosen.append(following[chosen[-1]])
    lengths = np.minimum(stops[chosen], np.r_[starts[chosen[1:]], stops[-1]]) - starts[chosen]
    return np.repeat(order[chosen], lengths), np.arange(lengths.sum()) - np.repeat(lengths.cumsum() - lengths, lengths)


def _times(dataset: Dataset, rows: np.ndarray) -> Times:
    """Return the data's own times, unless they run backwards between recordings."""
    times = dataset.times[rows]
    if (np.diff(times) <= 0).any():
        return Times(np.arange(len(rows)), "the rows that were predicted, end to end")
    if dataset.recordings.seconds is not None:
        return Times.of_seconds(times, dataset.time_name or "time")
    clocked = dataset.clock is not None and (dataset.index or len(dataset.recordings.spans) == 1)
    return Times(times, (dataset.time_name or "time") if clocked else "row")
