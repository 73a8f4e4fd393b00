"""The best model: an ensemble of trials, judged on predictions that their training did not see."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.evaluation.candidate import Setting
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Origins, combined
from narxsearch.selection import policy
from narxsearch.selection.validation import Validation
from narxsearch.selection.votes import votes_for

# Members are compared on about this many predictions.
COMPARED = 8000


class Selection(NamedTuple):
    """Trials with their votes. `predicted` and `actual` are [target, origin, step], and `error` is the folds'."""

    trials: tuple[Trial, ...]
    votes: tuple[float, ...]
    combine: str
    predicted: np.ndarray
    actual: np.ndarray
    error: float
    origins: Origins


def alone(validation: Validation, trial: Trial) -> Selection:
    """Return the selection of one trial."""
    predicted = validation.predicted(trial)
    return Selection((trial,), (1.0,), "mean", predicted, validation.actual, trial.error, validation.origins)


def choose_ensemble(validation: Validation, trials: Sequence[Trial], max_weights: int) -> Selection:
    """Return the trials of best score with their votes; one trial alone, if it is boosted or no other comes near."""
    finished = [trial for trial in trials if trial.outcome.status == "ok"]
    finished = [trial for trial in finished if trial.outcome.extrapolates] or finished
    single = min(finished, key=lambda trial: (trial.error, trial.number))
    if single.outcome.fits[0].combine != "mean":
        return alone(validation, single)
    scores = fair_scores(finished, validation.independent_rows)
    members = _members(finished, scores)
    scores = {trial.number: validation.with_holdout(trial, scores[trial.number]) for trial in members}
    members = _within(_near_the_best(members, scores), max_weights)
    if len(members) < 2:
        return alone(validation, members[0] if members else single)
    predictions = np.array([validation.predicted(trial) for trial in members])
    misses, weights, groups = validation.compared(predictions, COMPARED)
    own = np.array([scores[trial.number] for trial in members]) + 1e-300
    votes = votes_for(own, misses, weights, groups, validation.independent_rows)
    members, predictions, votes = [members[i] for i in np.flatnonzero(votes)], predictions[votes > 0], votes[votes > 0]
    if len(members) < 2:
        return alone(validation, members[0])
    predicted = combined(predictions, votes[:, None, None, None], "winsorised mean")
    error = validation.error(predicted)
    return Selection(
        tuple(members),
        tuple(votes.tolist()),
        "winsorised mean",
        predicted,
        validation.actual,
        error,
        validation.origins,
    )


def fair_scores(trials: Sequence[Trial], rows: float) -> dict[int, float]:
    """Return each trial's score by number, less the luck that so late a trial has had on so few rows."""
    first = [trial for trial in trials if trial.number < policy.FIRST_TRIALS] or trials
    anchor, trust = min(trial.outcome.score for trial in first) + 1e-300, rows / (rows + policy.ROWS_TO_TRUST_GAINS)
    scores = {}
    for trial in trials:
        # The least of N draws lies about √(2 log N) deviations out, and the deviation falls with the root of the rows.
        steered = math.log(max(trial.number / policy.FIRST_TRIALS, 1.0))
        luck = policy.LUCK_OF_STEERING * math.sqrt(steered)
        score = max(trial.outcome.score, anchor * (trial.outcome.score / anchor) ** trust)
        scores[trial.number] = score * math.exp(min(luck / math.sqrt(rows), 10.0))
    return scores


def _members(trials: Sequence[Trial], scores: Mapping[int, float]) -> list[Trial]:
    """The leaders, and beside them the sweep's best and its first trials, so that no breeding crowds those out."""
    ranked = _distinct(_near_the_best((trial for trial in trials if trial.outcome.fits[0].combine == "mean"), scores))
    by_number: dict[Setting, Trial] = {trial.number: trial for trial in trials}
    leaders, places = list[Trial](), Counter[int]()
    for trial in ranked:
        places[line := _ancestor(trial, by_number)] += 1
        if places[line] <= policy.LINEAGE and len(leaders) < policy.LEADERS:
            leaders.append(trial)
    swept = [trial for trial in ranked if trial.candidate.method in ("sweep", "baseline")]
    early = [trial for trial in swept if trial.number < policy.FIRST_TRIALS]
    return list({trial.number: trial for trial in (*leaders, *swept[: policy.INDEPENDENT], *early)}.values())


def _near_the_best(trials: Iterable[Trial], scores: Mapping[int, float]) -> list[Trial]:
    """The trials whose score is within reach of the best one's, in its order."""
    ranked = sorted(trials, key=lambda trial: (scores[trial.number], trial.number))
    return [trial for trial in ranked if scores[trial.number] <= policy.WORST_SCORE * scores[ranked[0].number]]


def _ancestor(trial: Trial, by_number: Mapping[Setting, Trial]) -> int:
    while parent := by_number.get(trial.candidate.params.get("parent", "")):
        trial = parent
    return trial.number


def _distinct(trials: Iterable[Trial]) -> list[Trial]:
    """A linear graph has one optimum, so fitting it again adds nothing."""
    first: dict[object, Trial] = {}
    for trial in trials:
        graph = tuple(edge[:3] for edge in trial.outcome.fits[0].members[0].network.edges)
        key = (trial.candidate.transform, trial.candidate.smoothing, trial.candidate.settings.loss, graph)
        first.setdefault(trial.number if trial.outcome.hidden else key, trial)
    return list(first.values())


def _within(trials: Iterable[Trial], max_weights: int) -> list[Trial]:
    kept: list[Trial] = []
    for trial in trials:
        if sum(member.weights for member in kept) + trial.weights <= max_weights:
            kept.append(trial)
    return kept
