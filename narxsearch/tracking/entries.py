"""Parameters, metrics and tags as MLflow will take them: valid names, values within its limits."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from narxsearch.text import shortened

# Tags that `narxsearch ui` filters on and groups by.
KIND_TAG = "kind"
SEARCH_TAG = "search_id"
TRIAL_TAG = "trial"
FRONT_TAG = "front"
COMPARISON_TAG = "comparison"
PARENT_TAG = "mlflow.parentRunId"

LONGEST_NAME = 240
LONGEST_VALUE = 5000


class Point(NamedTuple):
    """One value of a metric, in the order of the arguments of MLflow's `Metric`."""

    key: str
    value: float
    timestamp: int
    step: int


def texts(values: Mapping[str, Any]) -> dict[str, str]:
    """Return the values as parameters or tags. None is left out."""
    return named((key, text(value)) for key, value in values.items() if value is not None)


def numbers(values: Mapping[str, Any]) -> dict[str, float]:
    """Return the values as metrics. What is not a finite number is left out, so that it cannot sort first."""
    return named(
        (key, float(value)) for key, value in values.items() if isinstance(value, int | float) and math.isfinite(value)
    )


def text(value: Any, longest: int = LONGEST_VALUE) -> str:
    whole = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    whole = whole.replace("\0", " ").encode(errors="replace").decode()
    return shortened(whole, longest)


def named(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Put the keys, which hold users' column names, in MLflow's alphabet. Two that become alike are numbered."""
    renamed: dict[str, Any] = {}
    for key, value in pairs:
        stem = re.sub(r"[^\w.\- ]|^\.", "_", str(key))[:LONGEST_NAME] or "_"
        name, copies = stem, 1
        while name in renamed:
            copies += 1
            name = f"{stem} {copies}"
        renamed[name] = value
    return renamed
