"""The direct family's trainer: ridge regression in closed form, with the penalty by blocked cross-validation."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import Origins, record_forecasts
from narxsearch.models.families.direct import REGRESSION, STEP_SUM
from narxsearch.models.graph import BIAS, Network
from narxsearch.reading.panel import counting
from narxsearch.training.settings import KNEE
from narxsearch.training.training_set import TrainingSet

# For columns of unit size, and rows whose weights sum to 1.
PENALTIES = np.geomspace(1e-5, 10, 13)
FOLDS = 4
# The largest penalty is taken whose error is within this factor of the least, since later rows differ more than folds.
WITHIN = 1.01
# With weights of 0, an estimate would equal a value that repeats, and that row would count as not measured.
TINY = 1e-7 * math.pi
# Beside the whole forecasts, there are more of this share of the horizon, since the first steps differ most.
NEAR_SHARE = 1 / 8
# The regressions take each level as steady for two horizons, or for a season of up to this many rows.
LONGEST_STRETCH = 400
# The filters run over every row that may be drawn, so of a recording only this many are.
LATEST_ROWS = 100_000


class _Rows(NamedTuple):
    """One target's regression, with a column for each prediction."""

    taps: np.ndarray  # [weight, row]
    wanted: np.ndarray
    scale: np.ndarray  # of the row's error
    share: np.ndarray  # how many rows it stands for
    place: np.ndarray  # the row of the data that it predicts


def ridge(network: Network, training: TrainingSet) -> Network:
    """Fit each target's regression on the inputs, and then the weights of its steps."""
    names = [network.units[edge.unit].name for edge in network.trained]
    weights = np.full(len(names), TINY)
    for kind, rows_of in ((REGRESSION, _regression_rows), (STEP_SUM, _step_rows)):
        places = np.flatnonzero([name.startswith(kind) for name in names]).reshape(network.targets, -1)
        if places.size:
            parts = rows_of(network.with_weights(weights), places, training)
            weights[places] += _fitted(parts, training)
    return network.with_weights(weights)


def _rows_each(training: TrainingSet) -> float:
    """How many rows each target learns from."""
    return float(training.settings.rows / np.sqrt(len(training.signals.actual)))


