"""The trainers by name. Each takes a network and a training set, and returns the network trained."""

from functools import partial
from typing import NamedTuple

from narxsearch.models.ensemble import Ensemble
from narxsearch.series.transforms import Transform
from narxsearch.training.boosting import Train
from narxsearch.training.curriculum import through_windows
from narxsearch.training.growth.constructive import best_explored, grow, most_relevant
from narxsearch.training.growth.delays import learn_delays
from narxsearch.training.optimisers.adam import by_adam
from narxsearch.training.optimisers.descent import gradient_descent, rtrl
from narxsearch.training.optimisers.marquardt import levenberg_marquardt
from narxsearch.training.optimisers.population import genetic_algorithm, particle_swarm
from narxsearch.training.strategies import by_strategy
from narxsearch.training.training_set import TrainingSet


class Trainer(NamedTuple):
    train: Train
    learning_rates: tuple[float, float] | None = None  # the range to search, for a trainer that has one


TRAINERS = {
    "lm": Trainer(partial(through_windows, levenberg_marquardt)),
    "adam": Trainer(by_adam, (3e-3, 5e-2)),
    "bptt": Trainer(partial(through_windows, gradient_descent)),
    "rtrl": Trainer(rtrl, (3e-3, 3e-1)),
    "ebptt": Trainer(partial(grow, best_explored, gradient_descent)),
    "cbptt": Trainer(partial(grow, most_relevant, gradient_descent)),
    "delays": Trainer(partial(learn_delays, gradient_descent)),
    "ga": Trainer(partial(through_windows, genetic_algorithm)),
    "pso": Trainer(partial(through_windows, particle_swarm)),
}


def fit(start: Ensemble, training: TrainingSet, transforms: tuple[Transform, ...]) -> Ensemble:
    """Train from a candidate's bare graph or, if the training set is warm, from an earlier fit."""
    return by_strategy(TRAINERS[training.settings.trainer].train, start, training, transforms)
