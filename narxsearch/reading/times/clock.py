"""The step from one row to the next."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from narxsearch.reading.options import DATE_ORDERS
from narxsearch.reading.times.calendars import (
    CALENDARS,
    DAY,
    HOUR,
    MINUTE,
    MONTH_END,
    WEEK,
    YEAR,
    Calendar,
    OpeningHours,
)

_UNITS = ("second", "workday", "month", "number", "calendar")
_SPANS = (("week", WEEK), ("day", DAY), ("hour", HOUR), ("minute", MINUTE), ("second", 1), ("millisecond", 1e-3))


@dataclass(frozen=True)
class Clock:
    """A step of so many seconds, working days, months or units of the user's own numbers; or a calendar's steps."""

    unit: str
    step: float
    day: int = 1  # of the month; months that are too short for it use their last
    weekmask: str = "1111100"  # the working days, from Monday
    date_order: str | None = None  # as the file wrote its dates, for later files too short to tell
    calendar: Calendar | None = None
    zone: str | None = field(default=None, compare=False)  # of the data, for later times that come in another
    weeks: str | None = field(default=None, compare=False)  # how the data numbered its weeks, if not as ISO does

    def __post_init__(self) -> None:
        if isinstance(self.step, bool) or not (math.isfinite(self.step) and self.step > 0):
            raise ValueError(f"a clock's step must be a positive number, not {self.step!r}")
        whole = self.unit in ("second", "number") or self.step == int(self.step)
        sized = self.unit == "number" or 1e-6 <= self.step <= (1000 * YEAR if self.unit == "second" else 12_000)
        days = isinstance(self.weekmask, str) and len(self.weekmask) == 7 and set(self.weekmask) == {"0", "1"}
        known = self.unit in _UNITS and self.date_order in (None, *DATE_ORDERS)
        known &= (self.unit == "calendar") == (self.calendar is not None) and isinstance(self.zone, str | None)
        known &= self.weeks in (None, "epidemiological", "counted")
        if not (whole and sized and days and known and type(self.day) is int and 1 <= self.day <= MONTH_END):
            raise ValueError(f"not a valid clock: {self!r}")

    @property
    def step_seconds(self) -> float | None:
        """The nominal length of a step; None where the clock is plain numbers."""
        if self.unit == "number":
            return None
        if self.calendar:
            return self.calendar.step_seconds
        return float(self.step * {"second": 1, "workday": DAY, "month": YEAR / 12}[self.unit])

    def seasons(self) -> tuple[int, ...]:
        """The periods, in rows, that the calendar suggests."""
        if self.unit == "number":
            return ()
        if self.calendar:
            return self.calendar.seasons()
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
        if self.calendar:
            hourly = isinstance(self.calendar, OpeningHours) and self.calendar.step < DAY
            every = f"{Clock('second', self.calendar.step_seconds).describe()} while open, " if hourly else ""
            return every + self.calendar.describe()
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
            return tidy(start + steps * self.step, self.step)
        if self.unit == "second":
            return start + np.rint(steps * (self.step * 1e6)).astype("timedelta64[us]")
        if self.calendar:
            position = self.calendar.positions(start)
            return self.calendar.times(position + steps) + self.calendar.shift(start, self.calendar.times(position))
        date = start.astype("datetime64[D]")
        if self.unit == "workday":
            dates = np.busday_offset(date, steps, roll="backward", weekmask=self.weekmask)
        else:
            months = start.astype("datetime64[M]") + steps * int(self.step)
            last_days = (months + 1).astype("datetime64[D]") - 1
            dates = np.minimum(months.astype("datetime64[D]") + (self.day - 1), last_days)
        return dates + (start - date)

    def steps(self, start: Any, times: np.ndarray) -> np.ndarray:
        """How many whole steps each time lies after `start`, to the nearest: the inverse of `advance`."""
        if self.calendar:
            return self.calendar.positions(times) - self.calendar.positions(start)
        if self.unit == "workday":
            return np.busday_count(start.astype("datetime64[D]"), times.astype("datetime64[D]"), self.weekmask)
        if self.unit == "month":
            return (times.astype("datetime64[M]") - start.astype("datetime64[M]")).astype(np.int64) // int(self.step)
        elapsed = times - start if self.unit == "number" else (times - start) / np.timedelta64(1, "s")
        return np.rint(np.clip(elapsed / self.step, -(2.0**60), 2.0**60)).astype(np.int64)

    def holds(self, times: np.ndarray) -> np.ndarray:
        """Whether each time is near one of the calendar's steps, and so not in closed hours."""
        if self.calendar is None:
            return np.ones(len(times), dtype=bool)
        apart = np.abs(times - self.calendar.times(self.calendar.positions(times))) / np.timedelta64(1, "s")
        return apart <= self.calendar.tolerance

    def to_dict(self) -> dict[str, Any]:
        saved = asdict(self)
        if self.calendar:
            saved["calendar"]["kind"] = self.calendar.kind
        return {name: value for name, value in saved.items() if value or name not in ("calendar", "zone", "weeks")}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Clock":
        saved = dict(saved)
        try:
            if saved.get("calendar") is not None:
                given = dict(saved["calendar"])
                if (kind := CALENDARS.get(given.pop("kind", None))) is None:
                    raise ValueError("a clock's calendar is of no known kind")
                details: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in given.items()}
                saved["calendar"] = kind(**details)
            return cls(**saved)
        except OverflowError as error:
            raise ValueError("a clock's step is too large") from error


def tidy(times: np.ndarray, step: float) -> np.ndarray:
    """Without the rounding error that would print 0.3 as 0.30000000000000004, or 0 as -2.47e-17."""
    decimals = 9 - math.floor(math.log10(step))
    times = np.where(np.abs(times) < 1e-5 * step, 0.0, times)
    return np.round(times, decimals) if step % 1 and decimals < 22 else times
