"""The candidates from which the starting portfolio is chosen."""

from typing import Any

import numpy as np


def forecast_pool() -> list[dict[str, Any]]:
    """Classical models, and seeded draws of linear models and networks with and without smoothing."""
    rng = np.random.default_rng(0)

    def drawn(**choices: list[Any]) -> dict[str, Any]:
        return {name: values[rng.integers(len(values))] for name, values in choices.items()}

    entries: list[dict[str, Any]] = []
    for transform in ("none", "log"):
        line = {"family": "linear", "transform": transform, "order": 1, "decay": 3.0}
        entries += [{"family": "ets", "smoothing": trend, "transform": transform} for trend in ("level", "damped")]
        entries += [{"family": "theta", "smoothing": "drift", "transform": transform}]
        entries += [{**line, "difference": "1,season", "errors": "1,season,season+1", "window": 1}]
        entries += [{**line, "difference": "1", "errors": "1", "calendar": True}, line]
        entries += [{**line, "lags": "screened", "order": 8, "input_lags": "screened"}]
        entries += [{**line, "lags": "seasonal", "order": 2, "input_lags": "seasonal", "calendar": True}]
    entries += [
        {"family": "ets", "smoothing": "level", "seasons": "none", "rates": rates} for rates in ("fitted", "steady")
    ]
    entries += [{"family": "linear", "order": 12, "input_order": 6, "decay": 30.0}]
    shared: dict[str, list[Any]] = {
        "transform": ["none", "log", "log", "sqrt"],
        "calendar": [True, True, False],
        "input_lags": ["recent", "spread", "seasonal"],
        "input_order": [1, 2, 4],
        "recency": [0.0, 0.0, 2.0],
    }
    smoothed: dict[str, list[Any]] = {
        "smoothing": ["level", "level", "level", "damped", "drift"],
        "rates": ["fitted", "fitted", "slow", "steady", "medium"],
        "seasons": ["all", "all", "all", "shortest", "none", "none"],
        "reads": ["errors", "components", "components", "levels"],
        "lags": ["recent", "seasonal"],
        "order": [1, 2, 3],
    }
    for _ in range(40):
        linear = drawn(**shared, **smoothed, decay=[1.0, 5.0, 30.0, 150.0], loss=["squared"] * 3 + ["absolute"])
        entries.append({"family": "linear", **linear, "iterations": 15})
    network: dict[str, list[Any]] = {
        "activation": ["mixed", "mixed", "tanh"],
        "trainer": ["lm", "lm", "adam"],
        "prior": ["fixed", "layers", "taps"],
        "layers": [1, 1, 2],
    }
    for _ in range(14):
        entries.append(drawn(**shared, **network, **smoothed, hidden=[3, 6, 10], decay=[3.0, 15.0, 60.0]))
    plain = {"lags": ["recent", "screened", "seasonal"], "order": [2, 4, 10], "hidden": [2, 4, 8, 14]}
    for _ in range(12):
        entries.append(drawn(**shared, **network, **plain, decay=[1.0, 3.0, 15.0], linear_path=[True, True, False]))
    learnt = {"activation": "mixed", "prior": "layers", "decay": 1.0}
    return [
        *entries,
        {"order": 3, "hidden": 2, "transform": "sqrt", "decay": 3.0},
        {**learnt, "prior": "taps", "order": 10, "hidden": 6, "transform": "sqrt"},
        {**learnt, "order": 8, "hidden": 14, "layers": 2, "linear_path": False},
        {"family": "elman", "order": 2, "hidden": 3, "decay": 3.0},
        {"lags": "takens", "feedback": 2, "hidden": 8},
    ]


