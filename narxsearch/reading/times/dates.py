"""Dates and times of day, as text or as numbers, to datetime64."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, tzinfo
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.reading.cells import distinct, mask, matching
from narxsearch.reading.names import shown
from narxsearch.reading.options import DATE_ORDERS
from narxsearch.reading.times.clock import DAY, YEAR, Clock
from narxsearch.reading.vocabulary import MONTHS, plain

LAST_SHORT_YEAR = 2045  # a series with two-digit years is taken to end by then
_TIME = (
    r"(?P<hour>\d{1,3})(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d{1,9}))?)?)?"
    r"\s?(?P<half>[ap]\.?m\.?)?\s?(?P<zone>[a-z]{0,4} ?(?:[+-]\d\d?(?::?\d\d)?)?)"
)
# The time must show a minute or a half of the day, or the year of "4 Mar 24" would pass for an hour.
_TIME_IN_STAMP = r"(?i)(?:[ ,_]+|\dT|\d{4}:)\d\d?(?:[:.h]\d\d(?:$|[^.\d]|\.\d\d?(?:$|\D)|\.\d\d\.)| ?[ap]\.?m)"
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_FILLERS = re.compile(
    r"st|nd|rd|th|de|of|at|t|m|年|月|日|(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|mo|di|mi|do|fr|sa|so"
)


@dataclass(frozen=True, eq=False)
class Stamps:
    """A time for each row, in the file's order: wall-clock datetime64[us] or floats, NaT or NaN where it has none."""

    times: np.ndarray
    offsets: np.ndarray | None = None
    zone: tzinfo | None = None
    date_order: str | None = None
    is_utc: bool = False  # Unix time, which shows no offset
    weeks: str | None = None  # see Clock.weeks


class UnreadableTime(InputError):
    """A cell is no date or time. Whoever knows the column and the line words the message."""

    def __init__(self, row: int | np.integer) -> None:
        super().__init__("a cell is not a date or time")
        self.row = int(row)


def parse_stamps(cells: pa.Array, order: str | None, clock: Clock | None, times: np.ndarray | None = None) -> Stamps:
    """Dates, with any time of day that the cells hold or that `times` adds. Empty cells become NaT."""
    empty = mask(pc.equal(cells, ""))
    added = np.timedelta64(0, "us") if times is None else times
    if matching(cells.filter(~empty)[:100], r"\d{4}-\d\d-\d\d(?:[T ][\d:.]+)?").all():
        try:
            iso = pc.if_else(empty, None, cells).cast(pa.timestamp("us"))
            return Stamps(iso.to_numpy(zero_copy_only=False) + added)
        except pa.ArrowInvalid:
            pass  # hour 24, or a bad date, which the general way below will name
    days, day_times = _split(_regular(cells))
    since_midnight, offsets = parse_times(day_times, longest=24)
    which, texts = distinct(days)
    readings = _read_days(texts, which, empty, order)
    within_day = np.where(mask(pc.equal(day_times, "")), np.timedelta64(0, "us"), since_midnight) + added
    options = {name: days[which] + within_day for name, days in readings.items()}
    example = next((text for text in texts if len({*_readings(text).values()}) > 1), None) if len(options) > 1 else None
    chosen = _choose_order(options, example or texts[0], clock)
    numeric = any(
        re.fullmatch(r"\d\d?\D+\d\d?\D+\d+", text) and not re.search("[a-z]", plain(text)) for text in texts[:9]
    )
    settled = len(options) == 1 or example is not None
    return Stamps(options[chosen], offsets, date_order=chosen if numeric and settled else None)


def parse_times(cells: pa.Array, longest: int = 999) -> tuple[np.ndarray, np.ndarray | None]:
    """Time since midnight (NaT for an empty cell), and the offsets from UTC if every time has one."""
    encoded = cells.dictionary_encode()
    which, texts = encoded.indices.to_numpy(), encoded.dictionary
    parts = pc.extract_regex(texts, rf"(?i)^{_TIME}$")
    empty = mask(pc.equal(texts, ""))

    def number(name: str, prefix: str = "0") -> np.ndarray:
        return pc.binary_join_element_wise(prefix, parts.field(name), "").cast(pa.float64()).to_numpy()

    hour, minute, second, fraction = number("hour"), number("minute"), number("second"), number("fraction", "0.")
    morning, afternoon = (matching(parts.field("half"), f"{letter}.*") for letter in "ap")
    bad = ~empty & (mask(parts.is_null()) | (hour > longest) | (minute > 59) | (second > 60) | (morning & (hour > 12)))
    if bad.any():
        raise UnreadableTime(bad[which].argmax())
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    times = np.rint((hour * 3600 + minute * 60 + second + fraction) * 1e6).astype("timedelta64[us]")
    times[empty] = np.timedelta64("NaT")
    zone_of, zones = distinct(parts.field("zone"))
    minutes = np.array([_offset_minutes(zone) for zone in zones])[zone_of]
    if empty.all() or np.isnan(minutes[~empty]).any():
        return times[which], None
    minutes[empty] = minutes[~empty][0]
    return times[which], (minutes * 60e6).astype("timedelta64[us]")[which]


