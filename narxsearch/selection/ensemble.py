"""The best model: an ensemble of trials, judged on predictions that their training did not see."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.evaluation.candidate import DISTIL
from narxsearch.evaluation.trial import Trial
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble, Origins, combined
from narxsearch.models.graph import TERM
from narxsearch.models.own_models import OwnMember
from narxsearch.selection import policy
from narxsearch.selection.refit import starts
from narxsearch.selection.validation import Validation
from narxsearch.selection.weights import fitted_weights
from narxsearch.series.series_table import Group

COMBINE = "winsorised mean"


class Selection(NamedTuple):
    """Trials with their weights [group, trial]. `predicted` is [target, origin, step], and `error` is the folds'."""

    trials: tuple[Trial, ...]
    ensemble_weights: np.ndarray
    predicted: np.ndarray
    error: float
    origins: Origins
    bagged_folds: tuple[tuple[int, ...], ...] = ()  # by trial: the folds whose fits may stay beside its final fit

    def ensemble(self, fits: Sequence[Ensemble | None]) -> Ensemble:
        """Return the model that these fits make, one for each trial. A trial with None is left out."""
        if len(fits) == 1 and fits[0]:
            return fits[0]
        members, by_group = [], np.ptp(self.ensemble_weights, axis=0).max() > 1e-12
        for ensemble_weights, fit in zip(self.ensemble_weights.T, fits, strict=True):
            for member in fit.with_weight(1.0) if fit else ():
                own = tuple((member.ensemble_weight * ensemble_weights).tolist())
                members.append(replace(member, ensemble_weight=max(own), group_weights=own if by_group else ()))
        return Ensemble(tuple(members), COMBINE)

    def of_fold(self, fold: int) -> Ensemble:
        return self.ensemble([trial.outcome.fits[fold] for trial in self.trials])

    def of_starts(self) -> Ensemble:
        """Return the model of the fits that the final ones go on from."""
        return self.ensemble([starts(trial)[0] for trial in self.trials])


def alone(validation: Validation, trial: Trial) -> Selection:
    """Return the selection of one trial."""
    return Selection((trial,), np.ones((len(Group), 1)), validation.predicted(trial), trial.error, validation.origins)


def is_own(trial: Trial) -> bool:
    """Whether the trial is each series' own model, which cannot serve a new series."""
    return isinstance(trial.outcome.fits[0].members[0], OwnMember)


def choose_ensemble(validation: Validation, trials: Sequence[Trial], max_weights: int, rule: policy.Rule) -> Selection:
    """Return the trials of best score with their weights; one trial alone, if it is boosted or no other comes near."""
    finished = [trial for trial in trials if trial.outcome.status == "ok"]
    single = min((trial for trial in finished if not is_own(trial)), key=lambda trial: (trial.error, trial.number))
    if single.outcome.fits[0].combine != "mean":
        return alone(validation, single)
    scores = {trial.number: corrected_score(trial, validation.independent_rows) for trial in finished}
    members = _members([trial for trial in finished if trial.outcome.fits[0].combine == "mean"], scores, rule)
    scores = {trial.number: validation.with_holdout(trial, scores[trial.number]) for trial in members}
    members = _within(_near_the_best(members, scores, rule), max_weights)
    if all(map(is_own, members)):
        members.append(single)
    members += [trial for trial in finished if is_own(trial) and all(trial is not member for member in members)]
    if len(members) < 2:
        return alone(validation, members[0])
    predictions = validation.all_predicted(members)
    ensemble_weights = _group_weights(validation, members, predictions, scores, rule)
    kept = np.flatnonzero(ensemble_weights.any(axis=0))
    if len(kept) < 2:
        return alone(validation, members[kept[0]])
    predicted = combined(predictions[kept], ensemble_weights.T[kept][:, validation.groups, None], COMBINE)
    chosen = tuple(members[place] for place in kept)
    return Selection(chosen, ensemble_weights[:, kept], predicted, validation.error(predicted), validation.origins)


