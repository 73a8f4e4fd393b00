"""What a search with `equations` returns: a physical model with its parameters, beside a black box."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.physics.description import KNOWN, PARAMETERS
from narxsearch.physics.equations import PHYSICS, PHYSICS_NET, Parameter
from narxsearch.physics.grey_box import GreyBox
from narxsearch.physics.lowering import networks_in
from narxsearch.physics.uncertainty import parameter_table

log = logging.getLogger("narxsearch")
BLACK_BOX = "black box"
KINDS = {PHYSICS: "physics", PHYSICS_NET: "physics + net"}
MOST_ROWS = 100_000  # as in a final fit


def physical(trials: Sequence[Trial]) -> list[Trial]:
    """Return the trials of the user's equations that succeeded."""
    return [trial for trial in trials if trial.candidate.family in KINDS and trial.outcome.status == "ok"]


def compared(grey_box: GreyBox | None, trials: Sequence[Trial]) -> dict[str, Trial]:
    """Return the trial of best score for the physics alone, the physics with its network, and the black box."""
    if not grey_box:
        return {}
    if not physical(trials):
        log.warning("No trial of the equations ran to its end, so the models are black boxes. Check the starts.")
    finished = sorted((trial for trial in trials if trial.outcome.status == "ok"), key=lambda t: -t.outcome.score)
    leaders = {KINDS.get(trial.candidate.family, BLACK_BOX): trial for trial in finished}
    return {kind: leaders[kind] for kind in (*KINDS.values(), BLACK_BOX) if kind in leaders}


def about_physics(grey_box: GreyBox | None, whole: Problem, trials: Sequence[Trial], fit: Ensemble) -> dict[str, Any]:
    """Return what the file of a physical model says of it, once it is fitted to the `whole` problem."""
    if not grey_box or len(fit.members) > 1 or not physical(trials):
        return {}
    (equations, _, _, period), candidate, network = grey_box.plant, trials[0].candidate, fit.members[0].network
    networks = networks_in(network)
    lines = equations.lines() + ["with each net at 0"] * (equations.has_net and not networks)
    known = {"equations": lines, "period": period, "networks": networks, "own": True}
    given = {name: [x if math.isfinite(x) else None for x in each] for name, each in equations.parameters.items()}
    return {KNOWN: known | {"given": given}, PARAMETERS: _parameters(equations.parameters, whole, candidate, network)}


def _parameters(given: Mapping[str, Parameter], whole: Problem, candidate: Candidate, network: Network) -> Any:
    candidate = replace(candidate, settings=replace(candidate.settings, rows=MOST_ROWS))
    return parameter_table(given, network, candidate.training_set(whole, whole.learnt_spans, 0))


def refitted_physics(about: dict[str, Any], whole: Problem, candidate: Candidate, network: Network) -> dict[str, Any]:
    """Return a model's `about` with the parameters of its refitted network, or without any if they were another's."""
    try:
        if about[KNOWN]["own"]:
            given = {
                name: Parameter(
                    float(start), float("-inf" if low is None else low), float("inf" if high is None else high)
                )
                for name, (start, low, high) in about[KNOWN]["given"].items()
            }
            return about | {PARAMETERS: _parameters(given, whole, candidate, network)}
        log.warning("The new model states no physical parameters. They were the minimal model's: refit that for them.")
    except (KeyError, TypeError, ValueError, AttributeError):  # A file's `about` may hold anything.
        log.warning("The new model states no physical parameters, as the old one's file does not describe them.")
    return {key: fact for key, fact in about.items() if key not in (KNOWN, PARAMETERS)}


def share_parameters(best: dict[str, Any], minimal: dict[str, Any]) -> None:
    """Give the `about` of a best model that is no single physical one the minimal model's parameters."""
    if KNOWN in minimal and KNOWN not in best:
        best |= {KNOWN: minimal[KNOWN] | {"own": False}, PARAMETERS: minimal[PARAMETERS]}
