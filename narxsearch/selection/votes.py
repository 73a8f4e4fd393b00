"""An ensemble's votes, from its members' scores and their errors on held-out rows."""

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import pdist, squareform

from narxsearch.selection import policy


def votes_for(
    scores: np.ndarray, misses: np.ndarray, weights: np.ndarray, groups: list[np.ndarray], rows: float
) -> np.ndarray:
    """Return votes that sum to 1: those that the scores suggest, moved toward fitted ones as far as the rows allow.

    `misses` is [member, prediction], and `weights` by prediction. Each of `groups` labels the predictions, by step
    or by fold, so that every label counts alike however large its errors. The errors are worth `rows` independent ones.
    """
    if len(scores) == 1:
        return np.ones(1)
    prior = (scores.min() / scores) ** policy.VOTE_POWER / relatives(misses)
    prior /= prior.sum()
    squares, scale = (prior @ misses) ** 2, np.ones(misses.shape[1])
    for labels in groups:
        scale /= (np.bincount(labels, squares * scale) / np.maximum(np.bincount(labels), 1) + 1e-300)[labels]
    trust = rows / (rows + policy.ROWS_TO_FIT_VOTES)
    votes = (1 - trust) * prior + trust * stacked(misses * np.sqrt(weights * scale), prior)
    votes[np.argsort(-votes, kind="stable")[policy.MEMBERS :]] = 0.0
    votes[votes < policy.LEAST_VOTE] = 0.0
    return np.asarray(votes / votes.sum())


def relatives(misses: np.ndarray) -> np.ndarray:
    """Return, for each member, how many members err as it does, itself among them. They share one vote."""
    apart = pdist(misses, "sqeuclidean")
    return np.exp(-squareform(apart) / (policy.KINSHIP * np.median(apart) + 1e-300)).sum(axis=1)


def stacked(misses: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Return the votes of least squared error (Breiman, 1996), none negative, shrunk toward the prior."""
    products = misses @ misses.T
    if not np.isfinite(products).all() or not (usual := prior @ products @ prior) > 0:
        return prior
    products = products / usual + np.diag(policy.VOTE_SHRINKAGE / (prior * len(prior)))
    # The votes of least variance that sum to 1 are in proportion to the solution of this problem.
    factor = np.linalg.cholesky(products + 1e-12 * np.diag(products.diagonal())).T
    found = nnls(factor, np.linalg.solve(factor.T, np.ones(len(prior))), maxiter=100 * len(prior))[0]
    return np.asarray(found / found.sum())
