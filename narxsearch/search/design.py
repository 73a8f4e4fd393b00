"""From a point of the search space to a candidate."""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.lag_schemes import input_taps, target_lags
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.families import FAMILIES, Family, Layout, takens_layers
from narxsearch.models.families.own_family import own_family
from narxsearch.models.families.perceptrons import separated
from narxsearch.models.graph import Network, Tap
from narxsearch.models.smoothing import Smoothing
from narxsearch.search.context import SearchContext
from narxsearch.text import whole_numbers
from narxsearch.training.pooling import copies
from narxsearch.training.settings import TrainingSettings
from narxsearch.training.trainers import TRAINERS

Point = Mapping[str, Any]
UNSET: Point = {
    "trainer": "lm",
    "hidden": 1,
    "layers": 1,
    "activation": "tanh",
    "linear_path": True,
    "lags": "recent",
    "order": 1,
    "input_lags": "recent",
    "input_order": 1,
    "feedback": 1,
    "transform": "none",
    "difference": "none",
    "errors": "none",
    "calendar": False,
    "smoothing": "none",
    "seasons": "all",
    "rates": "fitted",
    "reads": "errors",
    "states": 2,
    "coupled": True,
}
# Adam's effort on a pooled network.
LONG_FIT = {"iterations": 150, "rows": 400_000}
# What gives way, in this order, when a candidate is too large.
SIZES = ("order", "input_order", "feedback", "hidden", "states")
PLAINEST: Point = {
    "layers": 1,
    "errors": "none",
    "reads": "errors",
    "linear_path": False,
    "calendar": False,
    "hidden": 1,
    "feedback": 1,
    "lags": "recent",
    "input_lags": "screened",
    "smoothing": "none",
}


def family_named(context: SearchContext, name: str) -> Family:
    """Return a family of ours, or one that is the user's function or equations."""
    function = context.spec.families.get(name)
    return Family(partial(own_family, function)) if function else (FAMILIES | context.physical_families)[name]


