"""Generated series of many kinds, from which the starting portfolio is learnt beside the open cases."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

Generated = tuple[pd.DataFrame, dict[str, Any]]  # the rows, with the target `y`, and the search's keywords


def _cycle(rng: np.random.Generator, period: float, rows: int, harmonics: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(rows)[:, None] * np.arange(1, harmonics + 1) / period
    wave = np.sin(angles + rng.uniform(0, 7, harmonics)) @ (
        rng.uniform(0.3, 1, harmonics) / np.arange(1, harmonics + 1)
    )
    return wave / wave.std()


def _noise(rng: np.random.Generator, rows: int, memory: float) -> np.ndarray:
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=rows))


def _level(rng: np.random.Generator, rows: int) -> np.ndarray:
    """A random walk with a wandering slope and the odd jump."""
    slope = rng.normal(0, 0.02) + 0.02 * _noise(rng, rows, 0.97)
    return np.cumsum(
        slope + rng.uniform(0.02, 0.2) * rng.normal(size=rows) + rng.normal(size=rows) * (rng.random(rows) < 0.01)
    )


def _dated(step: str, **columns: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"date": pd.date_range("1980-01-01", periods=len(columns["y"]), freq=step), **columns})


def weekly_sales(rng: np.random.Generator) -> Generated:
    rows = int(rng.integers(170, 500))
    promotion, price = (rng.random(rows) < 0.15) * 1.0, _noise(rng, rows, 0.6)
    logs = (
        0.1 * _level(rng, rows) + rng.uniform(0.05, 0.3) * _cycle(rng, 52.18, rows, 4) + 0.12 * _noise(rng, rows, 0.3)
    )
    logs += lfilter([0.5, -0.1], 1, promotion) - 0.1 * price
    frame = _dated("7D", y=100 * np.exp(logs), promotion=promotion, price=price)
    return frame, {"horizon": int(rng.choice([4, 8, 13])), "inputs": ["promotion", "price"]}


def weekly_index(rng: np.random.Generator) -> Generated:
    rows = int(rng.integers(200, 900))
    values = (
        0.5 * _level(rng, rows)
        + rng.uniform(0, 1) * _cycle(rng, 52.18, rows, 3)
        + 0.5 * _noise(rng, rows, rng.uniform(0, 0.8))
    )
    return _dated("7D", y=values), {"horizon": int(rng.choice([4, 13]))}


def daily_demand(rng: np.random.Generator) -> Generated:
    rows = int(rng.integers(400, 2200))
    event = (rng.random(rows) < 0.03) * 1.0
    logs = (
        0.04 * _level(rng, rows) + rng.uniform(0.05, 0.3) * _cycle(rng, 7, rows, 3) + 0.1 * _cycle(rng, 365.25, rows, 3)
    )
    logs += np.convolve(event, [0.1, -0.4, -0.1], "same") + 0.06 * _noise(rng, rows, 0.5)
    return _dated("D", y=rng.poisson(300 * np.exp(logs)) * 1.0, event=event), {
        "horizon": int(rng.choice([7, 14, 28])),
        "inputs": ["event"],
    }


def nested_seasons(rng: np.random.Generator) -> Generated:
    rows, day = int(rng.integers(1500, 3000)), int(rng.choice([12, 24]))
    weekend = np.arange(rows) // day % 7 >= 5
    logs = 0.4 * np.where(weekend, 0.6 * _cycle(rng, day, rows, 3) - 0.8, _cycle(rng, day, rows, 5))
    logs += 0.02 * _level(rng, rows) + 0.08 * _noise(rng, rows, 0.95) + 0.06 * rng.normal(size=rows)
    return pd.DataFrame({"y": 50 * np.exp(logs)}), {"horizon": day}


def yearly(rng: np.random.Generator) -> Generated:
    rows = int(rng.integers(50, 160))
    return pd.DataFrame(
        {"y": 20 + _level(rng, rows) + rng.uniform(0.05, 0.8) * _noise(rng, rows, rng.uniform(0, 0.8))}
    ), {"horizon": int(rng.integers(1, 7))}


def threshold_cycle(rng: np.random.Generator) -> Generated:
    """A self-exciting threshold autoregression, whose cycles are irregular as a population's are."""
    values, noise = [2.5, 2.8], rng.uniform(0.1, 0.25)
    for _ in range(int(rng.integers(110, 500))):
        terms = (0.62, 1.25, -0.43) if values[-2] <= 3.25 else (2.25, 1.52, -1.24)
        values.append(np.dot(terms, [1, values[-1], values[-2]]) + noise * rng.normal())
    return pd.DataFrame({"y": rng.uniform(2, 6) ** np.array(values)}), {"horizon": int(rng.integers(1, 5))}


def chaotic_flow(rng: np.random.Generator) -> Generated:
    """One coordinate of Lorenz's system, measured with noise."""
    state, values = rng.normal(size=3) + np.array([0, 0, 20]), []
    for _ in range(10 * int(rng.integers(600, 2000))):
        x, y, z = state
        state = state + 0.008 * np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])
        values.append(state[0])
    sampled = np.array(values[200::10])
    return pd.DataFrame({"y": sampled + rng.choice([0.02, 0.3]) * rng.normal(size=len(sampled))}), {
        "horizon": int(rng.choice([3, 10]))
    }


def driven_by_weather(rng: np.random.Generator) -> Generated:
    """A store that fills with a skewed input and drains, as a river does."""
    rows = int(rng.integers(900, 2500))
    rain = rng.exponential(size=rows) * (_noise(rng, rows, 0.6) > 0.2)
    wet = lfilter([0.05], [1, -0.95], rain)
    flow = lfilter([0, 0.5, 0.5], [1, -rng.uniform(0.6, 0.9)], rain * wet) + wet
    return _dated("D", y=(0.1 + flow) * np.exp(0.15 * _noise(rng, rows, 0.9)), rain=rain), {
        "horizon": 5,
        "inputs": ["rain"],
    }


KINDS: tuple[Callable[[np.random.Generator], Generated], ...] = (
    weekly_sales,
    weekly_index,
    daily_demand,
    nested_seasons,
    yearly,
    threshold_cycle,
    chaotic_flow,
    driven_by_weather,
)


def generated(each: int) -> dict[str, Generated]:
    """Return so many series of each kind, always the same."""
    return {
        f"{kind.__name__}-{seed}": kind(np.random.default_rng([place, seed]))
        for seed in range(each)
        for place, kind in enumerate(KINDS)
    }
