"""Candidates for a GPU that has room: the sweep's best network so far, many times as wide."""

import math
from collections.abc import Sequence

import numpy as np

from narxsearch.cluster.placement import gains_from_gpu
from narxsearch.search.design import USUAL_MOST_WEIGHTS, design
from narxsearch.search.study import Study
from narxsearch.training.trial import Proposal, Trial

MOST_WEIGHTS = 4000


def widened(study: Study, trials: Sequence[Trial], rng: np.random.Generator) -> Proposal | None:
    """None if the user has set the width, or the rows are too few for a network that would gain from a GPU."""
    most = min(MOST_WEIGHTS, study.problem.targets.size // 2, study.spec.max_weights or MOST_WEIGHTS)
    if "hidden" in study.spec.space or most <= USUAL_MOST_WEIGHTS:
        return None
    networks = [
        trial
        for trial in trials
        if trial.proposal.method == "sweep" and trial.outcome.hidden and trial.outcome.status == "ok"
    ]
    if not networks:
        return None
    best = min(networks, key=lambda trial: trial.error)
    weights = math.exp(rng.uniform(math.log(max(most / 4, USUAL_MOST_WEIGHTS)), math.log(most)))
    point = {**best.proposal.params, "hidden": math.ceil(best.outcome.hidden * weights / best.weights)}
    proposal = design(study, point, int(rng.integers(2**31)), most_weights=most)
    return proposal if gains_from_gpu(proposal.candidate, study.problem.rows) else None
