"""Journal records as MLflow will take them: valid names, values within its limits."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from narxsearch.text import counted, shortened

# Tags that `narxsearch ui` filters on.
KIND_TAG = "kind"
SEARCH_TAG = "search_id"
TRIAL_TAG = "trial"
FRONT_TAG = "front"
PARENT_TAG = "mlflow.parentRunId"

LONGEST_NAME = 240
LONGEST_VALUE = 5000
# Each point of a learning curve is a row in the store, so a longer curve is thinned.
MOST_POINTS = 40


class Point(NamedTuple):
    """One value of a metric, in the order of the arguments of MLflow's `Metric`."""

    key: str
    value: float
    timestamp: int
    step: int


@dataclass(frozen=True)
class TrialRun:
    number: int
    name: str
    status: str
    start_ms: int
    end_ms: int
    params: dict[str, str]
    metrics: list[Point]  # each key's in order of step
    tags: dict[str, str]


def trial_run(record: Mapping[str, Any], parent_id: str, search_id: str) -> TrialRun:
    """Return the child run for a trial's record."""
    number, status, method = record["trial"], record.get("status", "ok"), record.get("method")
    name = f"{number} {method} {record.get('family')}"
    if record.get("weights"):
        name += f", {counted(record['weights'], 'weight')}"
    if status != "ok":
        name += f" ({status})"
    name = text(name, LONGEST_NAME)
    start = record.get("started") or 0.0
    tags = {key: record.get(key) or None for key in ("status", "reason", "host")}
    tags |= {KIND_TAG: "trial", TRIAL_TAG: number, SEARCH_TAG: search_id, PARENT_TAG: parent_id, "mlflow.runName": name}
    if status == "failed":
        tags["mlflow.note.content"] = _as_code(record.get("reason") or "failed")
    return TrialRun(
        number=number,
        name=name,
        status="FAILED" if status == "failed" else "FINISHED",
        start_ms=int(1000 * start),
        end_ms=end_ms(record),
        params=texts(_with_shared(record, "params", ("method", "family", "trainer"))),
        metrics=_points(record),
        tags=texts(tags),
    )


def end_ms(record: Mapping[str, Any]) -> int:
    return int(1000 * ((record.get("started") or 0.0) + (record.get("seconds") or 0.0)))


def texts(values: Mapping[str, Any]) -> dict[str, str]:
    """Return the values as parameters or tags. None is left out."""
    return _named((key, text(value)) for key, value in values.items() if value is not None)


def numbers(values: Mapping[str, Any]) -> dict[str, float]:
    """Return the values as metrics. What is not a finite number is left out, so that it cannot sort first."""
    return _named(
        (key, float(value)) for key, value in values.items() if isinstance(value, int | float) and math.isfinite(value)
    )


def text(value: Any, longest: int = LONGEST_VALUE) -> str:
    whole = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
    whole = whole.replace("\0", " ").encode(errors="replace").decode()
    return shortened(whole, longest)


def _points(record: Mapping[str, Any]) -> list[Point]:
    """Return a trial's scores at step 0, and its learning curves, with their steps spread over the trial's time."""
    scores = numbers(_with_shared(record, "metrics", ("weights", "hidden", "validation_error", "seconds")))
    end, duration = end_ms(record), 1000 * (record.get("seconds") or 0.0)
    points = [Point(key, value, end, 0) for key, value in scores.items()]
    for key, curve in _named((record.get("curves") or {}).items()).items():
        if curve and key not in scores:
            last = len(curve) - 1
            for step in sorted({round(last * part / (MOST_POINTS - 1)) for part in range(MOST_POINTS)}):
                if isinstance(value := curve[step], int | float) and math.isfinite(value):
                    points.append(Point(key, float(value), end - int(duration * (last - step) / len(curve)), step))
    return points


def _with_shared(record: Mapping[str, Any], group: str, shared: tuple[str, ...]) -> dict[str, Any]:
    return {**(record.get(group) or {}), **{key: record[key] for key in shared if key in record}}


def _named(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Put the keys, which hold users' column names, in MLflow's alphabet. Two that become alike are numbered."""
    named: dict[str, Any] = {}
    for key, value in pairs:
        stem = re.sub(r"[^\w.\- ]|^\.", "_", str(key))[:LONGEST_NAME] or "_"
        name, copies = stem, 1
        while name in named:
            copies += 1
            name = f"{stem} {copies}"
        named[name] = value
    return named


def _as_code(reason: str) -> str:
    """Indent the text, so that it stays text in a run's description, which is Markdown."""
    return "\n".join(f"    {line}" for line in reason.splitlines())
