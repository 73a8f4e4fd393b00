"""The sweep's first candidates: the shapes that a practitioner would try, cheapest first."""

from narxsearch.models.builder import MIXED
from narxsearch.search.context import SearchContext
from narxsearch.search.design import UNSET, Point

LEARNT = {"activation": MIXED, "prior": "layers", "decay": 3.0}
SELECTIVE = {**LEARNT, "prior": "taps"}
# Adam stops short of the optimum, which suits noisy rows, and its networks err in other ways.
STOCHASTIC = {"trainer": "adam", "activation": MIXED, "linear_path": False}


def starting_portfolio(context: SearchContext) -> list[Point]:
    problem = context.problem
    plain = {
        **UNSET,
        "family": "narx",
        "hidden": 4,
        "initialiser": "glorot",
        "learning_rate": 0.01,
        "decay": 1.0,
        "prior": "fixed",
        "iterations": context.training_settings().iterations,
        "window": context.usual_window,
        "order": 3,
        "input_order": 3,
    }
    return [{**plain, **change} for change in (_forecasts(context) if problem.horizon else _free_runs(context))]


def _forecasts(context: SearchContext) -> list[Point]:
    warp = "log" if "log" in context.problem.transforms else "sqrt"
    line = {"family": "linear"}
    screened = {"lags": "screened", "order": 8, "input_lags": "screened"}
    changes: list[Point] = [{**line, **screened}, {**screened, **LEARNT, "hidden": 3}]
    if context.seasons:
        season = context.seasons[0]
        seasonal = {"lags": "seasonal", "order": 2, "input_lags": "seasonal", "input_order": 4, "calendar": True}
        # Classical models, fitted one step ahead as usual: few rows tell too little of the later steps.
        classic = {**line, "order": 1, "transform": warp, "decay": 3.0, "window": 1}
        airline = {**classic, "difference": f"1,{season}", "errors": f"1,{season},{season + 1}"}
        smoothing = {**classic, "difference": "1", "errors": "1", "calendar": True}
        changes += [
            {**seasonal, **SELECTIVE, "hidden": 6, "transform": warp},
            {**line, **seasonal, "transform": warp},
            {**seasonal, "hidden": 10, "layers": 2, "decay": 15.0, "activation": MIXED},
            airline,
            {
                **seasonal,
                **STOCHASTIC,
                "hidden": 10,
                "layers": 2,
                "transform": "sqrt",
                "linear_path": True,
                "iterations": 200,
            },
            smoothing,
            {**smoothing, "lags": "cycles", "order": 2},
            {**airline, "difference": str(season), "order": 2},
            {**airline, "transform": "none", "window": context.usual_window},
            {**smoothing, "lags": "seasonal", "transform": "none"},
        ]
    return [
        *changes,
        {**line, "order": 1, "decay": 10.0},
        {**line, "order": 1, "difference": "1", "errors": "1", "calendar": True, "decay": 3.0},
        {**line, "order": 12, "input_order": 6, "decay": 30.0},
        {"order": 3, "hidden": 2, "transform": "sqrt", "decay": 3.0},
        {**SELECTIVE, "order": 10, "hidden": 6, "transform": "sqrt", "decay": 1.0},
        {"lags": "takens", "feedback": 2, "hidden": 8},
        {"order": 4, "hidden": 3, "difference": "1", "decay": 10.0},
        {**LEARNT, "order": 8, "hidden": 14, "layers": 2, "decay": 1.0, "linear_path": False},
        {"family": "elman", "order": 2, "hidden": 3, "decay": 3.0},
        {**STOCHASTIC, "order": 24, "hidden": 12, "layers": 2, "transform": warp, "decay": 3.0, "iterations": 200},
    ]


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
