"""Levenberg-Marquardt, with quasi-Newton steps between its own where those are costly."""

import math

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2
from scipy.linalg.lapack import dposv, dpotri

from narxsearch.models.engines.windows import LANES, Windows
from narxsearch.training.objective import Objective
from narxsearch.training.signs.bounds import Bounds

# A fit has converged once this many iterations together lower the squared error by less than this share.
PATIENCE, TOLERANCE = 4, 1e-3
# A squared error with nothing left to gain, and too small to divide by.
EXACT = 1e-200
# Iterations between two estimates of a prior that is learnt.
PRIOR_EVERY = 5
# JᵀJ costs about one gradient for so many weights, and needs far fewer rows than the gradient does.
GRADIENT_WEIGHTS, ROWS_A_WEIGHT, FEWEST_ROWS = 10, 8, 3000
# A JᵀJ that is sampled, or is of more weights than this, serves for further steps. With so many it counts as 6
# iterations. Their gain is judged over the last few.
COSTLY_WEIGHTS, QUASI_STEPS, ROUND_ITERATIONS, RECENT_STEPS = 60, 10, 6, 5
# The most solves that look for the weights to hold at their bounds.
MOST_TURNS = 10


def levenberg_marquardt(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    """Return the weights after damped Gauss-Newton steps, ending early once they gain no more."""
    damping, gains, spent, learnt = 0.0, list[float](), 0.0, -float(PRIOR_EVERY) * objective.training.warm
    sampled = _sample_size(objective.windows, len(weights), objective.network.targets)
    costly = bool(sampled) or len(weights) * objective.network.targets > COSTLY_WEIGHTS
    costly, weights = costly and not objective.bounds, objective.clipped(weights)  # BFGS knows no bounds.
    cost = _cost(objective, len(weights), sampled)
    while spent < (iterations / ROUND_ITERATIONS if costly else iterations):
        sample = _sample(objective, sampled) if sampled else None
        if learn_prior := spent >= learnt + PRIOR_EVERY:
            learnt = spent
        loss, gradient, hessian = objective.gauss_newton(weights, sample, learn_prior)
        value, diagonal = objective.value(weights, loss), hessian.diagonal().copy()
        if loss < EXACT or not np.isfinite(value + diagonal.sum()):
            break
        # The damping is kept in units of the loss, and the objective is its log.
        damping = damping or 1e-3 * float(np.median(diagonal)) * loss + 1e-12
        for attempt in range(12):
            np.fill_diagonal(hessian, diagonal + damping / loss)
            factor, step, failed = dposv(hessian, gradient)
            if objective.bounds and not failed:
                step = _bounded_step(hessian, gradient, weights, objective.bounds)
            reached = np.inf if failed else objective.value(weights - step)
            if reached < value:
                break
            damping *= 3 * 1.5**attempt
        else:
            break
        weights = weights - step
        # Nielsen's rule, from how much of the promised gain came true.
        promised = step @ (gradient + damping / loss * step)
        damping *= max(0.2, 1 - (2 * min(1.0, -np.expm1(reached - value) / promised) - 1) ** 3)
        values = [value, reached]
        if costly:
            weights = _quasi_newton(objective, weights, -step, gradient, factor, values, cost)
        spent += (cost + len(values) - 2) / (cost + QUASI_STEPS) if costly else 1
        gains.append(value - values[-1])
        settled = gains[-1] < 1e-6 or (len(gains) >= PATIENCE and sum(gains[-PATIENCE:]) < TOLERANCE)
        if settled or objective.training.out_of_time():
            break
    return weights


def _bounded_step(hessian: np.ndarray, gradient: np.ndarray, weights: np.ndarray, bounds: Bounds) -> np.ndarray:
    """The step, to subtract, with a weight held at its bound of 0 if it would cross that or is pressed against it."""
    low, high = bounds
    held, slopes = weights == 0, gradient
    for turn in range(MOST_TURNS):
        if turn < MOST_TURNS // 2:  # Later turns free no weight, so that they cannot go round in a circle.
            held &= np.where(slopes > 0, low, high) == 0
        step, free = weights * held, np.flatnonzero(~held)
        if len(free):
            step[free] = dposv(hessian[np.ix_(free, free)], (gradient - hessian @ step)[free])[1]
        slopes, crossed = gradient - hessian @ step, (weights - step < low) | (weights - step > high)
        if not crossed.any() and (turn >= MOST_TURNS // 2 or not np.where(slopes > 0, low, high)[held].any()):
            break
        held |= crossed
    return np.asarray(weights - np.clip(weights - step, low, high))


def _sample_size(windows: Windows, weights: int, targets: int = 1) -> int:
    """How many of the windows JᵀJ needs; 0 if that is most of them."""
    share = max(ROWS_A_WEIGHT * weights, FEWEST_ROWS) / (windows.scored * targets)
    count = LANES * max(2, math.ceil(share * len(windows) / LANES))
    return count if count <= len(windows) / 2 else 0


def _sample(objective: Objective, count: int) -> Windows:
    return objective.windows.take(np.sort(objective.training.rng.choice(len(objective.windows), count, replace=False)))


def _cost(objective: Objective, weights: int, sampled: int) -> float:
    """About how many gradients JᵀJ costs. Where hidden units have a state, J costs more than the product."""
    network, share = objective.network, sampled / len(objective.windows) or 1.0
    stateful = any(edge.delay and edge.source - network.first_unit in network.hidden for edge in network.edges)
    return share * weights * (network.targets + 2 * stateful) / GRADIENT_WEIGHTS


def _quasi_newton(
    objective: Objective,
    weights: np.ndarray,
    step: np.ndarray,
    before: np.ndarray,
    factor: np.ndarray,
    values: list[float],
    cost: float,
) -> np.ndarray:
    """BFGS on all windows, from the Cholesky `factor`. `step` led here from where the gradient was `before`.

    It appends to the round's `values`, and ends once its steps gain less than the round has for its `cost`.
    """
    inverse, gradient = dpotri(factor)[0], objective.gradient(weights)[1]
    while np.isfinite(gradient).all() and not objective.training.out_of_time():
        change = gradient - before
        if (curvature := step.dot(change)) > 1e-10 * math.sqrt(step.dot(step) * change.dot(change)):
            image = dsymv(1 / curvature, inverse, change)
            update = (1 + change.dot(image)) / (2 * curvature) * step - image
            inverse = dsyr2(1.0, step, update, a=inverse, overwrite_a=True)
        direction = dsymv(1.0, inverse, gradient)
        for length in (1.0, 0.3, 0.08, 0.02):
            step = -length * direction
            loss, after = objective.gradient(weights + step)
            if (reached := objective.value(weights + step, loss)) < values[-1]:
                break
        else:
            break
        weights, before, gradient = weights + step, gradient, after
        values.append(reached)
        recent = values[-RECENT_STEPS - 1 :]
        rate, usual = (recent[0] - reached) / (len(recent) - 1), (values[0] - reached) / (cost + len(values))
        if rate < max(TOLERANCE / 100, usual * (len(values) > RECENT_STEPS)) or len(values) > QUASI_STEPS + 2 * cost:
            break
    return weights