def design(context: SearchContext, point: Point, seed: int, most_weights: int | None = None) -> Candidate:
    """Return the candidate at this point, made smaller if it has more weights than the rows or the user allow."""
    spec, problem, family = context.spec, context.problem, family_named(context, point["family"])
    usual_settings = {
        name: value for name, value in family.usual.items() if not (name in context.pins or getattr(spec, name, None))
    }
    point = _consistent(family, {**UNSET, **point, **usual_settings, **family.fixed})
    if (
        problem.task.integrates(whole_numbers(point["difference"]))
        and problem.roles.inputs
        and "linear_path" not in context.pins
    ):
        point["linear_path"] = "inputs"
    networks = (problem.task.steps if spec.strategy == "direct" else 1) * min(spec.boost or 1, 3)
    hard = (spec.max_weights or MAX_WEIGHTS) // networks
    sized_by_user = {*SIZES, "layers", "lags", "input_lags"} & set(context.pins)
    # Where targets share weights, each multiplies the cost of an iteration.
    sharing = len(problem.targets) if point["coupled"] is True and not family.has_states else 1
    usual = round(context.usual_weights / sharing**0.5) * (len(problem.targets) if _pools(point) else 1)
    rows = max(16, problem.targets.size // 2) * (len(problem.targets) if _pools(point) else 1)
    closed_form = TRAINERS[point["trainer"]].closed_form  # Its penalty suits the rows.
    limit = hard if sized_by_user or closed_form else min(hard, most_weights or usual, rows)
    # What the user has set gives way only to their own limit.
    while (network := _network(context, family, point)).size > limit and (
        smaller := _smaller(family, point, network.size / max(limit, 1), () if network.size > hard else context.pins)
    ):
        point = smaller
    chosen = {field.name: point[field.name] for field in fields(TrainingSettings) if field.name in point}
    if context.pooled and point["trainer"] == "adam":
        chosen |= {name: value for name, value in LONG_FIT.items() if name not in context.pins}
    rates = TRAINERS[point["trainer"]].learning_rates
    if rates and "learning_rate" in point and "learning_rate" not in context.pins:
        chosen["learning_rate"] = min(max(point["learning_rate"], rates[0]), rates[1])
    settings = context.training_settings(**chosen, start=family.start, pooled=_pools(point))
    return Candidate(
        network,
        point["transform"],
        settings,
        seed,
        smoothing=_smoothing(context, point),
        family=point["family"],
        params={**point, **chosen},
    )


def _pools(point: Point) -> bool:
    """Whether all targets run copies of one network."""
    trainer = TRAINERS[point["trainer"]]
    return point["coupled"] == "pooled" and not (trainer.sets_delays or trainer.closed_form)


def _consistent(family: Family, point: dict[str, Any]) -> dict[str, Any]:
    """Smoothing takes the place of differences and error terms, and goes only with networks that it suits."""
    allowed = ("none",) if TRAINERS[point["trainer"]].sets_delays else family.smoothings
    point["smoothing"] = point["smoothing"] if point["smoothing"] in allowed else allowed[0]
    return point if point["smoothing"] == "none" else point | {"difference": "none", "errors": "none"}


def _smoothing(context: SearchContext, point: Point) -> Smoothing | None:
    if point["smoothing"] == "none":
        return None
    return context.smoothing(point["transform"], point["smoothing"], point["seasons"], point["rates"])


def _network(context: SearchContext, family: Family, point: Point) -> Network:
    problem, lag_analysis = context.problem, context.lag_analysis
    differences = whole_numbers(point["difference"])
    longest = max(1, context.max_lag - sum(differences))
    taps = input_taps(problem, lag_analysis, point["input_lags"], point["input_order"])
    if point["calendar"]:
        taps += [Tap(channel, 0) for channel, feature in enumerate(problem.features, 1) if not feature.is_input]
    embedding = lag_analysis.embedding
    if point["hidden"] == "takens":
        hidden: tuple[int, ...] = takens_layers(embedding.dimension)
    else:
        hidden = whole_numbers(str(point["hidden"]))
        if point["layers"] == 2 and len(hidden) == 1:
            hidden += (math.ceil(hidden[0] / 2),)
    feedback = embedding.delay * embedding.dimension if point["feedback"] == "takens" else point["feedback"]
    layout = Layout(
        inputs=len(problem.features),
        targets=len(problem.targets),
        input_taps=tuple(taps),
        target_lags=target_lags(lag_analysis, point["lags"], point["order"], longest),
        feedback=min(feedback, longest),
        free_run=not problem.task.measured,
        error_lags=whole_numbers(point["errors"]),
        hidden=hidden,
        activation=point["activation"],
        linear_path=bool(point["linear_path"]),
        differencing=problem.differencing(differences, point["transform"]),
        smoothing=_smoothing(context, point),
        relative=tuple(sorted({tap.channel for tap in taps} & lag_analysis.dead_times.keys() - set(problem.past))),
        reads=point["reads"],
        states=point["states"],
        steps=problem.task.steps,
        knots=point.get("knots", Layout.knots),
        seasons=context.seasons,
        features=problem.features,
    )
    if pools := _pools(point):  # The first target's scales serve all.
        differencing, own = layout.differencing._replace(scales=layout.differencing.scales[:1]), layout.smoothing
        smoothing = own and own._replace(drifts=own.drifts[:1], scales=own.scales[:1])
        layout = replace(layout, targets=1, differencing=differencing, smoothing=smoothing)
    network = replace(family.build(layout), past=problem.past)
    if pools and network.trained:
        return copies(network, np.ones(len(problem.targets)))
    if pools:
        return _network(context, family, {**point, "coupled": False})
    if family.has_states:
        return network
    if not point["coupled"] and family.separable:
        network = separated(network)
    return _with_linear_inputs(network) if point["linear_path"] == "inputs" else network


def _with_linear_inputs(network: Network) -> Network:
    """The inputs take the linear path alone, as a force does in most plants: that holds beyond their known range."""
    inputs = range(1, network.first_target)
    straight = {edge.source for edge in network.edges if edge.unit not in network.hidden}
    to_hidden = {edge for edge in network.edges if edge.source in inputs and edge.unit in network.hidden}
    return network.with_edges(edge for edge in network.edges if edge not in to_hidden or edge.source not in straight)


def _smaller(family: Family, point: dict[str, Any], excess: float, pinned: Collection[str]) -> dict[str, Any] | None:
    """One step down: the largest size first, then the extras."""
    # Units count double, so that a network keeps its lags for longer than its units.
    large = {name: point[name] * (1 + (name == "hidden")) for name in family.sizes if _above_one(point.get(name))}
    if large:
        name = max(large, key=large.__getitem__)
        return {**point, name: max(1, min(point[name] - 1, math.ceil(point[name] / min(excess, 1.5))))}
    plainer = (_consistent(family, {**point, name: value}) for name, value in PLAINEST.items() if name not in pinned)
    return next((other for other in plainer if other != point), None)


def _above_one(size: object) -> bool:
    return isinstance(size, int) and size > 1
