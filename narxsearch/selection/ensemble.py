"""Choosing an ensemble, and judging it on predictions that its members' training did not see."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from narxsearch.evaluation.candidate import Setting
from narxsearch.evaluation.problem import Problem, relative_error
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Origins, combined
from narxsearch.selection import policy

# Members are compared on about this many predictions.
COMPARED = 4000


class Selection(NamedTuple):
    """Trials with their votes. `predicted` and `actual` are [target, origin, step] over all folds."""

    trials: tuple[Trial, ...]
    votes: tuple[float, ...]
    combine: str
    predicted: np.ndarray
    actual: np.ndarray
    error: float
    origins: Origins


def out_of_fold(problem: Problem, trial: Trial) -> np.ndarray:
    pairs = zip(trial.outcome.fits, problem.folds, strict=True)
    return _joined([problem.predict(fit, fold.validation) for fit, fold in pairs])


def _joined(folds: list[np.ndarray]) -> np.ndarray:
    steps = max(fold.shape[2] for fold in folds)
    padded = [np.pad(fold, [(0, 0), (0, 0), (0, steps - fold.shape[2])], constant_values=np.nan) for fold in folds]
    return np.hstack(padded)


def alone(problem: Problem, trial: Trial) -> Selection:
    actual = _joined([problem.actual(fold.validation) for fold in problem.folds])
    origins = Origins(*np.hstack([np.array(fold.validation) for fold in problem.folds]))
    return Selection((trial,), (1.0,), "mean", out_of_fold(problem, trial), actual, trial.error, origins)


def choose_ensemble(problem: Problem, trials: Sequence[Trial], max_weights: int) -> Selection:
    """The trials of best score, with votes that fall with it. Fitting the votes would only fit the folds' noise."""
    finished = trusted([trial for trial in trials if trial.outcome.status == "ok"], problem.rows)
    single = alone(problem, min(finished, key=lambda trial: (trial.error, trial.number)))
    if single.trials[0].outcome.fits[0].combine != "mean":
        return single  # A boosted trial is an ensemble already.
    members = _within(_members(finished), max_weights)
    if len(members) < 2:
        return single
    unbred = min((trial.error for trial in _independent(finished)), default=single.error)
    tolerated = policy.ENSEMBLE_TOLERANCE * (single.error * unbred) ** 0.5
    predictions = {trial.number: out_of_fold(problem, trial) for trial in members}
    while len(members) > 1:
        scores = np.array([trial.outcome.selection_score for trial in members]) + 1e-300
        stacked = np.array([predictions[trial.number] for trial in members])
        votes = (scores.min() / scores) ** policy.VOTE_POWER / relatives(
            ((stacked - single.actual) / problem.spread[:, None, None])[:, ~np.isnan(single.actual)]
        )
        predicted = combined(stacked, votes[:, None, None, None], "winsorised mean")
        misses = (predicted - single.actual) / problem.spread[:, None, None]
        error = relative_error(misses.reshape(len(misses), -1) ** 2)
        if error <= tolerated:
            return Selection(
                tuple(members),
                tuple(votes.tolist()),
                "winsorised mean",
                predicted,
                single.actual,
                error,
                single.origins,
            )
        members = sorted(members, key=lambda trial: trial.error)[: 2 * len(members) // 3]
    return single


def trusted(trials: list[Trial], rows: int) -> list[Trial]:
    """Without the late trials, if they gained no more than the luckiest of so many would on so few rows."""
    first = [trial for trial in trials if trial.number < policy.TRIALS_A_ROW * rows]
    # The log of an RMSE has a variance of 1/2n, and the least of N draws lies √(2 log N) deviations out.
    luck = math.exp(math.sqrt(math.log(len(trials)) / rows))
    before, after = (
        min((trial.outcome.selection_score for trial in some), default=math.inf) for some in (first, trials)
    )
    return trials if after * luck < before else first


def relatives(misses: np.ndarray) -> np.ndarray:
    """From [member, prediction]: how many members err as each does, itself among them. They share one vote."""
    apart = pdist(misses[:, :: 1 + misses.shape[1] // COMPARED], "sqeuclidean")
    return np.exp(-squareform(apart) / (policy.KINSHIP * np.median(apart) + 1e-300)).sum(axis=1)


def _members(trials: Sequence[Trial]) -> list[Trial]:
    """Independent trials are measured against their own best, so that no amount of breeding crowds them out."""
    ranked = sorted(trials, key=lambda trial: (trial.outcome.selection_score, trial.number))
    ranked = _distinct(trial for trial in ranked if trial.outcome.fits[0].combine == "mean")
    by_number: dict[Setting, Trial] = {trial.number: trial for trial in trials}
    leaders, places = list[Trial](), Counter[int]()
    for trial in _near_the_first(ranked):
        places[line := _ancestor(trial, by_number)] += 1
        if places[line] <= policy.LINEAGE and len(leaders) < policy.LEADERS:
            leaders.append(trial)
    chosen = {trial.number for trial in leaders}
    independent = [trial for trial in _near_the_first(_independent(ranked)) if trial.number not in chosen]
    early = [trial for trial in independent[policy.INDEPENDENT :] if trial.number < policy.FIRST_TRIALS]
    return leaders + independent[: policy.INDEPENDENT] + early[: policy.EARLY]


def _near_the_first(ranked: Sequence[Trial]) -> list[Trial]:
    return [
        trial
        for trial in ranked
        if trial.outcome.selection_score <= policy.WORST_SCORE * ranked[0].outcome.selection_score
    ]


def _independent(trials: Iterable[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.candidate.method in ("sweep", "baseline")]


def _ancestor(trial: Trial, by_number: Mapping[Setting, Trial]) -> int:
    while parent := by_number.get(trial.candidate.params.get("parent", "")):
        trial = parent
    return trial.number


def _distinct(trials: Iterable[Trial]) -> list[Trial]:
    """A linear graph has one optimum, so fitting it again adds nothing."""
    first: dict[object, Trial] = {}
    for trial in trials:
        graph = tuple(edge[:3] for edge in trial.outcome.fits[0].members[0].network.edges)
        first.setdefault(trial.number if trial.outcome.hidden else (trial.candidate.transform, graph), trial)
    return list(first.values())


def _within(trials: Iterable[Trial], max_weights: int) -> list[Trial]:
    kept: list[Trial] = []
    for trial in trials:
        if sum(member.weights for member in kept) + trial.weights <= max_weights:
            kept.append(trial)
    return kept
