"""Families with hidden linear states in modal form, alone or around a static network."""

from collections.abc import Callable, Sequence

from narxsearch.models.builder import taps_of
from narxsearch.models.families.family import FORECAST, FREE_RUN, Family
from narxsearch.models.families.layout import Layout, undelayed
from narxsearch.models.graph import BIAS, Network, Tap
from narxsearch.models.wiring import Wiring


class _Plant:
    """x(t) = A x(t-1) + B u(t-1) + K e(t-1) and y(t) = C x(t) + D u(t), to which a family adds its network.

    The error e is 0 where nothing is measured. So K estimates the state over the warm-up, and then has no effect.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self.wiring = layout, Wiring(layout.inputs, layout.targets, layout.differencing)
        self.inputs = list(undelayed(layout).input_taps)
        self.errors = [self.wiring.error(target, 1) for target in self.wiring.targets]

    def hidden(self, taps: Sequence[Tap]) -> list[Tap]:
        """Add the static network on these taps, and return its last layer."""
        for name, size in zip("hg", self.layout.hidden, strict=False):
            layer = self.wiring.layer(name, size, self.layout.activation)
            self.wiring.connect(taps, layer)
            taps = taps_of(layer)
        return list(taps)

    def linear(self, name: str, size: int, taps: Sequence[Tap]) -> list[Tap]:
        units = [self.wiring.unit(f"{name}{index + 1}", "linear") for index in range(size)]
        self.wiring.connect(taps, units)
        return taps_of(units)

    def modes(self, name: str, taps: Sequence[Tap]) -> list[Tap]:
        """Add the states. Each pair holds two poles, complex or real, and reads no other pair."""
        states = self.linear(name, self.layout.states, taps)
        for first in range(0, len(states), 2):
            pair = [state.channel for state in states[first : first + 2]]
            self.wiring.connect(taps_of(pair, [1]), pair)
        return states

    def driven(self, inputs: Sequence[Tap], *more: Tap) -> list[Tap]:
        return self.modes("x", [*_earlier(inputs), *self.errors, *more])

    def finish(self, taps: Sequence[Tap]) -> Network:
        self.wiring.connect([Tap(BIAS, 0), *taps], self.wiring.readout())
        return self.wiring.finish()


def _earlier(taps: Sequence[Tap]) -> list[Tap]:
    return [Tap(channel, delay + 1) for channel, delay in taps]


def linear_state_space(layout: Layout) -> Network:
    """A linear state-space model in innovation form."""
    plant = _Plant(layout)
    return plant.finish([*plant.driven(plant.inputs), *plant.inputs])


def state_space_parallel(layout: Layout) -> Network:
    """A linear state-space model, and beside its output a network of the states and inputs."""
    plant = _Plant(layout)
    taps = [*plant.driven(plant.inputs), *plant.inputs]
    return plant.finish([*taps, *plant.hidden(taps)])


def state_space_feedback(layout: Layout) -> Network:
    """A linear state-space model with a network in a feedback path: it reads the last states and drives the next."""
    plant = _Plant(layout)
    hidden = plant.hidden(_earlier(plant.inputs))
    states = plant.driven(plant.inputs, *hidden)
    first_layer = range(hidden[-1].channel + 1 - sum(layout.hidden), hidden[-1].channel + 1)[: layout.hidden[0]]
    plant.wiring.connect(_earlier(states), first_layer)
    return plant.finish([*states, *plant.inputs, *hidden])


def hammerstein(layout: Layout) -> Network:
    """A static network of the inputs, then a linear filter."""
    plant = _Plant(layout)
    distorted = plant.linear("v", len(plant.inputs), plant.hidden(plant.inputs))
    for tap, unit in zip(plant.inputs, distorted, strict=True):
        plant.wiring.connect([tap], [unit.channel])
    return plant.finish([*plant.driven(distorted), *distorted])


def wiener(layout: Layout) -> Network:
    """A linear filter, then a static network of its outputs."""
    plant = _Plant(layout)
    filtered = plant.linear("w", layout.targets, [*plant.driven(plant.inputs), *plant.inputs])
    return plant.finish([*filtered, *plant.hidden(filtered)])


def wiener_hammerstein(layout: Layout) -> Network:
    """A linear filter, a static network, and a second filter; the linear part of the network bypasses both.

    Both filters start with all the poles, so training need not guess which of them lie before the network.
    """
    plant = _Plant(layout)
    taps = [*plant.driven(plant.inputs), *plant.inputs]
    distorted = plant.linear("v", layout.targets, plant.hidden(plant.linear("w", layout.targets, taps)))
    return plant.finish([*taps, *distorted, *plant.modes("z", distorted)])


def unit_roles(network: Network) -> dict[int, tuple[str, int]]:
    """Return, by channel, each linear unit's kind and its number within the kind.

    x is a state that the inputs drive and z one after the network; w is the network's input and v its output.
    """
    units = enumerate(network.units, network.first_unit)
    return {channel: (name[0], int(name[1:]) - 1) for channel, (name, _) in units if name[0] in "xzvw"}


def _family(build: Callable[[Layout], Network], sizes: tuple[str, ...] = ("states", "hidden")) -> Family:
    reason = "has states in place of delays"
    return Family(build, (FREE_RUN,), sizes, ("none",), (FREE_RUN,), reason, False, separable=False, start="subspace")


FAMILIES = {
    "state-space": _family(linear_state_space, ("states",)),
    "state-space-parallel": _family(state_space_parallel),
    "state-space-feedback": _family(state_space_feedback),
    "hammerstein": _family(hammerstein)._replace(needs_inputs=(FREE_RUN, FORECAST)),
    "wiener": _family(wiener),
    "wiener-hammerstein": _family(wiener_hammerstein),
}
