"""Systems and languages whose structure is known, to see whether a search finds it."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

SETTLING_ROWS = 200


class System(NamedTuple):
    """`step(y, u, t)` gives row t without its noise. `inputs` counts the decoys too."""

    step: Callable[[np.ndarray, np.ndarray, int], float]
    lags: dict[str, list[int]]
    inputs: int = 0
    noise: float = 1.0

    def frame(self, seed: int, rows: int = 1000) -> pd.DataFrame:
        rng, total = np.random.default_rng([2017, seed]), rows + SETTLING_ROWS
        u, y = rng.uniform(-1.5, 1.5, (self.inputs, total)), self.noise * rng.normal(size=total)
        if self.inputs:
            u[-1] = 0.7 * u[0] + 0.7 * u[-1]  # A decoy that moves with a true input.
        for t in range(30, total):
            y[t] += self.step(y, u, t)
        columns = {f"u{index + 1}": values for index, values in enumerate(u)}
        return pd.DataFrame({**columns, "y": y}).iloc[SETTLING_ROWS:].reset_index(drop=True)


SYSTEMS = {
    "white noise": System(lambda y, u, t: 0.0, {}),
    "AR(2)": System(lambda y, u, t: 0.804 * y[t - 1] - 0.18 * y[t - 2], {"y": [1, 2]}),
    "seasonal": System(lambda y, u, t: 0.5 * y[t - 1] + 0.7 * y[t - 12] - 0.35 * y[t - 13], {"y": [1, 12, 13]}),
    "saturation": System(
        lambda y, u, t: 0.6 * y[t - 1] - 0.3 * y[t - 4] + np.tanh(2 * u[0, t - 7]),
        {"y": [1, 4], "u1": [7]},
        inputs=4,
        noise=0.1,
    ),
    "product": System(
        lambda y, u, t: 0.5 * y[t - 2] + 0.8 * u[0, t - 3] * u[1, t - 5],
        {"y": [2], "u1": [3], "u2": [5]},
        inputs=5,
        noise=0.1,
    ),
    "rational": System(
        lambda y, u, t: 1.5 * y[t - 1] / (1 + y[t - 1] ** 2) + 0.5 * u[0, t - 4] ** 2 - 0.6 * u[1, t - 9] - 0.4,
        {"y": [1], "u1": [4], "u2": [9]},
        inputs=5,
        noise=0.1,
    ),
}

# Whether a string of bits belongs to the language.
LANGUAGES: dict[str, Callable[[str], bool]] = {
    "temporal XOR": lambda bits: bits[-2:] in ("01", "10"),
    "running parity": lambda bits: bits.count("1") % 2 == 1,
    "Tomita 1": lambda bits: "0" not in bits,
    "Tomita 2": lambda bits: re.fullmatch("(10)*", bits) is not None,
    "Tomita 4": lambda bits: "000" not in bits,
}


def strings(language: str, count: int, length: int, rng: np.random.Generator) -> list[pd.DataFrame]:
    """A recording for each string, with whether each prefix belongs. Half of them keep near the language for a
    while, since a random string soon leaves most of Tomita's for good."""
    accepts, recordings = LANGUAGES[language], []
    for index in range(count):
        bits, guided = "", rng.integers(length + 1) * (index % 2)
        while len(bits) < length:
            near = [bit for bit in "01" if any(accepts(bits + bit + more) for more in ("", "0", "1"))]
            bits += rng.choice(near if near and len(bits) < guided else ["0", "1"])
        labels = [float(accepts(bits[: end + 1])) for end in range(length)]
        recordings.append(pd.DataFrame({"bit": [float(bit) for bit in bits], "accepted": labels}))
    return recordings
