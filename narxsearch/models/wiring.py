"""The fixed parts of a graph: differencing or smoothing, and feedback of past errors."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.models.builder import Builder
from narxsearch.models.graph import Network, Tap
from narxsearch.models.smoothing import Smoothing, add_smoothing

# The name of a unit that holds a target's past change or past error: the kind, the target from 1, and the lag.
WIRED = re.compile(r"(change|error)(\d+)_(\d+)")
# The name of a unit that holds the effect of signed inputs on a target, or a part of it.
EFFECT = re.compile(r"effect(\d+|_[a-z]+[\d_]+)")


class Differencing(NamedTuple):
    """The product of (1 - B^lag) over `lags`. `scales` holds each differenced target's root mean square."""

    lags: tuple[int, ...] = ()
    scales: tuple[float, ...] = ()

    @staticmethod
    def fit(lags: tuple[int, ...], targets: np.ndarray) -> "Differencing":
        changes = differenced(targets, lags)
        squares = np.nansum(changes**2, axis=1) / np.maximum((~np.isnan(changes)).sum(axis=1), 1)
        return Differencing(lags, tuple(float(np.sqrt(square)) or 1.0 for square in squares))

    def terms(self) -> dict[int, float]:
        """The polynomial's coefficient at each delay."""
        terms = {0: 1.0}
        for lag in self.lags:
            shifted = {delay + lag: -factor for delay, factor in terms.items()}
            terms = {delay: terms.get(delay, 0.0) + shifted.get(delay, 0.0) for delay in terms | shifted}
        return {delay: factor for delay, factor in sorted(terms.items()) if factor}


def differenced(targets: np.ndarray, lags: Iterable[int]) -> np.ndarray:
    """Return the targets differenced at each of the lags, with NaN where that reaches before the first row."""
    for lag in lags:
        changes = np.full_like(targets, np.nan)
        changes[:, lag:] = targets[:, lag:] - targets[:, :-lag]
        targets = changes
    return targets


class Wiring(Builder):
    """A builder whose network reads and predicts the differenced targets, but estimates the targets themselves.

    Differences are linear units with fixed edges, so errors stay those of the user's task, and no engine or exporter
    knows of differencing. With `smoothing`, it reads and predicts what that leaves instead, and may read the input
    channels in `relative` less their own smoothed values.

    Ask for all taps first, then add hidden units, then call `readout` and `finish`.
    """

    def __init__(
        self,
        inputs: int,
        targets: int,
        differencing: Differencing,
        smoothing: Smoothing | None = None,
        relative: Iterable[int] = (),
    ) -> None:
        super().__init__(inputs, targets)
        self.targets = range(targets)
        self.differencing = differencing
        self.smoothing = smoothing
        self.filters = add_smoothing(self, smoothing, targets, relative) if smoothing else {}
        self._made: dict[str, int] = {}
        self._errors: list[tuple[int, int, int]] = []
        self._outputs: list[int] = []

    def _scale(self, target: int) -> float:
        if self.smoothing and self.smoothing.scales:
            return self.smoothing.scales[target]
        return self.differencing.scales[target] if self.differencing.lags else 1.0

    def _linear(self, name: str) -> int:
        if name not in self._made:
            self._made[name] = self.unit(name, "linear")
        return self._made[name]

    def measured(self, target: int, lag: int) -> Tap:
        """The target as it was `lag` rows ago."""
        channel = 1 + self.inputs + target
        if not self.differencing.lags and not self.smoothing:
            return Tap(channel, lag)
        # A unit for each lag, not one that is read with delays: so the network needs no state of its own.
        unit = self._linear(f"change{target + 1}_{lag}")
        if self.smoothing:
            self.fix(Tap(self.filters[f"miss{target + 1}"], lag - 1), unit, 1 / self._scale(target))
            return Tap(unit, 0)
        for delay, factor in self.differencing.terms().items():
            self.fix(Tap(channel, lag + delay), unit, factor / self._scale(target))
        return Tap(unit, 0)

    def error(self, target: int, lag: int) -> Tap:
        """By how much the estimate missed `lag` rows ago: a moving-average term. It is 0 where nothing was measured."""
        unit = self._linear(f"error{target + 1}_{lag}")
        self._errors.append((unit, target, lag))
        return Tap(unit, 0)

    def readout(self) -> list[int]:
        """Add the linear units, without edges, that predict each differenced target."""
        names = [f"y{target + 1}" for target in self.targets]
        if not self.differencing.lags and not self.smoothing:
            self._outputs = [self.unit(name, "linear") for name in names]
            return self._outputs
        changes = [self.unit(f"d{name}", "linear") for name in names]
        self._outputs = [self.unit(name, "linear") for name in names]
        for target, change, output in zip(self.targets, changes, self._outputs, strict=True):
            self.fix(Tap(change, 0), output, self._scale(target))
            if self.smoothing:
                self.fix(Tap(self.filters[f"smooth{target + 1}"], 0), output, 1.0)
            for delay, factor in self.differencing.terms().items():
                if delay:
                    self.fix(Tap(1 + self.inputs + target, delay), output, -factor)
        return changes

    def finish(self) -> Network:
        for unit, target, lag in self._errors:
            self.fix(Tap(1 + self.inputs + target, lag), unit, 1 / self._scale(target))
            self.fix(Tap(self._outputs[target], lag), unit, -1 / self._scale(target))
        network = self.network(self._outputs).trimmed()
        if self.smoothing:
            return replace(network, constants=self.smoothing.constants, settling=self.smoothing.settling)
        return network


def readout_units(network: Network) -> Sequence[int]:
    """For each target, the unit whose trained edges predict it: the output, or the unit that predicts its change."""
    read = ((edge.unit, edge.source - network.first_unit) for edge in reversed(network.edges) if edge.fixed)
    first = {unit: u for unit, u in read if u >= 0 and not EFFECT.fullmatch(network.units[u].name)}
    return [first.get(output, output) for output in network.outputs]


def fed_back(network: Network) -> dict[int, tuple[int, int]]:
    """The channels that in closed loop hold a readout's own past value: which target's, and from how many rows back."""
    readouts = readout_units(network)
    found = {network.first_unit + unit: (target, 0) for target, unit in enumerate(readouts)}
    if tuple(readouts) == network.outputs:
        return found | {network.first_target + target: (target, 0) for target in range(network.targets)}
    return found | wired_channels(network, "change")


def wired_channels(network: Network, kind: str) -> dict[int, tuple[int, int]]:
    """The channels that hold a past "change" or "error": which target's, and from how many rows back."""
    return {
        network.first_unit + index: (int(wired[2]) - 1, int(wired[3]))
        for index, unit in enumerate(network.units)
        if (wired := WIRED.fullmatch(unit.name)) and wired[1] == kind
    }


def companion_cells(network: Network, taps: dict[int, tuple[int, int]]) -> np.ndarray:
    """[3, edge]: for each trained edge from `taps` to a readout, its index, and its companion row and column."""
    readouts = list(readout_units(network))
    cells = [
        (index, readouts.index(edge.unit), (round(edge.delay) + lag - 1) * network.targets + target)
        for index, edge in enumerate(network.trained)
        if edge.unit in readouts and edge.source in taps
        for target, lag in [taps[edge.source]]
        if round(edge.delay) + lag
    ]
    return np.array(cells, dtype=int).reshape(-1, 3).T
