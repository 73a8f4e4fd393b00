"""Sparse sets of delays, by named scheme and size, from what the rows say."""

from collections.abc import Callable, Iterable

from narxsearch.models.graph import Tap
from narxsearch.text import whole_numbers
from narxsearch.training.evidence import Evidence
from narxsearch.training.problem import Problem

TargetScheme = Callable[[Evidence, int], Iterable[int]]
InputScheme = Callable[[Evidence, int, int, int], Iterable[int]]


def _recent(_: Evidence, order: int) -> list[int]:
    return list(range(1, order + 1))


def _seasonal(evidence: Evidence, order: int) -> list[int]:
    """The last rows, and the same rows a season earlier."""
    echoes = [season + shift for season in evidence.seasons for shift in range(min(order, 2) + 1)]
    return _recent(evidence, order) + echoes


def _cycles(evidence: Evidence, order: int) -> list[int]:
    """The same moment in several earlier seasons, to average them."""
    earlier = [season * count for season in evidence.seasons for count in range(1, min(order, 7) + 1)]
    return _seasonal(evidence, min(order, 2)) + earlier


def _screened(evidence: Evidence, order: int) -> list[int]:
    lags = (tap.delay for tap in (*evidence.nonlinear, *evidence.linear) if tap.channel not in evidence.dead_times)
    return list(dict.fromkeys(lags))[:order]


TARGET_SCHEMES: dict[str, TargetScheme] = {
    "recent": _recent,
    "seasonal": _seasonal,
    "cycles": _cycles,
    "partial": lambda evidence, order: evidence.partial[:order],
    "screened": _screened,
    "takens": lambda evidence, _: evidence.embedding.lags(),
}


def _spread(_: Evidence, __: int, least: int, order: int) -> list[int]:
    """Ever wider steps: a long memory from few taps."""
    return [least + step for step in (0, 1, 2, 4, 7, 12, 20, 32, 50, 80)[:order]]


def _screened_input(evidence: Evidence, channel: int, _: int, order: int) -> list[int]:
    lags = (tap.delay for tap in (*evidence.nonlinear, *evidence.linear) if tap.channel == channel)
    return list(dict.fromkeys(lags))[:order]


INPUT_SCHEMES: dict[str, InputScheme] = {
    "recent": lambda _, __, least, order: range(least, least + order),
    "dead-time": lambda evidence, channel, _, order: [evidence.dead_times[channel] + step for step in range(order)],
    "spread": _spread,
    "screened": _screened_input,
    "seasonal": lambda evidence, *rest: [*_spread(evidence, *rest), *evidence.seasons],
}


def target_lags(evidence: Evidence, scheme: str, order: int, longest: int) -> tuple[int, ...]:
    """`scheme` is a name, or the lags themselves."""
    named = scheme in TARGET_SCHEMES
    lags = (
        [lag for lag in TARGET_SCHEMES[scheme](evidence, order) if lag <= longest] if named else whole_numbers(scheme)
    )
    return tuple(sorted(set(lags))) or (1,)


def input_taps(problem: Problem, evidence: Evidence, scheme: str, order: int) -> list[Tap]:
    taps = []
    for channel in evidence.dead_times:
        least = problem.shortest_delay(channel)
        if scheme in INPUT_SCHEMES:
            # A flag such as a holiday holds for whole days, so its last few rows say nothing new.
            flag = evidence.seasons and channel in evidence.flags
            delays = [
                d
                for d in INPUT_SCHEMES[scheme](evidence, channel, least, 1 if flag else order)
                if d <= evidence.max_lag
            ]
        else:
            delays = list(whole_numbers(scheme))
        taps += [Tap(channel, delay) for delay in sorted(set(delays)) if delay >= least]
    return taps
