"""Candidates for a GPU that has room: the sweep's best network so far, many times as wide."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from narxsearch.cluster.placement import gains_from_gpu
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import Trial
from narxsearch.search.context import USUAL_MOST_WEIGHTS, SearchContext
from narxsearch.search.design import design

MOST_WEIGHTS = 4000


def widened(context: SearchContext, trials: Sequence[Trial], rng: np.random.Generator) -> Candidate | None:
    """None if the user has set the width, or the rows are too few for a network that would gain from a GPU."""
    most = min(MOST_WEIGHTS, context.problem.targets.size // 2, context.spec.max_weights or MOST_WEIGHTS)
    if "hidden" in context.pins or most <= USUAL_MOST_WEIGHTS:
        return None
    networks = [
        trial
        for trial in trials
        if "family" in trial.candidate.params and trial.outcome.hidden and trial.outcome.status == "ok"
    ]
    if not networks:
        return None
    best = min(networks, key=lambda trial: trial.error)
    weights = math.exp(rng.uniform(math.log(max(most / 4, USUAL_MOST_WEIGHTS)), math.log(most)))
    point = {**best.candidate.params, "hidden": math.ceil(best.outcome.hidden * weights / best.weights)}
    candidate = design(context, point, int(rng.integers(2**31)), most_weights=most)
    candidate = replace(candidate, proposer="widening")
    return candidate if gains_from_gpu(candidate, context.problem.rows) else None
