"""The best model's answers: its predictions on the recorded rows and on new ones like them, free of noise."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.models.engines.windows import Signals
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.wiring import Differencing
from narxsearch.reading.panel import counting
from narxsearch.series.recordings import Span
from narxsearch.tasks.folds import Fold
from narxsearch.tasks.forecast import Forecast
from narxsearch.tasks.windows import Cutter, Pieces

# About so many answers are learnt from, and a quarter as many more are scored.
ANSWERS, SCORED_SHARE = 6000, 0.2
# A plant's new recordings have up to this many rows. Its own are scored whole, up to the second number.
RECORDING, LONGEST_RUN = 600, 12_000
# By turns, a recording's inputs are as they were, rescaled, reordered, or held and stepped.
RECORDED, RESCALED, REORDERED, HELD = range(4)
TURNS = (RECORDED, RESCALED, HELD, RECORDED, REORDERED, RECORDED, RESCALED, RECORDED)
SCALES, HELD_SCALE = (0.6, 1.25), 2.5
# More than this share of the target's range beyond it, the best model only guesses. There the answer is that limit, and
# counts for little: enough to settle what the rows leave open, such as the response to a held input.
BEYOND_RANGE, GUESS_WEIGHT = 0.25, 0.04
# A forecast's origins are within these numbers, and among so many of a recording's latest rows.
ORIGINS, LATEST_ROWS = (40, 800), 8000
# Their histories have this many values in all, and if that allows, this many times the rows of the longest lag each.
HISTORY_VALUES, HISTORY_LAGS = 100_000, 4
# Every other history gets this share of the best model's errors one step ahead, in a new order.
RESAMPLED_SHARE = 0.5


@dataclass(frozen=True)
class _LastForecast(Forecast):
    """Each recording is a history, and then the one forecast that is learnt."""

    def _pieces(self, cutter: Cutter, length: int, rows: int, overlap: int) -> Pieces:
        return cutter.each_span(cutter.stop - self.horizon, length)

    def _origins(self, first: np.ndarray, start: np.ndarray, stop: np.ndarray) -> Origins:
        return Origins(first, stop - self.horizon, stop)


@dataclass(frozen=True, eq=False)
class _Answers(Problem):
    real: Problem | None = None
    guessed: np.ndarray | bool = False  # by row

    def training_signals(self, transform: str, spans: tuple[Span, ...], recency: float) -> Signals:
        signals = super().training_signals(transform, spans, 0.0)
        return signals._replace(scale=np.where(self.guessed, GUESS_WEIGHT, 1.0) * signals.scale)

    def differencing(self, lags: tuple[int, ...], transform: str) -> Differencing:
        """That of the real rows, so that a network's weights mean the same on both."""
        assert self.real
        return self.real.differencing(lags, transform)


def answers(problem: Problem, spans: tuple[Span, ...], best: Ensemble, seed: int) -> Problem | None:
    """Return a problem of one fold whose targets are what `best` predicts; None if the `spans` are too short."""
    (first, stop), rng = np.array(spans).T, np.random.default_rng(seed)
    if not (usable := stop - first > problem.task.steps + 1).any():
        return None
    new, origins = (_forecasts if problem.task.measured else _runs)(problem, first[usable], stop[usable], best, rng)
    learnt = np.arange(len(new.spans)) < (1 - SCORED_SHARE) * len(new.spans) - 1
    if not (scored := ~learnt & (origins.origin < origins.stop)).any():
        return None
    fold = Fold(tuple(new.spans[place] for place in np.flatnonzero(learnt)), Origins(*np.array(origins)[:, scored]))
    return replace(new, folds=(fold,))


def _copied(problem: Problem, start: np.ndarray, lengths: np.ndarray) -> tuple[_Answers, np.ndarray]:
    """A problem whose recordings are copies of these stretches, and the row at which each begins there."""
    rows, first, table = np.repeat(start, lengths) + counting(lengths), np.cumsum(lengths) - lengths, problem.table
    given: dict[str, Any] = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    given |= {
        "inputs": problem.inputs[:, rows],
        "targets": problem.targets[:, rows],
        "spans": tuple(map(Span, first.tolist(), (first + lengths).tolist())),
        "table": replace(table.take(table.series_of(start)), offsets=first) if table.count > 1 else table,
    }
    given |= {"holdout": None, "forward": True, "recency": 0.0, "answers": (), "_signals": {}}
    return _Answers(**given, real=problem), first


