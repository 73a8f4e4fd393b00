"""The sweep's dimensions: defaults that suit the data, each of which `--config` can replace."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from narxsearch.errors import InputError
from narxsearch.limits import MAX_HORIZON, MAX_ROWS
from narxsearch.models.families import FAMILIES
from narxsearch.models.graph import ACTIVATIONS
from narxsearch.models.initialisers import INITIALISERS
from narxsearch.search.delays import INPUT_SCHEMES, TARGET_SCHEMES, whole_numbers
from narxsearch.search.spec import check_choice
from narxsearch.search.study import Study
from narxsearch.training.compatibility import refusal
from narxsearch.training.trainers import TRAINERS
from narxsearch.training.trial import Setting


class Range(NamedTuple):
    """Searched on a log scale; in whole numbers if both ends are whole."""

    low: float
    high: float


Dimension = Range | tuple[Setting, ...]
Space = dict[str, Dimension]
MOST_HIDDEN = 4096


def search_space(study: Study) -> Space:
    spec, space = study.spec, _defaults(study)
    checks = _checks(study)
    pinned = {name: list(names) for name, names in (("family", spec.family), ("trainer", spec.trainer)) if names}
    for name, given in {**spec.space, **pinned}.items():
        check_choice("A name under space", name, list(checks))
        space[name] = _dimension(f"--{name}" if name in pinned else f"space: {name}", given, checks[name])
    rates = [rate for name in space["trainer"] for rate in TRAINERS[str(name)].learning_rates or ()]
    if rates:
        space.setdefault("learning_rate", Range(min(rates), max(rates)))
    pairs = possible_pairs(study, space)
    for name, usable in zip(("family", "trainer"), zip(*pairs, strict=True) if pairs else ((), ()), strict=True):
        for choice in space[name]:
            if choice not in usable and (not pairs or name in pinned or name in spec.space):
                family, trainer = (choice if name == other else space[other][0] for other in ("family", "trainer"))
                raise InputError(f"{str(_refusal(study, str(family), str(trainer))).rstrip('.')}.")
        space[name] = tuple(choice for choice in space[name] if choice in usable)
    return space


def possible_pairs(study: Study, space: Space) -> list[tuple[str, str]]:
    pairs = ((str(family), str(trainer)) for family in space["family"] for trainer in space["trainer"])
    return [pair for pair in pairs if not _refusal(study, *pair)]


def _refusal(study: Study, family: str, trainer: str) -> str | None:
    spec, problem = study.spec, study.problem
    return refusal(family, trainer, spec.strategy, spec.boost or 0, problem.horizon, bool(problem.roles.inputs))


def _defaults(study: Study) -> Space:
    problem, seasons = study.problem, study.seasons
    forecast, longest = problem.horizon is not None, study.longest_window
    season = seasons[0] if seasons else 0
    differences = [*([] if study.trending else [()]), (1,), *([(season,), (1, season)] if season else [])]
    errors = [(), (1,), *([(1, season, season + 1)] if 0 < season < min(study.max_lag, 32) else [])]
    schemes = ["recent", "partial", "screened", "takens", *(["seasonal", "cycles"] if seasons else [])]
    space: Space = {
        "family": ("narx", "linear", "narx-p", "elman") if forecast else ("narx", "linear", "elman", "tdnn"),
        "trainer": ("lm", "adam") if problem.rows <= 6000 else ("lm",),
        "hidden": Range(1, int(np.clip(problem.rows // 20, 4, 24 * study.effort**0.5))),
        "layers": (1, 2),
        "activation": ("tanh",),
        "linear_path": (True, False) if forecast or not problem.roles.inputs else (True, False, "inputs"),
        "initialiser": tuple(INITIALISERS),
        "decay": Range(0.01, 300.0),
        "window": Range(1 if forecast else min(10, longest), longest),
        "lags": tuple(schemes) if forecast else ("recent", "screened"),
        "order": Range(1, min(study.max_lag, 32 if forecast else 12)),
        "feedback": Range(1, min(study.max_lag, 4)) if forecast else (1,),
        "transform": tuple(problem.transforms),
        "difference": tuple(_label(lags) for lags in differences if sum(lags) < study.max_lag or not lags),
        "errors": tuple(map(_label, errors)) if forecast else ("none",),
    }
    if problem.roles.inputs:
        space["input_lags"] = ("recent", "dead-time", "spread", "screened", *(["seasonal"] if seasons else []))
        space["input_order"] = Range(1, min(study.max_lag, 16))
    if any(feature.column < 0 for feature in problem.features):
        space["calendar"] = (True, False)
    return space


def _label(lags: Sequence[int]) -> str:
    return ",".join(map(str, lags)) or "none"


Check = Callable[[str, Any], Setting]


def _checks(study: Study) -> dict[str, Check]:
    def among(*choices: Setting) -> Check:
        def check(what: str, value: Any) -> Setting:
            check_choice(what, value, choices)
            return choices[choices.index(value)]

        return check

    def whole(least: int, most: int, *words: str, listed: int = 0) -> Check:
        """A number; one of the words; or up to `listed` numbers, which are then kept as text."""

        def check(what: str, value: Any) -> Setting:
            if isinstance(value, str) and value in words:
                return value
            numbers = whole_numbers(value) if listed and isinstance(value, str) else value
            numbers = list(numbers) if listed and isinstance(numbers, list | tuple) else [numbers]
            sound = all(
                isinstance(n, Integral) and not isinstance(n, bool) and least <= int(n) <= most for n in numbers
            )
            if not sound or not 1 <= len(numbers) <= max(listed, 1):
                others = "".join(f", or {word}" for word in words)
                raise InputError(f"{what} takes whole numbers from {least} to {most}{others}; not {value!r}.")
            return _label(numbers) if len(numbers) > 1 or listed > 2 else int(numbers[0])

        return check

    def amount(what: str, value: Any) -> Setting:
        try:
            # YAML reads 1e-3 as text.
            if isinstance(value, Real | str) and not isinstance(value, bool) and 0 <= float(value) < np.inf:
                return float(value)
        except ValueError:
            pass
        raise InputError(f"{what} takes numbers of 0 or more, not {value!r}.")

    lag = study.spec.max_lag or max(study.max_lag, study.problem.rows // 3)
    return {
        "family": among(*FAMILIES),
        "trainer": among(*TRAINERS),
        "hidden": whole(1, MOST_HIDDEN, "takens", listed=2),
        "layers": among(1, 2),
        "activation": among(*ACTIVATIONS[1:]),
        "linear_path": among(True, False, "inputs"),
        "initialiser": among(*INITIALISERS),
        "learning_rate": amount,
        "decay": amount,
        "window": whole(1, study.problem.horizon or MAX_HORIZON),
        "lags": whole(1, lag, *TARGET_SCHEMES, listed=lag + 2),
        "order": whole(1, lag),
        "input_lags": whole(0, lag, *INPUT_SCHEMES, listed=lag + 2),
        "input_order": whole(1, lag),
        "feedback": whole(1, lag, "takens"),
        "transform": among(*study.problem.transforms),
        "difference": whole(1, lag, "none", listed=3),
        "errors": whole(1, lag, "none", listed=lag + 2),
        "calendar": among(True, False),
        "iterations": whole(1, 10**6),
        "rows": whole(100, MAX_ROWS),
        "boost_loss": among("linear", "quadratic", "exponential"),
        "boost_k": amount,
    }


def _dimension(what: str, given: Any, check: Check) -> Dimension:
    """A value is pinned, a list gives the choices, and {min, max} a range."""
    if isinstance(given, Mapping):
        if set(given) != {"min", "max"}:
            raise InputError(f"{what} must be a value, a list of choices, or a range such as {{min: 2, max: 16}}.")
        low, high = check(what, given["min"]), check(what, given["max"])
        if isinstance(low, str | bool) or isinstance(high, str | bool) or not 0 < low <= high:
            raise InputError(f"{what} cannot range from {low!r} to {high!r}. Give a list of choices.")
        return Range(low, high)
    choices = given if isinstance(given, list | tuple | range) else [given]
    if not choices:
        raise InputError(f"{what} has no choices.")
    return tuple(dict.fromkeys(check(what, choice) for choice in choices))
