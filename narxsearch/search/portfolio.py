"""The sweep's first candidates. `benchmarks/portfolio.py` learns them, and portfolio.json holds them."""

import json
from importlib.resources import files
from itertools import zip_longest

from narxsearch.models.families.direct import DIRECT, RIDGE
from narxsearch.models.families.family import FORECAST
from narxsearch.models.families.layout import Layout
from narxsearch.search.context import SearchContext
from narxsearch.search.design import UNSET, Point
from narxsearch.search.dimensions import pooling_suits
from narxsearch.series.transforms import ASINH, is_spiky

# From this many rows on, a series can support larger networks, and has a list of its own.
LONG_ROWS = 800
# More targets than this are first predicted apart, since a fit that couples them costs their square times as much.
MOST_COUPLED = 2
# The most targets that run a copy each of a pooled network.
MOST_COPIES = 100
# The first pooled networks: hidden units, cycles read, transform, smoothing rates, and what else is read.
# The first few are small, so that there is a model at once.
FIRST_POOLED = (
    (4, 1, "log", "medium", "components"),
    (0, 2, "none", "medium", "components"),
    (8, 0, "sqrt", "", "errors"),
    (16, 2, "log", "medium", "components"),
    (16, 3, "log", "slow", "components"),
    (16, 2, "none", "fast", "components"),
    (16, 2, "log", "steady", "levels"),
    (6, 1, "log", "medium", "components"),
    (16, 3, "sqrt", "", "errors"),
    (24, 2, "sqrt", "medium", "levels"),
    (6, 1, "none", "fast", "levels"),
    (24, 2, "log", "fast", "components"),
    (32, 1, "log", "medium", "components"),
    (16, 1, "none", "", "errors"),
)
LONGEST_DENSE_SEASON = 14
# The direct family's candidates, which differ in their length of history and their transform: their places in the
# list, recency, transform and hidden units.
FIRST_DIRECT = ((1, 2.0, "none", 240), (3, 8.0, "log", 180), (7, 0.0, "log", 320), (11, 20.0, "none", 120))
# Up to this horizon each step has its own weights. Beyond it they cost many times as much as a few knots do.
EACH_STEP = 8
# They need so many rows of a series for each step ahead. Each target costs a fit, and these are the most in all.
DIRECT_ROWS_A_STEP, DIRECT_FITS = 12, 28


def kind_of(context: SearchContext) -> str:
    """Return the name of the list that serves this search."""
    if context.kind != FORECAST:
        return context.kind
    return "long forecast" if context.problem.rows >= LONG_ROWS else "short forecast"


def starting_portfolio(context: SearchContext) -> list[Point]:
    """Return the points to try first, in order."""
    points = _learnt(context)
    if pools_targets(context):  # Every other one, beginning with the first.
        points[::2] = [{**point, "coupled": "pooled"} for point in points[::2]]
    count = DIRECT_FITS // len(context.problem.targets) if _direct_may_pay(context) else 0
    for place, recency, transform, hidden in FIRST_DIRECT[:count]:
        points.insert(place, _direct(context, recency, transform, hidden))
    return points


def pools_targets(context: SearchContext) -> bool:
    """Return whether the default search tries one network for all targets."""
    many = MOST_COUPLED < len(context.problem.targets) <= MOST_COPIES
    return many and pooling_suits(context) and context.dataset.format_version > 2


def _direct_may_pay(context: SearchContext) -> bool:
    """Whether there are several steps ahead and the rows to learn each, and the user has left the networks to us."""
    spec, problem = context.spec, context.problem
    chosen = context.pins or spec.boost or spec.max_weights or spec.strategy != "corrected"
    rows = problem.rows / problem.table.count
    enough = rows >= DIRECT_ROWS_A_STEP * problem.task.steps
    return problem.forward and problem.task.steps > 1 and enough and not chosen and context.dataset.format_version > 2


def _direct(context: SearchContext, recency: float, transform: str, hidden: int) -> Point:
    """Its hidden units are fewer on few rows."""
    hidden = round(hidden * min(context.problem.rows / 4000, 1.0)) + 1
    shape = {"family": DIRECT, "trainer": RIDGE, "hidden": hidden, "order": 4, "input_order": 2, "calendar": True}
    return completed(context, shape | {"recency": recency, "transform": transform})


def _learnt(context: SearchContext) -> list[Point]:
    if context.pooled:
        return [completed(context, _pooled(context, *entry)) for entry in FIRST_POOLED]
    entries = json.loads(files("narxsearch.search").joinpath("portfolio.json").read_bytes())[kind_of(context)]
    if context.grey_box:  # The physics and the black box take turns, so that a short search has both.
        alone, *nets = context.grey_box.first_points
        entries = [alone, *(entry for pair in zip_longest(nets, entries) for entry in pair if entry)]
    return [completed(context, entry) for entry in entries]


def _pooled(context: SearchContext, hidden: int, cycles: int, transform: str, rates: str, reads: str) -> Point:
    """Every lag within `cycles` of a short season is read, and of a long one those around the same moment."""
    season = min(context.seasons, default=2)
    lags = {"lags": "recent", "order": cycles * season + 1}
    if season > LONGEST_DENSE_SEASON and cycles:
        lags = {"lags": "bands", "order": max(7 * (cycles - 1), 1)}
    shape = {"family": "narx" if hidden else "linear", "hidden": max(hidden, 1), "activation": "squareplus"}
    smoothing = {"smoothing": "level" if rates else "none", "rates": rates or "medium", "reads": reads}
    differences = {"difference": "none" if rates or reads == "levels" else "1", "seasons": "all"}
    shared = {
        "trainer": "adam",
        "decay": 100.0,
        "transform": transform,
        "recency": 5.0 if cycles < 2 else 2.0,
        "calendar": hidden > 4,
    }
    return lags | shape | smoothing | differences | shared


def suits_asinh(context: SearchContext) -> bool:
    """Return whether the default search tries asinh: to forecast a spiky target that has no logarithm."""
    problem = context.problem
    open_to_it = problem.task.measured and ASINH in problem.transforms and "log" not in problem.transforms
    return open_to_it and context.dataset.format_version > 2 and any(map(is_spiky, problem.targets))


def completed(context: SearchContext, entry: Point) -> Point:
    """Return the entry with every setting, and fitted to this data: a transform that it allows, and its own season."""
    settings = context.training_settings()
    usual = {
        name: getattr(settings, name)
        for name in ("initialiser", "learning_rate", "decay", "prior", "window", "loss", "recency")
    }
    usual["knots"] = steps if (steps := context.problem.task.steps) <= EACH_STEP else Layout.knots
    usual["coupled"] = len(context.problem.targets) <= MOST_COUPLED
    point = {**UNSET, **usual, "family": "narx", "hidden": 4, "order": 3, "input_order": 3, **entry}
    possible = ("log", *[ASINH] * (suits_asinh(context) and "sqrt" not in context.problem.transforms), "sqrt", "none")
    point["transform"] = next(
        kind for kind in possible[possible.index(point["transform"]) :] if kind in context.problem.transforms
    )
    point["window"] = min(point["window"], context.longest_window)
    season = min(context.seasons, default=0)
    for name in ("difference", "errors"):
        lags = [{"season": season, "season+1": season and season + 1}.get(lag, lag) for lag in point[name].split(",")]
        point[name] = ",".join(str(lag) for lag in lags if lag) or "none"
    return point
