"""One trial: a candidate trained on each fold, and scored on the rows that the fold held out."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.series.recordings import Span
from narxsearch.series.transforms import Transform
from narxsearch.training.lesson import Lesson, Recipe
from narxsearch.training.problem import Problem, relative_error
from narxsearch.training.trainers import fit

# An error of this many standard deviations is no poor fit: the run has left the data's range for good.
DIVERGED = 30.0
# Errors are kept for this many stretches of the validation rows, to tell a real difference from noise.
SEGMENTS = 20
# Efron's weight. Held-out rows alone judge too harshly a model that is then fitted on all rows, most of all where
# each block holds behaviour that the others lack.
HELD_OUT_SHARE = 0.632


@dataclass(frozen=True)
class Outcome:
    status: Literal["ok", "stopped", "failed"]
    reason: str = ""
    fits: tuple[Ensemble, ...] = ()  # by fold, of a trial that is ok
    running_errors: tuple[float, ...] = ()  # over the folds so far, after each
    segments: tuple[float, ...] = ()  # mean squared errors
    weights: int = 0
    hidden: int = 0
    whole_errors: tuple[float, ...] = ()  # by fold: the error on all the search's rows, its own training rows too

    @property
    def error(self) -> float:
        """The validation error: RMSE over the standard deviation, averaged over the targets."""
        return self.running_errors[-1] if self.status == "ok" else math.inf

    @property
    def merit(self) -> float:
        """What the sweep and the ensemble go by; lower is better."""
        return merit(self.segments, min(self.whole_errors)) if self.whole_errors else math.inf


def merit(segments: Sequence[float], whole_error: float) -> float:
    """A geometric blend of the typical validation block's error, which one wild block cannot swamp, and the error on
    all rows, which tells a good optimum from a poor one."""
    blocks = np.array([block.mean() for block in np.array_split(np.array(segments), min(5, len(segments)))])
    typical = np.exp(np.log(blocks + 0.01 * np.median(blocks) + 1e-300).mean() / 2)
    return float(typical**HELD_OUT_SHARE * min(whole_error, DIVERGED) ** (1 - HELD_OUT_SHARE))


@dataclass(frozen=True)
class Candidate:
    network: Network
    transform: str
    recipe: Recipe
    seed: int
    starts: tuple[Ensemble, ...] = ()  # by fold: weights to go on from, trained on that fold's rows alone
    cutoffs: tuple[float, ...] = ()  # by fold: a running error above this stops the trial
    seconds: float = math.inf

    def lesson(self, problem: Problem, spans: tuple[Span, ...], fold: int, deadline: float = math.inf) -> Lesson:
        rng = np.random.default_rng([self.seed, fold])
        signals, task = problem.signals(self.transform), (problem.horizon, problem.lead)
        delays = (0, *map(problem.shortest_delay, range(1, len(signals.history))))
        return Lesson(signals, spans, *task, self.recipe, rng, deadline, bool(self.starts), delays)

    def start(self, fold: int, lesson: Lesson, transforms: tuple[Transform, ...]) -> Ensemble:
        return self.starts[fold] if self.starts else Ensemble.single(self.network, transforms)

    def run(self, problem: Problem) -> Outcome:
        transforms, end = problem.transforms[self.transform], time.monotonic() + self.seconds
        fits, squares, running = [], [], []
        for index, fold in enumerate(problem.folds):
            now = time.monotonic()
            lesson = self.lesson(problem, fold.training, index, now + (end - now) / (len(problem.folds) - index))
            fits.append(fit(self.start(index, lesson, transforms), lesson, transforms))
            squares.append(problem.squared_errors(problem.predict(fits[-1], fold.validation), fold.validation))
            largest = max(fits, key=lambda ensemble: ensemble.size)
            outcome = Outcome("ok", weights=largest.size, hidden=largest.hidden)
            if not relative_error(squares[-1]) < DIVERGED:
                return replace(outcome, status="failed", reason=f"diverged on validation block {index + 1}")
            running.append(relative_error(np.hstack(squares)))
            outcome = replace(outcome, running_errors=tuple(running))
            if index < min(len(self.cutoffs), len(problem.folds) - 1) and running[-1] > self.cutoffs[index]:
                return replace(
                    outcome, status="stopped", reason=f"behind after {index + 1} of {len(problem.folds)} folds"
                )
        whole = tuple(min(problem.whole_error(ensemble), DIVERGED) for ensemble in fits)
        return replace(outcome, fits=tuple(fits), segments=segment_errors(np.hstack(squares)), whole_errors=whole)


def segment_errors(squares: np.ndarray) -> tuple[float, ...]:
    squares = squares[:, ~np.isnan(squares).all(axis=0)]
    parts = np.array_split(squares, min(SEGMENTS, squares.shape[1]), axis=1)
    return tuple(float(np.nanmean(part)) for part in parts)
