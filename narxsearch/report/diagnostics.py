"""What a model relies on, and what it leaves unexplained. Both are measured on a few thousand rows at most."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from narxsearch.evaluation.problem import Problem, mean_error
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.model import FittedModel
from narxsearch.prediction.explanation import parts_from
from narxsearch.report.content import MOST_TARGETS, Explanation, Influence, Residuals, Times
from narxsearch.report.outline import CALENDAR, channel_names
from narxsearch.series.recordings import Recordings, Span
from narxsearch.tasks.folds import Fold
from narxsearch.tasks.task import DIVERGED

PROBED_ROWS, RESIDUAL_ROWS, SETTLING_ROWS = 600, 4000, 300
MOST_COLUMNS, MOST_LAGS, MOST_INPUTS = 12, 16, 6
# Each probe copies the network, so a large one has its lags probed in fewer, wider groups.
MOST_COPIED_EDGES = 40_000
# An explained forecast is drawn after a horizon of history, and after this many rows at least.
FEWEST_EARLIER_ROWS = 12


def influences(problem: Problem, model: FittedModel) -> list[Influence]:
    """Inside a network a column's mean is 0, so cutting its edges holds it at its mean."""
    member, names = model.ensemble.members[0], channel_names(model)
    network = member.network
    fed_back = {output: names[target] for output, target in network.estimated.items()}
    taps: dict[str, dict[float, list[int]]] = {}
    strength = dict.fromkeys(names.values(), 0.0)
    for index, edge in enumerate(network.edges):
        if (name := names.get(edge.source, fed_back.get(edge.source) if edge.delay else None)) is not None:
            ahead = model.features[edge.source - 1].ahead if edge.source < network.first_target else 0
            taps.setdefault(name, {}).setdefault(edge.delay - ahead, []).append(index)
            strength[name] += abs(edge.weight)

    span = max(problem.spans, key=lambda span: span.rows)
    warmup = min(max(network.depth, problem.task.warmup), span.rows // 2)
    span = Span(max(span.start, span.stop - warmup - PROBED_ROWS), span.stop)
    task = problem.task.origins([Span(span.start + warmup, span.stop)], [span])
    task = Origins(*(part[:: 1 + len(task.origin) * task.steps // (4 * PROBED_ROWS)] for part in task))
    one_step = _one_step(span.start, span.start + warmup, span.stop)

    def predicted(cut: Collection[int], origins: Origins) -> np.ndarray:
        kept = network.with_edges(edge for index, edge in enumerate(network.edges) if index not in cut)
        return replace(member, network=kept).predict(problem.inputs, problem.targets, origins)[:, origins.rows()[1]]

    def shift(cut: list[list[int]], origins: Origins, usual: np.ndarray) -> float:
        moved = predicted({index for edges in cut for index in edges}, origins)
        squares = ((moved - usual) / problem.spread[:, None]) ** 2
        return size if np.isfinite(squares).all() and (size := mean_error(squares, 2)) < DIVERGED else np.inf

    usual_task, usual_ahead = predicted((), task), predicted((), one_step)
    columns = sorted(taps, key=lambda name: -strength[name])[:MOST_COLUMNS]
    most = int(np.clip(MOST_COPIED_EDGES // ((len(network.edges) + 200) * len(columns) + 1), 1, MOST_LAGS))
    found = []
    for name in columns:
        lags = {}
        for group in np.array_split(sorted(taps[name]), min(most, len(taps[name]))) if name != CALENDAR else ():
            label = "-".join(dict.fromkeys(f"{round(lag, 1):g}" for lag in (group[0], group[-1])))
            lags[label] = shift([taps[name][lag] for lag in group], one_step, usual_ahead)
        found.append(Influence(name, shift(list(taps[name].values()), task, usual_task), lags))
    return sorted(found, key=lambda influence: -influence.shift)


def residuals(problem: Problem, fits: Sequence[Ensemble], targets: int, season: int) -> list[Residuals]:
    """From the one-step errors of each fold's fit, on the last stretch of the rows that the fold held out."""
    stretches = [
        _held_out(fold, RESIDUAL_ROWS // len(fits), fit.depth) for fold, fit in zip(problem.folds, fits, strict=True)
    ]
    rows = [stretch.origin for stretch in stretches]
    longest = int(np.clip(max(map(len, rows)) // 2, 1, max(30, min(season + 2, 200))))

    def apart(parts: Sequence[np.ndarray]) -> np.ndarray:
        """End to end, with gaps so wide that no lag pairs two stretches."""
        return np.hstack([np.pad(part, [(0, 0), (0, longest)], constant_values=np.nan) for part in parts])

    pairs = zip(fits, stretches, strict=True)
    misses = apart([problem.targets[:, at.origin] - problem.predict(fit, at)[:, :, 0] for fit, at in pairs])
    given = [index for index, feature in enumerate(problem.features) if feature.is_input and not feature.ahead]
    inputs = apart([problem.inputs[:, part][given] for part in rows])
    found = []
    for name, miss in zip(problem.roles.targets[:targets], misses, strict=False):
        crossed = {
            problem.features[index].name: correlation(miss, values, longest)
            for index, values in zip(given, inputs, strict=True)
        }
        strongest = sorted(crossed, key=lambda name: -np.abs(crossed[name]).max())[:MOST_INPUTS]
        shown = {name: values for name, values in crossed.items() if name in strongest}
        found.append(Residuals(name, int(np.isfinite(miss).sum()), correlation(miss, miss, longest), shown))
    return found


def correlation(later: np.ndarray, earlier: np.ndarray, longest: int) -> np.ndarray:
    """Of `later` with `earlier` at lags 0 to `longest`. Gaps count as the mean."""
    later, earlier = _standardised(later), _standardised(earlier)
    return np.correlate(np.r_[later, np.zeros(longest)], earlier, "valid")


def _standardised(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    if not known.any() or not np.ptp(values[known]):
        return np.zeros(len(values))
    centred = np.where(known, values - values[known].mean(), 0.0)
    centred /= np.abs(centred).max()
    return centred / np.linalg.norm(centred)


def _one_step(first: int, start: int, stop: int) -> Origins:
    rows = np.arange(start, stop)
    return Origins(np.full_like(rows, first), rows, rows + 1)


def _held_out(fold: Fold, rows: int, depth: int) -> Origins:
    first, origin, stop = (int(part[-1]) for part in fold.validation)
    trained_to = max((span.stop for span in fold.training if span.stop <= origin), default=0)
    origins = fold.validation.origin
    start = max(int(origins[origins >= max(first, trained_to)].min()), stop - rows)
    return _one_step(max(first, start - depth - SETTLING_ROWS), start, stop)


def explanation(model: FittedModel, data: Recordings, origin: int, times: Times) -> Explanation:
    """Split one series' prediction from `origin` on. `times` are those of the last rows, of which some are drawn."""
    base, parts = parts_from(model, data, origin)
    drawn = min(len(times.values), base.shape[1] + (max(base.shape[1], FEWEST_EARLIER_ROWS) if model.horizon else 0))
    times, targets = times._replace(values=times.values[-drawn:]), list(model.roles.targets[:MOST_TARGETS])
    return Explanation(times, targets, data.targets[:, -drawn:], base, parts)
