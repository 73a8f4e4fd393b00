"""A finished sweep as an Optuna study, for Optuna's own plots and importances."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState

from narxsearch.evaluation.candidate import Outcome
from narxsearch.evaluation.trial import Trial

FEWEST_JUDGED, MOST_JUDGED = 12, 200
STATES = {"ok": TrialState.COMPLETE, "stopped": TrialState.PRUNED, "failed": TrialState.FAIL}


def study_of(trials: Sequence[Trial]) -> optuna.Study:
    """Return a study with a trial for each of the sweep's. Its value is the validation error.

    Its parameters are the settings that varied, as they were run: a candidate may have been made smaller.
    """
    swept = sorted((trial for trial in trials if trial.candidate.method == "sweep"), key=lambda trial: trial.number)
    values: dict[str, dict[Any, None]] = {}
    for trial in swept:
        for name, value in trial.candidate.params.items():
            values.setdefault(name, {})[value] = None
    distributions = {name: _distribution(list(seen)) for name, seen in values.items() if len(seen) > 1}
    study = quiet_study()
    for trial in swept:
        outcome = trial.outcome
        params = {name: value for name, value in trial.candidate.params.items() if name in distributions}
        frozen = optuna.trial.create_trial(
            state=STATES[outcome.status],
            value=trial.error if outcome.status == "ok" else None,
            params=params,
            distributions={name: distributions[name] for name in params},
            intermediate_values=dict(enumerate(outcome.running_errors)),
            user_attrs={"trial": trial.number, "weights": trial.weights, "host": outcome.host},
        )
        frozen.datetime_start = datetime.fromtimestamp(outcome.started)
        frozen.datetime_complete = frozen.datetime_start + timedelta(seconds=outcome.seconds)
        study.add_trial(frozen)
    return study


def quiet_study(sampler: optuna.samplers.BaseSampler | None = None) -> optuna.Study:
    """Create a study in memory without Optuna's note on it, and leave its log level as it was."""
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        return optuna.create_study(sampler=sampler)
    finally:
        optuna.logging.set_verbosity(level)


def _distribution(values: list[Any]) -> BaseDistribution:
    if any(isinstance(value, str | bool) for value in values):
        return CategoricalDistribution(values)
    low, high = min(values), max(values)
    if all(isinstance(value, int) for value in values):
        return IntDistribution(low, high, log=low > 0)
    return FloatDistribution(low, high, log=low > 0)


def importances(trials: Sequence[Trial]) -> dict[str, float]:
    """Return each varied dimension's share in what sets the better trials apart at their first rung, by PED-ANOVA."""
    reported = [trial for trial in trials if trial.candidate.params.get("family") and trial.outcome.promise]
    if len(reported) < FEWEST_JUDGED:
        return {}
    firsts = [replace(t, outcome=Outcome("ok", running_errors=t.outcome.promise[:1])) for t in reported[-MOST_JUDGED:]]
    with warnings.catch_warnings(action="ignore"):
        evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
        return dict(optuna.importance.get_param_importances(study_of(firsts), evaluator=evaluator))
