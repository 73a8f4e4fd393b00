"""The time of every row of a table."""

from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.reading.times.clock import Clock, tidy
from narxsearch.reading.times.zones import wall_offsets, zone_offsets

_LAST_SECOND = 253_402_300_799  # of the year 9999


@dataclass(frozen=True, eq=False)
class Timeline:
    """Wall-clock times (datetime64[us]) or numbers, with the offsets from UTC and the zone where the data had them."""

    name: str
    clock: Clock
    times: np.ndarray
    offsets: np.ndarray | None = None
    zone: tzinfo | None = None
    keeps_utc: bool = True  # whether steps go on evenly through a clock change, or follow the wall clock

    def after(self, rows: np.ndarray, steps: np.ndarray) -> "Timeline":
        """The times so many `steps` after each of these `rows`."""
        step, most = self.clock.step_seconds, int(steps.max(initial=0))
        if step is not None and self.times[rows].max().astype(np.int64) / 1e6 + most * step > _LAST_SECOND:
            raise InputError(f"{most:,} more steps, {self.clock.describe()}, would pass the year 9999")
        later = self.clock.advance(self.times[rows], steps)
        offsets = None if self.offsets is None else self.offsets[rows]
        if offsets is not None and self.zone is not None and self.keeps_utc:
            instants = later - offsets
            offsets = zone_offsets(instants, self.zone)
            later = instants + offsets
        elif self.zone is not None:
            offsets = wall_offsets(later, self.zone)
        return replace(self, times=later, offsets=offsets)

    def take(self, rows: np.ndarray) -> "Timeline":
        return replace(self, times=self.times[rows], offsets=None if self.offsets is None else self.offsets[rows])

    def inserted(self, places: np.ndarray, steps: np.ndarray) -> "Timeline":
        """With a new row before each of `places`, so many `steps` after the row that now precedes that place."""
        new = self.after(places - 1, steps)
        offsets = None if self.offsets is None or new.offsets is None else np.insert(self.offsets, places, new.offsets)
        return replace(self, times=np.insert(self.times, places, new.times), offsets=offsets)

    def labels(self, rows: np.ndarray) -> np.ndarray:
        if self.clock.unit == "number":
            whole = not (self.times % 1).any() and np.abs(self.times).max() < 2**63
            times = self.times[rows]
            if whole:
                return times.astype(np.int64)
            neat = tidy(times, self.clock.step)
            return np.where((neat == 0) | np.isclose(neat, times, rtol=1e-12, atol=0), neat + 0.0, times)
        ticks = self.times.astype(np.int64)
        unit = "us" if (ticks % 1_000).any() else "ms" if (ticks % 1_000_000).any() else "s"
        text = self.times[rows].astype(f"datetime64[{unit}]").astype(str)
        if self.offsets is None:
            return text
        minutes, which = np.unique(self.offsets[rows] // np.timedelta64(1, "m"), return_inverse=True)
        suffixes = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02d}:{abs(m) % 60:02d}" for m in minutes.tolist()]
        return np.char.add(text, np.array(suffixes, dtype=str)[which])

    def stamps(self, rows: np.ndarray) -> pd.Index:
        if self.clock.unit == "number":
            return pd.Index(self.labels(rows))
        if self.offsets is None:
            return pd.DatetimeIndex(self.times[rows])
        zone = self.zone or timezone(timedelta(seconds=int(self.offsets[-1] // np.timedelta64(1, "s"))))
        return pd.DatetimeIndex(self.times[rows] - self.offsets[rows], tz=UTC).tz_convert(zone)
