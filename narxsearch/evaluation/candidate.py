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
from narxsearch.series.signs import channel_signs
from narxsearch.series.transforms import Transform
from narxsearch.tasks.task import DIVERGED, Setting
from narxsearch.training.inheritance import inherited
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.trainers import TRAINERS, fit
from narxsearch.training.training_set import TrainingSet

# Efron's weight, for blocked folds. Held-out rows alone judge too harshly a model that is then fitted on all rows,
# most of all where each block holds behaviour that the others lack.
HELD_OUT_SHARE = 0.632
CURVE_POINTS = 12
# The rung at which a trial is scored on every fold.
COMPLETE = 2
# Where folds run forward, each goes on from the one before it, for this share of the iterations.
LATER_FOLD_SHARE = 1 / 3
# The method of a candidate that learns from the best model's answers.
DISTIL = "distil"


@dataclass(frozen=True)
class Outcome:
    """How a candidate did, and where it ran."""

    status: Literal["ok", "stopped", "failed"]
    reason: str = ""
    fits: tuple[Ensemble, ...] = ()  # by fold; of a trial that stopped at a lower rung, its one fold's
    running_errors: tuple[float, ...] = ()  # over the folds so far, after each
    weights: int = 0
    hidden: int = 0
    score: float = math.inf  # the selection score, which the sweep and the ensemble go by; lower is better
    whole_errors: tuple[float, ...] = ()  # by blocked fold: its network's error on all rows
    curve: tuple[float, ...] = ()  # the first fold's training error as it fell
    falling: float = 0.0  # by how much the logarithm of that error fell in its later half
    promise: tuple[float, ...] = ()  # by rung: the logarithm of the score that it was expected to reach
    last: bool = False  # it has stopped gaining, or the user's scheduler has ended it
    host: str = ""
    started: float = 0.0  # seconds since 1970
    seconds: float = 0.0
    series_fits: dict[str, dict[str, list]] = field(default_factory=dict)  # of a batch of series, by stage

    @property
    def paused(self) -> bool:
        """Whether the trial waits at a lower rung, and may go on."""
        return self.status == "stopped" and bool(self.fits) and not self.last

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
    method: str = "sweep"  # or baseline, evolve, prune or distil
    family: str = ""
    params: dict[str, Setting] = field(default_factory=dict)  # the settings that MLflow and trials.csv show
    about: dict[str, object] = field(default_factory=dict)  # goes into the model's file
    proposer: str = ""  # the portfolio, the sampler, or evolution's operator
    rung: int = COMPLETE
    effort: tuple[float, float] = (1.0, 1.0)  # the shares of the settings' iterations and rows that this step takes

    def recorded(self) -> "Candidate":
        """Return the candidate as the journal keeps it: without what served only to run it once."""
        return replace(self, starts=(), cutoffs=(), seconds=math.inf, bred=False, effort=(1.0, 1.0))

    def training_set(
        self, problem: Problem, spans: tuple[Span, ...], fold: int, deadline: float = math.inf
    ) -> TrainingSet:
        # The same draws in every fold give a bred unit the same job in each, so that one pruning suits them all.
        rng = np.random.default_rng([self.seed, 0 if self.bred else fold, self.rung])
        if self.method == DISTIL and problem.answers:
            problem = problem.answers[fold % len(problem.answers)]
            spans = problem.folds[0].training
        spans = problem.sampled(spans, self.settings.rows)
        signals = problem.training_signals(self.transform, spans, self.settings.recency)
        delays = (0, *map(problem.shortest_delay, range(1, len(signals.history))))
        warm, signs = bool(self.starts), channel_signs(problem.features)
        return TrainingSet(signals, spans, problem.task, self.settings, rng, deadline, warm, delays, signs=signs)

    def start(self, fold: int, training: TrainingSet, transforms: tuple[Transform, ...]) -> Ensemble:
        """The weights that this fold's training begins from."""
        if self.bred and self.starts:
            parents = [member.network for member in self.starts[fold].members]
            return Ensemble.single(inherited(self.network, parents, training), transforms)
        return self.starts[fold] if self.starts else Ensemble.single(self.network, transforms)

    def _for_fold(self, problem: Problem, fold: int, earlier: Ensemble | None) -> "Candidate":
        """The candidate with this fold's effort and start. `earlier` is the fit of the fold that was run before it."""
        settings, (share, rows), starts = self.settings, self.effort, self.starts
        if earlier and problem.forward and TRAINERS[settings.trainer].continues and not settings.boost:
            share, starts = share * LATER_FOLD_SHARE, (earlier,)  # It has seen none of this fold's validation rows.
        elif earlier and len(starts) < len(problem.folds):
            share, starts = 1.0, ()
        settings = replace(
            settings, iterations=math.ceil(share * settings.iterations), rows=round(rows * settings.rows)
        )
        starts = starts[fold : fold + 1] if len(starts) > 1 else starts
        return replace(
            self,
            settings=settings,
            starts=starts * len(problem.folds),
            bred=self.bred and not (starts and starts[0] is earlier),
        )

    def run(self, problem: Problem) -> Outcome:
        """Train and score the candidate on its rung's folds, unless it diverges or falls behind first."""
        transforms, end = problem.transforms[self.transform], time.monotonic() + self.seconds
        order = list(range(len(problem.folds)))[:: -1 if problem.forward else 1][: 1 if self.rung < COMPLETE else None]
        fits: dict[int, Ensemble] = {}
        losses, weights, logs, running, curve = [], [], [], [], list[float]()
        for done, index in enumerate(order):
            now, fold = time.monotonic(), problem.folds[index]
            own = self._for_fold(problem, index, fits[order[done - 1]] if done else None)
            share = 1 / (1 + (len(order) - done - 1) * (LATER_FOLD_SHARE if problem.forward and not done else 1))
            training = own.training_set(problem, fold.training, index, now + (end - now) * share)
            start = own.start(index, training, transforms)
            fits[index] = fit(start, training, transforms) if self.network.trained else start
            curve = curve or training.curve
            predicted = problem.raw_predictions(fits[index], fold.validation)
            largest = max(fits.values(), key=lambda ensemble: ensemble.size)
            shown = tuple(curve[:: -(1 + len(curve) // CURVE_POINTS)][::-1])
            outcome = Outcome("ok", weights=largest.size, hidden=largest.hidden, curve=shown)
            if problem.task.diverged(problem, predicted, fold.validation):
                return replace(outcome, status="failed", reason=f"diverged on validation block {index + 1}")
            if fault := problem.task.fault(problem, fits[index]):
                return replace(outcome, status="failed", reason=fault)
            losses.append(problem.losses(problem.finished(predicted, fold.validation), fold.validation))
            weights.append(problem.weights(fold.validation))
            logs.append(problem.log_score(losses[-1], fold.validation))
            running.append(problem.error(np.hstack(losses), np.hstack(weights)))
            outcome = replace(outcome, running_errors=tuple(running))
            if done < min(len(self.cutoffs), len(order) - 1) and running[-1] > self.cutoffs[done]:
                return replace(outcome, status="stopped", reason=f"behind after {done + 1} of {len(order)} folds")
        # The mean is geometric, so that one wild block does not swamp the rest.
        score = float(np.average(logs, weights=[part.mean() for part in weights]))
        ordered = tuple(fits[index] for index in sorted(fits))
        whole = () if problem.forward else tuple(map(problem.whole_error, ordered))
        if whole:
            score = HELD_OUT_SHARE * score + (1 - HELD_OUT_SHARE) * math.log(np.clip(min(whole), 1e-10, DIVERGED))
        falling = (
            float(np.clip(np.log((curve[len(curve) // 2] + 1e-300) / (curve[-1] + 1e-300)), 0, 1)) if curve else 0.0
        )
        outcome = replace(outcome, fits=ordered, score=math.exp(score), whole_errors=whole, falling=falling)
        return (
            outcome
            if self.rung >= COMPLETE
            else replace(outcome, status="stopped", reason=f"behind at rung {self.rung}")
        )
