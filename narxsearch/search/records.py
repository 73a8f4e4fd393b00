"""A trial as a line of the journal, and back."""

from dataclasses import asdict
from typing import Any

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.file import decode_ensemble, encode_ensemble
from narxsearch.training.lesson import Recipe
from narxsearch.training.problem import Problem
from narxsearch.training.trial import Proposal, Trial
from narxsearch.training.validation import Candidate, Outcome


def trial_row(trial: Trial) -> dict[str, Any]:
    """What every trial has, under the names that trials.csv and MLflow share."""
    proposal, outcome = trial.proposal, trial.outcome
    return {
        "trial": trial.number,
        "method": proposal.method,
        "family": proposal.family,
        "trainer": proposal.candidate.recipe.trainer,
        "weights": outcome.weights,
        "hidden": outcome.hidden,
        "validation_error": outcome.error if outcome.status == "ok" else None,
        "status": outcome.status,
        "reason": outcome.reason,
        "host": trial.host,
        "started": trial.started,
        "seconds": trial.seconds,
    }


def trial_settings(trial: Trial) -> dict[str, Any]:
    candidate = trial.proposal.candidate
    recipe = candidate.recipe
    shared = {
        name: getattr(recipe, name)
        for name in ("initialiser", "decay", "prior", "window", "strategy", "engine", "device")
    }
    return {"transform": candidate.transform, **shared, **trial.proposal.params}


def encode_trial(trial: Trial, problem: Problem) -> dict[str, Any]:
    candidate, outcome = trial.proposal.candidate, trial.outcome
    bare = Ensemble.single(candidate.network, problem.transforms[candidate.transform])
    state = {
        "graph": encode_ensemble(bare),
        "transform": candidate.transform,
        "recipe": asdict(candidate.recipe),
        "seed": candidate.seed,
        "params": trial.proposal.params,
        "about": trial.proposal.about,
        "fits": [encode_ensemble(fit) for fit in outcome.fits],
        "running_errors": outcome.running_errors,
        "segments": outcome.segments,
        "merit": outcome.merit if outcome.status == "ok" else None,
    }
    network = outcome.fits[0] if outcome.fits else bare
    names = [*(feature.name for feature in problem.features), *problem.roles.targets]
    delays = "; ".join(f"{names[c - 1]}: {','.join(f'{d:g}' for d in lags)}" for c, lags in network.lags().items())
    metrics: dict[str, float] = {"folds": len(outcome.running_errors)}
    if outcome.running_errors:
        metrics["first_fold_error"] = outcome.running_errors[0]
    if outcome.status == "ok":
        metrics["merit"] = outcome.merit
    params = {**trial_settings(trial), "delays": delays}
    return {"kind": "trial", **trial_row(trial), "params": params, "metrics": metrics, "state": state}


def decode_trial(record: dict[str, Any]) -> Trial:
    state = record["state"]
    network = decode_ensemble(state["graph"]).members[0].network
    candidate = Candidate(network, state["transform"], Recipe(**state["recipe"]), state["seed"])
    outcome = Outcome(
        status=record["status"],
        reason=record["reason"],
        fits=tuple(map(decode_ensemble, state["fits"])),
        running_errors=tuple(state["running_errors"]),
        segments=tuple(state["segments"]),
        weights=record["weights"],
        hidden=record["hidden"],
        merit=float("inf" if state["merit"] is None else state["merit"]),
    )
    proposal = Proposal(record["method"], record["family"], candidate, state["params"], state["about"])
    return Trial(record["trial"], proposal, outcome, record["host"], record["started"], record["seconds"])
