"""What evolution starts from, within what the user's space allows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.families.direct import DIRECT
from narxsearch.search.context import SearchContext
from narxsearch.tasks.task import Space


class Parents(NamedTuple):
    """The trials to breed from, with the transforms, the sources and the `base` settings that a child may have."""

    trials: list[Trial]
    problem: Problem
    analysis: LagAnalysis
    base: Candidate

    @staticmethod
    def of(context: SearchContext, space: Space, baselines: Sequence[Trial], trials: Sequence[Trial]) -> "Parents":
        problem, analysis = context.problem, context.lag_analysis
        transforms = {str(kind): problem.transforms[str(kind)] for kind in space["transform"]}
        if space.get("calendar") == (False,):
            calendar = (channel for channel, feature in enumerate(problem.features, 1) if not feature.is_input)
            analysis = replace(analysis, unused=(*analysis.unused, *calendar))
        # Children of pooled networks are small, and gain from Levenberg-Marquardt as any other.
        trainer = space["trainer"][0] if {"trainer", "learning_rate"} & context.pins.keys() else "lm"
        settings = context.training_settings(trainer=trainer)
        base = Candidate(baselines[0].candidate.network, next(iter(transforms)), settings, context.spec.seed)
        # A baseline may have what the user's space rules out.
        earlier = (*baselines[: 1 if context.pins else None], *trials)
        allowed = [trial for trial in earlier if trial.candidate.transform in transforms]
        # No grammar grows the direct family's filters, or a network that the targets share.
        allowed = [t for t in allowed if not (t.candidate.settings.pooled or t.candidate.family == DIRECT)]
        return Parents(allowed, replace(problem, transforms=transforms), analysis, base)
