"""Each series' own ETS and Theta, among many series. Their settings are columns of the series table."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from narxsearch.models.ensemble import NO_TABLE, Member, Origins
from narxsearch.models.graph import BIAS, Network, Tap
from narxsearch.models.smoothing import DAMPING, TREND_RATE, Smoothing, smoothing_order
from narxsearch.models.wiring import Differencing, Wiring
from narxsearch.reading.panel import counting
from narxsearch.series.series_table import Scaling, SeriesTable
from narxsearch.series.transforms import Transform, unscaled

OWN_MODELS = ("ets", "theta")
# The input channels of a graph that runs many series at once: each series' drift, and the effect of its inputs.
DRIFT, EFFECT = 1, 2


class OwnSettings(NamedTuple):
    """One series' smoothing, but for its drift and its inputs. The fields are columns of the series table."""

    logged: bool
    seasons: int  # how many of the seasons it has, the shortest first
    season_rate: float
    rate: float
    trend: bool

    @property
    def kind(self) -> str:
        return "log" if self.logged else "none"

    def smoothing(self, seasons: tuple[int, ...], drift: float = 0.0) -> Smoothing:
        used = smoothing_order(seasons[: int(self.seasons)])
        trend = (TREND_RATE, DAMPING) if self.trend else (0.0, 0.0)
        return Smoothing(self.rate, used, (self.season_rate,) * len(used), *trend, (drift,) if drift else ())


@dataclass(frozen=True)
class OwnMember(Member):
    """A member of an ensemble that is another graph in each series. Its `network` only stands in for those."""

    own: str = "ets"

    @staticmethod
    def of(own: str, inputs: int, targets: int) -> "OwnMember":
        return OwnMember(repeating_graph(inputs, targets, 1), unscaled("none", targets), own=own)

    def _settings(self, table: SeriesTable, target: int) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        """By series: the fields of OwnSettings, the drift, and the effect of each input channel."""
        theta = self.own == "theta"
        table = table.joined({"rate": table["theta_rate"], "trend": 0 * table["trend"]}) if theta else table
        channels = (channel for channel in range(1, self.network.inputs + 1) if f"effect{channel}" in table)
        effects = {channel: table[f"effect{channel}"][target] for channel in channels}
        settings = np.array([table[name][target] for name in OwnSettings._fields]).T
        return settings, theta * table["drift"][target], effects

    def predict(
        self, inputs: np.ndarray, targets: np.ndarray, origins: Origins, table: SeriesTable = NO_TABLE
    ) -> np.ndarray:
        predicted = np.zeros((len(targets), len(origins.origin), origins.steps))
        series, lengths = table.series_of(origins.first), np.diff(table.offsets, append=targets.shape[1])
        scalings = {kind: Scaling(unscaled(kind, len(targets)), table) for kind in ("none", "log")}
        for target in range(len(targets)):
            settings, drifts, effects = self._settings(table, target)
            distinct, which = np.unique(settings, axis=0, return_inverse=True)
            for index in np.unique(which[series]):  # Series with the same settings run side by side.
                own, alike = OwnSettings(*distinct[index].tolist()), np.flatnonzero(which == index)
                owners, chosen = np.repeat(alike, lengths[alike]), np.flatnonzero(which[series] == index)
                rows, scaling = table.offsets[owners] + counting(lengths[alike]), scalings[own.kind]
                driven = sum((effect[owners] * inputs[c - 1, rows] for c, effect in effects.items()), 0.0 * rows)
                moved = np.searchsorted(rows, origins.first[chosen]) - origins.first[chosen]
                scaled = Member(shared_graph(own.smoothing(table.seasons), bool(effects)), (Transform(),)).predict(
                    np.array([drifts[owners], driven]),
                    scaling.apply(targets[:, rows], owners)[[target]],
                    Origins(*(part[chosen] + moved for part in origins)),
                )
                predicted[target, chosen, : scaled.shape[2]] = scaling.invert(scaled, series[chosen, None])[target]
        return predicted

    def in_series(self, table: SeriesTable) -> tuple[Network, tuple[Transform, ...]]:
        """Return the graph and the transforms that it is in a table of one series."""
        networks, transforms = [], []
        for target in range(self.network.targets):
            settings, drifts, effects = self._settings(table, target)
            own, gains = OwnSettings(*settings[0].tolist()), {c: float(effect[0]) for c, effect in effects.items()}
            networks.append(smoothing_graph(own.smoothing(table.seasons, float(drifts[0])), self.network.inputs, gains))
            transforms.append(Scaling(unscaled(own.kind, self.network.targets), table).of(0)[target])
        return side_by_side(networks), tuple(transforms)


def side_by_side(networks: list[Network]) -> Network:
    """Return one network with a target for each of these, which have one target and the same inputs."""
    whole = Network(networks[0].inputs, (), (), ())
    for target, part in enumerate(networks):
        done, first = len(whole.units), part.first_target
        channels = [*range(first), first + target, *(first + len(networks) + done + u for u in range(len(part.units)))]
        whole = Network(
            part.inputs,
            whole.units + tuple(unit._replace(name=unit.name + "_" * target) for unit in part.units),
            (*whole.outputs, done + part.outputs[0]),
            whole.edges + tuple(e._replace(source=channels[e.source], unit=done + e.unit) for e in part.edges),
            constants=whole.constants + part.constants,
            settling=max(whole.settling, part.settling),
        )
    return whole


def smoothing_graph(smoothing: Smoothing, inputs: int, effects: Mapping[int, float]) -> Network:
    """Return a regression on these input channels, whose errors are smoothed."""
    wiring = Wiring(inputs, 1, Differencing(), smoothing, effects)
    (change,) = wiring.readout()
    for channel, effect in effects.items():
        wiring.fix(Tap(wiring.filters[f"relative{channel}"], 0), change, effect)
    return wiring.finish()


@lru_cache(maxsize=1024)
def shared_graph(smoothing: Smoothing, with_effect: bool) -> Network:
    """Return the graph for all series with this smoothing. What differs among them comes in as DRIFT and EFFECT."""
    network = smoothing_graph(smoothing._replace(drifts=(1.0,)), 2, {EFFECT: 1.0} if with_effect else {})
    level = [unit.name for unit in network.units].index("level1")
    return network.with_edges(
        edge._replace(source=DRIFT) if (edge.source, edge.unit) == (BIAS, level) else edge for edge in network.edges
    )


def repeating_graph(inputs: int, targets: int, lag: int) -> Network:
    """Return the naive forecast, or with a season as its lag the seasonal naive one."""
    wiring = Wiring(inputs, targets, Differencing())
    for target, output in enumerate(wiring.readout()):
        wiring.fix(wiring.measured(target, lag), output, 1.0)
    return wiring.finish()
