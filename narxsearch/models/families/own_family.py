"""The public builder with which users write a family of their own."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from narxsearch.errors import InputError
from narxsearch.models.builder import MIXED
from narxsearch.models.families.layout import Layout
from narxsearch.models.families.perceptrons import Perceptron
from narxsearch.models.graph import ACTIVATIONS, Network, Tap


class GraphBuilder:
    """What a function in `Search(family=[function])` receives, to add units with.

    The function returns the units that the output should read. The sweep chooses the taps, the size, the scaling and
    the training, as for any family. Units are computed in the order in which they are added.

    Attributes:
        taps: The delayed targets and inputs that the sweep chose for this trial.
        hidden: The size that the sweep chose, which `layer` takes by default.

    Examples:
        >>> def gated(graph):
        ...     gates = graph.layer(graph.taps, activation="sigmoid")
        ...     values = graph.layer(graph.taps, activation="linear")
        ...     return [graph.product(gate, value) for gate, value in zip(gates, values)]
    """

    def __init__(self, perceptron: Perceptron, layout: Layout) -> None:
        self.taps: list[Tap] = list(perceptron.taps)
        self.hidden: int = layout.hidden[0]
        self._wiring, self._activation, self._added = perceptron.wiring, layout.activation, 0

    def layer(self, sources: Iterable[Tap], size: int | None = None, activation: str | None = None) -> list[Tap]:
        """Add units with a bias each, which read all the sources through trained weights.

        Args:
            sources: Taps, or units that were added before.
            size: How many units; by default `hidden`.
            activation: "linear", "tanh", "sigmoid" or "squareplus"; or an elementary function: "square", "abs", "sign",
                "sqrt", "sin", "saturation", "deadzone", "exp", "log" or "reciprocal". By default the sweep's choice.

        Returns:
            The new units.

        Raises:
            InputError: If the activation is none of those.
        """
        known = [name for name in ACTIVATIONS if name != "product"]
        if activation not in (None, MIXED, *known):
            raise InputError(f"A layer's activation is {', '.join(known[:-1])} or {known[-1]}, not {activation!r}.")
        units = self._wiring.layer(self._name(), self.hidden if size is None else size, activation or self._activation)
        self._wiring.connect(sources, units)
        return [Tap(unit, 0) for unit in units]

    def connect(self, sources: Iterable[Tap], units: Iterable[Tap], delay: int = 0) -> None:
        """Add a trained weight from each source to each unit.

        Args:
            sources: Taps or units. One that is not computed before the units needs a delay.
            units: Units from `layer`.
            delay: How many rows further back the sources are read.
        """
        self._wiring.connect([Tap(channel, lag + delay) for channel, lag in sources], [unit for unit, _ in units])

    def product(self, left: Tap, right: Tap) -> Tap:
        """Add a unit that multiplies two others. Keep one of them tanh or sigmoid, or a free run may diverge.

        Args:
            left: A tap or unit.
            right: Another.

        Returns:
            The new unit.
        """
        return Tap(self._wiring.product(self._name(), left, right), 0)

    def _name(self) -> str:
        self._added += 1
        return f"h{self._added}_"


def own_family(function: Callable[[GraphBuilder], Sequence[Tap]], layout: Layout) -> Network:
    """Return the network that the user's function describes, with a readout of the units that it returns."""
    net = Perceptron(replace(layout, hidden=()), layout.target_lags)
    name = getattr(function, "__name__", "given")
    read = function(GraphBuilder(net, layout))
    read = [read] if isinstance(read, Tap) else read
    if not isinstance(read, list | tuple) or not read or not all(isinstance(tap, Tap) for tap in read):
        raise InputError(f"The family {name} must return a list of the units that the output reads, not {read!r}.")
    net.taps = [*read, *(net.taps if layout.linear_path else ())]
    try:
        return net.stack().finish()
    except ValueError as error:
        raise InputError(f"The family {name} built a graph that cannot run: {error}.") from None
