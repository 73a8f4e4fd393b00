"""Adam, on batches of windows."""

import time
from dataclasses import replace
from functools import partial

import numpy as np

from narxsearch.models.engines.windows import LANES
from narxsearch.models.graph import Network
from narxsearch.training.curriculum import through_windows
from narxsearch.training.modes import with_stable_modes
from narxsearch.training.objective import Objective
from narxsearch.training.training_set import TrainingSet

ADAM_STEPS_PER_ITERATION, ADAM_BATCH_ROWS, ADAM_OVERLAP = 10, 1024, 8


def by_adam(network: Network, training: TrainingSet) -> Network:
    """A step costs the same however many windows there are, and from more origins it learns a steadier loop."""
    return through_windows(partial(with_stable_modes, adam), network, replace(training, overlap=ADAM_OVERLAP))


def adam(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    """Adam on batches of windows, with clipped gradients and a cosine schedule. Returns the best weights checked."""
    training, windows, weights = objective.training, objective.windows, objective.clipped(weights)
    size = LANES * max(1, round(len(windows) * ADAM_BATCH_ROWS / windows.scored / LANES))
    order = training.rng.permutation(len(windows))
    batches = [windows.take(order[start : start + size]) for start in range(0, len(windows), size)]
    steps, rate = ADAM_STEPS_PER_ITERATION * iterations, training.settings.learning_rate
    mean, square = np.zeros_like(weights), np.zeros_like(weights)
    best, least, begun = weights, objective.value(weights), time.monotonic()
    for step in range(1, steps + 1):
        loss, gradient = objective.gradient(weights, batches[step % len(batches)])
        with np.errstate(all="ignore"):
            norm = float(np.linalg.norm(gradient))
        if np.isfinite(loss + norm):
            gradient /= max(1.0, norm / 10)
            mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
            direction = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-8)
            # It must not be cut off at a high rate, so the schedule also follows the time that there is.
            done = min(max(step / steps, (time.monotonic() - begun) / max(training.deadline - begun, 1e-9)), 1.0)
            weights = objective.clipped(weights - rate * (1 + np.cos(np.pi * done)) / 2 * direction)
        else:
            weights, rate = best, rate / 2
        if step % max(ADAM_STEPS_PER_ITERATION, 4 * len(batches)) == 0 or step == steps or training.out_of_time():
            if (value := objective.value(weights)) < least:
                best, least = weights, value
            if training.out_of_time():
                break
    return best
