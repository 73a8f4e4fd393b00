"""Weeks that are written as a year and a number."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.reading.times.calendars import WEEK, day_numbers
from narxsearch.reading.times.clock import Clock
from narxsearch.reading.times.dates import Stamps, UnreadableTime, from_parts

# Week 1 holds 4 January. ISO weeks start on Monday, and the epidemiological weeks of the CDC on Sunday.
_DAYS_TO_THURSDAY = {"iso": 3, "epidemiological": 4}
WEEK_NOTES = {
    "epidemiological": "took the weeks for epidemiological ones, which start on Sunday",
    "counted": "laid the years' weeks end to end, since they are not numbered as ISO's are",
}
_MARK = r"(?P<mark>[-/._ ]?(?:week|wk|[kce]?w)[-. ]?|[-/._ ]?)"
_SPELLINGS = (
    rf"(?i)^(?P<year>(?:19|2[01])\d\d){_MARK}(?P<week>\d\d?)$",
    r"(?i)^(?P<mark>(?:week|wk|[kce]?w)[-. ]?|)(?P<week>\d\d?)(?:[-/._ ]|, )(?P<year>(?:19|2[01])\d\d)$",
)


def week_dates(year: np.ndarray, week: np.ndarray, known: Clock | None, strict: bool = False) -> Stamps:
    """Each week's first day, by the numbering in which all these weeks exist and follow each other most closely.

    Where neither ISO's nor the CDC's has them, as in a retail calendar, the years are laid end to end.
    With `strict`, the weeks are taken for ISO's.
    """
    if (outside := (week < strict) | (week > 53) | (week % 1 > 0)).any():
        raise UnreadableTime(outside.argmax())
    januaries = from_parts(year, np.ones(len(year)), np.ones(len(year)))
    timed = ~np.isnat(januaries) & ~np.isnan(week)
    times = np.full(len(year), np.datetime64("NaT", "us"))
    if not timed.any():
        return Stamps(times)
    years, week = januaries[timed].astype("datetime64[Y]"), week[timed].astype(np.int64)
    fits = {}
    for name in ["iso"] if strict else _DAYS_TO_THURSDAY:
        days = _first_week(years, name) + 7 * (week - 1)
        if strict or (week.min() > 0 and (days < _first_week(years + 1, name)).all()):
            fits[name] = days
    habit = (known.weeks or "iso") if known else "iso"
    name = min(fits, key=lambda name: (np.ptp(fits[name]), name != habit), default="counted")
    if not fits:
        which = (years - years.min()).astype(np.int64)
        first, last = np.ones(which.max() + 1, dtype=np.int64), np.full(which.max() + 1, 52)
        np.minimum.at(first, which, week)
        np.maximum.at(last, which, week)
        counts = np.cumsum(last - first + 1) - last  # of the weeks before each year's week 1
        fits[name] = _first_week(years.max(), "iso") + 7 * (counts[which] - counts[-1] + week - 1)
    times[timed] = fits[name].astype("datetime64[D]")
    return Stamps(times, weeks=None if name == "iso" else name)


def _first_week(years: np.ndarray, numbering: str) -> np.ndarray:
    fourth = day_numbers(years) + 3
    return fourth - (fourth + _DAYS_TO_THURSDAY[numbering]) % 7  # 1970 began on a Thursday


def written_weeks(cells: pa.Array, named: bool, timely: bool, known: Clock | None) -> Stamps | None:
    """Weeks such as 201913, 2019-13 and W13/2019; None if the cells are not that, or may be months.

    The column's name may say that it holds weeks (`named`), or some kind of time (`timely`).
    """
    written = pc.not_equal(cells, "")
    spelling = next((s for s in _SPELLINGS if pc.all(pc.match_substring_regex(cells.filter(written), s)).as_py()), None)
    if spelling is None:
        return None
    parts = pc.extract_regex(cells, spelling)
    year, week = (
        pc.if_else(written, parts.field(name), None).cast(pa.float64()).to_numpy(zero_copy_only=False)
        for name in ("year", "week")
    )
    marks = "".join(parts.field("mark").filter(written).unique().to_pylist()).lower()
    if "." in marks and "w" not in marks and len(pc.utf8_length(cells.filter(written)).unique()) > 1:
        return None  # 2019.1 may be week 1, week 10 or a tenth of the year
    late = len(np.unique(week[week > 12])) > 1 and not ((year + 1) % 100 == week)[week > 0].all()  # not 2019/20
    wraps = np.nanmax(week) > 51 and np.nanmax(year) > np.nanmin(year)
    weekly = timely and known is not None and known.step_seconds == WEEK
    if np.nanmax(week) > 53 and not marks:
        return None
    if named or weekly or "w" in marks or (late and (wraps or (timely and "." not in marks) or "-" in marks)):
        return week_dates(year, week, known)
    return None
