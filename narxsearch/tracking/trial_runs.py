"""A trial's records in the journal as one child run. A trial that is continued has several."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from narxsearch.text import counted
from narxsearch.tracking import entries
from narxsearch.tracking.entries import KIND_TAG, PARENT_TAG, SEARCH_TAG, TRIAL_TAG, Point

SHARED_PARAMS = ("method", "family", "trainer", "proposer")
SHARED_METRICS = ("weights", "hidden", "validation_error", "seconds", "rung")
# Each point of a learning curve is a row in the store, so a record's longer curve is thinned.
MOST_POINTS = 40


@dataclass
class TrialRun:
    """A trial's child run, as of the last record added. It depends on the journal alone."""

    number: int
    start_ms: int
    tags: dict[str, str]
    name: str = ""
    status: str = "RUNNING"
    end_ms: int = -1  # rises with every record, so a store's end time says how many of them it has
    params: dict[str, str] = field(default_factory=dict)
    metrics: list[Point] = field(default_factory=list)  # those not yet logged, each key's in order of step
    _curves: dict[str, tuple[int, Sequence[Any]]] = field(default_factory=dict)  # the first step, and the values

    @classmethod
    def begin(cls, record: Mapping[str, Any], parent_id: str, search_id: str) -> "TrialRun":
        """Return the run of the record's trial, with no record added yet."""
        tags = {KIND_TAG: "trial", TRIAL_TAG: str(record["trial"]), SEARCH_TAG: search_id, PARENT_TAG: parent_id}
        return cls(record["trial"], int(1000 * (record.get("started") or 0.0)), tags)

    def add(self, record: Mapping[str, Any]) -> None:
        """Bring the run up to the trial's next record."""
        status, seconds = record.get("status", "ok"), record.get("seconds") or 0.0
        name = f"{self.number} {record.get('method')} {record.get('family')}"
        if record.get("weights"):
            name += f", {counted(record['weights'], 'weight')}"
        self.name = entries.text(name if status == "ok" else f"{name} ({status})", entries.LONGEST_NAME)
        self.status = "FAILED" if status == "failed" else "FINISHED"
        since = max(self.start_ms, self.end_ms)
        self.end_ms = max(int(1000 * ((record.get("started") or 0.0) + seconds)), self.end_ms + 1)

        tags = {key: record.get(key) or "" for key in ("status", "reason", "host")} | {"mlflow.runName": self.name}
        tags["mlflow.note.content"] = _as_code(record.get("reason") or "failed") if status == "failed" else ""
        self.tags |= entries.texts({key: value for key, value in tags.items() if value or key in self.tags})
        for key, value in entries.texts(_with_shared(record, "params", SHARED_PARAMS)).items():
            # A parameter cannot change, so its later value becomes a tag.
            if self.params.setdefault(key, value) != value or f"continued.{key}" in self.tags:
                self.tags[f"continued.{key}"] = value

        scores = entries.numbers(_with_shared(record, "metrics", SHARED_METRICS))
        self.metrics += [Point(key, value, self.end_ms, record.get("rung") or 0) for key, value in scores.items()]
        for key, curve in entries.named((record.get("curves") or {}).items()).items():
            if curve and key not in scores:
                self._extend(key, curve, self.end_ms - since)

    def _extend(self, key: str, curve: Sequence[Any], duration_ms: int) -> None:
        """Add what is new of a learning curve. One that does not repeat the last record's is drawn after it."""
        first, earlier = self._curves.get(key, (0, []))
        known = len(earlier)
        if curve[:known] != earlier:
            first, known = first + known, 0
        self._curves[key] = first, curve
        new, last = curve[known:], len(curve) - known - 1
        for step in sorted({round(last * part / (MOST_POINTS - 1)) for part in range(MOST_POINTS)}) if new else ():
            if isinstance(value := new[step], int | float) and math.isfinite(value):
                time = self.end_ms - duration_ms * (last - step) // len(new)
                self.metrics.append(Point(key, float(value), time, first + known + step))


def _with_shared(record: Mapping[str, Any], group: str, shared: tuple[str, ...]) -> dict[str, Any]:
    return {**(record.get(group) or {}), **{key: record[key] for key in shared if key in record}}


def _as_code(reason: str) -> str:
    """Indent the text, so that it stays text in a run's description, which is Markdown."""
    return "\n".join(f"    {line}" for line in reason.splitlines())
