"""Sparse sets of delays, by named scheme and size, from what the rows say."""

import json
from collections.abc import Callable, Iterable

from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.problem import Problem
from narxsearch.models.graph import Tap
from narxsearch.text import whole_numbers

TargetScheme = Callable[[LagAnalysis, int], Iterable[int]]
InputScheme = Callable[[LagAnalysis, int, int, int], Iterable[int]]


def _recent(_: LagAnalysis, order: int) -> list[int]:
    return list(range(1, order + 1))


def _seasonal(lag_analysis: LagAnalysis, order: int) -> list[int]:
    """The last rows, and the same rows a season earlier."""
    echoes = [season + shift for season in lag_analysis.seasons for shift in range(min(order, 2) + 1)]
    return _recent(lag_analysis, order) + echoes


def _cycles(lag_analysis: LagAnalysis, order: int) -> list[int]:
    """The same moment in several earlier seasons, to average them."""
    earlier = [season * count for season in lag_analysis.seasons for count in range(1, min(order, 7) + 1)]
    return _seasonal(lag_analysis, min(order, 2)) + earlier


def _bands(lag_analysis: LagAnalysis, order: int) -> list[int]:
    """The last rows, and those around the same moment in each of `order` earlier cycles of every season."""
    cycles = (season * count for season in lag_analysis.seasons for count in range(1, order + 1))
    return _recent(lag_analysis, min(order, 6)) + [lag + shift for lag in cycles for shift in (-1, 0, 1, 2)]


def _screened(lag_analysis: LagAnalysis, order: int) -> list[int]:
    lags = (
        tap.delay
        for tap in (*lag_analysis.nonlinear, *lag_analysis.linear)
        if tap.channel not in lag_analysis.dead_times
    )
    return list(dict.fromkeys(lags))[:order]


TARGET_SCHEMES: dict[str, TargetScheme] = {
    "recent": _recent,
    "seasonal": _seasonal,
    "cycles": _cycles,
    "bands": _bands,
    "partial": lambda lag_analysis, order: lag_analysis.partial[:order],
    "screened": _screened,
    "takens": lambda lag_analysis, _: lag_analysis.embedding.lags(),
}


def _spread(_: LagAnalysis, __: int, least: int, order: int) -> list[int]:
    """Ever wider steps: a long memory from few taps."""
    return [least + step for step in (0, 1, 2, 4, 7, 12, 20, 32, 50, 80)[:order]]


def _screened_input(lag_analysis: LagAnalysis, channel: int, _: int, order: int) -> list[int]:
    lags = (tap.delay for tap in (*lag_analysis.nonlinear, *lag_analysis.linear) if tap.channel == channel)
    return list(dict.fromkeys(lags))[:order]


INPUT_SCHEMES: dict[str, InputScheme] = {
    "recent": lambda _, __, least, order: range(least, least + order),
    "dead-time": lambda lag_analysis, channel, _, order: [
        lag_analysis.dead_times[channel] + step for step in range(order)
    ],
    "spread": _spread,
    "screened": _screened_input,
    "seasonal": lambda lag_analysis, *rest: [*_spread(lag_analysis, *rest), *lag_analysis.seasons],
}


def target_lags(lag_analysis: LagAnalysis, scheme: str, order: int, longest: int) -> tuple[int, ...]:
    """Return the lags of the target, up to `longest`. `scheme` is a name, or the lags themselves."""
    named = scheme in TARGET_SCHEMES
    lags = (
        [lag for lag in TARGET_SCHEMES[scheme](lag_analysis, order) if lag <= longest]
        if named
        else whole_numbers(scheme)
    )
    return tuple(sorted(set(lags))) or (1,)


def input_taps(problem: Problem, lag_analysis: LagAnalysis, setting: str, order: int) -> list[Tap]:
    """Return the taps of the inputs in use. A named scheme begins at each input's long dead time, if it has one.

    `setting` is a scheme's name, the delays themselves, or a JSON table of either by input. An input that the table
    leaves out has its recent lags.
    """
    taps = []
    own, usual = (json.loads(setting), "recent") if setting.startswith("{") else ({}, setting)
    before_events = {(f.column, f.parameter): f.ahead for f in problem.features if f.ahead}
    for channel in lag_analysis.dead_times:
        feature, least = problem.features[channel - 1], problem.shortest_delay(channel)
        first = max(least, lag_analysis.shifts.get(channel, 0))
        scheme = own.get(problem.roles.inputs[feature.column].name, usual) if feature.column >= 0 else usual
        if scheme not in INPUT_SCHEMES:
            delays = [] if feature.ahead else list(whole_numbers(scheme))
        elif feature.ahead:
            delays = [0] * (order > 1)
        else:
            # A flag such as a holiday holds for whole days, so its last few rows say nothing new.
            flag = lag_analysis.seasons and channel in lag_analysis.flags
            delays = list(INPUT_SCHEMES[scheme](lag_analysis, channel, first, 1 if flag else order))
            if flag and order > 1:
                delays += [least + 1, before_events.get((feature.column, feature.parameter), 0)]
            if feature.kind == "past":  # Its last value before the origin, for every step.
                delays.append(problem.task.steps)
            delays = [delay for delay in delays if delay <= lag_analysis.max_lag]
        taps += [Tap(channel, delay) for delay in sorted(set(delays)) if delay >= least]
    return taps
