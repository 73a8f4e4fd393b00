"""An ensemble's weights, from its members' scores and their errors on held-out rows."""

import numpy as np
from scipy.optimize import nnls

from narxsearch.selection import policy


def fitted_weights(scores: np.ndarray, misses: np.ndarray, rows: float) -> np.ndarray:
    """Return weights that sum to 1: those that the scores suggest, moved toward stacked ones as far as the rows allow.

    `misses` is [member, prediction], and worth `rows` independent errors.
    """
    prior = (scores.min() / scores) ** policy.SCORE_POWER
    prior /= prior.sum()
    trust = rows / (rows + policy.ROWS_TO_STACK)
    weights = (1 - trust) * prior + trust * stacked(misses, prior)
    weights[weights < policy.LEAST_WEIGHT] = 0.0
    return np.asarray(weights / weights.sum())


def stacked(misses: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return the weights of least squared error (Breiman, 1996), none negative; the prior if there are none."""
    products = misses @ misses.T
    if not np.isfinite(products).all() or not (usual := prior @ products @ prior) > 0:
        return prior
    # The weights of least variance that sum to 1 are in proportion to the solution of this problem.
    factor = np.linalg.cholesky(products / usual + 1e-9 * np.diag(1 + products.diagonal() / usual)).T
    found = nnls(factor, np.linalg.solve(factor.T, np.ones(len(prior))), maxiter=100 * len(prior))[0]
    return np.asarray(found / found.sum())
