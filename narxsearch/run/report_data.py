"""From a finished search to its report."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from narxsearch.evaluation.problem import relative_error
from narxsearch.evaluation.trial import Trial
from narxsearch.files import write_whole
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.report.content import (
    LEVELS,
    MOST_TARGETS,
    Prediction,
    Predictions,
    ReportData,
    Times,
    Trials,
    drawn_inputs,
)
from narxsearch.report.diagnostics import influences, residuals
from narxsearch.report.outline import leading_member
from narxsearch.run.outputs import summarise
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import Dataset
from narxsearch.selection.final_models import FinalModel, FinalModels
from narxsearch.threads import in_background

log = logging.getLogger("narxsearch")
# Steps ahead are scored in at most this many groups, each of which should hold this many errors.
MOST_GROUPS, FEWEST_ERRORS = 48, 20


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
def report_data(context: SearchContext, trials: Sequence[Trial], final_models: FinalModels) -> ReportData:
    problem, best, minimal = context.problem, final_models.best, final_models.minimal
    actual = (best.test or best.selection).actual
    steps = np.arange(actual.shape[2])
    count = int(np.clip(np.isfinite(actual[0]).sum() // FEWEST_ERRORS, 3, MOST_GROUPS if problem.horizon else 20))
    groups = np.array_split(steps, min(count, len(steps)))

    def by_step(final: FinalModel) -> np.ndarray:
        part = final.test or final.selection
        misses = np.nan_to_num(part.predicted, nan=np.inf, posinf=np.inf) - part.actual
        squares = (misses / problem.spread[:, None, None]) ** 2
        return np.array([_error(squares[:, :, group]) for group in groups])

    network = replace(minimal.model, ensemble=Ensemble((leading_member(minimal.model),)))
    compared = {"best": best, "minimal": minimal, **final_models.baselines}
    return ReportData(
        name=context.dataset.name,
        summary=summarise(context, trials, final_models),
        trials=drawn_trials(trials),
        steps=np.array([group.mean() + 1 for group in groups]),
        errors_by_step={name: by_step(final) for name, final in compared.items()},
        predictions=_predictions(context, best),
        network=network,
        networks=len(minimal.model.ensemble.members),
        influences=influences(problem, network),
        residuals=residuals(
            problem, minimal.selection.trials[0].outcome.fits, MOST_TARGETS, min(context.seasons, default=0)
        ),
    )


def drawn_trials(trials: Sequence[Trial]) -> Trials:
    return Trials(*map(np.array, zip(*((t.candidate.method, t.weights, t.error) for t in trials), strict=True)))


def _error(squares: np.ndarray) -> float:
    return math.nan if np.isnan(squares).all() else relative_error(squares.reshape(len(squares), -1))


def _predictions(context: SearchContext, best: FinalModel) -> Predictions:
    part = best.test or best.selection
    origins = part.origins
    index, step = chained(origins)
    ends = np.array([best.model.interval(part.predicted, origins, level) for level in LEVELS])
    found = []
    for target, name in enumerate(context.problem.roles.targets[:MOST_TARGETS]):
        actual, predicted, bounds = part.actual[target], part.predicted[target], ends[:, :, target]
        inside = ((bounds[:, 0] <= actual) & (actual <= bounds[:, 1]))[:, ~np.isnan(actual)]
        coverage = tuple(100 * inside.mean(axis=1)) if best.test and inside.size else ()
        intervals: dict[float, np.ndarray] = dict(zip(LEVELS, bounds[:, :, index, step], strict=True))
        found.append(Prediction(name, actual[index, step], predicted[index, step], intervals, coverage))
    rows = origins.origin[index] + step
    inputs = drawn_inputs(best.model, context.dataset.recordings.inputs, rows)
    restarts = np.flatnonzero(step == 0)[1:] if context.problem.horizon is None else rows[:0]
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
    clocked = dataset.clock is not None and len(dataset.recordings.spans) == 1
    return Times(times, (dataset.time_name or "time") if clocked else "row")
