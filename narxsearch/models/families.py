"""Families of networks. Each is a function from a layout to a delay graph, whose weights are still 0."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from narxsearch.models.builder import taps_of
from narxsearch.models.graph import BIAS, Network, Tap
from narxsearch.models.wiring import Differencing, Wiring


@dataclass(frozen=True)
class Layout:
    """What a family is built from."""

    inputs: int
    targets: int
    input_taps: tuple[Tap, ...] = ()
    target_lags: tuple[int, ...] = (1,)
    feedback: int = 1  # the order of the feedback from the output or the hidden units
    free_run: bool = False  # nothing is measured, so a family reads `target_lags` only as its feedback
    error_lags: tuple[int, ...] = ()
    hidden: tuple[int, ...] = (2,)
    activation: str = "tanh"
    linear_path: bool = False
    differencing: Differencing = field(default_factory=Differencing)

    @property
    def series_lags(self) -> tuple[int, ...]:
        """The lags at which the measured series drives the network as an input does."""
        return () if self.free_run else self.target_lags

    @property
    def feedback_lags(self) -> tuple[int, ...]:
        return self.target_lags if self.free_run else tuple(range(1, self.feedback + 1))


class Perceptron:
    """Layers between taps and the readout, to which a family adds its feedback."""

    def __init__(self, layout: Layout, measured_lags: Iterable[int]) -> None:
        self.layout = layout
        self.wiring = wiring = Wiring(layout.inputs, layout.targets, layout.differencing)
        self.taps = [wiring.measured(target, lag) for target in wiring.targets for lag in sorted(set(measured_lags))]
        self.taps += layout.input_taps
        self._errors = [[wiring.error(target, lag) for lag in layout.error_lags] for target in wiring.targets]
        self.layers: list[list[int]] = []
        self.readout: list[int] = []

    def stack(self) -> "Perceptron":
        """Add the hidden layers and the readout. Units that feed the first layer without delay must exist by now."""
        wiring, layout = self.wiring, self.layout
        self.layers = [wiring.layer("hg"[index], size, layout.activation) for index, size in enumerate(layout.hidden)]
        self.readout = wiring.readout()
        wiring.connect([Tap(BIAS, 0)], self.readout)
        for lower, upper in zip(self.layers, [*self.layers, self.readout][1:], strict=True):
            wiring.connect(taps_of(lower), upper)
        for errors, unit in zip(self._errors, self.readout, strict=True):
            wiring.connect(errors, [unit])
        return self.feed(self.taps)

    def feed(self, taps: Sequence[Tap]) -> "Perceptron":
        """Connect taps to the first layer, and to the readout where there is a linear path."""
        if self.layers:
            self.wiring.connect(taps, self.layers[0])
        if self.layout.linear_path or not self.layers:
            self.wiring.connect(taps, self.readout)
        return self

    def finish(self) -> Network:
        return self.wiring.finish()


def undelayed(layout: Layout) -> Layout:
    """Each input, and the series, at its shortest delay alone: all memory is left to the feedback."""
    shortest = {tap.channel: tap for tap in sorted(layout.input_taps, reverse=True)}
    lags = layout.target_lags if layout.free_run else tuple(sorted(layout.target_lags)[:1])
    return replace(layout, input_taps=tuple(sorted(shortest.values())), target_lags=lags)


def linear(layout: Layout) -> Network:
    """No hidden unit: AR and ARX models, and with differencing and error lags ARIMA."""
    return Perceptron(replace(layout, hidden=()), layout.target_lags).stack().finish()


def tdnn(layout: Layout) -> Network:
    """Delay lines and no feedback."""
    return Perceptron(layout, layout.series_lags).stack().finish()


def narx(layout: Layout) -> Network:
    """Series-parallel: the output regressor holds measured values."""
    return Perceptron(layout, layout.series_lags + layout.feedback_lags).stack().finish()


def narx_parallel(layout: Layout) -> Network:
    """Parallel: the output regressor holds the network's own estimates."""
    net = Perceptron(layout, layout.series_lags).stack()
    return net.feed(taps_of(net.readout, layout.feedback_lags)).finish()


def arx(layout: Layout) -> Network:
    """De Campos's ARX: the output fed back, and no delay lines on the inputs."""
    return narx_parallel(undelayed(layout))


def elman(layout: Layout) -> Network:
    """The first hidden layer fed back to itself."""
    net = Perceptron(layout, layout.series_lags).stack()
    net.wiring.connect(taps_of(net.layers[0], [1]), net.layers[0])
    return net.finish()


def arxi(layout: Layout) -> Network:
    """De Campos's ARXI: the hidden layer fed back, and no delay lines on the inputs."""
    return elman(undelayed(layout))


def recurrent(layout: Layout) -> Network:
    """Fully recurrent: every hidden unit and every output reads all of them, one row back."""
    net = Perceptron(layout, layout.series_lags).stack()
    units = [unit for layer in (*net.layers, net.readout) for unit in layer]
    net.wiring.connect(taps_of(units, [1]), units)
    return net.finish()


def fir(layout: Layout) -> Network:
    """Wan's FIR network: the connections out of each hidden layer are delay lines too, of the order `feedback`."""
    net = Perceptron(layout, layout.series_lags).stack()
    for lower, upper in pairwise([*net.layers, net.readout]):
        net.wiring.connect(taps_of(lower, range(1, layout.feedback + 1)), upper)
    return net.finish()


def prann(layout: Layout) -> Network:
    """Madhavan's PRANN: a linear unit that the output reads at once, beside recurrent sigmoid units that it reads
    one row later. All of them read the last target."""
    net = Perceptron(replace(layout, hidden=()), (1, *layout.target_lags))
    wiring, taps = net.wiring, net.taps
    straight = wiring.layer("l", layout.targets, "linear")
    bent = wiring.layer("h", layout.hidden[0], "sigmoid")
    wiring.connect([*taps, *taps_of(bent, [1])], [*straight, *bent])
    net.taps = [*taps_of(straight), *taps_of(bent, [1])]
    return net.stack().finish()


def mflnn(layout: Layout) -> Network:
    """Mishra and Patra's network: hidden to hidden, output to hidden and output to output, each through a layer."""
    net = Perceptron(layout, layout.series_lags)
    sizes = {"hh": layout.hidden[0], "yh": layout.targets, "yy": layout.targets}
    between = [net.wiring.layer(name, size, layout.activation) for name, size in sizes.items()]
    hidden, readout = net.stack().layers[0], net.readout
    for layer, source, sink in zip(between, (hidden, readout, readout), (hidden, hidden, readout), strict=True):
        net.wiring.connect(taps_of(source, [1]), layer)
        net.wiring.connect(taps_of(layer), sink)
    return net.finish()


def takens_layers(dimension: int) -> tuple[int, int]:
    """Menezes and Barreto's two hidden layers for an embedding of this dimension."""
    return 2 * dimension + 1, math.ceil(math.sqrt(2 * dimension + 1))


FAMILIES: dict[str, Callable[[Layout], Network]] = {
    "linear": linear,
    "tdnn": tdnn,
    "narx": narx,
    "narx-p": narx_parallel,
    "arx": arx,
    "arxi": arxi,
    "elman": elman,
    "recurrent": recurrent,
    "fir": fir,
    "prann": prann,
    "mflnn": mflnn,
}
