"""The sweep's dimensions: defaults that suit the data, each of which `--config` can replace."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.smoothing_fits import RATES, TRENDS
from narxsearch.models.builder import MIXED
from narxsearch.models.families import FAMILIES
from narxsearch.models.families.direct import DIRECT, RIDGE
from narxsearch.models.families.family import FORECAST
from narxsearch.models.initialisers import INITIALISERS
from narxsearch.physics.equations import PHYSICS
from narxsearch.search.context import SearchContext
from narxsearch.search.design import family_named
from narxsearch.search.dimensions import dimension_checks, given_dimension, smoothing_suits
from narxsearch.search.portfolio import pools_targets, suits_asinh
from narxsearch.search.samplers import sampler_for
from narxsearch.search.spec import OWN_FAMILY, check_choice
from narxsearch.series.transforms import ASINH
from narxsearch.tasks.task import Range, Space
from narxsearch.text import label
from narxsearch.training.prior import PRIORS
from narxsearch.training.trainers import TRAINERS

log = logging.getLogger("narxsearch")
# The dimensions that say what a network looks like, which evolution would change.
SHAPES = (
    *("family", "hidden", "layers", "activation", "linear_path", "states", "coupled", "feedback", "difference"),
    *("errors", "lags", "order", "input_lags", "input_order", "reads"),
)
# The dimensions that matter only in a family that has this size.
NEEDED_SIZES = {"hidden": "hidden", "layers": "hidden", "activation": "hidden", "initialiser": "hidden"}
NEEDED_SIZES |= {"states": "states", "order": "order", "lags": "order", "input_order": "input_order", "knots": "knots"}
# What differs where the direct family is searched alone.
DIRECT_SPACE: Space = {"hidden": Range(16, 400), "order": Range(1, 8), "recency": (2.0, 0.0, 8.0, 20.0)}
# A fit in closed form cannot be cut short, and with more knots it would overrun a trial's share of a minute.
USUAL_KNOTS = 12


def search_space(context: SearchContext) -> Space:
    """Return the sweep's dimensions: the defaults for this data, replaced by what the user has set."""
    spec, space, users = context.spec, _defaults(context), context.pins
    if context.pooled:
        space |= _pooled(context, space)
    checks = dimension_checks(context)
    for name, function in spec.families.items():
        if name.startswith(OWN_FAMILY) and not function:
            raise InputError(
                f"This search has a family of your own, {name}. Give it again: resume(folder, family=[...])."
            )
    for name, given in users.items():
        check_choice("A name under space", name, list(checks))
        flagged = name in ("family", "trainer") and getattr(spec, name)
        given = [given] if name == "input_lags" and isinstance(given, Mapping) else given  # By input, and no range.
        space[name] = given_dimension(f"--{name}" if flagged else f"space: {name}", given, checks[name])
    if "states" in users and "family" not in users and not any(FAMILIES[str(n)].has_states for n in space["family"]):
        space["family"] = (*space["family"], *(name for name, family in FAMILIES.items() if family.has_states))
    space["family"] = tuple(dict.fromkeys([*space["family"], *context.physical_families]))
    if (RIDGE in space["trainer"] or "knots" in users) and "family" not in users:
        space["family"] = (*space["family"], DIRECT)
    if DIRECT in space["family"]:
        space.setdefault("knots", Range(1, min(context.problem.task.steps, round(USUAL_KNOTS * context.effort))))
        space["trainer"] = space["trainer"] if "trainer" in users else (*space["trainer"], RIDGE)
    pairs = possible_pairs(context, space)
    for name, usable in zip(("family", "trainer"), zip(*pairs, strict=True) if pairs else ((), ()), strict=True):
        for choice in space[name]:
            if choice not in usable and (not pairs or name in users):
                family, trainer = (choice if name == other else space[other][0] for other in ("family", "trainer"))
                raise InputError(f"{str(_refusal(context, space, str(family), str(trainer))).rstrip('.')}.")
        space[name] = tuple(choice for choice in space[name] if choice in usable)
    if space["family"] == (DIRECT,):
        space |= {name: dimension for name, dimension in DIRECT_SPACE.items() if name not in users}
    for name in users:
        _make_it_matter(context, space, name, users)
    rates = [rate for name in space["trainer"] for rate in TRAINERS[str(name)].learning_rates or ()]
    if rates:
        space.setdefault("learning_rate", Range(min(rates), max(rates)))
    sampler_for(spec, space)
    return space


