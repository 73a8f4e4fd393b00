"""Steps of uneven length that repeat: opening hours, set days of the month, and fiscal periods of whole weeks.

Each calendar numbers its steps. `positions` gives the step nearest to each time, and `times` is its inverse.
`shift` is what of a time's distance from its step carries over to the steps after it.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

MINUTE, HOUR, DAY, WEEK = 60, 3_600, 86_400, 604_800
YEAR = 365.2425 * DAY
MONTH_END = 31
MONDAY = np.datetime64("1970-01-05", "us")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


def _require(valid: bool, *numbers: object) -> None:
    if not (valid and all(type(number) is int for number in numbers)):
        raise ValueError("not a valid calendar")


def _nearest(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values)


def day_numbers(times: np.ndarray) -> np.ndarray:
    """Whole days since 1970."""
    return np.asarray(times).astype("datetime64[D]").astype(np.int64)


@dataclass(frozen=True)
class OpeningHours:
    """Every `step` seconds from each of `opens` to the same entry of `closes`, in seconds since Monday began."""

    kind: ClassVar[str] = "opening hours"
    step: int
    opens: tuple[int, ...]
    closes: tuple[int, ...]

    def __post_init__(self) -> None:
        edges = [edge for run in zip(self.opens, self.closes, strict=True) for edge in run]
        inside = bool(edges) and edges == sorted(edges) and 0 <= edges[0] <= edges[-1] < WEEK
        _require(inside, self.step, *edges)
        _require(0 < self.step <= DAY and len(set(self.opens)) == len(self.opens))

    @cached_property
    def _slots(self) -> np.ndarray:
        runs = zip(self.opens, self.closes, strict=True)
        return np.unique(np.concatenate([np.arange(first, last + 1, self.step) for first, last in runs]))

    @property
    def step_seconds(self) -> float:
        """The shortest step, which is the usual one while open."""
        return float(np.diff(self._slots, append=self._slots[0] + WEEK).min())

    @property
    def tolerance(self) -> float:
        """How many seconds a time may lie from its step."""
        return 0.35 * min(self.step_seconds, DAY)

    def positions(self, times: np.ndarray) -> np.ndarray:
        weeks, within = np.divmod((times - MONDAY) / np.timedelta64(1, "s"), WEEK)
        around = np.concatenate([self._slots[-1:] - WEEK, self._slots, self._slots[:1] + WEEK])
        return weeks.astype(np.int64) * len(self._slots) + _nearest(around, within) - 1

    def times(self, positions: np.ndarray) -> np.ndarray:
        weeks, slot = np.divmod(positions, len(self._slots))
        return MONDAY + (weeks * WEEK + self._slots[slot]).astype("timedelta64[s]")

    def shift(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return steps - steps

    def seasons(self) -> tuple[int, ...]:
        """The rows of the usual day, and of the week."""
        day = Counter(Counter((self._slots // DAY).tolist()).values()).most_common(1)[0][0]
        return tuple(dict.fromkeys(rows for rows in (day, len(self._slots)) if rows > 1))

    def describe(self) -> str:
        days, within = np.divmod(self._slots, DAY)
        names = [_WEEKDAYS[day] for day in np.unique(days)]
        text = f"{names[0]} to {names[-1]}" if np.ptp(days) + 1 == len(names) > 2 else ", ".join(names)
        if self.step == DAY:
            return f"on {text}"
        first, last = (f"{second // HOUR:02d}:{second % HOUR // MINUTE:02d}" for second in (within.min(), within.max()))
        return f"{len(self._slots):,} times a week, {text}, between {first} and {last}"


@dataclass(frozen=True)
class MonthDays:
    """These days of each month. A month that is too short for one uses its last."""

    kind: ClassVar[str] = "days of the month"
    tolerance: ClassVar[float] = 4 * DAY  # a pay day moves off a weekend
    days: tuple[int, ...]

    def __post_init__(self) -> None:
        rising = len(self.days) > 1 and list(self.days) == sorted(set(self.days))
        _require(rising and self.days[0] >= 1 and self.days[-2] < 28 and self.days[-1] <= MONTH_END, *self.days)

    @property
    def step_seconds(self) -> float:
        return YEAR / 12 / len(self.days)

    def positions(self, times: np.ndarray) -> np.ndarray:
        months = np.asarray(times).astype("datetime64[M]").astype(np.int64)
        around = np.arange((months.min() - 1) * len(self.days), (months.max() + 2) * len(self.days))
        return around[_nearest(day_numbers(self.times(around)), day_numbers(times))]

    def times(self, positions: np.ndarray) -> np.ndarray:
        count, which = np.divmod(positions, len(self.days))
        months = count.astype("datetime64[M]")
        days = months.astype("datetime64[D]") + (np.array(self.days)[which] - 1)
        return np.minimum(days, (months + 1).astype("datetime64[D]") - 1).astype("datetime64[us]")

    def shift(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return times - times.astype("datetime64[D]")

    def seasons(self) -> tuple[int, ...]:
        return len(self.days), 12 * len(self.days)

    def describe(self) -> str:
        days = ["the last" if day == MONTH_END else str(day) for day in self.days]
        return f"on days {', '.join(days[:-1])} and {days[-1]} of each month"


@dataclass(frozen=True)
class FiscalPeriods:
    """Years of 52 weeks, cut into periods of so many `weeks`. One year begins on day `origin` since 1970.

    With `earliest`, a month and a day, each year begins on the first such weekday from that date on, and so the last
    period of every fifth or sixth year gains a 53rd week.
    """

    kind: ClassVar[str] = "fiscal periods"
    tolerance: ClassVar[float] = 2 * WEEK  # a later file may hold a 53rd week that could not be foreseen
    weeks: tuple[int, ...]
    origin: int
    earliest: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        month, day = self.earliest or (1, 1)
        valid = sum(self.weeks) == 52 and min(self.weeks) > 0 and abs(self.origin) < 4e6
        _require(valid and 1 <= month <= 12 and 1 <= day <= MONTH_END, *self.weeks, self.origin, month, day)

    @property
    def step_seconds(self) -> float:
        return YEAR / len(self.weeks)

    def positions(self, times: np.ndarray) -> np.ndarray:
        days = day_numbers(times)
        first = int((days.min() - self.origin) // 365.25 - 2 - abs(days.min() - self.origin) // 100_000)
        last = int((days.max() - self.origin) // 365.25 + 3 + abs(days.max() - self.origin) // 100_000)
        around = np.arange(first * len(self.weeks), last * len(self.weeks))
        return around[_nearest(day_numbers(self.times(around)), days)]

    def times(self, positions: np.ndarray) -> np.ndarray:
        years, period = np.divmod(positions, len(self.weeks))
        starts = self.origin + 364 * years
        if self.earliest:
            month, day = self.earliest
            year = round((self.origin - (month - 1) * 30.44 - day) / 365.2425)
            earliest = day_numbers(np.asarray((year + years) * 12 + month - 1).astype("datetime64[M]")) + day - 1
            starts = earliest + (self.origin - earliest) % 7
        days = starts + 7 * np.cumsum([0, *self.weeks])[period]
        return days.astype("datetime64[D]").astype("datetime64[us]")

    def shift(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return times - steps

    def seasons(self) -> tuple[int, ...]:
        return (3, 12) if len(self.weeks) == 12 else (len(self.weeks),)

    def describe(self) -> str:
        weeks = "-".join(map(str, self.weeks[: 3 if len(self.weeks) == 12 else 1]))
        return f"in periods of {weeks} weeks" + ", with a 53rd week in some years" * bool(self.earliest)


Calendar = OpeningHours | MonthDays | FiscalPeriods
CALENDARS: dict[str, type[Calendar]] = {kind.kind: kind for kind in (OpeningHours, MonthDays, FiscalPeriods)}
