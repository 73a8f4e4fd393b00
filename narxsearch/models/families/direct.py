"""The direct family: a linear forecast from the origin, with other weights for each step ahead.

It is after the LEAR model of Lago and others (2021). Its filters take in measured rows alone, so beyond the origin and
in a gap they hold what they knew, and no estimate is ever fed back. The forecast is thus linear in the weights.
"""

from itertools import pairwise

import numpy as np

from narxsearch.limits import MAX_STATE
from narxsearch.models.builder import Builder
from narxsearch.models.families.family import Family
from narxsearch.models.families.layout import Layout
from narxsearch.models.graph import BIAS, Network, Tap
from narxsearch.series.features import Feature

DIRECT, RIDGE = "direct", "ridge"
# How the names begin of the units with trained edges.
REGRESSION, STEP_SUM = "regression", "step_sum"
# The most steps ahead that have weights of their own. The fit's cost grows with the cube of their number.
MOST_KNOTS = 48
# An input's next value is 0 where it is not known. Within the reciprocal of this, it counts as that.
KNOWN_GAIN = 1e4
# The rates of the exponential means: of a level by the shortest season, of a profile by its own, and of an input.
LEVEL_RATES, PROFILE_RATES, INPUT_RATES = (0.3, 0.07), (0.35, 0.1), (0.4, 0.1, 0.02)
# The weights also vary with so many calendar terms of the time of day.
DAY_TERMS = 4
# More inputs than this have weights that vary by step only through their regression.
FEW_INPUTS = 3
ONE = Tap(BIAS, 0)


def direct(layout: Layout) -> Network:
    """Return the network. Each target has its own filters, and reads no other target."""
    graph, shortest = _Graph(layout.inputs, layout.targets), dict(sorted(layout.input_taps, reverse=True))
    described = layout.features or (Feature("", "value", 0),) * layout.inputs
    features = {Tap(channel, delay): described[channel - 1] for channel, delay in sorted(shortest.items())}
    past = [tap for tap, feature in features.items() if feature.kind == "past"]
    following = {feature.column: tap for tap, feature in features.items() if feature.is_next_value}
    inputs = [tap for tap, feature in features.items() if feature.is_input and tap not in (*past, *following.values())]
    rises = [graph.rise(tap, following[features[tap].column]) for tap in inputs if features[tap].column in following]
    calendar = [tap for tap, feature in features.items() if not feature.is_input]
    day = [tap for tap in calendar if features[tap].kind in ("sin", "cos") and features[tap].name.startswith("day_")]
    basis = _basis(graph, layout.hidden[0], inputs, calendar) if inputs or day else []
    # A season's delay lengthens the state of every unit.
    longest = MAX_STATE // (graph.later(0, 0).channel + layout.targets * (300 + 8 * len(features)))
    seasons, outputs = [period for period in layout.seasons if period <= longest], []
    for target in range(layout.targets):
        filters = _Filters(graph, target, seasons, len(layout.target_lags))
        level, by_time, by_step = filters.bank(Tap(1 + layout.inputs + target, 1))
        by_step, others = [*by_step, level, ONE], [*calendar, *rises]
        if basis:  # It has the filters that the target has, so that what it leaves unexplained can be carried on.
            regression = graph.unit(f"{REGRESSION}{target + 1}", "linear")
            graph.connect([*basis, *rises], [regression])
            usual, latest, earlier = filters.bank(Tap(regression, 1))
            by_time += [*latest, *(graph.less(Tap(regression, delay), usual) for delay in (0, 1))]
            by_step += [*earlier, usual]
        for tap in inputs:
            usual = filters.smoothed(Tap(tap.channel, tap.delay + 1), 1 / min(seasons, default=2))
            (by_time if len(inputs) <= FEW_INPUTS else others).append(graph.less(tap, usual))
        for tap in past:
            last = filters.smoothed(Tap(tap.channel, 1), 1.0)
            by_step += [graph.less(last, filters.smoothed(Tap(tap.channel, 1), rate)) for rate in LEVEL_RATES]
        gated = dict.fromkeys(filters.gates(_knots(layout)), by_time + by_step)
        gated |= dict.fromkeys(day[:DAY_TERMS], by_time)
        outputs.append(filters.output(level, {ONE: by_time + by_step + others} | gated))
    return graph.network(outputs).trimmed()


def is_direct(network: Network) -> bool:
    return any(unit.name.startswith(STEP_SUM) for unit in network.units)


def _knots(layout: Layout) -> list[float]:
    """The steps that have weights of their own: all of them, or else most of the early ones."""
    if layout.knots >= layout.steps:
        return list(range(1, layout.steps + 1))
    return np.unique(np.rint(np.geomspace(1, layout.steps, layout.knots))).tolist()


class _Graph(Builder):
    """A builder of units with fixed edges, which numbers them and gives each as a tap."""

    def sum(self, name: str, terms: dict[Tap, float], activation: str = "linear") -> Tap:
        unit = self.unit(f"{name}{len(self._units) + 1}", activation)
        for tap, weight in terms.items():
            self.fix(tap, unit, weight)
        return Tap(unit, 0)

    def less(self, left: Tap, right: Tap) -> Tap:
        return self.sum("excess", {left: 1.0, right: -1.0})

    def times(self, left: Tap, right: Tap) -> Tap:
        return Tap(self.product(f"p{len(self._units) + 1}", left, right), 0)

    def rise(self, now: Tap, following: Tap) -> Tap:
        """Return how far an input rises to its next value, or 0 where that is not known."""
        known = self.sum("known", {self.sum("side", {following: KNOWN_GAIN}, "saturation"): 1.0}, "square")
        return self.times(known, self.less(following, now))

    def later(self, units: int, delay: int) -> Tap:
        """Return a tap of the unit that will be added after so many others."""
        return Tap(self.first_unit + len(self._units) + units, delay)


