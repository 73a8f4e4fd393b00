"""The time of every row of a table."""

from dataclasses import dataclass, replace
from datetime import UTC, timedelta, timezone, tzinfo

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.reading.times.clock import DAY, Clock

_LAST_SECOND = 253_402_300_799  # of the year 9999


@dataclass(frozen=True, eq=False)
class Timeline:
    """Wall-clock times (datetime64[us]) or numbers, with the offsets from UTC and the zone where the data had them."""

    name: str
    clock: Clock
    times: np.ndarray
    offsets: np.ndarray | None = None
    zone: tzinfo | None = None

    def extended(self, rows: int) -> "Timeline":
        step = self.clock.step_seconds
        if step is not None and self.times[-1].astype(np.int64) / 1e6 + rows * step > _LAST_SECOND:
            raise InputError(f"{rows:,} more steps, {self.clock.describe()}, would pass the year 9999")
        later = self.clock.advance(self.times[-1], np.arange(1, rows + 1))
        if self.offsets is None:
            return replace(self, times=np.concatenate([self.times, later]))
        offsets = np.full(rows, self.offsets[-1])
        if self.zone is not None:
            instants = later - offsets
            offsets = zone_offsets(instants, self.zone)
            if step is not None and step < DAY:
                later = instants + offsets
        return replace(self, times=np.concatenate([self.times, later]), offsets=np.concatenate([self.offsets, offsets]))

    def labels(self, rows: np.ndarray) -> np.ndarray:
        if self.clock.unit == "number":
            whole = not (self.times % 1).any() and np.abs(self.times).max() < 2**63
            return self.times[rows].astype(np.int64) if whole else self.times[rows]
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


def zone_offsets(instants: np.ndarray, zone: tzinfo) -> np.ndarray:
    return pd.DatetimeIndex(instants, tz=UTC).tz_convert(zone).tz_localize(None).to_numpy() - instants
