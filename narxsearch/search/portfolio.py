"""The sweep's first candidates. `benchmarks/portfolio.py` learns them, and portfolio.json holds them."""

import json
from importlib.resources import files

from narxsearch.search.context import SearchContext
from narxsearch.search.design import UNSET, Point

# From this many rows on, a series can support larger networks, and has a list of its own.
LONG_ROWS = 800


def kind_of(context: SearchContext) -> str:
    """Return the name of the list that serves this search."""
    if context.problem.horizon is None:
        return "free run"
    return "long forecast" if context.problem.rows >= LONG_ROWS else "short forecast"


def starting_portfolio(context: SearchContext) -> list[Point]:
    """Return the points to try first, in order."""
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
