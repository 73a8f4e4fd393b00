"""The best model's answers: its predictions on the recorded rows and on new ones like them, free of noise."""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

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
# A forecast's origins are within these numbers, and share this many rows of history.
ORIGINS, HISTORY_ROWS = (100, 800), 100_000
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


class _Cuts(NamedTuple):
    """By new recording: the real row at which it starts, its rows, and how many of them are measured."""

    start: np.ndarray
    rows: np.ndarray
    measured: np.ndarray


def answers(problem: Problem, spans: tuple[Span, ...], best: Ensemble, seed: int) -> Problem | None:
    """Return a problem of one fold whose targets are what `best` predicts; None if the `spans` are too short."""
    rng, task = np.random.default_rng(seed), problem.task
    cuts = (_histories if task.measured else _recordings)(problem, np.array(spans).T, rng)
    if len(cuts.start) < 2:
        return None
    rows, stops = np.repeat(cuts.start, cuts.rows) + counting(cuts.rows), np.cumsum(cuts.rows)
    origins = Origins(stops - cuts.rows, stops - cuts.rows + cuts.measured, stops)
    table = problem.table
    if table.count > 1:
        table = replace(table.take(table.series_of(cuts.start)), offsets=origins.first)
    given = {field.name: getattr(problem, field.name) for field in fields(Problem)}
    given |= {"inputs": problem.inputs[:, rows], "targets": problem.targets[:, rows], "table": table, "_signals": {}}
    given |= {"holdout": None, "forward": True, "recency": 0.0, "answers": ()}
    new = _Answers(**given, real=problem)
    if task.measured:
        _resample(new, best, origins, rng)
        task = _LastForecast(task.warmup, task.steps)
    else:
        _vary(new, origins, rng)
    guessed = _answered(new, best, origins)
    spans = tuple(map(Span, origins.first.tolist(), stops.tolist()))
    # A run is scored up to its first guess.
    guesses = np.append(np.flatnonzero(guessed), len(guessed))
    origins = origins._replace(stop=np.minimum(stops, guesses[np.searchsorted(guesses, origins.first)]))
    learnt = np.arange(len(stops)) < (1 - SCORED_SHARE) * len(stops) - 1
    scored = ~learnt & (origins.origin < origins.stop)
    if not (learnt.any() and scored.any()):
        return None
    fold = Fold(tuple(spans[place] for place in np.flatnonzero(learnt)), Origins(*np.array(origins)[:, scored]))
    return replace(new, task=task, spans=spans, folds=(fold,), guessed=guessed)


def _histories(problem: Problem, spans: np.ndarray, rng: np.random.Generator) -> _Cuts:
    """Forecasts from many origins, the later ones more often."""
    steps = problem.task.steps
    first, stop = spans[:, spans[1] - spans[0] > steps + 1]
    count = int(np.clip(ANSWERS / steps, *ORIGINS)) * (len(first) > 0)
    span, longest = (
        rng.integers(max(len(first), 1), size=count),
        max(HISTORY_ROWS // max(count, 1), problem.task.warmup),
    )
    room = (stop - steps - first)[span]
    origin = first[span] + np.ceil(room * (1 + 3 * np.sqrt(rng.random(count))) / 4).astype(int)
    start = np.maximum(first[span], origin - longest)
    return _Cuts(start, origin + steps - start, origin - start)


def _recordings(problem: Problem, spans: np.ndarray, rng: np.random.Generator) -> _Cuts:
    """Stretches of the recordings, and last the longest one whole."""
    (first, stop), warmup = spans, problem.task.warmup
    lengths = stop - first
    rows = np.minimum(lengths, RECORDING + warmup)
    count = max(math.ceil(ANSWERS / (1 - SCORED_SHARE) / np.average(rows, weights=lengths)), len(TURNS))
    span = rng.choice(len(first), count, p=lengths / lengths.sum())
    # Without a warm-up, a run has to start from rest.
    start = first[span] + (rng.permutation(count) / (count - 1) * (lengths - rows)[span] * bool(warmup)).astype(int)
    rows = np.append(rows[span], min(lengths.max(), LONGEST_RUN))
    return _Cuts(np.append(start, first[lengths.argmax()]), rows, np.minimum(warmup, rows // 3))


def _vary(new: _Answers, origins: Origins, rng: np.random.Generator) -> None:
    """Change the inputs after each warm-up, but for the last recording's."""
    assert new.real
    recorded, numeric = new.real.inputs, np.array([feature.kind == "value" for feature in new.features], dtype=bool)
    for turn, (origin, stop) in enumerate(zip(origins.origin[:-1], origins.stop[:-1], strict=True)):
        kind, steps = TURNS[turn % len(TURNS)], np.arange(stop - origin)
        if kind == RESCALED:
            new.inputs[numeric, origin:stop] *= rng.uniform(*SCALES, (numeric.sum(), 1))
        elif kind != RECORDED:
            block, within = np.divmod(steps, math.ceil(len(steps) / rng.uniform(3, 10)))
            rows = rng.integers(new.real.rows, size=len(steps))[block] + within * (kind == REORDERED)
            new.inputs[:, origin:stop] = recorded[:, rows % new.real.rows]
        if kind == HELD:  # Recorded values are seldom near the ends of their range.
            ends = (extreme(recorded[numeric], axis=1, keepdims=True) for extreme in (np.min, np.max))
            new.inputs[numeric, origin:stop] = np.clip(HELD_SCALE * new.inputs[numeric, origin:stop], *ends)


def _resample(new: _Answers, best: Ensemble, origins: Origins, rng: np.random.Generator) -> None:
    """Add resampled errors to every other history, within the range that it has."""
    ahead = origins._replace(stop=origins.origin + 1)
    usual = new.table["naive_error"][:, new.table.series_of(origins.first)] if new.table.count > 1 else np.ones((1, 1))
    with np.errstate(all="ignore"):
        errors = np.nan_to_num((new.actual(ahead) - new.predict(best, ahead))[..., 0] / usual, posinf=0, neginf=0)
    sizes = RESAMPLED_SHARE * usual * (np.arange(len(origins.first)) % 2)
    owner = np.repeat(np.arange(len(origins.first)), origins.stop - origins.first)
    low, high = (extreme.reduceat(new.targets, origins.first, axis=1)[:, owner] for extreme in (np.fmin, np.fmax))
    new.targets[:] = np.clip(new.targets + sizes[:, owner] * errors[:, rng.permutation(owner)], low, high)


def _answered(new: _Answers, best: Ensemble, origins: Origins) -> np.ndarray:
    """Put the best model's predictions in place of the targets, and return by row whether it only guesses there."""
    assert new.real
    low, high = (extreme.reduce(new.real.targets, axis=1)[:, None] for extreme in (np.fmin, np.fmax))
    reach, guessed = np.inf if new.task.measured else BEYOND_RANGE * (high - low), np.zeros(new.rows, dtype=bool)
    # The engines pad every run to the longest.
    for part in np.split(np.array(origins), [-1], axis=1):
        rows, reached = Origins(*part).rows()
        predicted = new.predict(best, Origins(*part))[:, reached]
        new.targets[:, rows[reached]] = limited = np.clip(predicted, low - reach, high + reach)
        guessed[rows[reached]] = (limited != predicted).any(axis=0)
    # What follows a guess is one too.
    count = np.cumsum(guessed)
    return np.asarray(count > np.repeat(count[origins.first], origins.stop - origins.first))