def free_run_pool() -> list[dict[str, Any]]:
    """Linear models of several orders, and networks of each family in a few sizes and strengths of decay."""
    line, mixed = {"family": "linear", "iterations": 25}, {"activation": "mixed"}
    spread, nonlinear = {"input_lags": "spread", "input_order": 7}, {"linear_path": False, "window": 60}
    selective, adam = {**mixed, "prior": "taps"}, {**mixed, "trainer": "adam", "linear_path": False}
    states = {"family": "state-space", "decay": 0.3, "iterations": 15}
    feedback = {**mixed, "family": "state-space-feedback"}
    integrating = {"order": 1, "hidden": 3, "difference": "1", "window": 1000}
    return [
        {**line, "order": 2, "input_lags": "dead-time", "coupled": False},
        {**line, "order": 6, "input_order": 8, "coupled": False},
        {**line, "order": 14, "input_order": 15, "window": 100},
        {**line, **spread, "order": 1, "decay": 10.0, "coupled": False},
        {**line, "order": 2, "input_order": 16, "decay": 30.0, "window": 30, "coupled": False},
        {**line, "order": 2, "input_order": 4, "window": 10},
        {**states, "states": 3},
        {**states, "states": 10},
        {**states, "states": 28, "iterations": 8},
        {**feedback, "states": 2, "hidden": 4, "decay": 1.0},
        {**feedback, "states": 3, "hidden": 8, "decay": 3.0, "window": 60, "prior": "layers", "iterations": 100},
        {**feedback, "states": 4, "hidden": 12, "decay": 1.0, "iterations": 100, "activation": "tanh"},
        {**feedback, "states": 12, "hidden": 4, "decay": 3.0, "iterations": 30},
        {**feedback, "states": 3, "hidden": 8, "decay": 10.0, "trainer": "adam", "window": 100},
        {**mixed, "family": "state-space-parallel", "states": 4, "hidden": 4, "decay": 10.0, "iterations": 30},
        {**mixed, "family": "wiener", "states": 3, "hidden": 3, "input_lags": "dead-time", "iterations": 30},
        {**mixed, "family": "hammerstein", "states": 3, "hidden": 3, "iterations": 30},
        {**mixed, "family": "hammerstein", "states": 10, "hidden": 3, "iterations": 20},
        {**mixed, "family": "wiener-hammerstein", "states": 6, "hidden": 6, "decay": 0.1, "iterations": 100},
        {"family": "gated", "order": 2, "input_order": 2, "hidden": 4, "decay": 10.0, "window": 60},
        {"family": "gated", "order": 3, "input_order": 4, "hidden": 6, "decay": 3.0, "prior": "layers"},
        {"order": 2, "hidden": 3, "input_lags": "dead-time", "decay": 10.0},
        {"order": 3, "hidden": 3, "linear_path": "inputs", "window": 60, "decay": 3.0},
        {"order": 3, "hidden": 2, "linear_path": "inputs", "window": 10, "decay": 3.0, **mixed},
        {"family": "elman", "hidden": 4, "input_order": 2, "linear_path": False, "decay": 3.0},
        {"family": "elman", "hidden": 5, "layers": 2, "input_order": 4, "initialiser": "small", "decay": 3.0},
        {**adam, "family": "elman", "hidden": 10, "input_order": 2, "decay": 3.0, "window": 80},
        {**nonlinear, **spread, "order": 2, "hidden": 4, "decay": 30.0, "iterations": 25},
        {**adam, **nonlinear, **spread, "order": 2, "hidden": 6, "decay": 20.0},
        {**integrating, "input_order": 2},
        {**integrating, "input_order": 1, "decay": 0.1},
        {**selective, "order": 4, "hidden": 5, "input_order": 5, "window": 60, "decay": 10.0},
        {**spread, **mixed, "order": 2, "hidden": 4, "decay": 50.0, "iterations": 25},
        {**nonlinear, "order": 3, "hidden": 6, "input_order": 4, "decay": 10.0, "activation": "squareplus"},
        {**selective, "order": 14, "input_order": 15, "window": 100, "iterations": 30, "hidden": 3, "decay": 20.0},
        {**mixed, "order": 3, "hidden": 10, "layers": 2, "decay": 1.0, "window": 100, "iterations": 100},
        {**mixed, **spread, "order": 2, "hidden": 6, "decay": 10.0, "transform": "sqrt", "window": 60},
        {"family": "gru", "hidden": 2, "input_order": 2, "decay": 3.0},
        {"family": "gru", "hidden": 4, "input_order": 3, "decay": 3.0, "linear_path": False},
        {"family": "lstm", "hidden": 3, "input_order": 2, "decay": 3.0, "linear_path": False},
    ]
