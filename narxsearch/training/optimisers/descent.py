"""The papers' own gradient methods: backpropagation through time, and real-time recurrent learning."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.graph import Network
from narxsearch.training.curriculum import through_windows
from narxsearch.training.objective import Objective
from narxsearch.training.training_set import TrainingSet

EPOCHS_PER_ITERATION = 20
RTRL_ROWS_PER_ITERATION = 200


def gradient_descent(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    """Return the best weights found by full-batch gradient descent with Nesterov's momentum.

    The learning rate grows until a step overshoots, and is then reduced.
    """
    training, windows = objective.training, objective.windows
    rate, growth, run = training.settings.learning_rate, 1.3, 0
    best, least, landed = weights, np.inf, weights
    with np.errstate(all="ignore"):
        for _ in range(EPOCHS_PER_ITERATION * iterations):
            loss, gradient = objective.gradient(weights)
            value = objective.value(weights, loss)
            gradient = gradient * (loss / windows.scored)
            if not (value < least + 0.1 and np.isfinite(gradient @ gradient)):
                weights, landed, rate, growth, run = best, best, rate / 2, 1.003, 0
            else:
                if value < least:
                    best, least = weights, value
                before, landed = landed, weights - rate * gradient
                if gradient @ (landed - before) > 0:
                    rate, growth, run = 0.7 * rate, 1.003, 0
                weights = landed + run / (run + 3) * (landed - before)
                rate, run = rate * growth, run + 1
            if training.out_of_time():
                break
    return best


def rtrl(network: Network, training: TrainingSet) -> Network:
    """Train the network by real-time recurrent learning.

    It always runs on the kernel, the only engine that carries sensitivities forward a row at a time.
    """
    return through_windows(
        _row_by_row, network, replace(training, settings=replace(training.settings, engine="kernel"))
    )


def _row_by_row(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    """Return the best weights from passes in time order, with an update after each row and a falling rate."""
    engine, training, windows = objective.engine, objective.training, objective.windows
    assert isinstance(engine, KernelEngine)
    runs = [windows.take(slice(index, index + 1)) for index in range(len(windows))]
    passes = math.ceil(RTRL_ROWS_PER_ITERATION * iterations / windows.scored)
    best, least, peak = weights, objective.value(weights), training.settings.learning_rate
    weights = weights.copy()
    for done in range(passes):
        with np.errstate(all="ignore"):
            for index, run in enumerate(runs):
                rate = peak * (1 - (done + index / len(runs)) / passes)
                for columns in engine.jacobian(weights, run, chunk=1):
                    descend(weights, columns, rate)
                if training.out_of_time():
                    break
            loss = engine.loss(weights, windows)
            if (value := objective.value(weights, loss)) < least:
                best, least = weights.copy(), value
        if value < least + 1:
            weights /= 1 + rate * loss * objective.prior.precision
        else:
            weights, peak = best.copy(), peak / 2
        if training.out_of_time():
            break
    return best


def descend(weights: np.ndarray, columns: np.ndarray, rate: float) -> None:
    """Apply one row's RTRL update to `weights`, in place.

    `columns` holds the row's Jacobian, with its errors last. The update is normalised as in NLMS, so that a large rate
    does not overshoot.
    """
    slopes = columns[:-1]
    weights -= slopes @ columns[-1] * (rate / (1 + rate * np.vdot(slopes, slopes)))
