"""The delay graph: the one form that every network takes."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

# The functions of physical equations. With x the unit's sum, saturation clips x to [-1, 1], deadzone is x less that,
# sqrt is √max(x, 0), and log is ln max(x, LOG_FLOOR).
ELEMENTARY = ("square", "abs", "sign", "sqrt", "sin", "saturation", "deadzone", "exp", "log", "reciprocal")
LOG_FLOOR = 1e-300
# Up to here the slope of sqrt counts as 0, since the true one grows without limit and would swamp a gradient.
SQRT_FLAT = 1e-12
# Squareplus is Barron's smooth hinge, (x + √(x² + 1)) / 2.
# A product unit multiplies what its two fixed edges bring, where any other unit sums.
ACTIVATIONS = ("linear", "tanh", "sigmoid", "squareplus", "product", *ELEMENTARY)
# How the name of a unit begins that is a fixed function of raw signals: a term of a law, or part of one.
TERM = "term_"
BIAS = 0
LEAST_WASHOUT = 30


class Unit(NamedTuple):
    """A unit's name is unique in its network, and lets a changed network inherit the unit's weights."""

    name: str
    activation: str


class Edge(NamedTuple):
    """Adds `weight` times channel `source`, `delay` rows back, to a unit. Training leaves a fixed edge alone."""

    source: int
    unit: int
    delay: float
    weight: float = 0.0
    fixed: bool = False


@dataclass(frozen=True)
class Network:
    """Units in the order in which they are computed, and the edges into them.

    Sources are numbered as channels: the bias, the inputs, the measured targets, then the units.
    `outputs[k]` is the unit that estimates target k, and stands in for it wherever it is not known.
    The input channels in `past` are known only as far as the targets are, and are 0 from there on.
    """

    inputs: int
    units: tuple[Unit, ...]
    outputs: tuple[int, ...]
    edges: tuple[Edge, ...]
    past: tuple[int, ...] = ()
    constants: int = 0  # numbers that were fitted to the data and lie in fixed edges, such as smoothing rates
    settling: int = 0  # the rows that its filters need before their values mean anything
    # The settings of its training that a refit repeats, by name. Only a final model's networks have them.
    settings: tuple[tuple[str, str | float], ...] = ()

    @property
    def targets(self) -> int:
        return len(self.outputs)

    @property
    def first_target(self) -> int:
        return 1 + self.inputs

    @property
    def first_unit(self) -> int:
        return 1 + self.inputs + len(self.outputs)

    @property
    def channels(self) -> int:
        return self.first_unit + len(self.units)

    @cached_property
    def trained(self) -> tuple[Edge, ...]:
        return tuple(edge for edge in self.edges if not edge.fixed)

    @property
    def weights(self) -> np.ndarray:
        """The trained weights, in the order of `trained`."""
        return np.array([edge.weight for edge in self.trained], dtype=float)

    @cached_property
    def size(self) -> int:
        """How many numbers were trained: weights, biases, real-valued delays and constants."""
        return self.constants + sum(1 + (edge.delay % 1 > 0) for edge in self.trained)

    @cached_property
    def terms(self) -> frozenset[int]:
        return frozenset(index for index, unit in enumerate(self.units) if unit.name.startswith(TERM))

    @cached_property
    def hidden(self) -> tuple[int, ...]:
        """The hidden units. A linear unit with fixed edges on one side only takes a difference, and a term is none."""
        fed = {edge.unit for edge in self.trained}
        read = {edge.source - self.first_unit for edge in self.trained}
        return tuple(
            index
            for index, unit in enumerate(self.units)
            if index not in self.outputs
            and index not in self.terms
            and (index in fed & read or (unit.activation != "linear" and index not in self.filters))
        )

    @cached_property
    def driven_by_inputs(self) -> frozenset[int]:
        """The units that depend on the bias and the inputs alone, through fixed edges."""
        return self._fixed_closure(range(self.first_target))

    @cached_property
    def filters(self) -> frozenset[int]:
        """The units that depend on the data alone, through fixed edges. Their past is known before any training."""
        return self._fixed_closure(range(self.first_unit))

    def _fixed_closure(self, given: range) -> frozenset[int]:
        first = self.first_unit
        found = set(range(len(self.units))) - {edge.unit for edge in self.trained} - set(self.outputs)
        edges = [edge for edge in self.edges if edge.unit in found and edge.source not in given]
        while lost := {edge.unit for edge in edges if edge.source - first not in found} & found:
            found -= lost
        return frozenset(found)

    @cached_property
    def depth(self) -> int:
        """The rows of history that the longest delay reaches over."""
        return int(np.ceil(max((edge.delay for edge in self.edges), default=0)))

    @cached_property
    def memory(self) -> int:
        """The longest delay from a unit. At 0 the network has no state beyond the data's own history."""
        return int(np.ceil(max((edge.delay for edge in self.edges if edge.source >= self.first_unit), default=0)))

    @cached_property
    def estimated(self) -> dict[int, int]:
        """For each output's channel, the channel of the target that it estimates."""
        return {self.first_unit + unit: self.first_target + target for target, unit in enumerate(self.outputs)}

    def washout(self, warmup: int | None = None) -> int:
        """Return the rows that the state needs to forget where it started; 0 for a network without one.

        A free run has no more than its `warmup` rows for that, so it is trained with as many.
        """
        memory = self._learnt_memory
        if not memory:
            return 0
        return max(LEAST_WASHOUT, 4 * memory) if warmup is None else max(warmup, memory)

    @cached_property
    def _learnt_memory(self) -> int:
        """The longest delay from a unit other than a filter, whose past is known and needs no washout."""
        first, known = self.first_unit, self.filters if self.settling else ()
        delays = (edge.delay for edge in self.edges if edge.source >= first and edge.source - first not in known)
        return int(np.ceil(max(delays, default=0)))

    def links(self) -> list[tuple[int, int, int, int, float]]:
        """The edges as both engines run them: unit, source, whole delay, trained weight's index, and share of it.

        A fixed link has the index -1, and its weight as its share.
        """
        links, parameter = [], 0
        for source, unit, delay, weight, fixed in self.edges:
            for whole, share in interpolation(0 if source == BIAS else delay):
                links.append((unit, source, whole, -1 if fixed else parameter, weight * share if fixed else share))
            parameter += not fixed
        return links

    def with_weights(self, weights: Iterable[float]) -> "Network":
        values = iter(np.asarray(weights, dtype=float).tolist())
        edges = [edge if edge.fixed else Edge(edge.source, edge.unit, edge.delay, next(values)) for edge in self.edges]
        return replace(self, edges=tuple(edges))

    def with_edges(self, edges: Iterable[Edge]) -> "Network":
        return replace(self, edges=tuple(edges))

    def edge_key(self, edge: Edge) -> tuple[Hashable, str, float]:
        """Identifies an edge across networks that share unit names."""
        source = edge.source if edge.source < self.first_unit else self.units[edge.source - self.first_unit].name
        return source, self.units[edge.unit].name, edge.delay

    def lags(self) -> dict[int, list[float]]:
        """The delays at which each input and target channel is read. Output feedback counts as its target."""
        found: dict[int, set[float]] = {}
        for edge in self.edges:
            channel = self.estimated.get(edge.source, edge.source) if edge.delay else edge.source
            if BIAS < channel < self.first_unit:
                found.setdefault(channel, set()).add(edge.delay)
        return {channel: sorted(found[channel]) for channel in sorted(found)}

    def whole_delays(self) -> "Network":
        """The same function, with each real-valued delay split between its two neighbouring rows."""
        return self.with_edges(
            edge._replace(delay=delay, weight=edge.weight * share)
            for edge in self.edges
            for delay, share in interpolation(edge.delay)
        )

    def series_parallel(self) -> "Network":
        """With the feedback from the outputs read from the measured targets."""
        measured = self.estimated
        return self.with_edges(
            edge._replace(source=measured[edge.source]) if edge.source in measured and edge.delay >= 1 else edge
            for edge in self.edges
        )

    def trimmed(self) -> "Network":
        """Without the units whose value never reaches an output."""
        live, frontier = set(self.outputs), set(self.outputs)
        while frontier:
            feeding = {edge.source - self.first_unit for edge in self.edges if edge.unit in frontier}
            frontier = {unit for unit in feeding if unit >= 0} - live
            live |= frontier
        if len(live) == len(self.units):
            return self
        place = {unit: index for index, unit in enumerate(sorted(live))}
        moved = {self.first_unit + old: self.first_unit + new for old, new in place.items()}
        edges = [
            edge._replace(source=moved.get(edge.source, edge.source), unit=place[edge.unit])
            for edge in self.edges
            if edge.unit in live
        ]
        units = tuple(self.units[unit] for unit in place)
        return replace(self, units=units, outputs=tuple(place[unit] for unit in self.outputs), edges=tuple(edges))

    def check(self) -> None:
        """Raise ValueError unless the graph can be run. The kernel trusts every index."""
        if self.inputs < 0 or not self.outputs or not all(0 <= unit < len(self.units) for unit in self.outputs):
            raise ValueError("an output is not one of the units")
        if len(set(self.outputs)) < len(self.outputs):
            raise ValueError("two targets share an output unit")
        if any(unit.activation not in ACTIVATIONS for unit in self.units):
            raise ValueError(f"a unit's activation is not one of {', '.join(ACTIVATIONS)}")
        if not all(1 <= channel <= self.inputs for channel in self.past):
            raise ValueError("a past input is not one of the inputs")
        factors = {index: list[Edge]() for index, unit in enumerate(self.units) if unit.activation == "product"}
        for edge in self.edges:
            factors.get(edge.unit, []).append(edge)
        if not all(len(two) == 2 and all(e.fixed and e.delay % 1 == 0 for e in two) for two in factors.values()):
            raise ValueError("a product unit does not have two fixed edges of whole delay")
        channels, first_target, first_unit = self.channels, self.first_target, self.first_unit
        for source, unit, delay, _, _ in self.edges:
            if not (0 <= source < channels and 0 <= unit < len(self.units) and delay >= 0):
                raise ValueError("an edge names a channel, unit or delay that does not exist")
            if delay < 1 and first_target <= source < first_unit:
                raise ValueError("a measured target is read with a delay under 1")
            if delay < 1 and source - first_unit >= unit:
                raise ValueError("edges without delay form a cycle")


def interpolation(delay: float) -> list[tuple[int, float]]:
    """The whole delays that stand for `delay`, each with its share."""
    whole, part = divmod(delay, 1)
    return [(int(whole), 1 - part), (int(whole) + 1, part)] if part else [(int(whole), 1.0)]


class Tap(NamedTuple):
    """A channel read at a delay."""

    channel: int
    delay: int
