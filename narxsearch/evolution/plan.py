"""A graph by names and without its fixed wiring: what a genome grows into, and what a trained network is read as.

A source is `1` (the bias), `u3` (input channel 3), `y1` (target 1 as measured), `e1` (its past error),
`o1` (the network's own output for it), `h2` (a hidden unit), `s` and the name of one of the smoothing's units, or a
term (see `terms.py`). Three more have no weight, and say where an output starts from: `z` from the user's zero, `zy`
from the target's last value, and `zo` from its own last estimate.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from narxsearch.evolution.terms import Scalings, subterms, unit_of
from narxsearch.models.graph import ACTIVATIONS, BIAS, TERM, Edge, Network, Tap
from narxsearch.models.smoothing import Smoothing
from narxsearch.models.wiring import WIRED, Differencing, Wiring, readout_units

ONE, INPUT, MEASURED, ERROR, OUTPUT, HIDDEN, SMOOTHED = "1uyeohs"
RELATIVE = f"{SMOOTHED}relative"
ZERO = "z"


class Link(NamedTuple):
    source: str
    unit: str
    delay: int


@dataclass(frozen=True)
class Plan:
    units: Mapping[str, str]  # each hidden unit's activation
    links: tuple[Link, ...]
    difference: tuple[int, ...] = ()
    smoothing: Smoothing | None = None

    @property
    def fixed(self) -> list[Link]:
        """The links that have no weight to train: those into product units, and the outputs' starts."""
        return [link for link in self.links if self.units.get(link.unit) == "product" or link.source[0] == ZERO]

    def with_links(self, links: Iterable[Link]) -> "Plan":
        return replace(self, links=tuple(links))

    @property
    def taps(self) -> list[tuple[str, int]]:
        """The sources outside the hidden layers that are read, each with its delay."""
        return sorted({(source, delay) for source, _, delay in self.links if source[0] not in (ONE, HIDDEN, ZERO)})

    @property
    def recurrent(self) -> int:
        return sum(link.delay > 0 and link.source[0] in (ERROR, OUTPUT, HIDDEN) for link in self.links)

    def runnable(self) -> "Plan":
        """Without cycles of no delay, and without units that nothing feeds or no output needs. Units come in order."""
        links = sorted(set(self.links))
        while True:
            fed = {unit for source, unit, _ in links if source not in (ONE, unit)}
            fed -= {
                unit for unit, kind in self.units.items() if kind == "product" and not self._is_bounded(unit, links)
            }
            live = {unit for _, unit, _ in links if unit[0] == OUTPUT}
            while more := {s for s, unit, _ in links if unit in live and s in self.units and s in fed} - live:
                live |= more
            kept = [link for link in links if link.unit in live and (link.source[0] != HIDDEN or link.source in live)]
            read = {unit for source, unit, _ in kept if source[0] != ZERO}
            kept = [link for link in kept if link.unit in read]
            order, backward = _ordered(sorted(live & self.units.keys()), kept)
            if len(kept) - len(backward) == len(links):
                return replace(self, units={unit: self.units[unit] for unit in order}, links=tuple(links))
            links = [link for link in kept if link not in backward]

    def _is_bounded(self, product: str, links: list[Link]) -> bool:
        """Whether a product has two factors, one of which cannot grow. A bare product diverges in a free run."""
        sources = [link.source for link in links if link.unit == product]
        return len(sources) == 2 and any(self.units.get(source) in ("tanh", "sigmoid") for source in sources)

    def network(
        self, inputs: int, targets: int, differencing: Differencing, scalings: Scalings | None = None
    ) -> Network:
        """The delay graph of a runnable plan, its weights 0. Terms and starts need the `scalings`."""
        taps, scalings = self.taps, scalings or {}
        relative = sorted({int(source.removeprefix(RELATIVE)) for source, _ in taps if source.startswith(RELATIVE)})
        wiring = Wiring(inputs, targets, differencing, self.smoothing, relative)
        wired = {
            (source, delay): (wiring.measured if source[0] == MEASURED else wiring.error)(int(source[1:]) - 1, delay)
            for source, delay in taps
            if source[0] in (MEASURED, ERROR)
        }
        channels = {ONE: BIAS, **{f"{INPUT}{channel}": channel for channel in range(1, inputs + 1)}}
        channels |= {SMOOTHED + name: channel for name, channel in wiring.filters.items()}
        names = dict.fromkeys(part for source, _ in taps if is_term(source) for part in subterms(source))
        terms = {name: unit_of(name, scalings) for name in names}
        channels |= {name: wiring.unit(name, term.activation) for name, term in terms.items()}
        channels |= {name: wiring.unit(name, activation) for name, activation in self.units.items()}
        channels |= {f"{OUTPUT}{target}": unit for target, unit in enumerate(wiring.readout(), 1)}
        channels |= {f"{MEASURED}{target}": inputs + target for target in range(1, targets + 1)}
        for name, term in terms.items():
            for source, delay, weight in term.edges:
                wiring.fix(Tap(channels[source], delay), channels[name], weight)
        starts = []  # They may lie beside a trained edge, which the builder would merge them with.
        curved = {name for name, term in terms.items() if term.activation != "linear"}
        for source, unit, delay in sorted(self.links, key=lambda link: link.source in curved):  # As they are printed.
            if source[0] == ZERO:
                (mean, scale), into = scalings[unit], channels[unit] - wiring.first_unit
                start = (
                    (BIAS, into, 0, -mean / scale) if source == ZERO else (channels[source[1] + unit[1:]], into, 1, 1.0)
                )
                starts.append(Edge(*start, fixed=True))
                continue
            tap = wired.get((source, delay)) or Tap(channels[source], delay)
            if self.units.get(unit) == "product":
                wiring.fix(tap, channels[unit], 1.0)
            else:
                wiring.connect([tap], [channels[unit]])
        network = wiring.finish()
        return network.with_edges(sorted([*starts, *network.edges], key=lambda edge: edge.unit)) if starts else network


