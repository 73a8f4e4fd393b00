"""From a finished search to its report."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from narxsearch.evaluation.problem import relative_error
from narxsearch.evaluation.trial import Trial
from narxsearch.files import write_whole
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.report.content import LEVELS, Prediction, ReportData, Score, Times, Trials
from narxsearch.report.diagnostics import influences, residuals
from narxsearch.report.page import page
from narxsearch.run.outputs import verdict
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import Dataset
from narxsearch.selection.final_models import FinalModel, FinalModels

log = logging.getLogger("narxsearch")
MOST_TARGETS = 6
# Steps ahead are scored in at most this many groups, each of which should hold this many errors.
MOST_GROUPS, FEWEST_ERRORS = 48, 20


def write_report(folder: Path, context: SearchContext, trials: Sequence[Trial], final_models: FinalModels) -> None:
    path = folder / "report.html"
    try:
        text = page(report_data(context, trials, final_models))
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

    def score(name: str, final: FinalModel, groups: Sequence[np.ndarray] = ()) -> Score:
        part = final.test or final.selection
        misses = np.nan_to_num(part.predicted, nan=np.inf, posinf=np.inf) - part.actual
        squares = (misses / problem.spread[:, None, None]) ** 2
        rmse = tuple(spread * _error(own[None]) for spread, own in zip(problem.spread.tolist(), squares, strict=True))
        by_step = np.array([_error(squares[:, :, group]) for group in groups])
        test_error = final.test.error if final.test else None
        return Score(name, final.model.weights, final.selection.error, test_error, rmse, by_step)

    members = minimal.model.ensemble.members
    leading = min(members, key=lambda member: (member.step, -member.vote))
    network = replace(minimal.model, ensemble=Ensemble((leading,)))
    times, predictions = _predictions(context, best)
    return ReportData(
        name=context.dataset.name,
        verdict=verdict(final_models),
        search_rows=problem.rows,
        test_rows=context.dataset.recordings.rows - problem.rows,
        best=score("best", best, groups),
        minimal=score("minimal", minimal, groups),
        front=[_point(final) for final in final_models.front],
        baselines=[score(name.replace("-", " "), rival, groups) for name, rival in final_models.baselines.items()],
        trials=Trials(*map(np.array, zip(*((t.candidate.method, t.weights, t.error) for t in trials), strict=True))),
        steps=np.array([group.mean() + 1 for group in groups]),
        times=times,
        predictions=predictions,
        network=network,
        networks=len(members),
        influences=influences(problem, network),
        residuals=residuals(
            problem, minimal.selection.trials[0].outcome.fits, MOST_TARGETS, min(context.seasons, default=0)
        ),
    )


def _point(final: FinalModel) -> Score:
    test_error = final.test.error if final.test else None
    return Score("front", final.selection.trials[0].weights, final.selection.error, test_error, (), np.empty(0))


def _error(squares: np.ndarray) -> float:
    return math.nan if np.isnan(squares).all() else relative_error(squares.reshape(len(squares), -1))


def _predictions(context: SearchContext, best: FinalModel) -> tuple[Times, list[Prediction]]:
    part, errors = best.test or best.selection, best.model.errors
    assert errors is not None
    if best.test:
        origins = best.test.origins
    else:
        origins = Origins(*np.hstack([np.array(fold.validation) for fold in context.problem.folds]))
    index, step = chained(origins)
    ahead = np.broadcast_to(np.arange(1, origins.steps + 1), part.actual.shape[1:])
    found = []
    for target, name in enumerate(context.problem.roles.targets[:MOST_TARGETS]):
        actual, predicted = part.actual[target], part.predicted[target]
        bounds = np.array([errors.bounds(target, predicted, ahead, level) for level in LEVELS])
        inside = ((bounds[:, 0] <= actual) & (actual <= bounds[:, 1]))[:, ~np.isnan(actual)]
        coverage = tuple(100 * inside.mean(axis=1)) if best.test and inside.size else ()
        found.append(Prediction(name, actual[index, step], predicted[index, step], bounds[:, :, index, step], coverage))
    return _times(context.dataset, origins.origin[index] + step), found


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
    """The data's own times, unless they run backwards between recordings or most rows were not predicted."""
    times = dataset.times[rows]
    if (np.diff(times) <= 0).any() or rows[-1] - rows[0] > 1.25 * len(rows):
        return Times(np.arange(len(rows)), "the rows that were predicted, end to end")
    dated = dataset.recordings.seconds is not None
    clocked = dated or (dataset.clock is not None and len(dataset.recordings.spans) == 1)
    return Times(times, (dataset.time_name or "time") if clocked else "row", dated)