def _forecasts(
    problem: Problem, first: np.ndarray, stop: np.ndarray, best: Ensemble, rng: np.random.Generator
) -> tuple[_Answers, Origins]:
    """Forecasts from many origins, the later ones more often. Every other one has a resampled history."""
    task, most_rows = problem.task, HISTORY_VALUES // len(problem.targets)
    count = int(np.clip(min(ANSWERS / task.steps, most_rows / (HISTORY_LAGS * task.warmup + 1)), *ORIGINS))
    resampled = np.arange(count) % 2
    # The best model runs once through a copy of each recording, and once through a resampled one.
    drawn, copy = np.unique(rng.integers(len(first), size=count) + len(first) * resampled, return_inverse=True)
    lengths = np.minimum(stop - first, LATEST_ROWS + task.steps)[drawn % len(first)]
    copies, begin = _copied(problem, stop[drawn % len(first)] - lengths, lengths)
    origin = begin[copy] + np.ceil((lengths[copy] - task.steps) * (1 + 3 * rng.random(count) ** 0.5) / 4).astype(int)
    asked = np.array([begin[copy], origin, origin + task.steps])
    predicted, real = np.empty((len(problem.targets), count, task.steps)), Origins(*asked[:, ::2])
    predicted[:, ::2] = copies.predict(best, real)
    _resample(copies, real, predicted[:, ::2], drawn >= len(first), rng)
    predicted[:, 1::2] = copies.predict(best, Origins(*asked[:, 1::2]))

    history = np.minimum(origin - begin[copy], max(most_rows // count, task.warmup))
    new, begin = _copied(copies, origin - history, history + task.steps)
    origins = Origins(begin, begin + history, begin + history + task.steps)
    new.targets[:, origins.rows()[0]] = np.where(np.isfinite(predicted), predicted, np.nan)
    return replace(new, task=_LastForecast(task.warmup, task.steps)), origins


def _resample(
    copies: Problem, origins: Origins, predicted: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
) -> None:
    """Add errors of these forecasts' first steps to the `chosen` recordings, within the range that each has."""
    (first, stop), usual = np.array(copies.spans).T, copies.table["naive_error"]
    errors = (copies.actual(origins) - predicted)[..., 0]
    with np.errstate(all="ignore"):
        errors = np.nan_to_num(errors / usual[:, copies.table.series_of(origins.first)], posinf=0, neginf=0)
    owner, sizes = np.repeat(np.arange(len(first)), stop - first), usual[:, copies.table.series_of(first)] * chosen
    added = RESAMPLED_SHARE * sizes[:, owner] * errors[:, rng.integers(errors.shape[1], size=len(owner))]
    low, high = (extreme.reduceat(copies.targets, first, axis=1)[:, owner] for extreme in (np.fmin, np.fmax))
    copies.targets[:] = np.clip(copies.targets + added, low, high)


def _runs(
    problem: Problem, first: np.ndarray, stop: np.ndarray, best: Ensemble, rng: np.random.Generator
) -> tuple[_Answers, Origins]:
    """Free runs on varied stretches of the recordings, and last on the longest one. Each ends at its first guess."""
    warmup, lengths = problem.task.warmup, stop - first
    rows = np.minimum(lengths, RECORDING + warmup)
    count = max(math.ceil(ANSWERS / (1 - SCORED_SHARE) / np.average(rows, weights=lengths)), len(TURNS))
    span = rng.choice(len(first), count, p=lengths / lengths.sum())
    # Without a warm-up, a run has to start from rest.
    start = first[span] + (rng.permutation(count) / (count - 1) * (lengths - rows)[span] * bool(warmup)).astype(int)
    rows = np.append(rows[span], min(lengths.max(), LONGEST_RUN))
    new, begin = _copied(problem, np.append(start, first[lengths.argmax()]), rows)
    origins = Origins(begin, begin + np.minimum(warmup, rows // 3), begin + rows)
    _vary(new.inputs, problem, origins, rng)

    low, high = (extreme.reduce(problem.targets, axis=1)[:, None] for extreme in (np.fmin, np.fmax))
    reach, guessed, stops = BEYOND_RANGE * (high - low), np.zeros(new.rows, dtype=bool), []
    for part in np.split(np.array(origins), [-1], axis=1):  # The engines pad every run to the longest.
        predicted, (at, reached) = new.predict(best, Origins(*part)), Origins(*part).rows()
        limited = np.clip(predicted, (low - reach)[..., None], (high + reach)[..., None])
        sound = np.logical_and.accumulate((limited == predicted).all(axis=0), axis=1) & reached
        new.targets[:, at[reached]], guessed[at[reached]] = limited[:, reached], ~sound[reached]
        stops.append(part[1] + sound.sum(axis=1))
    return replace(new, guessed=guessed), origins._replace(stop=np.concatenate(stops))


def _vary(inputs: np.ndarray, problem: Problem, origins: Origins, rng: np.random.Generator) -> None:
    """Change the inputs after each warm-up, but for the last recording's."""
    numeric = np.array([feature.kind == "value" for feature in problem.features], dtype=bool)
    ends = [extreme(problem.inputs[numeric], axis=1, keepdims=True) for extreme in (np.min, np.max)]
    for turn, (origin, stop) in enumerate(zip(origins.origin[:-1], origins.stop[:-1], strict=True)):
        kind, steps = TURNS[turn % len(TURNS)], np.arange(stop - origin)
        if kind == RESCALED:
            inputs[numeric, origin:stop] *= rng.uniform(*SCALES, (numeric.sum(), 1))
        elif kind != RECORDED:
            block, within = np.divmod(steps, math.ceil(len(steps) / rng.uniform(3, 10)))
            rows = rng.integers(problem.rows, size=len(steps))[block] + within * (kind == REORDERED)
            inputs[:, origin:stop] = problem.inputs[:, rows % problem.rows]
        if kind == HELD:  # Recorded values are seldom near the ends of their range.
            inputs[numeric, origin:stop] = np.clip(HELD_SCALE * inputs[numeric, origin:stop], *ends)
