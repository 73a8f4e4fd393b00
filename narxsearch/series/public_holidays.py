"""Public holidays as a number for each row. They come from the `holidays` package, and a model keeps its own copy."""

import logging
import warnings
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.reading.times.clock import DAY

log = logging.getLogger("narxsearch")

# A model keeps the holidays of these years, and of any others that it learns from.
FIRST_YEAR, LAST_YEAR = 1970, 2100


def check_region(region: str) -> None:
    """Raise InputError unless `region` is a country's code, or one with a subdivision as in US-CA."""
    import holidays

    country, _, part = region.upper().partition("-")
    known = holidays.list_supported_countries()
    if country not in known:
        raise InputError(f"--holidays takes a country's ISO code, such as DE or US-CA, not {region!r}.")
    if part and part not in map(str.upper, known[country]):
        parts = ", ".join(known[country]) or "none"
        raise InputError(f"--holidays {region}: {country} has no such subdivision. It has {parts}.")


def holiday_days(region: str, seconds: np.ndarray) -> tuple[int, ...]:
    """Return the holidays that a model of these times keeps, as days since 1970.

    A year is left out if the package warns that it knows only some of its holidays.
    """
    years, days = _years(seconds // DAY), list[int]()
    calendar = _calendar(region, ())
    for year in range(min(years[0], FIRST_YEAR), max(years[-1], LAST_YEAR) + 1):
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", UserWarning)
            dates = type(calendar)(subdiv=calendar.subdiv, years=year)
        if not any(doubt.category is UserWarning for doubt in doubts):
            days += _as_days(date for date in dates if date.year == year).tolist()
    return tuple(days)


def holidays_from(region: str, seconds: np.ndarray, length: float, kept: Sequence[int] = ()) -> np.ndarray:
    """Count the holidays on each time's day or, if `length` is more than a day, in so many seconds from it.

    `kept` are the model's own. An earlier release's model has none, and reads the installed package.
    """
    first = (seconds // DAY).astype(np.int64)
    after = first + max(1, round(length / DAY))
    years = _years(np.array([first.min(), after.max() - 1]))
    days = np.array(kept) if kept else _installed_days(region, years[0], years[-1] + 1)
    covered = _years(days)
    if unknown := sorted(set(range(years[0], years[-1] + 1)) - set(covered)):
        known = f" They are known from {covered[0]} to {covered[-1]}." if kept else ""
        span = str(unknown[0]) if len(unknown) == 1 else f"{len(unknown)} years from {unknown[0]} to {unknown[-1]}"
        _warn_once(f"No holidays of {region} are known for {span}, so those days count as ordinary ones.{known}")
    return (np.searchsorted(days, after) - np.searchsorted(days, first)).astype(float)


@lru_cache(maxsize=64)
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _years(days: np.ndarray) -> list[int]:
    """Return the years that these days since 1970 lie in, in order."""
    years = days.astype(np.int64).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    return np.unique(np.clip(years, 1, 9998)).tolist()


@lru_cache(maxsize=16)
def _installed_days(region: str, first_year: int, last_year: int) -> np.ndarray:
    return _as_days(_calendar(region, range(first_year, last_year + 1)))


def _as_days(dates: Iterable[Any]) -> np.ndarray:
    return np.array(sorted(dates), dtype="datetime64[D]").astype(np.int64)


def _calendar(region: str, years: Iterable[int]) -> Any:
    import holidays

    check_region(region)
    country, _, part = region.upper().partition("-")
    spelled = {name.upper(): name for name in holidays.list_supported_countries()[country]}.get(part)
    return holidays.country_holidays(country, subdiv=spelled, years=years)