def is_term(source: str) -> bool:
    return source.startswith(TERM)


def free_names(taken: Iterable[str]) -> Iterator[str]:
    """Names past those in use, so that no new unit takes over a lost one's weights or readers."""
    last = max((int(name[1:].partition("_")[0]) for name in taken), default=0)
    return (f"{HIDDEN}{number}" for number in count(last + 1))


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
    outer = {*network.outputs, *readout_units(network), *network.terms, *(network.filters if network.settling else ())}
    return [index for index, unit in enumerate(network.units) if index not in outer and not WIRED.fullmatch(unit.name)]


def renamed(network: Network, names: Mapping[str, str]) -> Network:
    return replace(network, units=tuple(unit._replace(name=names.get(unit.name, unit.name)) for unit in network.units))


def links_of(network: Network, edges: Iterable[Edge] | None = None) -> list[Link]:
    """A link for each edge, by default each trained one. Delays must be whole, and hidden units' names start with h."""
    sources = [(ONE, 0), *((f"{INPUT}{index + 1}", 0) for index in range(network.inputs))]
    sources += [(f"{MEASURED}{index + 1}", 0) for index in range(network.targets)]
    for index, unit in enumerate(network.units):
        name = SMOOTHED + unit.name if network.settling and index in network.filters else unit.name
        wired = WIRED.fullmatch(unit.name)
        kind = ERROR if wired and wired[1] == "error" else MEASURED
        sources.append((kind + wired[2], int(wired[3])) if wired else (name, 0))
    for target, units in enumerate(zip(network.outputs, readout_units(network), strict=True), 1):
        for index in units:
            sources[network.first_unit + index] = (f"{OUTPUT}{target}", 0)
    links = []
    for edge in network.trained if edges is None else edges:
        source, lag = sources[edge.source]
        links.append(Link(source, sources[network.first_unit + edge.unit][0], lag + int(edge.delay)))
    return links


def plan_of(network: Network, smoothing: Smoothing | None = None) -> Plan:
    units = {network.units[index].name: network.units[index].activation for index in inner_units(network)}
    factors = [edge for edge in network.edges if units.get(network.units[edge.unit].name) == "product"]
    direct = set(network.outputs) & {edge.unit for edge in network.trained}
    given = links_of(network, (edge for edge in network.edges if edge.fixed and edge.unit in direct))
    given = [link for link in given if link.source[0] in (ONE, MEASURED, OUTPUT)]
    starts = [Link(ZERO if source == ONE else ZERO + source[0], unit, 0) for source, unit, _ in given]
    links = (*links_of(network), *links_of(network, factors), *starts)
    return Plan(units, links, () if starts else _difference(network), smoothing)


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
    rates = tuple(edge.weight for edge in network.edges if edge.fixed) if network.settling else ()
    return hash((*sorted(colours), *sorted(rates)))
