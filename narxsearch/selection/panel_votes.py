"""Which pooled networks serve many series, and their votes beside each series' own models."""

import math
from collections.abc import Sequence

import numpy as np

from narxsearch.evaluation.panel_problem import PanelProblem
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.models.per_series import OWN_MODELS
from narxsearch.selection import policy
from narxsearch.selection.votes import votes_for
from narxsearch.series.scaling import Group


def minimal_network(trials: Sequence[Trial]) -> Trial:
    """Return the readable network whose error, with a price on its size, is least."""
    front = pareto_front(trials)
    readable = [trial for trial in front if trial.weights <= policy.READABLE_WEIGHTS] or front[:1]
    return min(readable, key=lambda t: math.log(t.error + 1e-300) + policy.POOLED_SIZE_PRICE * math.log(t.weights + 1))


def shortlist(trials: Sequence[Trial], max_weights: int) -> list[Trial]:
    """Return the trials that may get a vote, the best first. Evolution's are close relatives, so few of them may."""
    ranked = sorted((trial for trial in trials if trial.outcome.status == "ok"), key=lambda t: (t.error, t.number))
    bred = [trial.number for trial in ranked if trial.candidate.method != "sweep"][policy.POOLED_LINEAGE :]
    chosen = [trial for trial in ranked if trial.number not in bred][: policy.POOLED_SHORTLIST]
    sizes = np.cumsum([trial.weights for trial in chosen])
    return chosen[: max(1, int(np.searchsorted(sizes, max_weights, side="right")))]


def sole_votes(voter: int, networks: int) -> np.ndarray:
    """Return votes [group, voter] that all go to one voter, wherever a series has more than one value to show."""
    votes = np.zeros((len(Group), networks + len(OWN_MODELS)))
    votes[: Group.CONSTANT, voter] = votes[Group.NEW, voter] = votes[[Group.CONSTANT, Group.EMPTY], -1] = 1.0
    return votes


def panel_votes(problem: PanelProblem, predictions: np.ndarray) -> np.ndarray:
    """Return votes [group, voter] from the predictions [voter, origin, step] of the networks and then OWN_MODELS.

    They are learnt across all the series of a group. New series are served by the networks alone.
    """
    origins, networks = problem.folds[0].validation, len(predictions) - len(OWN_MODELS)
    misses = np.array([problem.misses(predicted[None], origins) for predicted in predictions])
    series = np.repeat(problem.sample.series_of(origins)[:, 0], origins.stop - origins.origin)
    groups, weights = problem.sample.table["group"].to_numpy()[series], problem.weights(origins)
    votes = sole_votes(networks, networks)
    for group, fewest in ((Group.REGULAR, 1), (Group.MOSTLY_ZERO, policy.FEWEST_FOR_VOTES)):
        chosen = (groups == group) & ~np.isnan(misses[0])
        if (count := len(np.unique(series[chosen]))) >= fewest:
            rows = max(policy.SERIES_WORTH * count, chosen.sum() / problem.task.horizon**2 / 10)
            votes[group] = _learnt(misses[:, chosen], weights[chosen], problem.power, rows, networks)
    pooled = votes[Group.REGULAR] * (np.arange(len(predictions)) < networks)
    votes[Group.NEW] = pooled / pooled.sum() if pooled.any() else np.arange(len(predictions)) == 0
    return votes


def _learnt(misses: np.ndarray, weights: np.ndarray, power: int, rows: float, networks: int) -> np.ndarray:
    scores = np.average(np.abs(misses) ** power, axis=1, weights=weights) ** (1 / power) + 1e-12
    if power == 1:  # Weighed by the inverse of the usual error, squares count as absolute values.
        usual = np.abs(misses).mean(axis=0)
        misses = misses / np.sqrt(usual + 0.1 * usual.mean() + 1e-300)
    near = np.flatnonzero(scores <= policy.POOLED_WORST_SCORE * scores.min())
    votes = np.zeros(len(scores))
    votes[near] = votes_for(scores[near], misses[near], weights, [], rows)
    votes[np.argsort(-votes[:networks], kind="stable")[policy.POOLED_MEMBERS :]] = 0.0
    votes /= votes.sum()
    if (theta := networks + OWN_MODELS.index("theta")) in near:
        votes *= 1 - policy.THETA_VOTE
        votes[theta] += policy.THETA_VOTE
    return votes
