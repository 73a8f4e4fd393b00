"""What the reproductions share: a series split in two, fits on its first part, and tables."""

import argparse
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.graph import Network
from narxsearch.series.recordings import Recordings, Roles, Span
from narxsearch.series.transforms import Transform
from narxsearch.tasks.forecast import Forecast
from narxsearch.training.boosting import Train
from narxsearch.training.curriculum import Optimiser
from narxsearch.training.objective import Objective
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.strategies import ahead, by_strategy, training_for
from narxsearch.training.trainers import TRAINERS
from narxsearch.training.training_set import TrainingSet

Method = Callable[[Optimiser, Network, TrainingSet], Network]
Draw = Callable[[Network, np.random.Generator], np.ndarray]


class Split:
    """Scaling, training and every choice see the first `training` rows only.

    Those rows are scaled onto the interval `onto`, or else standardised.
    """

    def __init__(
        self, values: np.ndarray, training: int, warmup: int = 20, onto: tuple[float, float] | None = None
    ) -> None:
        self.values, self.training = values, training
        data = Recordings(np.empty((0, len(values))), values[None], None, (Span(0, len(values)),))
        self.problem = Problem.of(Roles(("x",)), (), Forecast(warmup), data.head(training))
        if onto:
            scale = float(np.ptp(values[:training])) / (onto[1] - onto[0])
            transform = Transform("none", float(values[:training].min()) - onto[0] * scale, scale)
            self.problem = replace(self.problem, transforms={"none": (transform,)})
        self._whole = self.problem.over(data, self.problem.table, learnt=False)

    def fit(
        self,
        network: Network,
        settings: TrainingSettings,
        seed: int,
        train: Train | None = None,
        step: int = 0,
        spans: tuple[Span, ...] = (),
    ) -> Ensemble:
        """With `step`, the direct strategy's network for that step alone: each estimate is made that far ahead."""
        transforms = self.problem.transforms["none"]
        training = Candidate(network, "none", settings, seed).training_set(self.problem, spans or self.problem.spans, 0)
        start = Ensemble.single(ahead(network, step), transforms)
        return by_strategy(train or TRAINERS[settings.trainer].train, start, training_for(step, training), transforms)

    def forecasts(self, ensemble: Ensemble, origin: np.ndarray, steps: int) -> np.ndarray:
        """[origin, step]"""
        return self._whole.predict(ensemble, Origins(np.zeros_like(origin), origin, origin + steps))[0]

    def test_estimates(self, ensemble: Ensemble, steps: int = 1) -> np.ndarray:
        """Each test row, predicted from `steps` rows before it."""
        return self.forecasts(ensemble, np.arange(self.training, len(self.values)) - steps + 1, steps)[:, -1]

    def validation_error(self, network: Network, settings: TrainingSettings, train: Train, blocks: int = 5) -> float:
        """The squared error one step ahead on each block of the training rows, of a fit to the others."""
        squares = []
        for seed, (start, stop) in enumerate(pairwise(np.linspace(0, self.training, blocks + 1, dtype=int).tolist())):
            spans = tuple(span for span in (Span(0, start), Span(stop, self.training)) if span.rows)
            rows = np.arange(max(start, 1), stop)
            fit = self.fit(network, settings, seed, train, spans=spans)
            squares.append(np.square(self.forecasts(fit, rows, 1)[:, 0] - self.values[rows]))
        return float(np.concatenate(squares).mean())

    @property
    def test(self) -> np.ndarray:
        return self.values[self.training :]


def from_drawn_weights(
    draw: Draw, method: Method, optimise: Optimiser, network: Network, training: TrainingSet
) -> Network:
    """Train from the weights as they are drawn. The trainers would first halve those that feed back."""
    first = [draw(network, training.rng)]

    def started(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
        return optimise(objective, first.pop() if first else weights, iterations)

    return method(started, network, training)


def arguments(description: str | None, data: str = "") -> argparse.ArgumentParser:
    threadpool_limits(1)
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help=f"the folder that holds {data}")
    parser.add_argument("--seeds", type=int, default=10)
    return parser


def figure(value: float) -> str:
    return f"{value:.3g}" if abs(value) < 999.5 or abs(value) >= 1e6 else f"{value:.0f}"


def spread(values: Iterable[float]) -> str:
    """The median, with the range in brackets. A run that diverged counts as infinite."""
    least, median, most = np.quantile(np.nan_to_num(list(values), nan=1e300, posinf=1e300), [0, 0.5, 1])
    return figure(median) if figure(least) == figure(most) else f"{figure(median)} ({figure(least)}–{figure(most)})"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
