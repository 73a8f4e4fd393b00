"""Gradient optimisers: each takes weights and gives better ones."""

import numpy as np
from scipy.linalg.lapack import dposv

from narxsearch.models.windows import LANES
from narxsearch.training.objective import Objective

# A fit has converged once this many iterations together lower the squared error by less than this share.
PATIENCE, TOLERANCE = 4, 1e-3
ADAM_STEPS_PER_ITERATION, ADAM_BATCH_ROWS = 10, 1024


def levenberg_marquardt(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    damping, values = 0.0, []
    for _ in range(iterations):
        value, gradient, hessian = objective.gauss_newton(weights)
        values.append(value)
        diagonal = hessian.diagonal().copy()
        if not np.isfinite(value + diagonal.sum()) or (
            len(values) > PATIENCE and values[-1 - PATIENCE] - value < TOLERANCE
        ):
            break
        damping = damping or 1e-3 * float(np.median(diagonal)) + 1e-12
        for attempt in range(12):
            np.fill_diagonal(hessian, diagonal + damping)
            _, step, failed = dposv(hessian, gradient)
            reached = np.inf if failed else objective.value(weights - step)
            if reached < value:
                break
            damping *= 3 * 1.5**attempt
        else:
            break
        weights = weights - step
        # Nielsen's rule, from how much of the promised gain came true.
        promised = step @ (gradient + damping * step) / np.exp(value - objective.precision @ (weights + step) ** 2)
        damping *= max(0.2, 1 - (2 * min(1.0, -np.expm1(reached - value) / promised) - 1) ** 3)
        if value - reached < 1e-6 or objective.lesson.out_of_time():
            break
    return weights


def adam(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    """Adam on batches of windows, with clipped gradients and a cosine schedule. Returns the best weights checked."""
    lesson, windows = objective.lesson, objective.windows
    size = LANES * max(1, round(len(windows) * ADAM_BATCH_ROWS / windows.scored / LANES))
    order = lesson.rng.permutation(len(windows))
    batches = [windows.take(order[start : start + size]) for start in range(0, len(windows), size)]
    steps, rate = ADAM_STEPS_PER_ITERATION * iterations, lesson.recipe.learning_rate
    mean, square = np.zeros_like(weights), np.zeros_like(weights)
    best, least = weights, objective.value(weights)
    for step in range(1, steps + 1):
        loss, gradient = objective.engine.gradient(weights, batches[step % len(batches)])
        with np.errstate(all="ignore"):
            gradient = gradient / (loss + 1e-300) + objective.precision * weights
            norm = float(np.linalg.norm(gradient))
        if np.isfinite(loss + norm):
            gradient /= max(1.0, norm / 10)
            mean, square = 0.9 * mean + 0.1 * gradient, 0.99 * square + 0.01 * gradient**2
            direction = mean / (1 - 0.9**step) / (np.sqrt(square / (1 - 0.99**step)) + 1e-8)
            weights = weights - rate * (1 + np.cos(np.pi * step / steps)) / 2 * direction
        else:
            weights, rate = best, rate / 2
        if step % max(ADAM_STEPS_PER_ITERATION, 4 * len(batches)) == 0 or step == steps or lesson.out_of_time():
            if (value := objective.value(weights)) < least:
                best, least = weights, value
            if lesson.out_of_time():
                break
    return best
