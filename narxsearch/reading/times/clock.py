"""The step from one row to the next."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from narxsearch.reading.options import DATE_ORDERS

MINUTE, HOUR, DAY, WEEK = 60, 3_600, 86_400, 604_800
YEAR = 365.2425 * DAY
MONTH_END = 31
_UNITS = ("second", "workday", "month", "number")
_SPANS = (("week", WEEK), ("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", 1), ("millisecond", 1e-3))


@dataclass(frozen=True)
class Clock:
    """A step of so many seconds, working days, months, or units of the user's own numbers."""

    unit: str
    step: float
    day: int = 1  # of the month; months that are too short for it use their last
    weekmask: str = "1111100"  # the working days, from Monday
    date_order: str | None = None  # as the file wrote its dates, for later files too short to tell

    def __post_init__(self) -> None:
        if isinstance(self.step, bool) or not (math.isfinite(self.step) and self.step > 0):
            raise ValueError(f"a clock's step must be a positive number, not {self.step!r}")
        whole = self.unit in ("second", "number") or self.step == int(self.step)
        sized = self.unit == "number" or 1e-6 <= self.step <= (1000 * YEAR if self.unit == "second" else 12_000)
        days = isinstance(self.weekmask, str) and len(self.weekmask) == 7 and set(self.weekmask) == {"0", "1"}
        known = self.unit in _UNITS and self.date_order in (None, *DATE_ORDERS)
        if not (whole and sized and days and known and type(self.day) is int and 1 <= self.day <= MONTH_END):
            raise ValueError(f"not a valid clock: {self!r}")

    @property
    def step_seconds(self) -> float | None:
        """The nominal length of a step; None where the clock is plain numbers."""
        if self.unit == "number":
            return None
        return float(self.step * {"second": 1, "workday": DAY, "month": YEAR / 12}[self.unit])

    def seasons(self) -> tuple[int, ...]:
        """The periods, in rows, that the calendar suggests."""
        if self.unit == "number":
            return ()
        if self.unit == "workday":
            return (self.weekmask.count("1"),)
        if self.unit == "month":
            cycles: tuple[float, ...] = (12,)
        elif self.step < MINUTE:
            cycles = (MINUTE, HOUR) if self.step >= 1 else ()
        elif self.step < 5 * MINUTE:
            cycles = (HOUR, DAY)
        elif self.step < DAY:
            cycles = (DAY, WEEK)
        else:
            cycles = (WEEK, 365 * DAY) if self.step < WEEK else (52 * WEEK,)
        return tuple(int(cycle // self.step) for cycle in cycles if cycle > self.step and cycle % self.step == 0)

    def describe(self) -> str:
        if self.unit == "number":
            return f"every {self.step:.10g}"
        if self.unit == "workday":
            return "every business day"
        if self.unit == "month":
            spans: tuple[tuple[str, float], ...] = (("year", 12), ("quarter", 3), ("month", 1))
        else:
            spans = (*_SPANS, ("microsecond", 1e-6))
        name, size = next((span for span in spans if round(self.step / span[1], 9) % 1 == 0), spans[-1])
        count = round(self.step / size, 9)
        text = f"every {name}" if count == 1 else f"every {count:.10g} {name}s"
        return text + (", at the month's end" if self.unit == "month" and self.day == MONTH_END else "")

    def advance(self, start: Any, steps: np.ndarray) -> np.ndarray:
        """The times that many steps after `start`: datetime64[us], or floats for a clock of numbers."""
        if self.unit == "number":
            return _tidy(start + steps * self.step, self.step)
        if self.unit == "second":
            return start + np.rint(steps * (self.step * 1e6)).astype("timedelta64[us]")
        date = start.astype("datetime64[D]")
        if self.unit == "workday":
            dates = np.busday_offset(date, steps, roll="backward", weekmask=self.weekmask)
        else:
            months = start.astype("datetime64[M]") + steps * int(self.step)
            last_days = (months + 1).astype("datetime64[D]") - 1
            dates = np.minimum(months.astype("datetime64[D]") + (self.day - 1), last_days)
        return dates + (start - date)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Clock":
        try:
            return cls(**saved)
        except OverflowError as error:
            raise ValueError("a clock's step is too large") from error


def _tidy(times: np.ndarray, step: float) -> np.ndarray:
    """Without the rounding error that would print 0.3 as 0.30000000000000004."""
    decimals = 9 - math.floor(math.log10(step))
    return np.round(times, decimals) if step % 1 and decimals < 22 else times
