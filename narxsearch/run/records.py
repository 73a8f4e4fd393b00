"""A trial as a line of the journal, and back."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from narxsearch.evaluation.candidate import COMPLETE, Candidate, Outcome
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import FAMILIES
from narxsearch.models.file import decode_ensemble, encode_ensemble
from narxsearch.models.smoothing import Smoothing
from narxsearch.tasks.task import DIVERGED
from narxsearch.tracking.journal import JOURNAL_NAME, read_journal
from narxsearch.training.settings import TrainingSettings


def trial_row(trial: Trial) -> dict[str, Any]:
    """What every trial has, under the names that trials.csv and MLflow share."""
    candidate, outcome = trial.candidate, trial.outcome
    return {
        "trial": trial.number,
        "method": candidate.method,
        "proposer": candidate.proposer,
        "rung": candidate.rung,
        "family": candidate.family,
        "trainer": candidate.settings.trainer,
        "weights": outcome.weights,
        "hidden": outcome.hidden,
        "validation_error": outcome.error if outcome.status == "ok" else None,
        "status": outcome.status,
        "reason": outcome.reason,
        "host": trial.outcome.host,
        "started": trial.outcome.started,
        "seconds": trial.outcome.seconds,
    }


def trial_settings(trial: Trial) -> dict[str, Any]:
    candidate = trial.candidate
    settings = candidate.settings
    shared = {
        name: getattr(settings, name)
        for name in ("initialiser", "decay", "prior", "window", "strategy", "engine", "device")
    }
    return {"transform": candidate.transform, **shared, **trial.candidate.params}


def encode_trial(trial: Trial, problem: Problem) -> dict[str, Any]:
    candidate, outcome = trial.candidate, trial.outcome
    bare = Ensemble.single(candidate.network, problem.transforms[candidate.transform])
    saved = {
        "graph": encode_ensemble(bare),
        "transform": candidate.transform,
        "recipe": asdict(candidate.settings),
        "seed": candidate.seed,
        "smoothing": candidate.smoothing,
        "whole_errors": [min(error, DIVERGED) for error in outcome.whole_errors],
        "params": trial.candidate.params,
        "about": trial.candidate.about,
        "fits": [encode_ensemble(fit) for fit in outcome.fits],
        "running_errors": outcome.running_errors,
        "merit": outcome.score if outcome.fits else None,
        "falling": outcome.falling,
        "promise": outcome.promise,
        "last": outcome.last,
    }
    network = outcome.fits[0] if outcome.fits else bare
    names = [*(feature.name for feature in problem.features), *problem.roles.targets]
    delays = "; ".join(f"{names[c - 1]}: {','.join(f'{d:g}' for d in lags)}" for c, lags in network.lags().items())
    metrics: dict[str, float] = {"folds": len(outcome.running_errors)}
    if outcome.running_errors:
        metrics["first_fold_error"] = outcome.running_errors[0]
    if outcome.status == "ok":
        metrics["selection_score"] = metrics["merit"] = outcome.score
    curves = {"training_error": outcome.curve, "running_validation_error": outcome.running_errors}
    params = {**trial_settings(trial), "delays": delays}
    return {"kind": "trial", **trial_row(trial), "params": params, "metrics": metrics, "curves": curves, "state": saved}


def decode_trial(record: dict[str, Any]) -> Trial:
    saved = record["state"]
    network = decode_ensemble(saved["graph"]).members[0].network
    smoothing = saved.get("smoothing")
    origin = {
        "method": record["method"],
        "proposer": record.get("proposer") or saved["params"].get("operator", _first_proposer(record["trial"])),
        "rung": record.get("rung", COMPLETE),
        "family": record["family"],
        "params": saved["params"],
        "about": saved["about"],
        "smoothing": smoothing
        and Smoothing._make(tuple(part) if isinstance(part, list) else part for part in smoothing),
    }
    start = {"start": FAMILIES[record["family"]].start} if record["family"] in FAMILIES else {}  # New in version 3.
    settings = TrainingSettings(**start | saved["recipe"])
    candidate = Candidate(network, saved["transform"], settings, saved["seed"], **origin)
    outcome = Outcome(
        status=record["status"],
        reason=record["reason"],
        fits=tuple(map(decode_ensemble, saved["fits"])),
        running_errors=tuple(saved["running_errors"]),
        weights=record["weights"],
        hidden=record["hidden"],
        score=float("inf" if saved["merit"] is None else saved["merit"]),
        whole_errors=tuple(saved.get("whole_errors", ())),
        falling=saved.get("falling", 0.0),
        promise=tuple(saved.get("promise", ())),
        last=saved.get("last", "rung" not in record),  # Trials from before version 3 stay as they ended.
        host=record["host"],
        started=record["started"],
        seconds=record["seconds"],
    )
    return Trial(record["trial"], candidate, outcome)


def _first_proposer(number: int) -> str:
    """Journals before version 3 name none: their first 22 trials were the portfolio's."""
    return "portfolio" if number < 22 else "sampler"


def read_trials(folder: Path) -> list[Trial]:
    """Return each trial of the search in `folder` as it last reported."""
    latest = {record["trial"]: record for record in read_journal(folder / JOURNAL_NAME) if record["kind"] == "trial"}
    return [decode_trial(latest[number]) for number in sorted(latest)]
