"""The sweep's dimensions: defaults that suit the data, each of which `--config` can replace."""

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.smoothing_rates import RATES, TRENDS
from narxsearch.models.builder import MIXED
from narxsearch.models.initialisers import INITIALISERS
from narxsearch.search.context import SearchContext
from narxsearch.search.dimensions import Range, Space, dimension_checks, given_dimension, smoothing_suits
from narxsearch.search.panel_context import PanelContext
from narxsearch.search.spec import OWN_FAMILY, check_choice
from narxsearch.text import label
from narxsearch.training.compatibility import SMOOTHING_ALONE, STATE_SPACE, refusal
from narxsearch.training.prior import PRIORS
from narxsearch.training.trainers import TRAINERS


def search_space(context: SearchContext) -> Space:
    """Return the sweep's dimensions: the defaults for this data, replaced by what the user has set."""
    spec, space = context.spec, _defaults(context)
    if isinstance(context, PanelContext):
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


def _refusal(context: SearchContext, family: str, trainer: str) -> str | None:
    spec, problem = context.spec, context.problem
    return refusal(family, trainer, spec.strategy, spec.boost or 0, problem.horizon, bool(problem.roles.inputs))


def _defaults(context: SearchContext) -> Space:
    problem, seasons = context.problem, context.seasons
    forecast, longest = problem.horizon is not None, context.longest_window
    season = seasons[0] if seasons else 0
    differences = [(), (1,), *([(season,), (1, season)] if season else [])]
    errors = [(), (1,), *([(1, season, season + 1)] if 0 < season < min(context.max_lag, 32) else [])]
    schemes = ["recent", "partial", "screened", "takens", *(["seasonal", "cycles"] if seasons else [])]
    space: Space = {
        "family": ("narx", "linear", "narx-p", "elman")
        if forecast
        else ("narx", "linear", "elman", "tdnn", "gated", *STATE_SPACE),
        "trainer": ("lm", "adam"),
        "hidden": Range(1, int(np.clip(problem.rows // 20, 4, 24 * context.effort**0.5))),
        "layers": (1, 2),
        "activation": ("tanh", MIXED, "squareplus"),
        "linear_path": (True, False) if forecast or not problem.roles.inputs else (True, False, "inputs"),
        "initialiser": tuple(INITIALISERS),
        "decay": Range(0.01, 300.0),
        "prior": PRIORS,
        "iterations": Range(15, round(200 * context.effort)),
        "window": Range(1 if forecast else min(10, longest), longest),
        "lags": tuple(schemes) if forecast else ("recent", "screened"),
        "order": Range(1, min(context.max_lag, 32 if forecast else 16)),
        "feedback": Range(1, min(context.max_lag, 4)) if forecast else (1,),
        "transform": tuple(problem.transforms),
        "difference": tuple(label(lags) for lags in differences if sum(lags) < context.max_lag or not lags),
        "errors": tuple(map(label, errors)) if forecast else ("none",),
    }
    if any(feature.is_input for feature in problem.features):
        space["input_lags"] = ("recent", "dead-time", "spread", "screened", *(["seasonal"] if seasons else []))
        space["input_order"] = Range(1, min(context.max_lag, 16))
    if not all(feature.is_input for feature in problem.features):
        space["calendar"] = (True, False)
    if not forecast or set(STATE_SPACE) & {
        *context.spec.families,
        *np.atleast_1d(context.spec.space.get("family", ())),
    }:
        space["states"] = Range(1, int(np.clip(problem.rows // 40, 4, 32)))
    if len(problem.targets) > 1:
        space["coupled"] = (True, False)
    if forecast and problem.forward:
        space["recency"] = (0.0, 2.0, 5.0)
        space["loss"] = ("squared", "absolute") if problem.metric == "rmse" else ("absolute", "squared")
    # Lags that the user has set are those of the target itself, and not of what smoothing leaves.
    if problem.forward and smoothing_suits(context) and not {"lags", "difference", "errors"} & set(context.spec.space):
        space["smoothing"] = ("none", *TRENDS)
        space["rates"] = ("fitted", *RATES)
        space["reads"] = ("errors", "components", "levels")
        space["seasons"] = (
            "all",
            *(("shortest", "longest") if len(seasons) > 1 else ()),
            *(("none",) if seasons else ()),
        )
        space["family"] = (*space["family"], *SMOOTHING_ALONE)
    return space


def _pooled(context: PanelContext, usual: Space) -> Space:
    """Many series have the rows for larger networks, which Adam trains for longer, on the whole horizon."""
    space: Space = {
        "family": ("narx", "linear", "gated", "elman"),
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
