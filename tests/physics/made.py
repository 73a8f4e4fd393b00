"""Graphs of equations at their starts, and runs of them in the user's units."""

from dataclasses import replace

import numpy as np

from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.physics.equations import Equations
from narxsearch.physics.lowering import Plant, lowered
from narxsearch.physics.pilot import guess
from narxsearch.series.features import Feature
from narxsearch.series.transforms import Transform

FEATURE, TRANSFORM = Feature("u", "value", 0, mean=0.4, scale=1.7), Transform("none", -0.3, 2.5)


def plant_of(given, period=1.0):
    return Plant(Equations.parse(given).over(["u"], ["y"]), (FEATURE,), (TRANSFORM,), period)


def graph_of(given, period=1.0, hidden=None, **changes):
    plant = plant_of(given, period)
    return lowered(plant, replace(guess(plant), **changes), hidden, "tanh")


def free_run(network, inputs, measured=()):
    targets = np.r_[measured, np.full(len(inputs) - len(measured), np.nan)][None]
    origins = Origins(*np.array([[0], [len(measured)], [len(inputs)]]))
    scaled = (np.array([inputs]) - FEATURE.mean) / FEATURE.scale
    return Ensemble.single(network, (TRANSFORM,)).predict(scaled, targets, origins)[0, 0]
