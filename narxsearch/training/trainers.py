"""The trainers by name. Each takes a network and a training set, and returns the network trained."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from narxsearch.errors import InputError
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families.direct import RIDGE, is_direct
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
from narxsearch.training.pooling import over_targets
from narxsearch.training.prior import PRIORS
from narxsearch.training.ridge import ridge
from narxsearch.training.settings import KNEE, TrainingSettings
from narxsearch.training.signs.fitting import keeping_signs
from narxsearch.training.strategies import by_strategy
from narxsearch.training.training_set import TrainingSet


class Trainer(NamedTuple):
    """A function that trains a network, with the learning rates that suit it."""

    train: Train
    learning_rates: tuple[float, float] | None = None  # the range to search, for a trainer that has one
    sets_delays: bool = False  # it adds connections, or chooses their delays
    continues: bool = False  # a fit in several steps is about as good as one that is never stopped
    closed_form: bool = False  # it cannot be cut short, its cost hardly grows with its size, and it has one optimum
    ignores: tuple[str, ...] = ("prior",)  # the settings that have no effect on it


TRAINERS = {
    "lm": Trainer(
        partial(through_windows, partial(with_stable_modes, levenberg_marquardt)),
        continues=True,
        ignores=("learning_rate",),
    ),
    "adam": Trainer(by_adam, (3e-3, 5e-2), continues=True),
    "bptt": Trainer(partial(through_windows, gradient_descent)),
    "rtrl": Trainer(rtrl, (3e-3, 3e-1)),
    "ebptt": Trainer(partial(grow, best_explored, gradient_descent), sets_delays=True),
    "cbptt": Trainer(partial(grow, most_relevant, gradient_descent), sets_delays=True),
    "delays": Trainer(partial(learn_delays, gradient_descent), sets_delays=True),
    "ga": Trainer(partial(through_windows, genetic_algorithm), ignores=("prior", "learning_rate")),
    "pso": Trainer(partial(through_windows, particle_swarm), ignores=("prior", "learning_rate")),
    RIDGE: Trainer(
        ridge, closed_form=True, ignores=("prior", "learning_rate", "decay", "window", "initialiser", "iterations")
    ),
}
# The settings that a model keeps for its refit, each with its choices if it is no number.
REPEATED: dict[str, tuple[str | bool, ...]] = {
    "trainer": ("lm", "adam", RIDGE),
    "pooled": (False, True),
    "loss": ("squared", "absolute"),
    "prior": PRIORS,
    **dict.fromkeys(("recency", "decay", "window", "learning_rate"), ()),
}


def fit(start: Ensemble, training: TrainingSet, transforms: tuple[Transform, ...]) -> Ensemble:
    """Train from a candidate's bare graph or, if the training set is warm, from an earlier fit."""
    by_loss = partial(_by_loss, transforms=transforms)
    plain = partial(over_targets, by_loss) if training.settings.pooled else by_loss
    return keeping_signs(plain, start, training) if training.signs else plain(start, training)


def _by_loss(start: Ensemble, training: TrainingSet, transforms: tuple[Transform, ...]) -> Ensemble:
    train, closed_form = (trainer := TRAINERS[training.settings.trainer]).train, trainer.closed_form
    if closed_form or training.settings.loss != "absolute" or training.signals.knee.any():
        return by_strategy(train, start, training, transforms)
    # A new fit takes squared errors first, which show the size from which an error should count as its absolute value.
    settled = training.warm and len(start.members) == 1
    fitted = start if settled else by_strategy(train, start, training.part(0.6), transforms)
    if len(fitted.members) > 1 or not fitted.members[0].network.trained:
        return fitted
    errors = row_errors(fitted.members[0].network, training) * training.signals.scale
    if not np.isfinite(errors).any():
        return fitted
    knee = KNEE * np.median(errors[np.isfinite(errors)]) + 1e-12
    # The engines scale an error before they take its size, so a row's weight moves from the square to the scale.
    signals = training.signals._replace(scale=training.signals.scale**2, knee=np.array([knee]))
    settings = replace(training.settings, iterations=math.ceil(training.settings.iterations / (1 if settled else 2)))
    return by_strategy(train, fitted, replace(training, signals=signals, settings=settings, warm=True), transforms)


def with_settings(ensemble: Ensemble, settings: TrainingSettings) -> Ensemble:
    """Return the fit with the settings that a refit repeats. A trainer that cannot go on from weights gives way."""
    trainer = TRAINERS[settings.trainer]
    settings = settings if trainer.continues or trainer.closed_form else replace(settings, trainer="lm")
    kept = tuple((name, getattr(settings, name)) for name in REPEATED)
    members = (replace(member, network=replace(member.network, settings=kept)) for member in ensemble.members)
    return replace(ensemble, members=tuple(members)) if ensemble.members[0].network.trained else ensemble


def repeated_settings(network: Network, usual: TrainingSettings) -> TrainingSettings:
    """Return the `usual` settings with those that the network has kept."""
    kept = dict(network.settings)
    sound = kept.keys() <= set(REPEATED) and all(map(_may_repeat, kept, kept.values()))
    if not sound or (kept.get("trainer") == RIDGE) != is_direct(network):
        raise InputError("The model is damaged: a network's training settings are not valid.")
    return replace(usual, **kept)  # type: ignore[arg-type]


def _may_repeat(name: str, value: str | float) -> bool:
    if choices := REPEATED[name]:
        return value in choices
    return not isinstance(value, str) and (value >= 1 and value % 1 == 0 if name == "window" else value >= 0)
