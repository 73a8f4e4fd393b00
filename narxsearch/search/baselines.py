"""The plain forecasts that every search is measured against. They are scored like trials, but are none."""

from dataclasses import replace
from itertools import product

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.lag_schemes import input_taps, target_lags
from narxsearch.evaluation.trial import Trial
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear, smoothing_alone
from narxsearch.models.graph import Network
from narxsearch.models.per_series import repeating_graph
from narxsearch.search.context import SearchContext


def baselines(context: SearchContext) -> list[Trial]:
    """Score the naive forecast, the seasonal naive one, a linear ARX on the screened lags, ETS and Theta."""
    problem, lag_analysis = context.problem, context.lag_analysis
    networks = {"naive": _repeating(context, 1)}
    if context.seasons:
        networks["seasonal-naive"] = _repeating(context, context.seasons[-1])
    lags = {
        *target_lags(lag_analysis, "screened", 12, context.max_lag),
        *target_lags(lag_analysis, "seasonal", 2, context.max_lag),
    }
    taps = {tap for scheme in ("screened", "dead-time") for tap in input_taps(problem, lag_analysis, scheme, 3)}
    networks["linear"] = linear(Layout(len(problem.features), len(problem.targets), tuple(sorted(taps)), tuple(lags)))
    networks["linear"] = replace(networks["linear"], past=problem.past)
    settings = replace(context.training_settings(), strategy="corrected", boost=0, engine="kernel", iterations=20)
    found = []
    for index, (name, network) in enumerate(networks.items()):
        candidate = Candidate(network, "none", settings, context.spec.seed, method="baseline", family=name)
        found.append(Trial(-1 - index, candidate, candidate.run(problem)))
    if problem.horizon and problem.forward:
        scales = [kind for kind in ("none", "log") if kind in problem.transforms]
        for family, trends in (("ets", ("level", "damped")), ("theta", ("drift",))):
            variants = [
                _smoothed(context, family, trend, transform, seasons)
                for trend, transform, seasons in [*product(trends, scales, ["all"]), (trends[0], "none", "none")][
                    : None if context.seasons else -1
                ]
            ]
            scored = [Trial(-1 - len(found), candidate, candidate.run(problem)) for candidate in variants]
            found.append(min(scored, key=lambda trial: trial.outcome.score))
    return found


def _smoothed(context: SearchContext, family: str, trend: str, transform: str, seasons: str) -> Candidate:
    smoothing, problem = context.smoothing(transform, trend, seasons, "fitted"), context.problem
    network = smoothing_alone(Layout(len(problem.features), len(problem.targets), smoothing=smoothing))
    settings = replace(context.training_settings(), strategy="corrected", boost=0, engine="kernel")
    return Candidate(network, transform, settings, 0, smoothing=smoothing, method="baseline", family=family)


def _repeating(context: SearchContext, lag: int) -> Network:
    return repeating_graph(len(context.problem.features), len(context.problem.targets), lag)
