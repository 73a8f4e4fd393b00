"""Dates that are stored as numbers. Each function returns None where the numbers are not of its kind."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.reading.cells import as_text, matching
from narxsearch.reading.times.clock import DAY, Clock
from narxsearch.reading.times.dates import Stamps, UnreadableTime, parse_stamps
from narxsearch.reading.vocabulary import DATE_WORDS, time_part

DAY_WORDS = DATE_WORDS - {"timestamp"}  # a logger's timestamp may count anything
EPOCH_UNITS = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}  # microseconds in each
_SERIAL_ORIGINS = ((10_000, 80_000, 25_569), (650_000, 800_000, 719_529))  # Excel's and MATLAB's days at 1970


def year_last_dates(numbers: np.ndarray, order: str | None, clock: Clock | None) -> Stamps | None:
    """Numbers that spell a date in some other order, less any leading zero: 31012024, 240131, 01.2024."""
    if not 1 <= np.nanmin(numbers) <= np.nanmax(numbers) < 32_000_000:
        return None
    if np.nanmax(numbers) < 13 and np.nanmin(numbers % 1) > 0.18:
        numbers, width, pattern, form = np.rint(numbers * 10_000), 6, r"(..)(....)", r"\1-\2"
    elif np.nanmax(numbers) >= 100_000 and not (numbers % 1 > 0).any():
        width, pattern, form = (6 if np.nanmax(numbers) < 1e6 else 8), r"(..)(..)(.+)", r"\1-\2-\3"
    else:
        return None
    digits = pc.utf8_lpad(pa.array(numbers, from_pandas=True).cast(pa.int64()).cast(pa.string()), width, "0")
    try:
        cells = pc.replace_substring_regex(digits, pattern, form).fill_null("")
        return parse_stamps(cells, order, clock)
    except UnreadableTime:
        return None


def packed_dates(name: str, numbers: np.ndarray, cells: pa.Array | None) -> Stamps | None:
    """Numbers that spell a date: 20240131, 202401, 2024013123, 2024.01."""
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    digits = len(f"{low:.0f}")
    if not 1800 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 2200:
        return None
    whole = not (numbers % 1 > 0).any()
    if whole and digits in (6, 8, 10, 12, 14):
        cells = pa.array(numbers, from_pandas=True).cast(pa.int64()).cast(pa.string()).fill_null("")
    elif digits == 4 and not whole and (high // 1 > low // 1 or time_part(name) == "month"):
        if cells is None:
            cells = as_text(numbers)
        if not matching(cells, r"(?:\d{4}[.,]\d\d?)?").all():
            return None
        if matching(cells, r".*[.,]0\d").any():  # stored as a number, October has lost its zero
            cells = pc.replace_substring_regex(cells, r"[.,]1$", ".10")
        elif matching(cells, r"(?:.*[.,][1-4])?").all():
            cells = pc.replace_substring_regex(cells, "[.,]", "Q")
    else:
        return None
    try:
        return parse_stamps(cells, None, None)
    except InputError:
        return None


def counted_dates(numbers: np.ndarray, words: list[str]) -> Stamps | None:
    """Numbers that count from an origin: Unix time, or the days of Excel and MATLAB."""
    low, high = np.nanmin(numbers), np.nanmax(numbers)
    stated = [unit for unit in EPOCH_UNITS if unit in words] or list(EPOCH_UNITS)
    for unit in stated:
        if 3e14 <= low * EPOCH_UNITS[unit] <= high * EPOCH_UNITS[unit] < 4.2e15:  # from 1979 to 2103
            return Stamps(np.rint(numbers * EPOCH_UNITS[unit]).astype("datetime64[us]"), is_utc=True)
    steps = np.abs(np.diff(numbers[:1000]))
    # No logger counts seconds in twenty-fourths: such steps are hours of a serial day.
    hourly = len(steps) > 1 and any(abs(np.median(steps) * n - 1) < 0.01 for n in (24, 48, 96, 144, 288))
    dated = words == ["day"] or not DAY_WORDS.isdisjoint(words)
    for first, last, origin in _SERIAL_ORIGINS if hourly or dated else ():
        if first <= low <= high < last:
            return Stamps(np.rint((numbers - origin) * DAY).astype("datetime64[s]").astype("datetime64[us]"))
    return None


def spreadsheet_days(numbers: np.ndarray) -> Stamps | None:
    """Excel's days from 1970 to 2064, where the name leaves it open: they must step as a calendar does."""
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if len(distinct) < 2 or not 25_569 <= distinct[0] <= distinct[-1] < 60_000:
        return None
    step = float(np.quantile(np.diff(distinct), 0.5, method="lower"))
    usual = any(abs(step * n - 1) < 0.01 for n in (1, 2, 3, 4, 6, 8, 12, 720, 1440))
    usual |= step in (7, 14, 28, 29, 31, 90, 91, 92, 365, 366) or (step == 30 and 31 in np.diff(distinct))
    return counted_dates(numbers, ["date"]) if usual else None
