"""What a dimension of the sweep is, and which values `--config` may give each."""

import json
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.lag_schemes import INPUT_SCHEMES, TARGET_SCHEMES
from narxsearch.evaluation.smoothing_fits import RATES, TRENDS
from narxsearch.limits import MAX_HORIZON, MAX_ROWS
from narxsearch.models.builder import MIXED
from narxsearch.models.families import FAMILIES
from narxsearch.models.families.direct import MOST_KNOTS
from narxsearch.models.initialisers import INITIALISERS
from narxsearch.search.context import SearchContext
from narxsearch.search.spec import check_choice
from narxsearch.tasks.task import Dimension, Range, Setting
from narxsearch.text import label, whole_numbers
from narxsearch.training.prior import PRIORS
from narxsearch.training.trainers import TRAINERS

MOST_HIDDEN, MOST_STATES = 4096, 100
Check = Callable[[str, Any], Setting]


def smoothing_suits(context: SearchContext) -> bool:
    """Whether candidates may be smoothed: they forecast, and one network serves every step."""
    return context.problem.task.measured and context.spec.strategy != "direct"


def pooling_suits(context: SearchContext) -> bool:
    """Whether the targets may share one network: there are several to forecast, by one plain network for all steps."""
    spec, problem = context.spec, context.problem
    plain = not (spec.boost or spec.strategy == "direct")
    return problem.task.measured and len(problem.targets) > 1 and plain


def dimension_checks(context: SearchContext) -> dict[str, Check]:
    """Return, for each dimension, a function that checks a user's value and returns it in its usual form."""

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
            return label(numbers) if len(numbers) > 1 or listed > 2 else int(numbers[0])

        return check

    def amount(what: str, value: Any) -> Setting:
        try:
            # YAML reads 1e-3 as text.
            if isinstance(value, Real | str) and not isinstance(value, bool) and 0 <= float(value) < np.inf:
                return float(value)
        except ValueError:
            pass
        raise InputError(f"{what} takes numbers of 0 or more, not {value!r}.")

    def by_input(each: Check) -> Check:
        """One value for all the inputs, or a table with one for each, which is then kept as JSON."""

        def check(what: str, value: Any) -> Setting:
            if not isinstance(value, Mapping):
                return each(what, value)
            for name in value:
                check_choice(f"An input under {what}", str(name), [c.name for c in context.problem.roles.inputs])
            return json.dumps({str(name): each(f"{what}: {name}", lags) for name, lags in value.items()})

        return check

    lag = context.spec.max_lag or max(context.max_lag, context.problem.rows // 3)
    return {
        "family": among(
            *FAMILIES,
            *context.physical_families,
            *(name for name, function in context.spec.families.items() if function),
        ),
        "trainer": among(*TRAINERS),
        "hidden": whole(1, MOST_HIDDEN, "takens", listed=2),
        "layers": among(1, 2),
        "activation": among("tanh", "sigmoid", "squareplus", MIXED),
        "linear_path": among(True, False, "inputs"),
        "initialiser": among(*INITIALISERS),
        "learning_rate": amount,
        "decay": amount,
        "prior": among(*PRIORS),
        "window": whole(1, context.problem.task.horizon or MAX_HORIZON),
        "lags": whole(1, lag, *TARGET_SCHEMES, listed=lag + 2),
        "order": whole(1, lag),
        "input_lags": by_input(whole(0, lag, *INPUT_SCHEMES, listed=lag + 2)),
        "input_order": whole(1, lag),
        "feedback": whole(1, lag, "takens"),
        "transform": among(*context.problem.transforms),
        "difference": whole(1, lag, "none", listed=3),
        "errors": whole(1, lag, "none", listed=lag + 2),
        "calendar": among(True, False),
        "smoothing": among("none", *(TRENDS if smoothing_suits(context) else ())),
        "seasons": among("all", "shortest", "longest", "none"),
        "rates": among("fitted", *RATES),
        "reads": among("errors", "components", "levels"),
        "loss": among("squared", "absolute"),
        "recency": amount,
        "knots": whole(1, MOST_KNOTS),
        "states": whole(1, MOST_STATES),
        "coupled": among(True, False, *["pooled"] * pooling_suits(context)),
        "iterations": whole(1, 10**6),
        "rows": whole(100, MAX_ROWS),
        "boost_loss": among("linear", "quadratic", "exponential"),
        "boost_k": amount,
    }


def given_dimension(what: str, given: Any, check: Check) -> Dimension:
    """Return the dimension for a config's entry: a value is pinned, a list gives choices, and {min, max} a range."""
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
