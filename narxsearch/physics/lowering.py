"""From equations to a delay graph: Runge-Kutta steps from row to row, after a correction by the last error.

Every trained weight is a change to a number of the `Estimate`, so with weights of 0 the graph is that estimate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from narxsearch.models.builder import taps_of
from narxsearch.models.families.family import PARAMETER
from narxsearch.models.graph import Network, Tap
from narxsearch.models.wiring import Differencing, Wiring
from narxsearch.physics.arithmetic import ONE, Arithmetic, Value, combined, number, of_unit
from narxsearch.physics.equations import Equations, Parameter
from narxsearch.physics.expressions import NET, Expression, Node
from narxsearch.series.features import Feature
from narxsearch.series.transforms import Transform

# Units are named by one of these and then the user's own name; those of a network by NET and its number.
VALUE, STATE, FIRST, GAIN, MODELLED = "value_", "state_", "first_", "gain_", "modelled_"
# A gain's weight of 1 changes it by its own size, and by at least this share of its state's scale.
LEAST_GAIN = 0.1
# A parameter whose estimate has reached a bound keeps this share of its start's distance from it.
MARGIN = 1e-6


class Plant(NamedTuple):
    """Equations, with the scaling of the columns that they read and give, and the time between two rows."""

    equations: Equations
    features: tuple[Feature, ...]
    transforms: tuple[Transform, ...]
    period: float


@dataclass(frozen=True)
class Estimate:
    """The numbers that a graph is built around, in the user's units."""

    parameters: dict[str, float]
    first: np.ndarray  # by state: its value before any row
    scales: np.ndarray  # by state: how much it varies
    gains: np.ndarray  # [state, 2 · target]: the correction for each scaled error, and for each first measurement
    substeps: int = 1
    # By unit, the mean and scale of what a network reads or gives.
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def gain_scales(self) -> np.ndarray:
        return np.asarray(
            np.maximum(np.abs(self.gains[:, : self.gains.shape[1] // 2]).max(1), LEAST_GAIN * self.scales)
        )


def lowered(plant: Plant, estimate: Estimate, hidden: tuple[int, ...] | None = None, activation: str = "") -> Network:
    """Return the graph in which each `net` has these hidden layers. Without any, each `net` is 0."""
    return _Lowering(plant, estimate, hidden, activation).network()


class _Lowering:
    def __init__(self, plant: Plant, estimate: Estimate, hidden: tuple[int, ...] | None, activation: str) -> None:
        self.plant, self.estimate, self.hidden, self.activation = plant, estimate, hidden, activation
        self.wiring = Wiring(len(plant.features), len(plant.transforms), Differencing())
        self.arithmetic = Arithmetic(self.wiring)
        self._nets: dict[tuple[str, int], Value] = {}

    def network(self) -> Network:
        equations, estimate, wiring, arithmetic = self.plant.equations, self.estimate, self.wiring, self.arithmetic
        known = {"pi": number(math.pi)} | {name: self._parameter(name, p) for name, p in equations.parameters.items()}
        errors = [wiring.error(target, 1) for target in wiring.targets]
        arrivals = [wiring.unit(f"arrival{target + 1}", "linear") for target in wiring.targets]
        innovations = [*errors, *taps_of(arrivals)]

        # A state's unit holds its scaled distance from the first state, since units start at 0.
        firsts, corrected, states = {}, {}, {}
        for place, name in enumerate(equations.states):
            scale, gain = estimate.scales[place], self._trained(GAIN + name, innovations)
            firsts[name] = combined((1, number(estimate.first[place])), (scale, self._trained(FIRST + name, [ONE])))
            gains = dict(zip(innovations, estimate.gains[place], strict=True))
            correction = combined((1 / scale, gains), (estimate.gain_scales[place] / scale, gain))
            corrected[name] = arithmetic.unit(f"corrected_{name}", correction)
            states[name] = arithmetic.single(combined((1, firsts[name]), (scale, of_unit(corrected[name]))))
        held = known | self._inputs(1)
        for _ in range(estimate.substeps):
            states = self._runge_kutta(held, states, self.plant.period / estimate.substeps)
        for name, scale in zip(equations.states, estimate.scales, strict=True):
            unit = arithmetic.unit(STATE + name, combined((1 / scale, states[name]), (-1 / scale, firsts[name])))
            wiring.fix(Tap(unit, 1), corrected[name], 1.0)

        now, modelled = known | self._inputs(0) | states, []
        for (name, output), (_, mean, scale, _) in zip(equations.outputs.items(), self.plant.transforms, strict=True):
            scaled = combined((1 / scale, self._value(output, output.tree, now)), (-1 / scale, number(mean)))
            modelled.append(arithmetic.unit(MODELLED + name, scaled))
        for own, readout, arrival in zip(modelled, wiring.readout(), arrivals, strict=True):
            wiring.fix(Tap(own, 0), readout, 1.0)
            # An output's past begins with a measured value, and is the model's own after that. So this is the first
            # error alone, which can move the states all the way without letting later noise do the same.
            arithmetic.feed(arrival, {Tap(readout, 1): 1.0, Tap(own, 1): -1.0})
        return wiring.finish()

    def _trained(self, name: str, taps: list[Tap]) -> Value:
        unit = self.wiring.unit(name, "linear")
        self.wiring.connect(taps, [unit])
        return of_unit(unit)

    def _parameter(self, name: str, parameter: Parameter) -> Value:
        """One unit that all its uses share. Its weight is a relative change, and cannot take it past a bound."""
        (start, low, high), value = parameter, self.estimate.parameters[name]
        if low == high:
            return number(low)
        above, below = max(value - low, MARGIN * (start - low)), max(high - value, MARGIN * (high - start))
        weight, apply = self._trained(PARAMETER + name, [ONE]), self.arithmetic.apply
        if math.isfinite(high - low):
            share = apply("sigmoid", combined((1, weight), (1, number(math.log(above / below)))))
            offset, size, change = low, high - low, share
        elif math.isfinite(low) or math.isfinite(high):
            offset, size, change = *((low, above) if math.isfinite(low) else (high, -below)), apply("exp", weight)
        else:
            offset, size, change = value, max(abs(value), (abs(start) or 1.0) / 100) if value else 1.0, weight
        return of_unit(self.arithmetic.unit(VALUE + name, combined((1, number(offset)), (size, change))))

    def _inputs(self, delay: int) -> dict[str, Value]:
        return {
            feature.name: combined((feature.scale, {Tap(channel, delay): 1.0}), (1, number(feature.mean)))
            for channel, feature in enumerate(self.plant.features, 1)
            if feature.kind == "value"
        }

    def _runge_kutta(self, held: dict[str, Value], states: dict[str, Value], step: float) -> dict[str, Value]:
        """One step of the classical method, of order four."""
        derivatives = {name: state.derivative for name, state in self.plant.equations.states.items()}
        rates: dict[str, Value] = {name: {} for name in states}
        after = states
        for ahead, share in ((0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)):
            at = held | {name: combined((1, states[name]), (ahead * step, rates[name])) for name in states}
            rates = {name: self._value(each, each.tree, at) for name, each in derivatives.items()}
            after = {name: combined((1, after[name]), (share * step, rates[name])) for name in states}
        return {name: self.arithmetic.single(value) for name, value in after.items()}

    def _value(self, expression: Expression, node: Node, names: dict[str, Value]) -> Value:
        if node.kind in ("number", "name"):
            return names[node.name] if node.name else number(node.number)
        if node.kind == NET:
            return self._net(expression, node, names)
        arguments = [self._value(expression, argument, names) for argument in node.arguments]
        try:
            value = self.arithmetic.apply(node.kind, *arguments)
            if all(map(math.isfinite, value.values())):
                return value
        except (ArithmeticError, ValueError):
            pass
        raise expression.fault(node, "this has no finite value.")

    def _net(self, expression: Expression, node: Node, names: dict[str, Value]) -> Value:
        """A network is computed once a row and then held, as the inputs are. So its weights are ordinary edges."""
        key = (expression.where, node.at)
        if self.hidden is None or key in self._nets:
            return self._nets.get(key, {})
        arguments = [self._value(expression, argument, names) for argument in node.arguments]
        name, taps = f"{NET}{len(self._nets) + 1}_", []
        for place, argument in enumerate(arguments, 1):
            mean, scale = self.estimate.ranges.get(f"{name}in{place}", (0.0, 1.0))
            scaled = combined((1 / scale, argument), (-1 / scale, number(mean)))
            taps.append(Tap(self.arithmetic.unit(f"{name}in{place}", scaled), 0))
        for letter, size in zip("hg", self.hidden, strict=False):
            layer = self.wiring.layer(name + letter, size, self.activation)
            self.wiring.connect(taps, layer)
            taps = taps_of(layer)
        _, scale = self.estimate.ranges.get(f"{name}out", (0.0, 1.0))
        self._nets[key] = combined((scale, self._trained(f"{name}out", [ONE, *taps])))
        return self._nets[key]


def with_observer(network: Network, fixed: bool) -> Network:
    """Return the graph with its gains and first states `fixed` as constants, or open to training."""
    own = [network.units[edge.unit].name.startswith((GAIN, FIRST)) for edge in network.edges]
    edges = (edge._replace(fixed=fixed) if chosen else edge for edge, chosen in zip(network.edges, own, strict=True))
    return replace(network, edges=tuple(edges), constants=sum(own) * fixed)


def networks_in(network: Network) -> int:
    """Return how many of the equations' `net` the graph holds."""
    return sum(name.endswith("_out") for name in channels_named(network, NET))


def channels_named(network: Network, prefix: str) -> dict[str, int]:
    """Return the channels of the units whose names start so, by the rest of their names."""
    units = enumerate(network.units, network.first_unit)
    return {name.removeprefix(prefix): channel for channel, (name, _) in units if name.startswith(prefix)}
