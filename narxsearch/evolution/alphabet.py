"""The sources that one problem offers a genome, the delays allowed, and those most worth trying."""

from collections.abc import Collection
from dataclasses import replace
from random import Random

import numpy as np

from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.problem import Problem
from narxsearch.evolution.lsystem import Genome
from narxsearch.evolution.plan import (
    ERROR,
    HIDDEN,
    INPUT,
    MEASURED,
    ONE,
    OUTPUT,
    RELATIVE,
    SMOOTHED,
    ZERO,
    Link,
    Plan,
    is_term,
)
from narxsearch.evolution.terms import Scalings, signals
from narxsearch.models.graph import Network, Tap
from narxsearch.models.wiring import Differencing

Taps = list[tuple[str, int]]
# In a free run, a longer delay that nothing suggests is seldom the plant's, and would need a longer warm-up.
PLANT_ORDER = 8


class Alphabet:
    def __init__(self, problem: Problem, lag_analysis: LagAnalysis) -> None:
        self.problem, self.lag_analysis = problem, lag_analysis
        numbers = range(1, len(problem.roles.targets) + 1)
        self.outputs = [f"{OUTPUT}{target}" for target in numbers]
        self.measured = [f"{MEASURED}{target}" for target in numbers]
        # In a free run only the warm-up is measured, so new errors are not drawn. Those that estimate a state stay.
        self.errors = [f"{ERROR}{target}" for target in numbers] if problem.task.measured else []
        features = {f"{INPUT}{channel}": feature for channel, feature in enumerate(problem.features, 1)}
        self.inputs = [source for source in features if int(source[1:]) in lag_analysis.dead_times]
        self.calendar = [
            source
            for source, feature in features.items()
            if not feature.is_input and int(source[1:]) not in lag_analysis.unused
        ]
        self._channels = [ONE, *features, *self.measured]
        self._shortest = {source: problem.shortest_delay(index) for index, source in enumerate(self._channels) if index}
        self._shortest |= dict.fromkeys([*self.outputs, *(f"{ERROR}{target}" for target in numbers)], 1)
        self.names = {source: feature.name for source, feature in features.items()}
        for target, name in enumerate(problem.roles.targets, 1):
            self.names |= {f"{MEASURED}{target}": name, f"{OUTPUT}{target}": f"^{name}", f"{ERROR}{target}": f"~{name}"}
        self.names |= {RELATIVE + source[1:]: f"{self.names[source]}'" for source in self.inputs}
        self.linear, self.nonlinear = self._named(lag_analysis.linear), self._named(lag_analysis.nonlinear)
        lags = [*lag_analysis.partial[:6], *(season + shift for season in lag_analysis.seasons for shift in (0, 1))]
        suggested = [(source, lag) for lag in lags for source in self.measured]
        self.suggested = list(dict.fromkeys([*self.nonlinear, *self.linear, *suggested]))
        self._differencings: dict[tuple[tuple[int, ...], str], Differencing] = {}

    def _named(self, taps: tuple[Tap, ...]) -> Taps:
        return [(self._channels[channel], delay) for channel, delay in taps]

    @property
    def differences(self) -> list[tuple[int, ...]]:
        seasonal = [lags for season in self.lag_analysis.seasons for lags in ((season,), (1, season))]
        return [(), *(lags for lags in [(1,), *seasonal] if sum(lags) <= self.lag_analysis.max_lag)]

    def smoothed(self, plan: Plan) -> list[str]:
        """The sources that a plan's smoothing offers: its components and forecasts, and the inputs less theirs."""
        if not plan.smoothing:
            return []
        targets = range(len(self.outputs))
        names = [name for target in targets for name in (*plan.smoothing.components(target), f"smooth{target + 1}")]
        known = (source for source in self.inputs if int(source[1:]) not in self.problem.past)
        return [*(SMOOTHED + name for name in names), *(RELATIVE + source[1:] for source in known)]

    def allows(self, link: Link, difference: tuple[int, ...], smoothed: Collection[str] = ()) -> bool:
        source, unit, delay = link
        if source[0] == ZERO:
            return not (delay or difference or smoothed) and unit[0] == OUTPUT
        if is_term(source):
            return not (delay or smoothed) and all(self.reaches(*tap) for tap in signals(source))
        if source[0] == SMOOTHED:
            return source in smoothed and 0 <= delay <= self.lag_analysis.max_lag
        if self.problem.task.integrates(difference) and source[0] == INPUT and unit[0] == HIDDEN:
            return False
        if source == ONE or source in self.calendar:
            return delay == 0
        if source[0] != HIDDEN and source not in self._shortest:
            return False
        least = self._shortest.get(source, 0)
        reach = delay + (sum(difference) if source[0] == MEASURED else 0)
        return least <= delay and reach <= self.lag_analysis.max_lag

    def reaches(self, source: str, delay: int) -> bool:
        return self._shortest[source] <= delay <= self.lag_analysis.max_lag

    def history(self, source: str) -> np.ndarray:
        """The standardised values of an input or a measured target."""
        return np.asarray(self.problem.signals("none").history[self._channels.index(source)])

    def scalings(self, transform: str) -> Scalings:
        found = {f"{INPUT}{channel}": (f.mean, f.scale) for channel, f in enumerate(self.problem.features, 1)}
        for target, each in enumerate(self.problem.transforms[transform], 1):
            found |= dict.fromkeys((f"{MEASURED}{target}", f"{OUTPUT}{target}"), (each.mean, each.scale))
        return found

    def valid(self, plan: Plan) -> Plan:
        smoothed = set(self.smoothed(plan))
        return plan.with_links(link for link in plan.links if self.allows(link, plan.difference, smoothed)).runnable()

    def develop(self, genome: Genome) -> Plan:
        return self.valid(genome.grown())

    def network(self, plan: Plan, transform: str) -> Network:
        key = (plan.difference, transform)
        if key not in self._differencings:
            self._differencings[key] = self.problem.differencing(*key)
        shape = len(self.problem.features), len(self.outputs)
        network = plan.network(*shape, self._differencings[key], self.scalings(transform))
        return replace(network, past=self.problem.past)

    def recent(self, order: int) -> Taps:
        """The first `order` delays of each target, and of each input from its dead time on."""
        first = dict.fromkeys(self.measured, 1)
        first |= {source: self.lag_analysis.dead_times.get(int(source[1:]), 0) for source in self.inputs}
        return [(source, delay + step) for source, delay in first.items() for step in range(order)]

    def draw(self, used: Taps, rng: Random) -> tuple[str, int]:
        """A tap that the data suggests, one beside a tap in use, a calendar term, or any, short delays more often."""
        chance = rng.random()
        if chance < 0.25 and self.suggested:
            return rng.choice(self.suggested)
        if chance < 0.5 and used:
            source, delay = rng.choice(used)
            if source not in self.calendar and not is_term(source):
                return source, delay + rng.choice([-1, 1, 1, 2, *self.lag_analysis.seasons])
        if chance < 0.7 and self.calendar:
            return rng.choice(self.calendar), 0
        source = rng.choice(self.measured if rng.random() < 0.3 else self.measured + self.inputs)
        reach = self.lag_analysis.max_lag if self.problem.task.measured else min(self.lag_analysis.max_lag, PLANT_ORDER)
        return source, self._shortest[source] + int((reach + 1) ** (rng.random() ** 1.3)) - 1
