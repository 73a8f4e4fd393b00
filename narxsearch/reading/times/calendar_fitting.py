"""Finds the calendar that a set of times keeps, if it is not one even step."""

from dataclasses import replace

import numpy as np

from narxsearch.reading.times.calendars import (
    DAY,
    MINUTE,
    MONDAY,
    MONTH_END,
    WEEK,
    YEAR,
    Calendar,
    FiscalPeriods,
    MonthDays,
    OpeningHours,
    day_numbers,
)

_FISCAL_WEEKS = ((4, 4, 5) * 4, (4, 5, 4) * 4, (5, 4, 4) * 4, (4,) * 13, (13,) * 4)
# An hour that has a row in no more than this share of the weeks is closed, unless such rows are many.
_RARELY_OPEN, _MOST_STRAYS = 0.15, 0.02


def fit_calendar(times: np.ndarray) -> Calendar | None:
    """`times` are distinct, sorted and on the wall clock."""
    if len(times) < 6:
        return None
    usual = float(np.median(np.diff(times)) / np.timedelta64(1, "s"))
    if usual > 6.5 * DAY:
        days = day_numbers(times)
        return (_fiscal_periods(days) if usual > 27 * DAY else _month_days(days)) if np.diff(days).all() else None
    seconds = (times - MONDAY) / np.timedelta64(1, "s")
    found = None if (seconds % 1).any() else _opening_hours(seconds.astype(np.int64))
    step = round(usual / MINUTE) * MINUTE
    if found is None and step and DAY % step == 0:  # a logger's jitter
        turns = seconds / step
        if 0 < np.abs(turns - np.rint(turns)).mean() < 0.1 and step < DAY:
            found = _opening_hours(np.unique(np.rint(turns).astype(np.int64)) * step)
    return found


def _opening_hours(seconds: np.ndarray) -> OpeningHours | None:
    gaps = np.diff(seconds)
    step = int(np.gcd.reduce(gaps))
    if not step or DAY % step or gaps.max() == gaps.min() or len(np.unique(seconds // DAY)) < 3:
        return None
    cells, steps = WEEK // step, seconds // step
    counts = np.bincount(steps % cells, minlength=cells)
    chances = (steps[-1] - np.arange(cells)) // cells - (steps[0] - 1 - np.arange(cells)) // cells
    is_open = _open_cells(counts, chances)
    if is_open is None or is_open.all() or is_open.sum() < 2:
        return None
    if step == DAY and is_open.sum() >= 5 and not counts[~is_open].any():
        return None  # business days, which the grid knows
    slots = np.flatnonzero(is_open) * step + seconds[0] % step
    breaks = np.flatnonzero(np.diff(slots) > step)
    hours = OpeningHours(step, tuple(slots[np.r_[0, breaks + 1]].tolist()), tuple(slots[np.r_[breaks, -1]].tolist()))
    # Times that jitter, or that a clock change moved, also leave most cells empty, but skip from one to another.
    moves = np.diff(hours.positions(MONDAY + seconds.astype("timedelta64[s]")))
    return hours if (moves == 1).mean() > 0.4 and hours.step_seconds > 0.2 * np.median(gaps) else None


def _open_cells(counts: np.ndarray, chances: np.ndarray) -> np.ndarray | None:
    """Which steps of the week are open, from how often each has a row and how often it could have had one."""

    def beyond_chance(is_open: np.ndarray, tries: float, cells: int) -> bool:
        absent = 1 - counts[is_open].sum() / max(1, chances[is_open].sum())
        return bool(cells * absent**tries < 0.05)

    if chances.min() >= 3:
        is_open = counts > _RARELY_OPEN * chances
        if counts[~is_open].sum() > _MOST_STRAYS * counts.sum():
            is_open = counts > 0
        if beyond_chance(is_open, chances.min(), int(is_open.sum())):
            return is_open
    if len(counts) == 7:
        return None
    # Too few weeks to tell each day's own hours: all open days share theirs.
    by_day, tries = counts.reshape(7, -1), chances.reshape(7, -1)
    hours = by_day.any(axis=0)
    closed = ~by_day.any(axis=1) & (tries[:, hours].min(axis=1) > 0)
    if hours.all() and not closed[5:].all():
        return None
    closed[:5] &= tries[:5, hours].min(axis=1) > 1  # one weekday without rows is a holiday
    is_open = np.outer(~closed, hours).ravel()
    return is_open if beyond_chance(is_open, tries[~closed].sum(axis=0).min(), int(hours.sum())) else None


def _month_days(days: np.ndarray) -> MonthDays | None:
    gaps = np.diff(days)
    count = round(YEAR / 12 / DAY / float(np.mean(gaps[gaps < 1.5 * np.median(gaps)])))
    if not 2 <= count <= 4 or np.gcd.reduce(gaps) > 6:
        return None
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    within, lengths = days - day_numbers(months) + 1, day_numbers(months + 1) - day_numbers(months)
    candidates = np.arange(MONTH_END, 0, -1)
    votes = (np.minimum(candidates[:, None], lengths) == within).sum(axis=1)
    chosen = []
    for _ in range(count):
        chosen.append(int(candidates[votes.argmax()]))
        apart = np.abs(candidates - chosen[-1])
        votes[np.minimum(apart, MONTH_END - apart) <= 3] = -1
    calendar = MonthDays(tuple(sorted(chosen)))
    positions = calendar.positions(days.astype("datetime64[D]"))
    errors = np.abs(day_numbers(calendar.times(positions)) - days)
    kept = (errors == 0).mean() > 0.55 and errors.max() <= 3 and np.diff(positions).all()
    return calendar if kept else None


def _fiscal_periods(days: np.ndarray) -> FiscalPeriods | None:
    gaps = np.diff(days)
    if (gaps % 7).any() or gaps.min() == gaps.max():
        return None
    for weeks in _FISCAL_WEEKS:
        counts = np.rint(gaps * len(weeks) / 367)
        if counts.min() < 1 or np.median(counts) > 1 or (len(set(weeks)) == 1 and not (gaps % (7 * weeks[0])).any()):
            continue
        rows = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        for phase in range(len(weeks)):
            years = (rows + phase) // len(weeks)
            origin = int(days[0] - 7 * sum(weeks[:phase]))
            plain = FiscalPeriods(weeks, origin)
            extra = np.diff(days - day_numbers(plain.times(rows + phase)))
            if not extra.any():
                return plain
            ruled = np.isin(extra, (0, 7)).all() and np.diff(years)[extra > 0].all()
            if ruled and (found := _with_53rd_weeks(plain, rows + phase, days)):
                return found
    return None


def _with_53rd_weeks(plain: FiscalPeriods, positions: np.ndarray, days: np.ndarray) -> FiscalPeriods | None:
    """The rule that gives these days. Of several, the nearest to "the last Saturday" or "nearest the month's end"."""
    fits = []
    for day in np.arange(plain.origin - 7, plain.origin + 2).astype("datetime64[D]"):
        date, to_end = day.item(), int(day_numbers(day.astype("datetime64[M]") + 1) - day_numbers(day)) - 1
        calendar = replace(plain, earliest=(date.month, date.day))
        if (day_numbers(calendar.times(positions)) == days).all():
            fits.append((min(abs(to_end - 6), abs(to_end - 3)), calendar))
    return min(fits, key=lambda fit: fit[0])[1] if fits else None
