"""The plain forecasts that every search is measured against. They are scored like trials, but are none."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.lag_schemes import input_taps, target_lags
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear, separated, smoothing_alone
from narxsearch.models.graph import Network
from narxsearch.models.own_models import OWN_MODELS, OwnMember, repeating_graph
from narxsearch.search.context import SearchContext
from narxsearch.search.portfolio import MOST_COUPLED

NAMES = ("naive", "seasonal-naive", "linear", *OWN_MODELS)


def baselines(context: SearchContext, seconds: float = math.inf) -> Iterator[Trial]:
    """Yield the naive forecast, the seasonal naive one, a linear ARX that trains for at most `seconds`, ETS and Theta.

    Each is the best of its variants. Among many series ETS and Theta are each series' own: see `own_baselines`.
    """
    problem = context.problem
    shape = len(problem.features), len(problem.targets)
    yield _best(problem, [_candidate(context, "naive", repeating_graph(*shape, 1))])
    if context.seasons:
        graphs = (repeating_graph(*shape, season) for season in context.seasons)
        yield _best(problem, [_candidate(context, "seasonal-naive", graph) for graph in graphs])
    if network := _linear(context):
        yield _best(problem, [replace(_candidate(context, "linear", network), seconds=seconds)])
    if problem.task.measured and problem.forward and not context.pooled:
        scales = [kind for kind in ("none", "log") if kind in problem.transforms]
        for family, trends in (("ets", ("level", "damped")), ("theta", ("drift",))):
            variants = [*product(scales, trends, ["all"]), *[("none", trends[0], "none")] * bool(context.seasons)]
            yield _best(problem, [_smoothed(context, family, *variant) for variant in variants])


def own_baselines(context: SearchContext, problem: Problem) -> Iterator[Trial]:
    """Yield each series' own ETS and Theta, whose settings the problem's table holds."""
    for name in OWN_MODELS if context.pooled else ():
        member = OwnMember.of(name, len(problem.features), len(problem.targets))
        starts = (Ensemble((member,)),) * len(problem.folds)
        yield _best(problem, [replace(_candidate(context, name, member.network), starts=starts)])


def _best(problem: Problem, variants: list[Candidate]) -> Trial:
    scored = (Trial(-1 - NAMES.index(candidate.family), candidate, candidate.run(problem)) for candidate in variants)
    return min(scored, key=lambda trial: trial.outcome.score)


def _candidate(context: SearchContext, family: str, network: Network) -> Candidate:
    settings = context.training_settings(strategy="corrected", boost=0, engine="kernel", iterations=20)
    return Candidate(network, "none", settings, context.spec.seed, method="baseline", family=family)


def _linear(context: SearchContext) -> Network | None:
    """The ARX on the screened lags, or on fewer of them if the limit on weights or the rows ask for that."""
    problem, analysis, targets = context.problem, context.lag_analysis, len(context.problem.targets)
    limit = min(context.spec.max_weights or MAX_WEIGHTS, 2 * context.usual_weights)
    for order, input_order in ((12, 3), (4, 2), (2, 1), (1, 1)):
        lags = set(target_lags(analysis, "screened", order, context.max_lag))
        lags |= set(target_lags(analysis, "seasonal", min(order // 2, 2), context.max_lag) if order > 1 else ())
        schemes = ("screened", "dead-time")[order == 1 :]
        taps = {tap for scheme in schemes for tap in input_taps(problem, analysis, scheme, input_order)}
        network = linear(Layout(len(problem.features), targets, tuple(sorted(taps)), tuple(lags)))
        network = separated(network) if targets > MOST_COUPLED else network
        if network.size <= limit:
            return replace(network, past=problem.past)
    return None


def _smoothed(context: SearchContext, family: str, transform: str, trend: str, seasons: str) -> Candidate:
    smoothing, problem = context.smoothing(transform, trend, seasons, "fitted"), context.problem
    network = smoothing_alone(Layout(len(problem.features), len(problem.targets), smoothing=smoothing))
    return replace(_candidate(context, family, network), transform=transform, smoothing=smoothing)
