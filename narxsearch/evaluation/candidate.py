"""One trial: a candidate trained on each fold, and scored on the rows that the fold held out."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from narxsearch.evaluation.problem import Problem, relative_error
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.series.recordings import Span
from narxsearch.series.transforms import Transform
from narxsearch.training.inheritance import inherited
from narxsearch.training.invertibility import invertible
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.trainers import fit
from narxsearch.training.training_set import TrainingSet

Setting = str | int | float | bool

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
    selection_score: float = math.inf  # what the sweep and the ensemble go by; lower is better
    host: str = ""
    started: float = 0.0  # seconds since 1970
    seconds: float = 0.0

    @property
    def error(self) -> float:
        """The validation error: RMSE over the standard deviation, averaged over the targets."""
        return self.running_errors[-1] if self.status == "ok" else math.inf


@dataclass(frozen=True)
class Candidate:
    """A network with all that is needed to train and score it, and a record of where it came from."""

    network: Network
    transform: str
    settings: TrainingSettings
    seed: int
    starts: tuple[Ensemble, ...] = ()  # by fold: weights to go on from, trained on that fold's rows alone
    cutoffs: tuple[float, ...] = ()  # by fold: a running error above this stops the trial
    seconds: float = math.inf
    bred: bool = False  # `starts` then hold its parents as members, the one that it was changed from first
    method: str = "sweep"  # or baseline, evolve or prune
    family: str = ""
    params: dict[str, Setting] = field(default_factory=dict)  # the settings that MLflow and trials.csv show
    about: dict[str, object] = field(default_factory=dict)  # goes into the model's file

    def recorded(self) -> "Candidate":
        """Return the candidate as the journal keeps it: without what served only to run it once."""
        return replace(self, starts=(), cutoffs=(), seconds=math.inf, bred=False)

    def training_set(
        self, problem: Problem, spans: tuple[Span, ...], fold: int, deadline: float = math.inf
    ) -> TrainingSet:
        # The same draws in every fold give a bred unit the same job in each, so that one pruning suits them all.
        rng = np.random.default_rng([self.seed, 0 if self.bred else fold])
        signals, task = problem.signals(self.transform), (problem.horizon, problem.lead)
        delays = (0, *map(problem.shortest_delay, range(1, len(signals.history))))
        return TrainingSet(signals, spans, *task, self.settings, rng, deadline, bool(self.starts), delays)

    def start(self, fold: int, training: TrainingSet, transforms: tuple[Transform, ...]) -> Ensemble:
        """The weights that this fold's training begins from."""
        if self.bred and self.starts:
            parents = [member.network for member in self.starts[fold].members]
            return Ensemble.single(inherited(self.network, parents, training), transforms)
        return self.starts[fold] if self.starts else Ensemble.single(self.network, transforms)

    def run(self, problem: Problem) -> Outcome:
        transforms, end = problem.transforms[self.transform], time.monotonic() + self.seconds
        fits, squares, by_step, running = [], [], [], []
        for index, fold in enumerate(problem.folds):
            now = time.monotonic()
            training = self.training_set(
                problem, fold.training, index, now + (end - now) / (len(problem.folds) - index)
            )
            fits.append(fit(self.start(index, training, transforms), training, transforms))
            predicted = problem.predict(fits[-1], fold.validation)
            squares.append(problem.squared_errors(predicted, fold.validation))
            by_step.append(problem.step_errors(predicted, fold.validation))
            largest = max(fits, key=lambda ensemble: ensemble.size)
            outcome = Outcome("ok", weights=largest.size, hidden=largest.hidden)
            if not relative_error(squares[-1]) < DIVERGED:
                return replace(outcome, status="failed", reason=f"diverged on validation block {index + 1}")
            if problem.horizon and not invertible(fits[-1]):
                return replace(outcome, status="failed", reason="diverged: its feedback of past errors is unstable")
            running.append(relative_error(np.hstack(squares)))
            outcome = replace(outcome, running_errors=tuple(running))
            if index < min(len(self.cutoffs), len(problem.folds) - 1) and running[-1] > self.cutoffs[index]:
                return replace(
                    outcome, status="stopped", reason=f"behind after {index + 1} of {len(problem.folds)} folds"
                )
        whole = (problem.step_errors(problem.predict(one, problem.everywhere), problem.everywhere) for one in fits)
        segments = segment_errors(np.hstack(squares))
        return replace(
            outcome, fits=tuple(fits), segments=segments, selection_score=selection_score(by_step, list(whole))
        )


def selection_score(held_out: Sequence[np.ndarray], whole: Sequence[np.ndarray]) -> float:
    """From each fold's mean squared errors by step ahead: on its validation rows, and on all rows.

    Means are geometric, so that neither one wild block nor the far steps of a chaotic series swamp the rest.
    The least error on all rows tells a good optimum from a poor one.
    """

    def log_error(squares: np.ndarray) -> float:
        return float(np.log(np.clip(squares, 1e-20, DIVERGED**2)).mean() / 2) if len(squares) else 0.0

    typical = np.mean([log_error(squares) for squares in held_out])
    return math.exp(HELD_OUT_SHARE * typical + (1 - HELD_OUT_SHARE) * min(map(log_error, whole)))


def segment_errors(squares: np.ndarray) -> tuple[float, ...]:
    squares = squares[:, ~np.isnan(squares).all(axis=0)]
    parts = np.array_split(squares, min(SEGMENTS, squares.shape[1]), axis=1)
    return tuple(float(np.nanmean(part)) for part in parts)
