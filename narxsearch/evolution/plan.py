"""A graph by names and without its fixed wiring: what a genome grows into, and what a trained network is read as.

A source is `1` (the bias), `u3` (input channel 3), `y1` (target 1 as measured), `e1` (its past error),
`o1` (the network's own output for it) or `h2` (a hidden unit).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from narxsearch.models.graph import ACTIVATIONS, BIAS, Network, Tap
from narxsearch.models.wiring import WIRED, Differencing, Wiring, readout_units

ONE, INPUT, MEASURED, ERROR, OUTPUT, HIDDEN = "1uyeoh"


class Link(NamedTuple):
    source: str
    unit: str
    delay: int


@dataclass(frozen=True)
class Plan:
    units: Mapping[str, str]  # each hidden unit's activation
    links: tuple[Link, ...]
    difference: tuple[int, ...] = ()

    def with_links(self, links: Iterable[Link]) -> "Plan":
        return replace(self, links=tuple(links))

    @property
    def taps(self) -> list[tuple[str, int]]:
        """The sources outside the hidden layers that are read, each with its delay."""
        return sorted({(source, delay) for source, _, delay in self.links if source[0] not in (ONE, HIDDEN)})

    @property
    def recurrent(self) -> int:
        return sum(link.delay > 0 and link.source[0] in (ERROR, OUTPUT, HIDDEN) for link in self.links)

    def runnable(self) -> "Plan":
        """Without cycles of no delay, and without units that nothing feeds or no output needs. Units come in order."""
        links = sorted(set(self.links))
        while True:
            fed = {unit for source, unit, _ in links if source not in (ONE, unit)}
            live = {unit for _, unit, _ in links if unit[0] == OUTPUT}
            while more := {s for s, unit, _ in links if unit in live and s in self.units and s in fed} - live:
                live |= more
            kept = [link for link in links if link.unit in live and (link.source[0] != HIDDEN or link.source in live)]
            order, backward = _ordered(sorted(live & self.units.keys()), kept)
            if len(kept) - len(backward) == len(links):
                return Plan({unit: self.units[unit] for unit in order}, tuple(links), self.difference)
            links = [link for link in kept if link not in backward]

    def network(self, inputs: int, targets: int, differencing: Differencing) -> Network:
        """The delay graph of a runnable plan, its weights 0."""
        wiring = Wiring(inputs, targets, differencing)
        wired = {
            (source, delay): (wiring.measured if source[0] == MEASURED else wiring.error)(int(source[1:]) - 1, delay)
            for source, delay in self.taps
            if source[0] in (MEASURED, ERROR)
        }
        channels = {ONE: BIAS, **{f"{INPUT}{channel}": channel for channel in range(1, inputs + 1)}}
        channels |= {name: wiring.unit(name, activation) for name, activation in self.units.items()}
        channels |= {f"{OUTPUT}{target}": unit for target, unit in enumerate(wiring.readout(), 1)}
        for source, unit, delay in self.links:
            wiring.connect([wired.get((source, delay)) or Tap(channels[source], delay)], [channels[unit]])
        return wiring.finish()


def _ordered(units: list[str], links: list[Link]) -> tuple[list[str], set[Link]]:
    """The units, each after those that it reads without delay, and the links that would close a cycle."""
    reads: dict[str, list[Link]] = {unit: [] for unit in units}
    for link in links:
        if not link.delay and link.source in reads and link.unit in reads:
            reads[link.unit].append(link)
    order: list[str] = []
    backward = set()

    def visit(unit: str, path: tuple[str, ...]) -> None:
        if unit not in order:
            for link in reads[unit]:
                if link.source in path:
                    backward.add(link)
                else:
                    visit(link.source, (*path, link.source))
            order.append(unit)

    for unit in units:
        visit(unit, (unit,))
    return order, backward


def inner_units(network: Network) -> list[int]:
    """The units that are neither a readout nor fixed wiring."""
    outer = {*network.outputs, *readout_units(network)}
    return [index for index, unit in enumerate(network.units) if index not in outer and not WIRED.fullmatch(unit.name)]


def renamed(network: Network, names: Mapping[str, str]) -> Network:
    return replace(network, units=tuple(unit._replace(name=names.get(unit.name, unit.name)) for unit in network.units))


def links_of(network: Network) -> list[Link]:
    """A link for each trained edge. Delays must be whole, and hidden units' names start with h."""
    sources = [(ONE, 0), *((f"{INPUT}{index + 1}", 0) for index in range(network.inputs))]
    sources += [(f"{MEASURED}{index + 1}", 0) for index in range(network.targets)]
    for unit in network.units:
        wired = WIRED.fullmatch(unit.name)
        kind = ERROR if wired and wired[1] == "error" else MEASURED
        sources.append((kind + wired[2], int(wired[3])) if wired else (unit.name, 0))
    for target, units in enumerate(zip(network.outputs, readout_units(network), strict=True), 1):
        for index in units:
            sources[network.first_unit + index] = (f"{OUTPUT}{target}", 0)
    links = []
    for edge in network.trained:
        source, lag = sources[edge.source]
        links.append(Link(source, sources[network.first_unit + edge.unit][0], lag + int(edge.delay)))
    return links


def plan_of(network: Network) -> Plan:
    units = {network.units[index].name: network.units[index].activation for index in inner_units(network)}
    return Plan(units, tuple(links_of(network)), _difference(network))


def _difference(network: Network) -> tuple[int, ...]:
    """The lags of the differences: the factors (1 - B^lag) of the first output's fixed edges from its target."""
    terms = np.zeros(network.depth + 1)
    terms[0] = 1
    for edge in network.edges:
        if edge.fixed and edge.unit == network.outputs[0] and edge.source == network.first_target:
            terms[int(edge.delay)] -= edge.weight
    lags: list[int] = []
    while terms[1:].any():
        lags.append(1 + int(np.flatnonzero(terms[1:])[0]))
        if terms[lags[-1]] > -1 or sum(lags) > network.depth:
            return ()
        for delay in range(lags[-1], len(terms)):
            terms[delay] += terms[delay - lags[-1]]
    return tuple(lags)


def fingerprint(network: Network) -> int:
    """Equal for graphs that differ only in their weights, or in the names and order of their units."""
    first = network.first_unit
    colours = [*range(first), *(first + ACTIVATIONS.index(unit.activation) for unit in network.units)]
    for target, unit in enumerate(network.outputs):
        colours[first + unit] = first + len(ACTIVATIONS) + target
    for _ in range(3):
        around: list[list[tuple]] = [[] for _ in colours]
        for source, unit, delay, _, fixed in network.edges:
            around[first + unit].append((colours[source], delay, fixed, 1 + (source == first + unit)))
            if source >= first:
                around[source].append((colours[first + unit], delay, fixed, 0))
        # Python hashes numbers alike in every process; it is strings that it salts.
        colours[first:] = [hash((colours[unit], *sorted(around[unit]))) for unit in range(first, len(colours))]
    return hash(tuple(sorted(colours)))
