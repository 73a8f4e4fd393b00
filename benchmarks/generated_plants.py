"""Simulated plants of many kinds, with drawn parameters, lengths, inputs, noise and disturbances.

The last `TEST_SHARE` of each is its test. Half of the time that has another kind of input, or a larger one.

    python -m benchmarks.generated_plants FOLDER

writes thirty that the portfolio was not learnt on, as a folder of data for `benchmarks.score`.
Their only peer is the training mean.
"""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import butter, lfilter

from benchmarks.cases import load_cases
from benchmarks.generated import Generated

TEST_SHARE, WARMUP, HELD_OUT = 0.3, 50, range(11, 14)
Random = np.random.Generator
Plant = tuple[list[np.ndarray], np.ndarray]  # the inputs, and the outputs without noise


def _coloured(rng: Random, rows: int, hold: float) -> np.ndarray:
    noise = lfilter(*butter(3, min(1 / hold, 0.9)), rng.normal(size=rows))
    return noise / noise.std()


def _steps(rng: Random, rows: int, hold: float) -> np.ndarray:
    return rng.uniform(-1.7, 1.7, rows + 1)[np.cumsum(rng.random(rows) < 0.5 / hold)]


def _sines(rng: Random, rows: int, hold: float) -> np.ndarray:
    angles = np.arange(rows)[:, None] * rng.uniform(0.05, 1, 12) * np.pi / hold + rng.uniform(0, 7, 12)
    return np.sin(angles).sum(axis=1) / math.sqrt(6)


def _drive(rng: Random, rows: int, hold: float) -> np.ndarray:
    """An input of size about 1 that changes every `hold` rows or so."""
    kinds, tested = (_coloured, _steps, _sines), round(TEST_SHARE * rows)
    usual = kinds[rng.integers(3)]
    other, size = (kinds[rng.integers(3)], rng.uniform(0.7, 1.3)) if rng.random() < 0.5 else (usual, 1.0)
    return np.r_[usual(rng, rows - tested, hold), size * other(rng, tested, hold)]


def _integrated(slope: Callable[..., list[float]], order: int, inputs: list[np.ndarray], step: float) -> np.ndarray:
    state, states = [0.0] * order, []
    for row in zip(*(values.tolist() for values in inputs), strict=True):
        states.append(state)
        for _ in range(10):
            state = [value + step / 10 * change for value, change in zip(state, slope(*state, *row), strict=True)]
    return np.array(states).T


def hysteresis(rng: Random, rows: int) -> Plant:
    """A Bouc-Wen oscillator."""
    force, damping, beta = 1.5 * _drive(rng, rows, 5), rng.uniform(0.1, 0.3), rng.uniform(0.6, 1.2)

    def slope(x, v, z, u):
        return [v, u - damping * v - 0.5 * x - z, v - beta * abs(v) * z + 0.5 * v * abs(z)]

    return [force], _integrated(slope, 3, [force], 0.35)[0]


def resonances(rng: Random, rows: int) -> Plant:
    """Lightly damped modes behind a saturating drive."""
    drive, radius, angles = _drive(rng, rows, 1.5), rng.uniform(0.95, 0.99), rng.uniform(0.2, 1.8, rng.integers(2, 7))
    modes = [lfilter([0, 0.2], [1, -2 * radius * np.cos(angle), radius**2], np.tanh(0.5 * drive)) for angle in angles]
    return [drive], rng.normal(size=(rng.integers(1, 3), len(angles))) @ modes


def thermal(rng: Random, rows: int) -> Plant:
    """A heated body with a fan and a slow sensor."""
    heat, fan = (np.clip(0.5 + 0.3 * _drive(rng, rows, hold), 0, 1) for hold in (25, 40))
    lag = rng.uniform(1, 5)

    def slope(body, sensor, q, f):
        return [q * q - (0.5 + f) * body - 0.3 * body**4, lag * (body - sensor)]

    return [heat, fan], _integrated(slope, 2, [heat, fan], rng.uniform(0.03, 0.1))[1]


def transport_delay(rng: Random, rows: int) -> Plant:
    """A mixed tank after a long pipe, seen through a titration curve."""
    base = _drive(rng, rows, 12)
    mixed = lfilter([0] * int(rng.integers(4, 36)) + [0.024], [1, -1.68, 0.704], base)
    return [base], np.arcsinh(rng.uniform(0.5, 4) * mixed)


def stiff(rng: Random, rows: int) -> Plant:
    """A cell: a resistance that depends on the charge, a fast and a slow relaxation."""
    current, slow = _drive(rng, rows, 6), rng.uniform(0.99, 0.998)
    charge = lfilter([math.sqrt(1 - slow**2) / 3], [1, -slow], current)
    fast = lfilter([0.3], [1, -0.7], np.arcsinh(2 * current))
    return [current], np.tanh(charge) + 0.3 * charge + 0.2 * fast + 0.1 * current * np.exp(-0.5 * charge)


