"""The trainers by name. Each takes a network and a training set, and returns the network trained."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.series.transforms import Transform
from narxsearch.training.boosting import Train, row_errors
from narxsearch.training.curriculum import through_windows
from narxsearch.training.growth.constructive import best_explored, grow, most_relevant
from narxsearch.training.growth.delays import learn_delays
from narxsearch.training.modes import with_stable_modes
from narxsearch.training.optimisers.adam import by_adam
from narxsearch.training.optimisers.descent import gradient_descent, rtrl
from narxsearch.training.optimisers.marquardt import levenberg_marquardt
from narxsearch.training.optimisers.population import genetic_algorithm, particle_swarm
from narxsearch.training.strategies import by_strategy
from narxsearch.training.training_set import TrainingSet

REWEIGHTINGS = 3


class Trainer(NamedTuple):
    """A function that trains a network, with the learning rates that suit it."""

    train: Train
    learning_rates: tuple[float, float] | None = None  # the range to search, for a trainer that has one


TRAINERS = {
    "lm": Trainer(partial(through_windows, partial(with_stable_modes, levenberg_marquardt))),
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
    train = TRAINERS[training.settings.trainer].train
    absolute = training.settings.loss == "absolute"
    fitted = by_strategy(train, start, training.part(0.6) if absolute else training, transforms)
    if absolute and len(fitted.members) == 1 and fitted.members[0].network.trained:
        for done in range(REWEIGHTINGS):
            turn = _reweighted(fitted.members[0].network, training).part(1 / (REWEIGHTINGS - done))
            fitted = by_strategy(train, fitted, turn, transforms)
    return fitted


def _reweighted(network: Network, training: TrainingSet) -> TrainingSet:
    """Weigh each row by the inverse of its error, so that squared errors count as absolute ones (IRLS)."""
    errors = np.nan_to_num(row_errors(network, training), posinf=np.nan, nan=np.nan)
    if np.isnan(errors).all():
        return replace(training, warm=True)
    floor = 0.25 * np.nanmedian(errors) + 1e-12
    scale = training.signals.scale * np.sqrt(np.nan_to_num(4 * floor / np.maximum(errors, floor), nan=1.0))
    settings = replace(training.settings, iterations=math.ceil(training.settings.iterations / 4))
    return replace(training, signals=training.signals._replace(scale=scale), settings=settings, warm=True)