def _drawn(training: TrainingSet, length: int, count: float, stride: int) -> np.ndarray:
    """Return [first, origin, stop, the origins that it stands for] of about `count` runs, drawn by their weights."""
    starts, stops = np.array(training.spans).T
    starts = np.maximum(starts, stops - LATEST_ROWS)
    first, stop = np.repeat(starts, stops - starts), np.repeat(stops, stops - starts)
    rows = first + counting(stops - starts)
    settled = rows - first >= np.minimum(training.task.warmup, (stop - first) // 4).clip(1)
    usable = settled & ((stop - rows) % stride == 0)
    first, rows, stop = (part[usable if usable.any() else settled] for part in (first, rows, stop))
    mass = training.signals.scale[rows] ** 2 + 1e-300
    chance = np.minimum(max(count, 4 * FOLDS) * mass / (mass.sum() or 1.0), 1.0)
    edges = np.cumsum(chance)
    places = np.arange(int(chance.sum()))
    # Jittered, so that they fall on every hour and weekday.
    picked = np.unique(np.searchsorted(edges, places + training.rng.random(len(places))))
    return np.array([first, rows, np.minimum(rows + length, stop), 1 / chance])[:, picked]


def _recorded(network: Network, training: TrainingSet, origins: Origins, channels: list[int]) -> dict[int, np.ndarray]:
    signals, wanted = training.signals, sorted(set(channels))
    values = record_forecasts(network, signals.history[1 : network.first_target], signals.actual, origins, wanted)
    return dict(zip(wanted, values.astype(np.float32), strict=True))


def _regression_rows(network: Network, places: np.ndarray, training: TrainingSet) -> list[_Rows]:
    """Stretches of rows less their own means, so that the inputs are not credited with a drifting level."""
    length = max(2 * training.task.steps, min(network.depth, LONGEST_STRETCH), 8)
    runs = _drawn(training, length, _rows_each(training) / length, 1)
    origins, sources = Origins(*runs[:3].astype(int)), [network.trained[place].source for place in places[0]]
    # The filters are most of the cost, and are not needed yet.
    last = network.trained[places[0, 0]].unit
    head = network.with_edges(
        edge
        for edge in network.edges
        if edge.unit == last or (edge.unit < last and edge.unit in network.driven_by_inputs)
    )
    values, (at, reached) = _recorded(head, training, origins, sources), origins.rows()
    taps, parts = np.array([values[source] for source in sources]), []
    for actual in training.signals.actual:
        known = reached & ~np.isnan(actual[at])
        both = np.concatenate([taps, np.nan_to_num(actual[at])[None]], dtype=np.float32) * known
        both = (both - both.sum(axis=2, keepdims=True) / known.sum(axis=1, keepdims=True, dtype="f").clip(1))[:, known]
        parts.append(
            _Rows(both[:-1], both[-1], training.signals.scale[at[known]], runs[3, np.nonzero(known)[0]], at[known])
        )
    return parts


def _step_rows(network: Network, places: np.ndarray, training: TrainingSet) -> list[_Rows]:
    """Forecasts from many origins. What a weight multiplies is its tap times the gate of its sum."""
    task, rows = training.task, _rows_each(training)
    runs = _drawn(training, task.steps, rows / task.steps, task.stride)
    if (near := math.ceil(NEAR_SHARE * task.steps)) > 1 and runs[3].max(initial=1) > 1:
        runs = np.hstack([runs, _drawn(training, near, rows / near / 4, task.stride)])
    origins, first = Origins(*runs[:3].astype(int)), network.first_unit
    factors = [edge.source for edge in network.edges if network.units[edge.unit].activation == "product"]
    gates = dict(zip(factors[1::2], factors[::2], strict=True))
    pairs = np.array([(edge.source, gates.get(first + edge.unit, BIAS)) for edge in network.trained])[places]
    values = _recorded(network, training, origins, [*network.estimated, *pairs.ravel().tolist()])
    (at, reached), parts = origins.rows(), []
    for actual, output, own in zip(training.signals.actual, network.estimated, pairs, strict=True):
        known = reached & ~np.isnan(actual[at])
        columns = {channel: values[channel][known] for channel in np.unique(own)}
        taps = np.array([columns[tap] * columns[gate] for tap, gate in own])
        wanted = (actual[at] - values[output])[known].astype(np.float32)
        parts.append(_Rows(taps, wanted, training.signals.scale[at[known]], runs[3, np.nonzero(known)[0]], at[known]))
    return parts


def _fitted(parts: Sequence[_Rows], training: TrainingSet) -> np.ndarray:
    """Return the weights [target, weight]. If the folds favour it, they are drawn toward a fit on all targets."""
    in_units = bool(training.signals.knee.any())
    weights = np.zeros((len(parts), len(parts[0].taps)))
    for knee in (0.0, KNEE) if training.settings.loss == "absolute" else (0.0,):
        grams = np.array([_grams(part, own, knee, in_units) for part, own in zip(parts, weights, strict=True)])
        means = [np.zeros((FOLDS + 1, weights.shape[1]))]
        if len(parts) > 1:
            means.append(_cross_validated(grams.mean(axis=0, keepdims=True), np.array(means))[0])
        weights = _cross_validated(grams, np.array(means))[:, -1]
    return weights


def _grams(part: _Rows, weights: np.ndarray, knee: float, in_units: bool) -> np.ndarray:
    """Return by fold the products of the taps and the wanted values, scaled so that the squares of those sum to 1.

    With a `knee`, a row weighs less the more these weights miss it. If `in_units`, its scale gives the metric's units.
    """
    counts = part.scale**2 * part.share
    if knee and len(counts):
        misses = np.abs(part.wanted - weights.astype(np.float32) @ part.taps) * (part.scale if in_units else 1.0)
        counts = counts / np.hypot(misses, knee * (np.median(misses) + 0.1 * misses.mean()) + 1e-12)
    roots = np.sqrt(counts / (counts @ part.wanted**2 or 1.0)).astype(np.float32)
    grams = np.zeros((FOLDS, len(weights) + 1, len(weights) + 1))
    # Folds go by the predicted row, so that no value is both learnt from and scored.
    for fold, rows in enumerate(np.array_split(np.argsort(part.place, kind="stable"), FOLDS)):
        columns = np.vstack([part.taps[:, rows], part.wanted[rows]]) * roots[rows]
        grams[fold] = columns @ columns.T
    return grams


def _cross_validated(grams: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Return [target, fold, weight]: the fits without each fold, and last on all, under one penalty for all targets.

    The penalty draws the weights toward one of the `means` [choice, fold, weight].
    """
    fits = np.zeros((len(grams), FOLDS + 1, len(means), len(PENALTIES), means.shape[2]))
    errors = np.zeros(fits.shape[2:4])
    for folds, by_fold in zip(grams, fits, strict=True):
        whole = folds.sum(axis=0)
        # A small column is not blown up to the size of the others.
        sizes = np.sqrt(whole.diagonal()[:-1] + np.median(whole.diagonal()) + 1e-12)
        for held, mean, fit in zip([*folds, 0 * whole], means.swapaxes(0, 1), by_fold, strict=True):
            rest = whole - held
            curvatures, axes = np.linalg.eigh(rest[:-1, :-1] / np.outer(sizes, sizes))
            slopes = (rest[-1, :-1] - mean @ rest[:-1, :-1]) / sizes @ axes
            fit[:] = mean[:, None] + slopes[:, None] / (curvatures.clip(0) + PENALTIES[:, None]) @ axes.T / sizes
            misses = np.concatenate([fit, -np.ones((*errors.shape, 1))], axis=2)
            errors += (misses @ held * misses).sum(axis=2)
    choice = errors.min(axis=1).argmin()
    near = errors[choice] <= WITHIN * max(errors.min(), 0) + 1e-9
    return np.asarray(fits[:, :, choice, np.flatnonzero(near)[-1]])
