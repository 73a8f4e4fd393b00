"""What a model of many series keeps for each of them, and the graphs of their own cheap models."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from narxsearch.models.graph import BIAS, Network, Tap
from narxsearch.models.smoothing import DAMPING, TREND_RATE, Smoothing, smoothing_order
from narxsearch.models.wiring import Differencing, Wiring

# The models that follow the pooled networks in a row of votes.
OWN_MODELS = ("ets", "theta", "seasonal-naive", "naive")
# The input channels of a graph that runs many series at once: each series' drift, and the effect of its inputs.
DRIFT, EFFECT = 1, 2


@dataclass(frozen=True, eq=False)
class PerSeries:
    """The part of a model that only one of many series has."""

    ids: pd.DataFrame  # as text, a row a series
    table: pd.DataFrame  # a row a series: its scales, and the settings of its own models
    votes: np.ndarray  # [group, pooled networks and then OWN_MODELS]
    seasons: tuple[int, ...]
    rows: int  # how many of a series' latest rows give its scales
    interval_kind: str  # the transform on whose scale errors are measured
    keeps_sign: bool  # whether a series without a negative value is bounded at 0
    wide: bool  # whether the series came as columns


class OwnSettings(NamedTuple):
    """One series' smoothing, but for its drift and its inputs. The fields are columns of `PerSeries.table`."""

    logged: bool
    seasons: int  # how many of the seasons it has, the shortest first
    season_rate: float
    rate: float
    trend: bool

    def smoothing(self, seasons: tuple[int, ...], drift: float = 0.0) -> Smoothing:
        used = smoothing_order(seasons[: int(self.seasons)])
        trend = (TREND_RATE, DAMPING) if self.trend else (0.0, 0.0)
        return Smoothing(self.rate, used, (self.season_rate,) * len(used), *trend, (drift,) if drift else ())


def own_settings(table: pd.DataFrame, model: str) -> pd.DataFrame:
    """Return the columns of `OwnSettings` for "ets" or "theta"."""
    settings = table[list(OwnSettings._fields)]
    return settings if model == "ets" else settings.assign(rate=table["theta_rate"], trend=0)


def vote_shares(votes: np.ndarray) -> dict[str, float]:
    """Return one group's votes by name, those of the pooled networks together, without any that are 0."""
    networks = len(votes) - len(OWN_MODELS)
    shares = {"pooled networks": votes[:networks].sum()} | dict(zip(OWN_MODELS, votes[networks:], strict=True))
    return {name: share for name, share in shares.items() if share}


def smoothing_votes(votes: np.ndarray) -> bool:
    """Return whether ETS or Theta has a vote in any group, so that the series' own settings are needed."""
    return bool(votes[:, -len(OWN_MODELS) :][:, :2].any())


def effects_in(table: pd.DataFrame, inputs: int) -> dict[int, np.ndarray]:
    """Return, by input channel, each series' own coefficient."""
    return {c: table[f"effect{c}"].to_numpy() for c in range(1, inputs + 1) if f"effect{c}" in table}


def smoothing_graph(smoothing: Smoothing, inputs: int, effects: Mapping[int, float]) -> Network:
    """Return a regression on these input channels, whose errors are smoothed."""
    wiring = Wiring(inputs, 1, Differencing(), smoothing, effects)
    (change,) = wiring.readout()
    for channel, effect in effects.items():
        wiring.fix(Tap(wiring.filters[f"relative{channel}"], 0), change, effect)
    return wiring.finish()


@lru_cache(maxsize=1024)
def shared_graph(settings: OwnSettings, seasons: tuple[int, ...], with_effect: bool) -> Network:
    """Return the graph for all series with these settings. What differs among them comes in as DRIFT and EFFECT."""
    network = smoothing_graph(settings.smoothing(seasons, 1.0), 2, {EFFECT: 1.0} if with_effect else {})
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
