"""Twenty laws with noise on the output, and the terms by which each is recognised."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy import sign, sin, sqrt

ROWS, SETTLING_ROWS, SUBSTEPS = 1500, 100, 50
Step = Callable[..., float]


class Law(NamedTuple):
    """`step` gives y from y1, y2, u and w: the target one and two rows back, and the inputs one row back.

    `terms` are its nonlinear terms as `benchmarks.laws.terms_of` writes them, and `weights` counts all its coefficients
    and thresholds. Each input holds random levels within its range for up to `hold` rows.
    """

    step: Step
    terms: tuple[str, ...]
    weights: int
    ranges: tuple[tuple[float, float], ...]
    hold: int = 20
    start: float = 0.0

    def frame(self, seed: int, noise: float, rows: int = ROWS) -> pd.DataFrame:
        """`noise` is a share of the target's standard deviation."""
        rng, total = np.random.default_rng([22, seed]), rows + SETTLING_ROWS
        levels = (rng.uniform(*limits, total) for limits in self.ranges)
        inputs = np.array([np.repeat(each, rng.integers(1, self.hold + 1, total))[:total] for each in levels])
        y = np.full(total, self.start)
        for t in range(2, total):
            y[t] = self.step(y[t - 1], y[t - 2], *inputs[:, t - 1])
        columns = {**dict(zip("uw", inputs, strict=False)), "y": y + noise * y.std() * rng.normal(size=total)}
        return pd.DataFrame(columns).iloc[SETTLING_ROWS:].reset_index(drop=True)


def first_order(rate: Step) -> Step:
    return lambda y, _, *inputs: y + rate(y, *inputs)


def second_order(force: Step) -> Step:
    """`force` takes the position, the speed and the inputs."""
    return lambda y, before, *inputs: 2 * y - before + force(y, y - before, *inputs)


def sampled(rate: Step) -> Step:
    """A differential equation between the rows, which its terms in a difference equation only approximate."""

    def step(y: float, _: float, *inputs: float) -> float:
        for _ in range(SUBSTEPS):
            y += rate(y, *inputs) / SUBSTEPS
        return y

    return step


def clipped(x: float, limit: float) -> float:
    return min(max(x, -limit), limit)


# The search was tuned on the first ten.
LAWS = {
    "tank": Law(first_order(lambda y, u: 0.8 * u - 0.5 * sqrt(y)), ("sqrt(y1)",), 3, ((0.5, 4),), 40, 9.0),
    "Coulomb friction": Law(
        second_order(lambda y, v, u: 0.1 * u - 0.08 * y - 0.2 * v - 0.02 * sign(v)), ("sign(y1-y2)",), 4, ((-2, 2),), 10
    ),
    "Duffing spring": Law(
        second_order(lambda y, v, u: 0.2 * u - 0.1 * y - 0.06 * y**3 - 0.25 * v), ("y1**3",), 4, ((-2, 2),), 10
    ),
    "bilinear exchanger": Law(
        first_order(lambda y, u: 0.04 * (20 - y) + 0.12 * u * (80 - y)), ("u1*y1",), 4, ((0.05, 1),), 30, 50.0
    ),
    "pendulum": Law(second_order(lambda y, v, u: 0.1 * u - 0.2 * sin(y) - 0.25 * v), ("sin(y1)",), 4, ((-1.5, 1.5),)),
    "saturating actuator": Law(
        first_order(lambda y, u: 0.5 * clipped(u, 1.2) - 0.15 * y), ("saturation(u1)",), 3, ((-3, 3),)
    ),
    "quadratic drag": Law(first_order(lambda y, u: 0.4 * u - 0.03 * y * abs(y)), ("Abs(y1)*y1",), 3, ((-3, 3),)),
    "harvested logistic": Law(
        first_order(lambda y, u: 0.4 * y - 0.004 * y**2 - u * y), ("u1*y1", "y1**2"), 3, ((0, 0.35),), 30, 50.0
    ),
    "Joule heating": Law(
        first_order(lambda y, u, w: 0.05 * u**2 + 0.08 * (w - y)), ("u1**2",), 3, ((0, 8), (10, 30)), 25, 30.0
    ),
    "sampled valve": Law(
        sampled(lambda y, u, w: 0.15 * u - 0.2 * w * sqrt(y)), ("sqrt(y1)*w1",), 3, ((0.5, 3), (0.3, 1)), 40, 4.0
    ),
    "dead zone": Law(
        second_order(lambda y, v, u: 0.3 * (u - clipped(u, 0.7)) - 0.12 * y - 0.4 * v), ("deadzone(u1)",), 4, ((-2, 2),)
    ),
    "rectifier": Law(first_order(lambda y, u: 0.3 * abs(u) - 0.2 * y), ("Abs(u1)",), 2, ((-4, 5),), 8),
    "radiating furnace": Law(first_order(lambda y, u: 6 * u - 6e-11 * y**4), ("y1**4",), 3, ((0.3, 8),), 50, 700.0),
    "ship's roll": Law(
        second_order(lambda y, v, u: 0.1 * u - 0.15 * y - 0.1 * v - 0.5 * v * abs(v)),
        ("(y1-y2)*Abs(y1-y2)",),
        4,
        ((-3, 3),),
        8,
    ),
    "nonlinear damper": Law(
        second_order(lambda y, v, u: 0.2 * u - 0.2 * y - 0.15 * v - 0.2 * y**2 * v),
        ("(y1-y2)*y1**2",),
        4,
        ((-1.5, 1.5),),
    ),
    "motor with friction": Law(
        first_order(lambda y, u: 0.5 * u - 0.1 * y - 0.2 * sign(y)), ("sign(y1)",), 3, ((-3, 3),), 15
    ),
    "second-order reaction": Law(sampled(lambda y, u: 0.05 * (u - y) - 0.04 * y**2), ("y1**2",), 3, ((0, 6),), 40, 1.0),
    "mixer": Law(first_order(lambda y, u, w: 0.2 * u * (w - y)), ("u1*w1", "u1*y1"), 3, ((0.1, 1), (1, 5)), 20, 3.0),
    "orifice into a lag": Law(
        second_order(lambda y, v, u: 0.3 * sqrt(u) - 0.06 * y - 0.5 * v), ("sqrt(u1)",), 3, ((0, 9),), 25
    ),
    "asymmetric spring": Law(
        second_order(lambda y, v, u: 0.15 * u - 0.2 * y - 0.08 * y**2 - 0.05 * y**3 - 0.3 * v),
        ("y1**2", "y1**3"),
        5,
        ((-3, 3),),
        12,
    ),
}
