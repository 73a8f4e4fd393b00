"""The sweep's first candidates. `benchmarks/portfolio.py` learns them, and portfolio.json holds them."""

import json
from importlib.resources import files

from narxsearch.models.builder import MIXED
from narxsearch.search.context import SearchContext
from narxsearch.search.design import UNSET, Point

LEARNT = {"activation": MIXED, "prior": "layers", "decay": 3.0}
SELECTIVE = {**LEARNT, "prior": "taps"}
STOCHASTIC = {"trainer": "adam", "activation": MIXED, "linear_path": False}
# From this many rows on, a series can support larger networks, and has a list of its own.
LONG_ROWS = 800


def kind_of(context: SearchContext) -> str:
    """Return the name of the list that serves this search."""
    if context.problem.horizon is None:
        return "free run"
    return "long forecast" if context.problem.rows >= LONG_ROWS else "short forecast"


def starting_portfolio(context: SearchContext) -> list[Point]:
    """Return the points to try first, in order."""
    if context.problem.horizon is None:
        return [completed(context, entry) for entry in _free_runs(context)]
    entries = json.loads(files("narxsearch.search").joinpath("portfolio.json").read_bytes())[kind_of(context)]
    return [completed(context, entry) for entry in entries]


def completed(context: SearchContext, entry: Point) -> Point:
    """Return the entry with every setting, and fitted to this data: a transform that it allows, and its own season."""
    settings = context.training_settings()
    usual = {
        name: getattr(settings, name)
        for name in ("initialiser", "learning_rate", "decay", "prior", "iterations", "window", "loss", "recency")
    }
    point = {**UNSET, **usual, "family": "narx", "hidden": 4, "order": 3, "input_order": 3, **entry}
    possible = ("log", "sqrt", "none")
    point["transform"] = next(
        kind for kind in possible[possible.index(point["transform"]) :] if kind in context.problem.transforms
    )
    point["window"] = min(point["window"], context.longest_window)
    season = min(context.seasons, default=0)
    for name in ("difference", "errors"):
        lags = [{"season": season, "season+1": season and season + 1}.get(lag, lag) for lag in point[name].split(",")]
        point[name] = ",".join(str(lag) for lag in lags if lag) or "none"
    return point


def _free_runs(context: SearchContext) -> list[Point]:
    line, long = {"family": "linear"}, min(context.longest_window, 1000)
    # A free run's errors are correlated from row to row, so its rows tell less, and networks need more decay.
    spread, bent = {"input_lags": "spread", "input_order": 7}, {"linear_path": False, "window": min(60, long)}
    # Lightly damped modes in noise need a high order.
    order = max(4, 14 // len(context.problem.targets))
    resonant = {"order": order, "input_order": order + 1, "window": min(100, long), "iterations": 30}
    return [
        {**line, "order": 2, "input_lags": "dead-time"},
        {"order": 2, "hidden": 3, "input_lags": "dead-time", "decay": 10.0},
        {**line, "order": 6, "input_order": 8},
        {"family": "elman", "hidden": 4, "input_order": 2, "linear_path": False, "decay": 3.0},
        {**bent, **spread, "order": 2, "hidden": 4, "decay": 30.0, "iterations": 25},
        {**STOCHASTIC, **bent, **spread, "order": 2, "hidden": 6, "decay": 20.0},
        {**line, **resonant},
        {"order": 1, "hidden": 3, "input_order": 2, "difference": "1", "window": long},
        {"order": 1, "hidden": 3, "input_order": 1, "difference": "1", "window": long, "decay": 0.1},
        {**SELECTIVE, "order": 4, "hidden": 5, "input_order": 5, "window": min(60, long), "decay": 10.0},
        {**spread, "order": 2, "hidden": 4, "decay": 50.0, "activation": MIXED, "iterations": 25},
        {"order": 6, "hidden": 3, "lags": "screened", "input_lags": "screened", "input_order": 6, "decay": 20.0},
        {**line, **spread, "order": 1, "decay": 10.0},
        {**STOCHASTIC, "family": "elman", "hidden": 10, "input_order": 2, "decay": 3.0, "window": min(80, long)},
        {**bent, "order": 3, "hidden": 6, "input_order": 4, "decay": 10.0, "activation": "squareplus"},
        {**SELECTIVE, **resonant, "hidden": 3, "decay": 20.0},
        {"family": "elman", "hidden": 5, "layers": 2, "input_order": 4, "initialiser": "small", "decay": 3.0},
    ]
