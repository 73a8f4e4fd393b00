"""Choosing an ensemble on predictions that its members' training did not see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import combined
from narxsearch.training.problem import Problem, relative_error
from narxsearch.training.trial import Trial
from narxsearch.training.validation import SEGMENTS

CONTENDERS, MOST_MEMBERS = 40, 12
RESAMPLES, PICKS = 30, 8
# A contender that is this much worse than the best could only be chosen by luck.
WORST_RATIO = 2.0


class Choice(NamedTuple):
    """Trials with their votes. `predicted` and `actual` are [target, origin, step] over all folds."""

    trials: tuple[Trial, ...]
    votes: tuple[float, ...]
    combine: str
    predicted: np.ndarray
    actual: np.ndarray
    error: float


def out_of_fold(problem: Problem, trial: Trial) -> np.ndarray:
    pairs = zip(trial.outcome.fits, problem.folds, strict=True)
    return _joined([problem.predict(fit, fold.validation) for fit, fold in pairs])


def _joined(folds: list[np.ndarray]) -> np.ndarray:
    steps = max(fold.shape[2] for fold in folds)
    return np.hstack(
        [np.pad(fold, [(0, 0), (0, 0), (0, steps - fold.shape[2])], constant_values=np.nan) for fold in folds]
    )


def alone(problem: Problem, trial: Trial) -> Choice:
    actual = _joined([problem.actual(fold.validation) for fold in problem.folds])
    return Choice((trial,), (1.0,), "mean", out_of_fold(problem, trial), actual, trial.error)


def choose_ensemble(problem: Problem, trials: Sequence[Trial], max_weights: int) -> Choice:
    """Greedy selection (Caruana and others, 2004), repeated on resampled stretches of the validation rows so that no
    one stretch decides. The best trial stands alone unless the ensemble's validation error is lower."""
    ranked = sorted((trial for trial in trials if trial.outcome.status == "ok"), key=lambda t: (t.error, t.number))
    single = alone(problem, ranked[0])
    contenders = _contenders(ranked)
    if len(contenders) < 2 or ranked[0].outcome.fits[0].combine == "median":
        return single
    predictions = np.array([out_of_fold(problem, trial) for trial in contenders])
    misses = np.nan_to_num((predictions - single.actual) / problem.spread[:, None, None])
    misses = misses.transpose(0, 2, 3, 1).reshape(len(contenders), -1)
    votes = _greedy_votes(np.array([part @ part.T for part in np.array_split(misses, SEGMENTS, axis=1)]))
    chosen: list[int] = []
    for index in np.argsort(-votes, kind="stable")[: min(MOST_MEMBERS, np.count_nonzero(votes))]:
        if sum(contenders[member].weights for member in [*chosen, index]) <= max_weights:
            chosen.append(index)
    options = [single]
    direct = len({member.step for index in chosen for member in contenders[index].outcome.fits[0].members}) > 1
    for combine in ("mean",) if direct or len(chosen) < 3 else ("mean", "median"):
        predicted = combined(predictions[chosen], votes[chosen, None, None, None], combine)
        squares = ((predicted - single.actual) / problem.spread[:, None, None]).reshape(len(predicted), -1) ** 2
        members, shares = tuple(contenders[index] for index in chosen), tuple(votes[chosen].tolist())
        options.append(Choice(members, shares, combine, predicted, single.actual, relative_error(squares)))
    return min(options, key=lambda option: option.error)


def _contenders(ranked: Sequence[Trial]) -> list[Trial]:
    """The most accurate trials of each kind, so that a hundred close relatives do not crowd out the rest."""
    kinds: dict[tuple[str, str], list[Trial]] = {}
    for trial in ranked:
        if trial.error <= WORST_RATIO * ranked[0].error and trial.outcome.fits[0].combine == "mean":
            kinds.setdefault((trial.proposal.method, trial.proposal.family), []).append(trial)
    leaders = {trial.number for kind in kinds.values() for trial in kind[:3]}
    swept = [trial for kind in kinds.values() for trial in kind if trial.proposal.method == "sweep"]
    leaders.update(trial.number for trial in sorted(swept, key=lambda trial: trial.error)[: CONTENDERS // 2])
    rest = [trial for kind in kinds.values() for trial in kind]
    return sorted(rest, key=lambda trial: (trial.number not in leaders, trial.error))[:CONTENDERS]


def _greedy_votes(products: np.ndarray) -> np.ndarray:
    """From [segment, trial, trial] products of errors."""
    rng, votes = np.random.default_rng(0), np.zeros(products.shape[1])
    for _ in range(RESAMPLES):
        gram = np.tensordot(rng.dirichlet(np.ones(len(products))), products, 1)
        picked = np.zeros_like(votes)
        for _ in range(PICKS):
            picked[np.argmin(2 * gram @ picked + gram.diagonal())] += 1
        votes += picked
    return votes / votes.sum()