def integrating(rng: Random, rows: int) -> Plant:
    """A carriage with viscous and Coulomb friction, whose force comes from a loop that follows a reference."""
    reference, dither, friction = _drive(rng, rows, 60), _coloured(rng, rows, 6), rng.uniform(0.05, 0.3)
    position, speed, logged = 0.0, 0.0, []
    for wanted, added in zip(reference.tolist(), dither.tolist(), strict=True):
        force = math.tanh(wanted - position - speed) + 0.4 * added
        logged.append((force, position))
        speed += 0.1 * (force - 0.6 * speed - friction * math.tanh(15 * speed))
        position += 0.1 * speed
    force, position = np.array(logged).T
    return [force], position


def duffing(rng: Random, rows: int) -> Plant:
    """A spring that hardens."""
    force, damping, cubic = _drive(rng, rows, 3), rng.uniform(0.35, 0.6), rng.uniform(0.05, 0.4)
    return [force], _integrated(lambda x, v, u: [v, u - damping * v - x - cubic * x**3], 2, [force], 0.5)[0]


def tanks(rng: Random, rows: int) -> Plant:
    """Two tanks, of which the upper one overflows."""
    pump, rim = np.maximum(1 + 0.45 * _drive(rng, rows, 20), 0), rng.uniform(1.3, 2.2)

    def slope(upper, lower, u):
        flow = math.sqrt(max(upper, 0))
        return [u - flow - 5 * max(upper - rim, 0), flow - 0.9 * math.sqrt(max(lower, 0))]

    return [pump], _integrated(slope, 2, [pump], rng.uniform(0.1, 0.25))[1]


def amplifier(rng: Random, rows: int) -> Plant:
    """Two channels that are filtered, compressed together, and filtered again."""
    drives = [_drive(rng, rows, 3) for _ in range(2)]
    signal = lfilter([1, *0.3 * rng.normal(size=2)], 1, drives[0] + 1j * drives[1])
    power = np.abs(signal) ** 2
    bent = lfilter([1, 0.2j], [1, -0.3], signal / np.sqrt(1 + 0.2 * power) * np.exp(0.3j * power / (1 + power)))
    return drives, np.array([bent.real, bent.imag])


def process(rng: Random, rows: int) -> Plant:
    """Several inputs, each with its own lag and delay, that act through a smooth map."""
    drives = [_drive(rng, rows, rng.uniform(4, 25)) for _ in range(rng.integers(3, 7))]
    poles = rng.uniform(0.3, 0.97, len(drives))
    lagged = [lfilter([0] * rng.integers(6) + [1 - a], [1, -a], u) for a, u in zip(poles, drives, strict=True)]
    hidden = np.tanh(rng.normal(0, 0.7, (5, len(drives))) @ lagged + rng.normal(size=(5, 1)))
    return drives, rng.normal(size=5) @ hidden + 0.3 * lagged[0] * lagged[1]


KINDS = (hysteresis, resonances, thermal, transport_delay, stiff, integrating, duffing, tanks, amplifier, process)


def generated_plant(kind: Callable[[Random, int], Plant], seed: int) -> Generated:
    """Return a logged plant. Half of them have a slow disturbance beside their white noise."""
    rng = np.random.default_rng([KINDS.index(kind), seed])
    rows = int(np.exp(rng.uniform(np.log(800), np.log(25_000))))
    inputs, outputs = kind(rng, rows)
    noise, disturbed = np.exp(rng.uniform(np.log(0.003), np.log(0.08))), rng.random() < 0.5
    columns = {f"u{index}": values for index, values in enumerate(inputs)}
    targets = {
        f"y{index}": row + noise * row.std() * (rng.normal(size=rows) + 1.5 * disturbed * _coloured(rng, rows, 40))
        for index, row in enumerate(np.atleast_2d(outputs))
    }
    return pd.DataFrame(columns | targets), {"target": list(targets), "inputs": list(columns), "simulate": True}


def generated_plants(seeds: range = range(1)) -> dict[str, Generated]:
    """Return one plant of each kind for each seed, always the same."""
    return {f"{kind.__name__}-{seed}": generated_plant(kind, seed) for seed in seeds for kind in KINDS}


def write_cases(folder: Path, seeds: range = HELD_OUT) -> None:
    """Write each plant's rows, with cases.toml and peers.json, into a new folder."""
    folder.mkdir(parents=True)
    tables, peers = [], {}
    for name, (frame, keywords) in generated_plants(seeds).items():
        frame.to_csv(folder / f"{name}.csv", index=False)
        table = {"file": f"{name}.csv", "targets": keywords["target"], "inputs": keywords["inputs"], "warmup": WARMUP}
        table["train_rows"] = len(frame) - round(TEST_SHARE * len(frame))
        tables += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    (folder / "cases.toml").write_text("\n".join(tables))
    for case in load_cases(folder):
        frame, start = case.evaluation()
        means = np.tile(case.training()[case.targets].mean().to_numpy(), (len(frame) - start, 1))
        peers[case.name] = {"mean": {"error": case.error(means)}}
    (folder / "peers.json").write_text(json.dumps(peers))


if __name__ == "__main__":
    write_cases(Path(sys.argv[1]))
