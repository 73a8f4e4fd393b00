"""Exponential smoothing as fixed units of a delay graph: a level, a damped trend and seasonal profiles.

The units start from nothing and read only the data, so one graph serves any series, from any first row.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from narxsearch.models.builder import Builder
from narxsearch.models.graph import BIAS, Tap

# A gain starts at 1 and nears its rate by this factor a cycle, so that a young average weighs its cycles about equally.
START_DECAY = 0.6
# The time constants, in rows, over which the latest errors are averaged.
ERROR_SPANS = (4, 16, 64)
# The usual trend: its rate as a share of the level's, and its damping.
TREND_RATE, DAMPING = 0.1, 0.95


class Smoothing(NamedTuple):
    """Holt-Winters smoothing (Hyndman and others, 2008) with any number of seasons; with `drifts`, Theta.

    Each profile averages what the profiles before it leave, less the mean of the latest cycle.
    On a logged target the seasons and the errors are multiplicative.
    """

    level_rate: float
    seasons: tuple[int, ...] = ()
    season_rates: tuple[float, ...] = ()
    trend_rate: float = 0.0  # as a share of the level's
    damping: float = 0.0
    drifts: tuple[float, ...] = ()  # by target: added to the level each row
    scales: tuple[float, ...] = ()  # by target: the root mean square of the errors one row ahead

    @property
    def constants(self) -> int:
        """How many numbers were chosen to suit the data."""
        return 1 + len(self.seasons) + 2 * bool(self.trend_rate) + len(self.drifts)

    @property
    def settling(self) -> int:
        """The rows before the first forecast that rests on every part."""
        return sum(self.seasons) + 1

    def components(self, target: int) -> list[str]:
        """The names of a target's units that do not move with its level, which a network may read."""
        seasons = [f"season{target + 1}_{period}" for period in self.seasons]
        return [*seasons, *(f"mean_miss{target + 1}_{span}" for span in ERROR_SPANS)]


def smoothing_order(seasons: Iterable[int]) -> tuple[int, ...]:
    """Return the seasons in the order in which their profiles are taken.

    A profile of weeks holds that of days, which then only refines it. Other seasons would blur a longer one.
    """
    rising = sorted(seasons)
    nested = all(longer % shorter == 0 for shorter, longer in pairwise(rising))
    return tuple(rising[::-1] if nested else rising)


def add_smoothing(builder: Builder, smoothing: Smoothing, targets: int, inputs: Iterable[int]) -> dict[str, int]:
    """Add the units for every target and for these input channels, and return their channels by name.

    For target k, `smooth{k}` is the forecast and `miss{k}` its error in the row before. For input channel c,
    `relative{c}` is its value less what the same smoothing expected of it.
    """
    channels: dict[str, int] = {}

    def linear(name: str, *edges: tuple[int, int, float]) -> int:
        unit = channels[name] = builder.unit(name, "linear")
        for source, delay, weight in edges:
            builder.fix(Tap(source, delay), unit, weight)
        return unit

    started, gains = linear("started", (BIAS, 0, 1.0)), {}
    stages = zip((*smoothing.seasons, 1), (*smoothing.season_rates, smoothing.level_rate), strict=True)
    for period, rate in stages:
        started = linear(f"started_{period}", (started, period, 1.0))
        gains[period] = linear(f"gain_{period}", (started, 0, 1.0), (started, period, rate * (1 - START_DECAY) - 1))
        builder.fix(Tap(gains[period], period), gains[period], START_DECAY)

    def smoothed(source: int, tag: str, drift: float) -> tuple[int, int]:
        """The channels of the forecast, and of its error in the row before."""
        profiles: list[int] = []
        for period in smoothing.seasons:
            name = f"{tag}_{period}"
            last = linear(f"last{name}", (source, 1, 1.0), *((profile, 1, -1.0) for profile in profiles))
            mean = linear(f"mean{name}", (last, 0, 1 / period), (last, period, -1 / period))
            earlier = ((profile, period, -1.0) for profile in profiles)
            gap = linear(f"gap{name}", (source, period, 1.0), (mean, 0, -1.0), *earlier)
            step = builder.product(f"step{name}", Tap(gains[period], 0), Tap(gap, 0))
            profiles.append(linear(f"season{name}", (step, 0, 1.0)))
            builder.fix(Tap(mean, 1), mean, 1.0)
            builder.fix(Tap(profiles[-1], period), profiles[-1], 1.0)
            builder.fix(Tap(profiles[-1], period), gap, -1.0)
        gap = linear(f"gap{tag}", (source, 1, 1.0))
        miss = channels[f"miss{tag}"] = builder.product(f"miss{tag}", Tap(started, 1), Tap(gap, 0))
        moves = [(builder.product(f"step{tag}", Tap(gains[1], 0), Tap(gap, 0)), 0, 1.0)]
        if smoothing.trend_rate:
            trend = linear(f"trend{tag}", (miss, 0, smoothing.damping * smoothing.trend_rate * smoothing.level_rate))
            builder.fix(Tap(trend, 1), trend, smoothing.damping)
            moves.append((trend, 0, 1.0))
        level = linear(f"level{tag}", *moves, *([(BIAS, 0, drift)] if drift else []))
        builder.fix(Tap(level, 1), level, 1.0)
        smooth = linear(f"smooth{tag}", (level, 0, 1.0), *((profile, 0, 1.0) for profile in profiles))
        builder.fix(Tap(smooth, 1), gap, -1.0)
        return smooth, miss

    for target in range(targets):
        drift = smoothing.drifts[target] if smoothing.drifts else 0.0
        _, miss = smoothed(1 + builder.inputs + target, str(target + 1), drift)
        scale = smoothing.scales[target] if smoothing.scales else 1.0
        for span in ERROR_SPANS:
            mean = linear(f"mean_miss{target + 1}_{span}", (miss, 0, 1 / (scale * span**0.75)))
            builder.fix(Tap(mean, 1), mean, 1 - 1 / span)

    for channel in inputs:
        linear(f"relative{channel}", (channel, 0, 1.0), (smoothed(channel, f"_u{channel}", 0.0)[0], 0, -1.0))
    return channels
