"""Simulated plants of several kinds, from which the starting portfolio is learnt beside the open cases."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter

from benchmarks.generated import Generated

ROWS = 1800


def _coloured(rng: np.random.Generator, cutoff: float) -> np.ndarray:
    noise = lfilter(*butter(3, cutoff), rng.normal(size=ROWS))
    return noise / noise.std()


def _steps(rng: np.random.Generator, hold: int) -> np.ndarray:
    return rng.random(ROWS)[np.cumsum(rng.random(ROWS) < 1 / hold)]


def _logged(rng: np.random.Generator, inputs: list[np.ndarray], outputs: np.ndarray, noise: float) -> Generated:
    targets = {
        f"y{index}": row + noise * row.std() * rng.normal(size=ROWS) for index, row in enumerate(np.atleast_2d(outputs))
    }
    columns = {f"u{index}": row for index, row in enumerate(inputs)}
    return pd.DataFrame(columns | targets), {"target": list(targets), "inputs": list(columns), "simulate": True}


def _integrated(
    slope: Callable[..., list[float]], start: list[float], inputs: list[np.ndarray], step: float
) -> np.ndarray:
    state, states = np.array(start), []
    for row in zip(*inputs, strict=True):
        states.append(state)
        for _ in range(10):
            state = state + step / 10 * np.array(slope(*state, *row))
    return np.array(states).T


def hysteresis(rng: np.random.Generator) -> Generated:
    """A Bouc-Wen oscillator."""
    force = 1.5 * _coloured(rng, 0.2)
    states = _integrated(
        lambda x, v, z, u: [v, u - 0.1 * v - 0.5 * x - z, v - 0.8 * abs(v) * z + 0.5 * v * abs(z)],
        [0.0] * 3,
        [force],
        0.35,
    )
    return _logged(rng, [force], states[0], 0.01)


def resonances(rng: np.random.Generator) -> Generated:
    """Five lightly damped modes behind a saturating drive."""
    drive = _coloured(rng, 0.7)
    modes = [
        lfilter([0, 0.2], [1, -2 * 0.985 * np.cos(angle), 0.985**2], np.tanh(0.5 * drive))
        for angle in rng.uniform(0.2, 1.8, 5)
    ]
    return _logged(rng, [drive], rng.normal(size=(2, 5)) @ modes, 0.05)


def thermal(rng: np.random.Generator) -> Generated:
    """A heated body with a fan, a slow sensor, and a drifting room."""
    heat, fan, room = _steps(rng, 60), _steps(rng, 90), 0.03 * _coloured(rng, 0.005)
    states = _integrated(
        lambda body, sensor, q, f, r: [q * q - (0.5 + f) * (body - r) - 0.3 * body**4, 3 * (body - sensor)],
        [0.3, 0.3],
        [heat, fan, room],
        0.04,
    )
    return _logged(rng, [heat, fan], states[1], 0.03)


def neutralisation(rng: np.random.Generator) -> Generated:
    """A mixed tank with dead time, seen through a titration curve."""
    base = _steps(rng, 25)
    mixed = lfilter([0, 0, 0, 0, 0, 0.024], [1, -1.68, 0.704], base - 0.5)
    return _logged(rng, [base], np.arcsinh(12 * mixed), 0.02)


def generated_plants() -> dict[str, Generated]:
    """Return one plant of each kind, always the same."""
    kinds = (hysteresis, resonances, thermal, neutralisation)
    return {kind.__name__: kind(np.random.default_rng(place)) for place, kind in enumerate(kinds)}