def from_parts(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Dates from columns of floats; NaT where one has a gap."""
    absent = np.isnan(year + month + day)
    if np.nanmax(year, initial=0) < 100:
        year = _full_years(year)
    bad = (year < 1) | (year > 9999) | (month < 1) | (month > 12) | (day < 1) | (day > 31)
    bad |= (year % 1 > 0) | (month % 1 > 0) | (day % 1 > 0)
    months = np.where(absent | bad, 0, (year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + np.where(absent | bad, 0, day - 1).astype(np.int64)
    bad |= days.astype("datetime64[M]") != months
    if bad.any():
        raise UnreadableTime(bad.argmax())
    return np.where(absent, np.datetime64("NaT"), days.astype("datetime64[us]"))


def _regular(cells: pa.Array) -> pa.Array:
    """Rarer ways to write a stamp, rewritten in the usual one."""
    rewrites = (
        (r"^(\d{8})[T_ ]?(\d\d)(\d\d)(\d\d)(Z?)$", r"\1 \2:\3:\4\5"),
        (r"^(\d{8})[T_ ]?(\d\d)(\d\d)(Z?)$", r"\1 \2:\3\4"),
        (r"^(\d{8}|\d{4}-\d\d-\d\d)[T_ ]?(\d\d)$", r"\1 \2:00"),
        (r"^(.*) (\d\d:\d\d:\d\d(?: [A-Z+\d-]+)?) (\d{4})$", r"\1 \3 \2"),  # as the date command prints
        (r"^(\d+[-/.:]\d\d?[-/.:]\d+)[-/_ T](\d\d)[-_](\d\d)[-_](\d\d)", r"\1 \2:\3:\4"),  # as in file names
        (r"^(\d+[-/.:]\d\d?[-/.:]\d+)[-/](\d\d?:\d\d)", r"\1 \2"),
        (r"^(.{6,}?)(?: - |/)\d+[-./]\d+[-./]\d+(?:[ T].*)?$", r"\1"),  # the start of an interval
        (r"^(.*\d:\d\d) - \d\d?:\d\d$", r"\1"),
        (r"[\x{a0}\x{202f}]", " "),
    )
    for pattern, replacement in rewrites:
        if pc.any(pc.match_substring_regex(cells[:200], pattern)).as_py():
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _split(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The day and the time of day of each cell."""
    starts = pc.find_substring_regex(cells, _TIME_IN_STAMP).to_numpy()
    raw, order, days, times = cells.cast(pa.binary()), [], [], []
    for start in np.unique(starts).tolist():
        rows = np.flatnonzero(starts == start)
        part = raw.take(rows)
        cut = np.full(len(rows), start if start >= 0 else 2**30)
        if start >= 0:
            lead = pc.binary_slice(part, start, start + 5)
            cut += mask(pc.match_substring_regex(lead, r"^\d[Tt]")) + 4 * mask(
                pc.match_substring_regex(lead, r"^\d{4}")
            )
        for end in np.unique(cut).tolist():
            order.append(rows[cut == end])
            days.append(pc.binary_slice(part.filter(cut == end), 0, end))
            times.append(pc.binary_slice(part.filter(cut == end), end, 2**30))
    back = np.argsort(np.concatenate(order), kind="stable")
    day_cells, time_cells = (pa.concat_arrays(parts).take(back).cast(pa.string()) for parts in (days, times))
    return day_cells, pc.ascii_ltrim(time_cells, " ,_Tt:")


def _offset_minutes(zone: str) -> float:
    if shift := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        minutes = int(shift[2]) * 60 + int(shift[3] or 0)
        return np.nan if minutes > 18 * 60 else minutes * (-1 if shift[1] == "-" else 1)
    return _ZONES.get(zone.strip().lower(), np.nan) * 60


def _readings(text: str) -> dict[str, tuple[int, int, int]]:
    """The year, month and day under each order that the text could be in."""
    if len(text) > 60:
        return {}
    text = text.lower() if text.isascii() else plain(text)
    numerals, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W0-9_]+", text)
    words = [word for word in words if not _FILLERS.fullmatch(word) or (word == "t" and len(numerals) == 2)]
    if len(numerals) == 1 and not words:
        digits = numerals[0]
        cuts = {4: (0, 4), 6: (0, 4, 6), 8: (0, 4, 6, 8)}.get(len(digits), (0,))
        numerals = [digits[a:b] for a, b in pairwise(cuts)] + ["1"] * (len(digits) == 4)
    sizes, numbers = [len(numeral) for numeral in numerals], [int(numeral) for numeral in numerals]
    if not numbers or len(numbers) > 3 or 3 in sizes or max(sizes) > 4:
        return {}
    if words:
        found = _worded(words, numbers, sizes)
        return dict.fromkeys(DATE_ORDERS, found) if found else {}
    if sizes[0] == 4 or (len(numbers) == 2 and sizes[1] == 4):
        year, month, day = (*(numbers if sizes[0] == 4 else numbers[::-1]), 1, 1)[:3]
        return dict.fromkeys(DATE_ORDERS, (year, month, day)) if len(numbers) > 1 else {}
    if len(numbers) < 3:
        return {}
    a, b, c = numbers
    return {"dmy": (c, b, a), "mdy": (c, a, b)} | ({"ymd": (a, b, c)} if sizes[0] == 2 and sizes[2] < 4 else {})


