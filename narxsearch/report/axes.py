"""An axis: its range, the place of a value on it, and its ticks."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Kind = Literal["linear", "whole", "log", "date"]
Ticks = list[tuple[float, str]]
MOST_TICKS = 7
# Each of NumPy's time units, its seconds, and the multiples that make round ticks.
_CALENDAR = (
    ("ms", 1e-3, (1, 2, 5, 10, 20, 50, 100, 200, 500)),
    ("s", 1, (1, 2, 5, 15, 30)),
    ("m", 60, (1, 2, 5, 15, 30)),
    ("h", 3_600, (1, 2, 3, 6, 12)),
    ("D", 86_400, (1, 2, 3, 7, 14)),
    ("M", 2_629_746, (1, 2, 3, 6)),
    ("Y", 31_556_952, (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 10**4, 10**9)),
)


@dataclass(frozen=True)
class Axis:
    """On a log axis, `low` and `high` are powers of ten."""

    label: str
    low: float
    high: float
    kind: Kind = "linear"

    @staticmethod
    def over(label: str, values: Iterable[ArrayLike], kind: Kind = "linear", margin: float = 0.05) -> "Axis":
        """Wide enough for those of the values that can be drawn."""
        found = _warped(np.concatenate([np.ravel(part) for part in values]), kind)
        found = found[np.abs(found) < 1e300]
        low, high = (float(found.min()), float(found.max())) if len(found) else (0.0, 1.0)
        room = margin * (high - low) if high - low > 1e-13 * abs(high) + 1e-300 else max(0.5, 1e-6 * abs(high))
        return Axis(label, low - room, high + room, kind)

    def share(self, values: ArrayLike) -> np.ndarray:
        """0 at the low end and 1 at the high end."""
        with np.errstate(over="ignore"):
            return (_warped(values, self.kind) - self.low) / (self.high - self.low)

    def ticks(self) -> Ticks:
        if self.kind == "date":
            return _date_ticks(self.low, self.high)
        if self.kind == "log":
            return _log_ticks(self.low, self.high)
        return _even_ticks(self.low, self.high, 1.0 if self.kind == "whole" else 0.0)


def _warped(values: ArrayLike, kind: Kind) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.log10(np.asarray(values, dtype=float)) if kind == "log" else np.asarray(values, dtype=float)


def _even_ticks(low: float, high: float, least_step: float = 0.0) -> Ticks:
    rough = max((high - low) / MOST_TICKS, least_step)
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= rough)
    largest = max(abs(low), abs(high), step)
    digits = max(math.floor(math.log10(largest)) - math.floor(math.log10(step)) + 1, 6 if largest < 1e6 else 1)
    values = [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return [(value, _number(value, digits)) for value in values]


def _log_ticks(low: float, high: float) -> Ticks:
    if high - low < 0.8:
        return _even_ticks(10**low, 10**high)
    factors = (1, 2, 5) if high - low < 2.4 else (1,)
    powers = range(math.floor(low), math.floor(min(high, 300)) + 1, math.ceil((high - low) / MOST_TICKS))
    values = [
        factor * 10.0**power for power in powers for factor in factors if low <= power + math.log10(factor) <= high
    ]
    return [(value, _number(value, 6)) for value in values]


def _number(value: float, digits: int) -> str:
    return f"{value:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")


def _date_ticks(low: float, high: float) -> Ticks:
    unit, every = next(
        (unit, every)
        for unit, seconds, multiples in _CALENDAR
        for every in multiples
        if every * seconds * MOST_TICKS >= high - low
    )
    kind, shift = f"datetime64[{unit}]", 1970 * (unit == "Y")
    first, last = (
        np.array([1e3 * low, 1e3 * high]).astype(np.int64).astype("datetime64[ms]").astype(kind).astype(np.int64)
    )
    dates = np.arange(first - (first + shift) % every, last + 1, every).astype(kind)
    texts = np.datetime_as_string(dates.astype("datetime64[m]") if unit == "h" else dates)
    ticks = zip((dates.astype("datetime64[ms]").astype(np.int64) / 1e3).tolist(), texts.tolist(), strict=True)
    start = {"ms": 14, "s": 11, "m": 11, "h": 5}.get(unit, 0)
    return [(at, text[start:].replace("T", " ")) for at, text in ticks if low <= at <= high]
