"""The trainers by name. Each takes a network and a lesson, and returns the network trained."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.series.transforms import Transform
from narxsearch.training.curriculum import through_windows
from narxsearch.training.lesson import Lesson
from narxsearch.training.optimisers import adam, levenberg_marquardt


class Trainer(NamedTuple):
    train: Callable[[Network, Lesson], Network]
    learning_rates: tuple[float, float] | None = None  # the range to search, for a trainer that has one


TRAINERS = {
    "lm": Trainer(partial(through_windows, levenberg_marquardt)),
    "adam": Trainer(partial(through_windows, adam), (1e-3, 1e-1)),
}


def fit(start: Ensemble, lesson: Lesson, transforms: tuple[Transform, ...]) -> Ensemble:
    """Train by the lesson's recipe: from a candidate's bare graph, or, if the lesson is warm, from an earlier fit."""
    return Ensemble.single(TRAINERS[lesson.recipe.trainer].train(start.members[0].network, lesson), transforms)