def _worded(words: list[str], numbers: list[int], sizes: list[int]) -> tuple[int, int, int] | None:
    at = sizes.index(4) if 4 in sizes else len(sizes) - 1
    if sizes == [2, 1] and words == ["q"]:
        at = 0
    year, rest = numbers[at], numbers[:at] + numbers[at + 1 :]
    if sizes[at] < 2 or len(words) > 1:
        return None
    if words[0] in MONTHS and len(rest) < 2:
        return year, MONTHS[words[0]], rest[0] if rest else 1
    if words[0] in ("q", "qtr", "quarter", "t", "k") and len(rest) == 1:
        return year, 3 * rest[0] - 2, 1
    if words[0] in ("w", "wk", "week", "kw") and rest and sizes[at] == 4:
        try:
            return date.fromisocalendar(year, *(*rest, 1)[:2]).timetuple()[:3]
        except ValueError:
            return None
    return None


def _read_days(texts: list[str], which: np.ndarray, empty: np.ndarray, order: str | None) -> dict[str, np.ndarray]:
    """The distinct days under each order that makes a date of every one."""
    readings = []
    for position, text in enumerate(texts):
        readings.append(_readings(text))
        if text and not readings[-1]:
            raise UnreadableTime((which == position).argmax())
    dayless = [
        found["dmy"] for text, found in zip(texts, readings, strict=True) if re.fullmatch(r"\D+\d\d|\d\d\D+", text)
    ]
    months = np.array([month for _, month, _ in dayless])
    if len(set(months)) > 1 and (np.diff(months) == 0).mean() > 0.5:
        raise InputError(f"dates such as {shown(texts[0])} have no year; add it, or give --time none")
    valid, failures = {}, []
    for name in (order,) if order else DATE_ORDERS:
        parts = np.array([found.get(name, (0, 0, 0) if found else (np.nan,) * 3) for found in readings], dtype=float)
        year = np.where(parts[:, 0] < 100, _full_years(np.where(parts[:, 0] < 100, parts[:, 0], np.nan)), parts[:, 0])
        try:
            valid[name] = from_parts(year, parts[:, 1], parts[:, 2])
        except UnreadableTime as error:
            failures.append(error.row)
    if not valid:
        raise UnreadableTime(((which == max(failures)) & ~empty).argmax())
    return valid


def _full_years(years: np.ndarray) -> np.ndarray:
    """Two-digit years, in the centuries that keep them together."""
    seen = np.unique(years[~np.isnan(years)])
    if not len(seen):
        return years
    last = seen[np.diff(seen, append=seen[0] + 100).argmax()]
    return LAST_SHORT_YEAR - (LAST_SHORT_YEAR - last) % 100 - (last - years) % 100


def _choose_order(options: dict[str, np.ndarray], example: str, clock: Clock | None) -> str:
    """The order under which the rows come evenly. Failing that, the model's habit; failing that, the user's word."""
    names = list(options)
    if all(np.array_equal(options[name], options[names[0]], equal_nan=True) for name in names[1:]):
        return names[0]
    steps, fills = {}, {}
    for name, times in options.items():
        gaps = np.diff(np.sort(times[~np.isnat(times)])).astype(np.int64) / 1e6
        gaps = gaps[gaps > 0] if gaps.any() else np.array([DAY])
        steps[name] = float(np.quantile(gaps, 0.1, method="lower"))
        fills[name] = min(1.0, steps[name] * len(gaps) / gaps.sum())
    tests: list[Callable[[str], bool]] = [
        lambda name: fills[name] > 0.6 * max(fills.values()),
        lambda name: clock is not None and 0.8 < steps[name] / (clock.step_seconds or np.inf) < 1.2,
        lambda name: clock is not None and name == clock.date_order,
        # The year comes last by custom, unless that turns a run of days into a run of years.
        lambda name: name != "ymd" or all(steps[other] > 0.9 * YEAR for other in names if other != name),
        lambda name: name == "dmy" and "." in example,  # no country writes the month first with points
    ]
    for test in tests:
        if len(names) > 1:
            names = [name for name in names if test(name)] or names
    if all(np.array_equal(options[name], options[names[0]], equal_nan=True) for name in names[1:]):
        return names[0]
    flags = " or ".join(f"--date-order {name}" for name in names)
    raise InputError(f"dates such as {shown(example)} could have the day or the month first; give {flags}")
