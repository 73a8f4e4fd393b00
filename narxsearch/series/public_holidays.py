"""Public holidays as a number for each row, from the `holidays` package."""

from functools import lru_cache

import numpy as np

from narxsearch.errors import InputError
from narxsearch.reading.times.clock import DAY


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


def holidays_from(region: str, seconds: np.ndarray, length: float) -> np.ndarray:
    """Count the holidays on each time's day or, if `length` is more than a day, in so many seconds from it."""
    first = (seconds // DAY).astype(np.int64)
    after = first + max(1, round(length / DAY))
    years = np.array([first.min(), after.max()], dtype="datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
    days = _days(region, *np.clip(years, 1, 9999).tolist())
    return (np.searchsorted(days, after) - np.searchsorted(days, first)).astype(float)


@lru_cache(maxsize=16)
def _days(region: str, first_year: int, last_year: int) -> np.ndarray:
    import holidays

    check_region(region)
    country, _, part = region.upper().partition("-")
    spelled = {name.upper(): name for name in holidays.list_supported_countries()[country]}.get(part)
    dates = holidays.country_holidays(country, subdiv=spelled, years=range(first_year, last_year + 1))
    return np.array(sorted(dates), dtype="datetime64[D]").astype(np.int64)
