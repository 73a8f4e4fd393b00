"""Recurrent cells whose gates decide what a state keeps: the GRU and the LSTM."""

from collections.abc import Sequence
from dataclasses import replace

from narxsearch.models.builder import Builder, taps_of
from narxsearch.models.families.family import FREE_RUN, Family
from narxsearch.models.families.layout import Layout
from narxsearch.models.families.perceptrons import Perceptron
from narxsearch.models.graph import Network, Tap


def _units(builder: Builder, name: str, size: int, activation: str) -> list[int]:
    """Units with no bias, whose edges are all fixed."""
    return [builder.unit(f"{name}{index}", activation) for index in range(1, size + 1)]


def _join(builder: Builder, units: Sequence[int], *operands: Sequence[Tap], weight: float = 1.0) -> None:
    """Give each unit its own tap of every operand."""
    for taps in operands:
        for unit, tap in zip(units, taps, strict=True):
            builder.fix(tap, unit, weight)


def _with_readout(net: Perceptron, states: Sequence[int]) -> Network:
    net.taps = [*net.taps * net.layout.linear_path, *taps_of(states)]
    return net.stack().finish()


def gru(layout: Layout) -> Network:
    """Cho and others (2014): h = h₋₁ + z · (n − h₋₁), where n reads the states through the gates r."""
    net, size = Perceptron(replace(layout, hidden=()), layout.series_lags), layout.hidden[0]
    wiring = net.wiring
    update, reset = (wiring.layer(name, size, "sigmoid") for name in "zr")
    passed, new = _units(wiring, "rh", size, "product"), wiring.layer("n", size, "tanh")
    gap, change, states = (
        _units(wiring, name, size, kind) for name, kind in (("d", "linear"), ("zd", "product"), ("h", "linear"))
    )
    before = taps_of(states, [1])
    wiring.connect([*net.taps, *before], [*update, *reset])
    wiring.connect([*net.taps, *taps_of(passed)], new)
    _join(wiring, passed, taps_of(reset), before)
    _join(wiring, gap, taps_of(new))
    _join(wiring, gap, before, weight=-1.0)
    _join(wiring, change, taps_of(update), taps_of(gap))
    _join(wiring, states, before, taps_of(change))
    return _with_readout(net, states)


def lstm(layout: Layout) -> Network:
    """Hochreiter and Schmidhuber (1997), with a forget gate: c = f · c₋₁ + i · n, and h = o · tanh(c)."""
    net, size = Perceptron(replace(layout, hidden=()), layout.series_lags), layout.hidden[0]
    wiring = net.wiring
    into, forget, out = (wiring.layer(name, size, "sigmoid") for name in "ifo")
    new = wiring.layer("n", size, "tanh")
    kinds = {"fc": "product", "in": "product", "c": "linear", "tc": "tanh", "h": "product"}
    kept, added, cells, squashed, states = (_units(wiring, name, size, kind) for name, kind in kinds.items())
    wiring.connect([*net.taps, *taps_of(states, [1])], [*into, *forget, *out, *new])
    _join(wiring, kept, taps_of(forget), taps_of(cells, [1]))
    _join(wiring, added, taps_of(into), taps_of(new))
    _join(wiring, cells, taps_of(kept), taps_of(added))
    _join(wiring, squashed, taps_of(cells))
    _join(wiring, states, taps_of(out), taps_of(squashed))
    return _with_readout(net, states)


FAMILIES = {
    build.__name__: Family(
        build,
        sizes=("order", "input_order", "hidden"),
        needs_inputs=(FREE_RUN,),
        fixed_delays="has product units, each of two connections",
        separable=False,
    )
    for build in (gru, lstm)
}