def _basis(graph: _Graph, size: int, inputs: list[Tap], calendar: list[Tap]) -> list[Tap]:
    """What the regressions read: the inputs, their recent means, the calendar, and hidden units of random weights."""
    means = [graph.sum("mean", {tap: rate, graph.later(0, 1): 1 - rate}) for rate in INPUT_RATES for tap in inputs]
    before = [graph.sum("before", {Tap(channel, delay + 1): 1.0}) for channel, delay in inputs]
    rng, hidden = np.random.default_rng(size), []
    for _ in range(size):  # Each reads a few channels, so that it stands for one bend or one interaction.
        draws = ((inputs * 3 + means, rng.integers(1, 3)), (calendar, rng.integers(0 if inputs else 2, 4)))
        taps = [pool[place] for pool, count in draws if pool for place in rng.integers(len(pool), size=count)]
        spread = rng.uniform(0.5, 2.5)
        hidden.append(graph.sum("h", {tap: float(spread * rng.normal()) for tap in (ONE, *taps)}, "squareplus"))
    return [*inputs, *before, *means, *calendar, *hidden]


class _Filters:
    """One target's filters, which move only after a row in which it was measured."""

    def __init__(self, graph: _Graph, target: int, seasons: list[int], order: int) -> None:
        self._graph, self._target, self._seasons, self._order = graph, target, seasons, order
        # Where a target is not known, its estimate stands in for it. So the two differ only where it was measured.
        self._surprise = graph.sum("surprise", {Tap(1 + graph.inputs + target, 1): 1.0}, "sign")
        self._measured = graph.sum("measured", {self._surprise: 1.0}, "square")

    def smoothed(self, tap: Tap, rate: float, period: int = 1) -> Tap:
        """Return the exponential mean of the tap over rows a `period` apart. At a rate of 1, its latest value."""
        before = self._graph.later(2, period)
        change = self._graph.times(self._measured, self._graph.less(tap, before))
        return self._graph.sum("smoothed", {before: 1.0, change: rate})

    def bank(self, tap: Tap) -> tuple[Tap, list[Tap], list[Tap]]:
        """Return the level of what the tap reads; less that, its latest values; and its lags, means and profiles."""
        graph, season, lags = self._graph, min(self._seasons, default=1), [self.smoothed(tap, 1.0)]
        while len(lags) < self._order:
            lags.append(self.smoothed(Tap(lags[-1].channel, 1), 1.0))
        level = self.smoothed(tap, 1 / season) if season > 1 else lags[0]
        cycles = [Tap(self.smoothed(tap, 1.0, period).channel, period - 1) for period in self._seasons]
        latest = [graph.less(each, level) for each in (lags[0], *cycles) if each != level]
        means = [self.smoothed(tap, rate / season) for rate in LEVEL_RATES]
        earlier, swing = [graph.less(each, level) for each in (*lags[1:], *means)], graph.less(tap, level)
        for period in self._seasons:
            profiles = [self.smoothed(swing, rate, period).channel for rate in PROFILE_RATES]
            earlier += [graph.sum("profile", {Tap(profile, period - 1): 1.0}) for profile in profiles]
            adjusted = graph.less(tap, Tap(profiles[0], period))
            latest.append(graph.less(self.smoothed(adjusted, 1.0), level))
            earlier += [graph.less(self.smoothed(adjusted, season**power), level) for power in (-0.5, -1)]
        return level, latest, earlier

    def gates(self, knots: list[float]) -> list[Tap]:
        """Return for each knot but the last a unit that is 1 up to that step ahead, and falls to 0 by the next knot."""
        graph, gates = self._graph, []
        unmeasured = graph.less(ONE, self._measured)
        step = graph.sum("step", {ONE: 1.0, graph.times(unmeasured, graph.later(1, 1)): 1.0})
        for near, far in pairwise(knots):
            ramp = graph.sum("ramp", {ONE: (far + near) / (far - near), step: -2 / (far - near)}, "saturation")
            gates.append(graph.sum("gate", {ONE: 0.5, ramp: 0.5}))
        return gates

    def output(self, level: Tap, sums: dict[Tap, list[Tap]]) -> int:
        """Add to the level each gate times a trained sum of its taps, and return the output's channel."""
        graph, terms = self._graph, {level: 1.0}
        for index, (gate, taps) in enumerate(sums.items(), 1):
            total = Tap(graph.unit(f"{STEP_SUM}{self._target + 1}_{index}", "linear"), 0)
            graph.connect(taps, [total.channel])
            terms[total if gate == ONE else graph.times(gate, total)] = 1.0
        # It is a unit apart from the output, since a warm-up replaces an output's past by the measured values.
        estimate = graph.sum("estimate", terms)
        graph.fix(Tap(estimate.channel, 1), self._surprise.channel, -1.0)
        output = graph.unit(f"y{self._target + 1}", "linear")
        graph.fix(estimate, output, 1.0)
        return output


FAMILIES = {
    DIRECT: Family(
        direct,
        sizes=("order", "hidden", "knots"),
        smoothings=("none",),
        fixed_delays="has weights for each step already",
        only_forecasts="in closed form",
        direct=False,
        separable=False,
        fixed={"difference": "none", "errors": "none", "lags": "recent", "linear_path": True, "layers": 1},
    )
}
