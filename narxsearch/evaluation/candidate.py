"""One trial: a candidate trained on each fold, and scored on the rows that the fold held out."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.models.smoothing import Smoothing
from narxsearch.series.recordings import Span
from narxsearch.series.transforms import Transform
from narxsearch.tasks.task import DIVERGED, Setting
from narxsearch.training.inheritance import inherited
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.trainers import fit
from narxsearch.training.training_set import TrainingSet

# Efron's weight, for blocked folds. Held-out rows alone judge too harshly a model that is then fitted on all rows,
# most of all where each block holds behaviour that the others lack.
HELD_OUT_SHARE = 0.632
CURVE_POINTS = 12


@dataclass(frozen=True)
class Outcome:
    """How a candidate did, and where it ran."""

    status: Literal["ok", "stopped", "failed"]
    reason: str = ""
    fits: tuple[Ensemble, ...] = ()  # by fold, of a trial that is ok
    running_errors: tuple[float, ...] = ()  # over the folds so far, after each
    weights: int = 0
    hidden: int = 0
    score: float = math.inf  # the selection score, which the sweep and the ensemble go by; lower is better
    whole_errors: tuple[float, ...] = ()  # by blocked fold: its network's error on all rows
    curve: tuple[float, ...] = ()  # the first fold's training error as it fell
    host: str = ""
    started: float = 0.0  # seconds since 1970
    seconds: float = 0.0
    series_fits: dict[str, dict[str, list]] = field(default_factory=dict)  # of a batch of series, by stage

    @property
    def error(self) -> float:
        """The validation error: the metric, free of units and averaged over the targets."""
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
    smoothing: Smoothing | None = None  # what the network's fixed units were built from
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
        spans = problem.sampled(spans, self.settings.rows)
        signals = problem.training_signals(self.transform, spans, self.settings.recency)
        delays = (0, *map(problem.shortest_delay, range(1, len(signals.history))))
        return TrainingSet(signals, spans, problem.task, self.settings, rng, deadline, bool(self.starts), delays)

    def start(self, fold: int, training: TrainingSet, transforms: tuple[Transform, ...]) -> Ensemble:
        """The weights that this fold's training begins from."""
        if self.bred and self.starts:
            parents = [member.network for member in self.starts[fold].members]
            return Ensemble.single(inherited(self.network, parents, training), transforms)
        return self.starts[fold] if self.starts else Ensemble.single(self.network, transforms)

    def run(self, problem: Problem) -> Outcome:
        """Train and score the candidate on each fold, unless it diverges or falls behind first."""
        transforms, end = problem.transforms[self.transform], time.monotonic() + self.seconds
        fits: list[Ensemble] = []
        losses, weights, logs, running, curve = [], [], [], [], list[float]()
        for index, fold in enumerate(problem.folds):
            now = time.monotonic()
            training = self.training_set(
                problem, fold.training, index, now + (end - now) / (len(problem.folds) - index)
            )
            start = self.start(index, training, transforms)
            fits.append(fit(start, training, transforms) if self.network.trained else start)
            curve = curve or training.curve[:: -(1 + len(training.curve) // CURVE_POINTS)][::-1]
            predicted = problem.raw_predictions(fits[-1], fold.validation)
            largest = max(fits, key=lambda ensemble: ensemble.size)
            outcome = Outcome("ok", weights=largest.size, hidden=largest.hidden, curve=tuple(curve))
            if problem.task.diverged(problem, predicted, fold.validation):
                return replace(outcome, status="failed", reason=f"diverged on validation block {index + 1}")
            if fault := problem.task.fault(problem, fits[-1]):
                return replace(outcome, status="failed", reason=fault)
            losses.append(problem.losses(problem.finished(predicted, fold.validation), fold.validation))
            weights.append(problem.weights(fold.validation))
            logs.append(problem.log_score(losses[-1], fold.validation))
            running.append(problem.error(np.hstack(losses), np.hstack(weights)))
            outcome = replace(outcome, running_errors=tuple(running))
            if index < min(len(self.cutoffs), len(problem.folds) - 1) and running[-1] > self.cutoffs[index]:
                return replace(
                    outcome, status="stopped", reason=f"behind after {index + 1} of {len(problem.folds)} folds"
                )
        # The mean is geometric, so that one wild block does not swamp the rest.
        score = float(np.average(logs, weights=[part.mean() for part in weights]))
        whole = () if problem.forward else tuple(map(problem.whole_error, fits))
        if whole:
            score = HELD_OUT_SHARE * score + (1 - HELD_OUT_SHARE) * math.log(np.clip(min(whole), 1e-10, DIVERGED))
        return replace(outcome, fits=tuple(fits), score=math.exp(score), whole_errors=whole)