def _make_it_matter(context: SearchContext, space: Space, name: str, users: Collection[str]) -> None:
    """Keep the families or trainers on which a dimension that the user opened has an effect, or say that none has."""
    spec = context.spec
    having = {
        "trainer": [trainer for trainer in space["trainer"] if name not in TRAINERS[str(trainer)].ignores],
        "family": [
            f
            for f in space["family"]
            if name not in NEEDED_SIZES or NEEDED_SIZES[name] in family_named(context, str(f)).sizes or f == PHYSICS
        ],
        "smoothing": [
            kind
            for kind in space.get("smoothing", ("none",))
            if kind != "none" or name not in ("rates", "seasons", "reads")
        ],
    }
    opened = len(set(space[name])) > 1 or name == "learning_rate"
    for other, choices in having.items():
        if not choices:
            log.warning(
                f"space: {name} has no effect with the {other} {', '.join(map(str, space.get(other, ('none',))))}."
            )
        elif opened and other in space and other not in users:
            space[other] = tuple(choices)
    if (name.startswith("boost") and not spec.boost) or (name.startswith("input") and not context.problem.roles.inputs):
        log.warning(f"space: {name} has no effect without --{'boost' if name.startswith('boost') else 'inputs'}.")


def within_pins(context: SearchContext, space: Space, candidate: Candidate) -> Candidate:
    """Return evolution's candidate with each training setting that the user has set within what they allow."""
    changes: dict[str, Any] = {}
    for name in context.pins.keys() & vars(candidate.settings).keys():
        value, dimension = getattr(candidate.settings, name), space[name]
        if isinstance(dimension, Range):
            changes[name] = min(max(value, dimension.low), dimension.high)
        else:
            changes[name] = value if value in dimension else dimension[candidate.seed % len(dimension)]
    return replace(candidate, settings=replace(candidate.settings, **changes), params=candidate.params | changes)


def possible_pairs(context: SearchContext, space: Space) -> list[tuple[str, str]]:
    """Return the space's families and trainers that go together."""
    pairs = ((str(family), str(trainer)) for family in space["family"] for trainer in space["trainer"])
    return [pair for pair in pairs if not _refusal(context, space, *pair)]


def _refusal(context: SearchContext, space: Space, name: str, trainer: str) -> str | None:
    """Why a family and a trainer make no sense in this search, or None if they do."""
    spec, task, family = context.spec, context.problem.task, family_named(context, name)
    if spec.strategy == "direct" and not task.horizon:
        return "the direct strategy trains a network for each step ahead, and a free run has no last step"
    if (name == DIRECT) != (trainer == RIDGE):
        return f"the family {DIRECT} and the trainer {RIDGE} go only with each other"
    if family.only_forecasts and (spec.boost or task.name != FORECAST):
        return f"the family {name} forecasts {family.only_forecasts}: it has no free run and no boosting"
    if task.name in family.needs_inputs and not context.problem.roles.inputs:
        return f"in a {task.name} the family {name} reads only the inputs, and there are none"
    if family.fixed_delays and TRAINERS[trainer].sets_delays:
        return f"the trainer {trainer} chooses delays, and the family {name} {family.fixed_delays}"
    if spec.strategy == "direct" and not family.direct:
        return f"the direct strategy moves delays, and the family {name} {family.fixed_delays}"
    if "smoothing" in context.pins and not set(space["smoothing"]) & set(family.smoothings):
        return f"the family {name} cannot have the smoothing {', '.join(map(str, space['smoothing']))}"
    return None


def _defaults(context: SearchContext) -> Space:
    problem, seasons, given = context.problem, context.seasons, context.pins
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
        "transform": tuple(kind for kind in problem.transforms if kind != ASINH or suits_asinh(context)),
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
        space["coupled"] = (True, False, *["pooled"] * pools_targets(context))
    if problem.forward:
        space |= problem.task.weighting(problem.metric)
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