def _group_weights(
    validation: Validation,
    members: list[Trial],
    predictions: np.ndarray,
    scores: Mapping[int, float],
    rule: policy.Rule,
) -> np.ndarray:
    """Return [group, member]. A group with too few series to learn from has each series' own ETS, if there is one."""
    families, own = np.array([trial.candidate.family for trial in members]), np.array([*map(is_own, members)])
    sizes = np.bincount(validation.problem.table["group"].min(axis=0).astype(int), minlength=len(Group))
    main, ensemble_weights = Group(int(sizes[: Group.SHORT].argmax())), np.zeros((len(Group), len(members)))
    for group in (main, Group(1 - main)) if own.any() else (main,):
        among = (validation.groups == group) | (not own.any())
        if group != main and sizes[group] < policy.FEWEST_IN_GROUP:
            continue
        found = np.array([scores.get(trial.number, math.inf) for trial in members]) + 1e-300
        if group != main:
            found = np.array([validation.error(predicted, among) for predicted in predictions]) + 1e-300
        near = np.flatnonzero(found <= rule.within * found.min())
        ensemble_weights[group, near] = fitted_weights(found[near], *validation.compared(predictions[near], among))
        if (theta := (families == "theta") & own)[near].any():
            ensemble_weights[group] = (1 - rule.theta) * ensemble_weights[group] + rule.theta * theta
    ets, shared = own & (families == "ets"), ensemble_weights[main] * ~own
    ensemble_weights[~ensemble_weights.any(axis=1)] = ets if ets.any() else ensemble_weights[main]
    ensemble_weights[Group.NEW :] = shared / shared.sum() if shared.any() else np.arange(len(members)) == own.argmin()
    ensemble_weights[Group.REGULAR] = (
        ensemble_weights[main] if not sizes[Group.REGULAR] else ensemble_weights[Group.REGULAR]
    )
    return ensemble_weights


def corrected_score(trial: Trial, rows: float) -> float:
    """Return the trial's score, raised by the selection bias of so late a trial, or of a law, on so few rows."""
    terms = any(name.startswith(TERM) and kind != "linear" for name, kind in trial.candidate.network.units)
    return trial.outcome.score * math.exp(min(selection_bias(trial, rows) + terms * policy.TERMS_BIAS / rows, 10.0))


def selection_bias(trial: Trial, rows: float) -> float:
    """Return by how much the logarithm of so late a trial's validation error is too low."""
    # The least of N draws lies about √(2 log N) deviations out, and the deviation falls with the root of the rows.
    return policy.SELECTION_BIAS * math.sqrt(math.log(max(trial.number / policy.FIRST_TRIALS, 1.0)) / rows)


def _members(trials: Sequence[Trial], scores: Mapping[int, float], rule: policy.Rule) -> list[Trial]:
    """The leaders, and beside them the sweep's best and the baselines, so that no breeding crowds those out."""
    ranked = _near_the_best(trials, scores, rule)
    # Finalists copy the ensemble and each other, so they add no variety, and only the best one has a place.
    copies = {trial.number for trial in [trial for trial in ranked if trial.candidate.proposer == DISTIL][1:]}
    ranked = [trial for trial in ranked if trial.number not in copies]
    swept = [trial for trial in ranked if trial.candidate.method == "sweep"][: policy.SWEPT]
    plain = [trial for trial in ranked if trial.candidate.method == "baseline"]
    return list({trial.number: trial for trial in (*ranked[: policy.LEADERS], *swept, *plain)}.values())


def _near_the_best(trials: Iterable[Trial], scores: Mapping[int, float], rule: policy.Rule) -> list[Trial]:
    """The trials whose score is within reach of the best one's, in its order."""
    ranked = sorted(trials, key=lambda trial: (scores[trial.number], trial.number))
    return [trial for trial in ranked if scores[trial.number] <= rule.within * scores[ranked[0].number]]


def _within(trials: Iterable[Trial], max_weights: int) -> list[Trial]:
    """The trials that fit within the limit on weights, and within a model file's limit on edges."""
    kept, edges = list[Trial](), 0
    for trial in trials:
        own = sum(len(member.network.edges) for member in trial.outcome.fits[0].members)
        room = not kept or edges + own <= 2 * MAX_WEIGHTS
        if room and sum(member.weights for member in kept) + trial.weights <= max_weights:
            kept.append(trial)
            edges += own
    return kept
