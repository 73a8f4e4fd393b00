"""The sweep's dimensions: defaults that suit the data, each of which `--config` can replace."""

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.smoothing_fits import RATES, TRENDS
from narxsearch.models.builder import MIXED
from narxsearch.models.families import FAMILIES
from narxsearch.models.initialisers import INITIALISERS
from narxsearch.search.context import SearchContext
from narxsearch.search.design import family_named
from narxsearch.search.dimensions import dimension_checks, given_dimension, smoothing_suits
from narxsearch.search.spec import OWN_FAMILY, check_choice
from narxsearch.tasks.task import Range, Space
from narxsearch.text import label
from narxsearch.training.prior import PRIORS
from narxsearch.training.trainers import TRAINERS


def search_space(context: SearchContext) -> Space:
    """Return the sweep's dimensions: the defaults for this data, replaced by what the user has set."""
    spec, space = context.spec, _defaults(context)
    if context.pooled:
        space |= _pooled(context, space)
    checks = dimension_checks(context)
    pinned = {name: list(names) for name, names in (("family", spec.families), ("trainer", spec.trainer)) if names}
    for name, function in spec.families.items():
        if name.startswith(OWN_FAMILY) and not function:
            raise InputError(
                f"This search has a family of your own, {name}. Give it again: resume(folder, family=[...])."
            )
    for name, given in {**spec.space, **pinned}.items():
        check_choice("A name under space", name, list(checks))
        space[name] = given_dimension(f"--{name}" if name in pinned else f"space: {name}", given, checks[name])
    rates = [rate for name in space["trainer"] for rate in TRAINERS[str(name)].learning_rates or ()]
    if rates:
        space.setdefault("learning_rate", Range(min(rates), max(rates)))
    pairs = possible_pairs(context, space)
    for name, usable in zip(("family", "trainer"), zip(*pairs, strict=True) if pairs else ((), ()), strict=True):
        for choice in space[name]:
            if choice not in usable and (not pairs or name in pinned or name in spec.space):
                family, trainer = (choice if name == other else space[other][0] for other in ("family", "trainer"))
                raise InputError(f"{str(_refusal(context, str(family), str(trainer))).rstrip('.')}.")
        space[name] = tuple(choice for choice in space[name] if choice in usable)
    return space


def possible_pairs(context: SearchContext, space: Space) -> list[tuple[str, str]]:
    """Return the space's families and trainers that go together."""
    pairs = ((str(family), str(trainer)) for family in space["family"] for trainer in space["trainer"])
    return [pair for pair in pairs if not _refusal(context, *pair)]


def _refusal(context: SearchContext, name: str, trainer: str) -> str | None:
    """Why a family and a trainer make no sense in this search, or None if they do."""
    spec, task, family = context.spec, context.problem.task, family_named(context.spec, name)
    if spec.strategy == "direct" and not task.horizon:
        return "the direct strategy trains a network for each step ahead, and a free run has no last step"
    if task.name in family.needs_inputs and not context.problem.roles.inputs:
        return f"in a {task.name} the family {name} reads only the inputs, and there are none"
    if family.fixed_delays and TRAINERS[trainer].sets_delays:
        return f"the trainer {trainer} chooses delays, and the family {name} {family.fixed_delays}"
    if spec.strategy == "direct" and not family.direct:
        return f"the direct strategy moves delays, and the family {name} {family.fixed_delays}"
    if "none" not in family.smoothings and (spec.boost or not task.measured):
        return f"the family {name} forecasts by smoothing alone: it has no free run, and no weights to train"
    return None


def _defaults(context: SearchContext) -> Space:
    problem, seasons, given = context.problem, context.seasons, context.spec.space
    differences = [(), (1,), *(lags for season in seasons[:1] for lags in ((season,), (1, season)))]
    # Lags that the user has set are those of the target itself, and not of what smoothing leaves.
    smooths = problem.forward and smoothing_suits(context) and not {"lags", "difference", "errors"} & set(given)
    usual = (name for name, family in FAMILIES.items() if context.kind in family.default_for)
    space: Space = {
        "family": tuple(name for name in usual if smooths or "none" in FAMILIES[name].smoothings),
        "trainer": ("lm", "adam"),
        "hidden": Range(1, int(np.clip(problem.rows // 20, 4, 24 * context.effort**0.5))),
        "layers": (1, 2),
        "activation": ("tanh", MIXED, "squareplus"),
        "initialiser": tuple(INITIALISERS),
        "decay": Range(0.01, 300.0),
        "prior": PRIORS,
        "iterations": Range(15, round(200 * context.effort)),
        "transform": tuple(problem.transforms),
        "difference": tuple(label(lags) for lags in differences if sum(lags) < context.max_lag or not lags),
        **problem.task.space(context.max_lag, context.longest_window, seasons, bool(problem.roles.inputs)),
    }
    if any(feature.is_input for feature in problem.features):
        space["input_lags"] = ("recent", "dead-time", "spread", "screened", *(["seasonal"] if seasons else []))
        space["input_order"] = Range(1, min(context.max_lag, 16))
    if not all(feature.is_input for feature in problem.features):
        space["calendar"] = (True, False)
    named = {*space["family"], *context.spec.families, *map(str, np.atleast_1d(given.get("family", ())))}
    if any(FAMILIES[name].has_states for name in named & FAMILIES.keys()):
        space["states"] = Range(1, int(np.clip(problem.rows // 40, 4, 32)))
    if len(problem.targets) > 1:
        space["coupled"] = (True, False)
    if problem.task.measured and problem.forward:
        space["recency"] = (0.0, 2.0, 5.0)
        space["loss"] = ("squared", "absolute") if problem.metric == "rmse" else ("absolute", "squared")
    if smooths:
        space["smoothing"] = ("none", *TRENDS)
        space["rates"] = ("fitted", *RATES)
        space["reads"] = ("errors", "components", "levels")
        space["seasons"] = (
            "all",
            *(("shortest", "longest") if len(seasons) > 1 else ()),
            *(("none",) if seasons else ()),
        )
    return space


def _pooled(context: SearchContext, usual: Space) -> Space:
    """Many series have the rows for larger networks, which Adam trains for longer, on the whole horizon."""
    space: Space = {
        "trainer": ("adam",),
        "hidden": Range(2, int(np.clip(context.problem.rows // 200, 4, 48))),
        "activation": ("squareplus", MIXED, "tanh"),
        "linear_path": (True,),
        "initialiser": ("glorot",),
        "learning_rate": Range(0.003, 0.03),
        "decay": Range(0.1, 1000.0),
        "prior": ("fixed",),
        "iterations": Range(50, round(300 * context.effort)),
        "rows": Range(50_000, 1_000_000),
        "window": (context.usual_window,),
        "lags": ("recent", *(["bands", "seasonal"] if context.seasons else [])),
        "order": Range(1, min(context.max_lag, 40)),
        "feedback": (1,),
        "errors": ("none",),
        "recency": (0.0, 2.0, 5.0),
        "loss": (context.training_settings().loss,),
    }
    if "input_lags" in usual:
        space |= {"input_lags": ("recent",), "input_order": Range(1, min(context.max_lag, 4))}
    if "smoothing" in usual:
        space |= {"smoothing": ("level", "damped", "none"), "rates": tuple(RATES)}
    return space
