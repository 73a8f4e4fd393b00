"""Tables as aligned arrays: which columns play which role, and where each recording begins and ends."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from narxsearch.reading.table import Table


class Span(NamedTuple):
    """The rows from `start` up to, but not including, `stop`."""

    start: int
    stop: int

    @property
    def rows(self) -> int:
        return self.stop - self.start


class Input(NamedTuple):
    """A `past` input is not known for the rows being predicted. A text input's value is its index in `levels`."""

    name: str
    past: bool = False
    levels: tuple[str, ...] = ()


class Roles(NamedTuple):
    """Which columns are predicted, and which drive them."""

    targets: tuple[str, ...]
    inputs: tuple[Input, ...] = ()

    @property
    def names(self) -> list[str]:
        return [*self.targets, *(column.name for column in self.inputs)]


@dataclass(frozen=True)
class Recordings:
    """Raw values, a row a column, with the recordings end to end and NaN in the gaps."""

    inputs: np.ndarray
    targets: np.ndarray
    seconds: np.ndarray | None
    spans: tuple[Span, ...]

    @staticmethod
    def of(tables: Sequence["Table"], roles: Roles, *, need_targets: bool = True) -> "Recordings":
        inputs, targets = [], []
        spans: list[Span] = []
        for table in tables:
            blank = np.full(table.rows, np.nan)
            given = [
                table.codes(table.resolve(name), levels) if levels else table.input_numbers(table.resolve(name))
                for name, _, levels in roles.inputs
            ]
            inputs.append(np.array(given, dtype=float).reshape(len(given), table.rows))
            targets.append(
                [
                    table.numbers(table.resolve(name)) if need_targets or table.has(name) else blank
                    for name in roles.targets
                ]
            )
            start = sum(span.stop for span in spans[-1:])
            spans.append(Span(start, start + table.rows))
        clocks = [seconds for table in tables if (seconds := table.seconds()) is not None]
        seconds = np.concatenate(clocks) if len(clocks) == len(tables) else None
        return Recordings(np.hstack(inputs), np.hstack([np.array(part) for part in targets]), seconds, tuple(spans))

    @property
    def rows(self) -> int:
        return self.targets.shape[1]

    def head(self, rows: int) -> "Recordings":
        spans = tuple(Span(start, min(stop, rows)) for start, stop in self.spans if start < rows)
        seconds = None if self.seconds is None else self.seconds[:rows].copy()
        return Recordings(self.inputs[:, :rows].copy(), self.targets[:, :rows].copy(), seconds, spans)

    def measured_rows(self) -> int:
        """The rows up to and including the last one that has a target."""
        measured = np.flatnonzero(~np.isnan(self.targets).all(axis=0))
        return int(measured[-1]) + 1 if len(measured) else 0

    def digest(self) -> str:
        digest = hashlib.sha256()
        seconds = np.empty(0) if self.seconds is None else self.seconds
        for array in (self.inputs, self.targets, np.array(self.spans), seconds):
            digest.update(np.nan_to_num(np.asarray(array, dtype=float), nan=np.inf).tobytes())
        return digest.hexdigest()


def filled_from_past(values: np.ndarray, spans: Sequence[Span]) -> np.ndarray:
    """Each gap takes the last value before it in its recording. A gap with none before it stays."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    missing[:, [span.start for span in spans if span.rows]] = False
    latest = np.maximum.accumulate(np.where(missing, 0, np.arange(values.shape[1])), axis=1)
    return np.take_along_axis(values, latest, axis=1)
