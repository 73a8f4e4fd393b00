"""Wall-clock times and their offsets from UTC in a time zone."""

from dataclasses import replace
from datetime import UTC, tzinfo

import numpy as np
import pandas as pd

from narxsearch.reading.options import ReadOptions, time_zone
from narxsearch.reading.times.clock import Clock
from narxsearch.reading.times.dates import Stamps

_DAY = np.timedelta64(1, "D")


def zone_offsets(instants: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The zone's offset at each time in UTC."""
    return pd.DatetimeIndex(instants, tz=UTC).tz_convert(zone).tz_localize(None).to_numpy() - instants


def wall_offsets(wall: np.ndarray, zone: tzinfo, repeats: np.ndarray | bool = False) -> np.ndarray:
    """The zone's offset at each wall-clock time. In the hour that comes twice, `repeats` marks the second pass."""
    before, after = zone_offsets(wall - _DAY, zone), zone_offsets(wall + _DAY, zone)
    fits_before, fits_after = (zone_offsets(wall - offsets, zone) == offsets for offsets in (before, after))
    return np.where(fits_after & (repeats | ~fits_before), after, before)


def in_zone(stamps: Stamps, options: ReadOptions, known: Clock | None) -> Stamps:
    """The times on the wall clock of `--zone`; or, if they have offsets, of the zone that the model's data had."""
    placed = stamps.offsets is not None
    name = options.zone or (known.zone if known and placed else None)
    if name is None or stamps.times.dtype.kind != "M":
        return stamps
    zone = time_zone(name)
    if placed or stamps.is_utc:
        instants = stamps.times if stamps.offsets is None else stamps.times - stamps.offsets
        offsets = zone_offsets(instants, zone)
        return replace(stamps, times=instants + offsets, offsets=offsets, zone=zone)
    newest_first = stamps.times[0] > stamps.times[-1]
    repeats = pd.Index(stamps.times).duplicated("last" if newest_first else "first")
    return replace(stamps, offsets=wall_offsets(stamps.times, zone, repeats), zone=zone)


def zone_name(zone: tzinfo | None) -> str | None:
    """The name under which a model can keep the zone; None for a bare offset."""
    return "UTC" if zone == UTC else getattr(zone, "key", None) or getattr(zone, "zone", None)
