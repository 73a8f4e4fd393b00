"""Families that are layers of units between delay lines and a readout."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise

from narxsearch.models.builder import taps_of
from narxsearch.models.families.family import FORECAST, FREE_RUN, POOLED, Family
from narxsearch.models.families.layout import Layout, undelayed
from narxsearch.models.graph import BIAS, Edge, Network, Tap
from narxsearch.models.smoothing import Smoothing
from narxsearch.models.wiring import Differencing, Wiring, readout_units, wired_channels


class Perceptron:
    """Layers between taps and the readout, to which a family adds its feedback."""

    def __init__(self, layout: Layout, measured_lags: Iterable[int]) -> None:
        self.layout = layout
        self.wiring = wiring = Wiring(
            layout.inputs, layout.targets, layout.differencing, layout.smoothing, layout.relative
        )
        self.taps = [wiring.measured(target, lag) for target in wiring.targets for lag in sorted(set(measured_lags))]
        self.taps += self._smoothed_taps(layout.smoothing) if layout.smoothing else layout.input_taps
        self._errors = [[wiring.error(target, lag) for lag in layout.error_lags] for target in wiring.targets]
        self.layers: list[list[int]] = []
        self.readout: list[int] = []

    def _smoothed_taps(self, smoothing: Smoothing) -> list[Tap]:
        """The inputs relative to their own smoothing, and what `reads` names of the targets'."""
        layout, filters = self.layout, self.wiring.filters
        taps = [Tap(filters.get(f"relative{channel}", channel), delay) for channel, delay in layout.input_taps]
        if layout.reads != "errors":
            taps += [Tap(filters[name], 0) for target in self.wiring.targets for name in smoothing.components(target)]
        if layout.reads == "levels":
            taps += [Tap(filters[f"smooth{target + 1}"], 0) for target in self.wiring.targets]
            taps += [tap for tap in undelayed(layout).input_taps if tap.channel in layout.relative]
        return taps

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


def linear(layout: Layout) -> Network:
    """No hidden unit: AR and ARX models, and with differencing and error lags ARIMA."""
    return Perceptron(replace(layout, hidden=()), layout.target_lags).stack().finish()


def smoothing_alone(layout: Layout) -> Network:
    """The layout's exponential smoothing, with no trained edge: ETS, or with a drift Theta."""
    wiring = Wiring(layout.inputs, layout.targets, Differencing(), layout.smoothing)
    wiring.readout()
    return wiring.finish()


def tdnn(layout: Layout) -> Network:
    """Delay lines and no feedback."""
    return Perceptron(layout, layout.series_lags).stack().finish()


def narx(layout: Layout) -> Network:
    """Series-parallel: the output regressor holds measured values."""
    return Perceptron(layout, layout.series_lags + layout.feedback_lags).stack().finish()


def gated(layout: Layout) -> Network:
    """A NARX of products, each a tanh times a sum: gates, friction that depends on direction, and bilinear terms."""
    net = Perceptron(replace(layout, hidden=()), layout.series_lags + layout.feedback_lags)
    wiring, count = net.wiring, math.ceil(layout.hidden[0] / 2)
    gates, values = wiring.layer("h", count, "tanh"), wiring.layer("g", count, "linear")
    wiring.connect(net.taps, [*gates, *values])
    pairs = enumerate(zip(taps_of(gates), taps_of(values), strict=True), 1)
    net.taps = [*net.taps, *taps_of([wiring.product(f"p{index}", *pair) for index, pair in pairs])]
    return net.stack().finish()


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
    recurrent_units = wiring.layer("h", layout.hidden[0], "sigmoid")
    wiring.connect([*taps, *taps_of(recurrent_units, [1])], [*straight, *recurrent_units])
    net.taps = [*taps_of(straight), *taps_of(recurrent_units, [1])]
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


def separated(network: Network) -> Network:
    """Return the network with each target predicted apart: from its own past, and by hidden units of its own."""
    owners = {network.first_target + target: target for target in range(network.targets)}
    for units in (network.outputs, readout_units(network)):
        owners |= {network.first_unit + unit: target for target, unit in enumerate(units)}
    for kind in ("change", "error"):
        owners |= {channel: target for channel, (target, _) in wired_channels(network, kind).items()}
    owners |= {network.first_unit + unit: place % network.targets for place, unit in enumerate(network.hidden)}

    def within_one(edge: Edge) -> bool:
        return edge.fixed or len({owners.get(edge.source), owners.get(network.first_unit + edge.unit)} - {None}) < 2

    return network.with_edges(filter(within_one, network.edges)).trimmed()


def takens_layers(dimension: int) -> tuple[int, int]:
    """Menezes and Barreto's two hidden layers for an embedding of this dimension."""
    return 2 * dimension + 1, math.ceil(math.sqrt(2 * dimension + 1))


_WITHOUT_DELAYS = "is defined to have no delay lines; with them it is {}"
_SMOOTHING_ALONE = Family(
    smoothing_alone,
    (FORECAST,),
    (),
    fixed_delays="has no weights to train",
    direct=False,
    only_forecasts="by smoothing alone",
)
# In a free run these read no measured target, not even in the warm-up.
_DRIVEN = (FREE_RUN,)

FAMILIES = {
    "narx": Family(narx, (FORECAST, FREE_RUN, POOLED)),
    "linear": Family(linear, (FORECAST, FREE_RUN, POOLED), ("order", "input_order", "feedback")),
    "narx-p": Family(narx_parallel, (FORECAST,), needs_inputs=_DRIVEN),
    "elman": Family(elman, (FORECAST, FREE_RUN, POOLED), needs_inputs=_DRIVEN),
    "tdnn": Family(tdnn, (FREE_RUN,), needs_inputs=_DRIVEN),
    "gated": Family(
        gated, (FREE_RUN, POOLED), fixed_delays="has product units, each of two connections", separable=False
    ),
    "arx": Family(arx, smoothings=("none",), needs_inputs=_DRIVEN, fixed_delays=_WITHOUT_DELAYS.format("narx-p")),
    "arxi": Family(arxi, smoothings=("none",), needs_inputs=_DRIVEN, fixed_delays=_WITHOUT_DELAYS.format("elman")),
    "recurrent": Family(recurrent, needs_inputs=_DRIVEN),
    "fir": Family(fir, needs_inputs=_DRIVEN),
    "prann": Family(prann),
    "mflnn": Family(mflnn, needs_inputs=_DRIVEN),
    "ets": _SMOOTHING_ALONE._replace(smoothings=("level", "damped")),
    "theta": _SMOOTHING_ALONE._replace(smoothings=("drift",)),
}
