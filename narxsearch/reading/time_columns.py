"""Finds the columns that tell the time, and reads them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.reading.cells import as_text, distinct, is_text, matching
from narxsearch.reading.events import after_events
from narxsearch.reading.names import folded, matches, resolve_name, shown, split_names
from narxsearch.reading.options import NO_CLOCK
from narxsearch.reading.times.clock import DAY, Clock
from narxsearch.reading.times.dates import Stamps, UnreadableTime, from_parts, parse_stamps, parse_times
from narxsearch.reading.times.number_dates import (
    DAY_WORDS,
    counted_dates,
    packed_dates,
    spreadsheet_days,
    year_last_dates,
)
from narxsearch.reading.times.weeks import week_dates, written_weeks
from narxsearch.reading.values import ValueReader, gap_cells
from narxsearch.reading.vocabulary import (
    COUNTER_WORDS,
    DATE_WORDS,
    MONTHS,
    cell_kind,
    name_words,
    names_time,
    plain,
    time_part,
)

TIME_OF_DAY = r"\d{1,3}:\d\d(?::\d\d(?:[.,:]\d+)?)?(?: ?[ap]\.?m\.?)?(?:z|\+\d\d:\d\d| ?- ?\d\d?:\d\d)?|\d\d? ?[ap]m"
_DOTTED_TIME = r"(?:[01]?\d|2[0-4])[.h][0-5]\d(?:\.[0-5]\d)?"
_MOST_CORRUPT_DATES = 50  # that `--missing unreadable` passes over
_QUALIFIERS = frozenset(("iso", "epi", "mmwr", "cdc", "calendar", "no", "nr", "num", "number"))  # as in "MMWR week"
_WEEK_NAME = re.compile(r"\b(?:year|iso|epi|mmwr|kalender|y+)?(?:week|wk|ww|kw|woche|semaine|semana)\b")
_ELAPSED = re.compile(r"(?i)(?:t|time|elapsed|millis|ms)(?:[\W_].*)?")  # six digits there are rather a count
_PART_SECONDS = {"hour": 3600, "minute": 60, "second": 1}


@dataclass(frozen=True, eq=False)
class FoundTime:
    names: list[str]
    stamps: Stamps
    guessed: bool = False  # numbers that only look like a clock; if they keep no step, they are values after all


class TimeFinder:
    def __init__(self, reader: ValueReader, values: Sequence[str], clock: Clock | None) -> None:
        self.reader, self.raw, self.options, self.clock = reader, reader.raw, reader.options, clock
        names = list(self.raw.columns)
        reserved = {name for value in values for part in split_names(value, names) for name in matches(part, names)}
        self.free = [name for name in names if name not in reserved]

    def find(self) -> FoundTime | None:
        names, wanted = list(self.raw.columns), self.options.time
        if wanted is None:
            return self._among(self.free, told=False)
        if folded(wanted) == NO_CLOCK and not matches(wanted, names):
            return None
        parts = split_names(wanted, names) or [wanted]
        # A model remembers the flag, and a later file may call its clock something else.
        renamed = self.clock is not None and not all(matches(part, names) for part in parts)
        if renamed and (found := self._among(self.free, told=False)):
            return found
        chosen = [resolve_name(part, names, "the table") for part in parts]
        if len(chosen) == 1:
            found = self._among(list(dict.fromkeys([*chosen, *self.free])), told=False)
            if found and len(found.names) > 1 and chosen[0] in found.names:
                return found  # the date was named, and its hour stands beside it
        return self.named(chosen)

    def named(self, names: list[str]) -> FoundTime:
        """The time that exactly these columns tell."""
        found = self._among(names, told=True)
        if found is None or len(found.names) < len(names):
            raise InputError(
                f"--time {shown(','.join(names))} does not make a clock; name a column of dates or numbers, "
                "a date and a time of day, or columns called year, month, day and hour"
            )
        return found

    def _among(self, names: list[str], told: bool) -> FoundTime | None:
        parts = {part: name for name in reversed(names) if (part := self._part_named(name))}
        if "year" in parts and (fiscal := self._fiscal_years(parts["year"])):
            return fiscal
        day_times = [name for name in names if self._share(name, TIME_OF_DAY) > 0.5]
        dated = [name for name in names if name not in day_times and self._is_dated(name)]
        order = list(self.raw.columns)
        after_date = [b for a, b in pairwise(order) if a in dated and len(self.raw.lines) > 20]
        dotted = [n for n in names if (told or names_time(n) or n in after_date) and self._share(n, _DOTTED_TIME) == 1]
        if len(dated) > 1:
            day_times += [name for name in dated[1:] if self._share(name, _DOTTED_TIME) == 1]
            dated = [name for name in dated if name not in day_times]
        if self.options.current and (weeks := self._weeks(names, dated, told)):
            return weeks
        if dated:
            name = max(dated, key=self._variety) if len(dated) > 1 else dated[0]
            beside = day_times or [other for other in dotted if other != name and time_part(other) != "second"]
            found = self._with_hours([name], beside, parts, names)
            if told or len(self.raw.lines) < 3 or (found.stamps.times != found.stamps.times[0]).any():
                return found
        period = next((name for name in names if name_words(name) == ["period"]), None)
        if "year" in parts and period and self._share(period, "[mq]?[01]?[0-9]") == 1:
            parts.setdefault({12: "month", 4: "quarter"}.get(np.nanmax(self._part(period)), "period"), period)
        if "year" in parts and len(parts) > 1 and (found_parts := self._from_parts(parts, day_times, names)):
            return found_parts
        for name in sorted(names, key=lambda name: not names_time(name)):
            if name not in day_times and name not in dated and (numeric := self._from_numbers(name, told)):
                if numeric.stamps.times.dtype.kind == "M":
                    return self._with_hours([name], day_times, parts, names, numeric.stamps)
                if not day_times:
                    return numeric
        if day_times and (told or names_time(day_times[0]) or day_times[0] == next(iter(self.raw.columns))):
            seconds = self._day_times(day_times[0])[0] / np.timedelta64(1, "s")
            known = ~np.isnan(seconds)
            if np.nanmax(seconds) <= DAY:
                seconds[known] = np.unwrap(seconds[known], period=DAY)
            return FoundTime(day_times[:1], Stamps(seconds), guessed=not told)
        return None

    def _part_named(self, name: str) -> str | None:
        words = [word for word in name_words(name) if word not in _QUALIFIERS or not self.options.current]
        return time_part(name) or time_part(" ".join(words))

    def _weeks(self, names: list[str], dated: list[str], told: bool) -> FoundTime | None:
        """A column of years and weeks in one, unless another holds whole dates."""
        if (self.clock and self.clock.unit == "number") or (len(self.raw.columns) == 1 and not told):
            return None
        for name in names:
            cells, named = self.raw.columns[name], bool(_WEEK_NAME.search(" ".join(name_words(name))))
            timely = told or named or names_time(name) or name in dated
            if isinstance(cells, pd.DatetimeIndex) or set(dated) - {name}:
                continue
            if not (timely or name == next(iter(self.raw.columns))):
                continue
            head = as_text(cells[:25])
            packed = matching(head, r"[12]\d\d\W?\d{3}(?:[.,]0+)?").any()  # a spreadsheet may format it as a number
            if not packed and not matching(head, r"\D*\d{4}\D*\d\d?|\D*\d\d?\D+\d{4}").any():
                continue
            text = self._text(name) if is_text(cells) else as_text(cells)
            text = pc.replace_substring_regex(text, r"^(\d{3})\W?(\d{3})(?:[.,]0+)?$", r"\1\2") if packed else text
            try:
                if stamps := written_weeks(text, named, timely and not _ELAPSED.fullmatch(name), self.clock):
                    return FoundTime([name], stamps)
            except UnreadableTime as error:
                if timely:
                    raise self._unreadable(name, error) from None
        return None

    def _fiscal_years(self, name: str) -> FoundTime | None:
        """2001/02, 2002/03 ... as the years they start in."""
        spans = [re.fullmatch(r"([0-9]{4})[-/][0-9]{0,2}([0-9]{2})", text) for text in self._sample(name).to_pylist()]
        if len(spans) < 2 or not all(span and (int(span[1]) + 1) % 100 == int(span[2]) for span in spans):
            return None
        years = pd.to_numeric(pc.utf8_slice_codeunits(self._text(name), 0, 4).to_pandas(), errors="coerce")
        return FoundTime([name], Stamps(years.to_numpy(dtype=float, na_value=np.nan)))

    def _text(self, name: str) -> pa.Array:
        cells = self.raw.columns[name]
        return pc.if_else(gap_cells(cells, self.options.missing), "", cells)

    def _sample(self, name: str) -> pa.Array:
        cells = self.raw.columns[name]
        if not is_text(cells):
            return pa.array([], pa.string())
        cells = cells.take(np.unique(np.linspace(0, len(cells) - 1, 25).astype(int)))
        return cells.filter(~gap_cells(cells, self.options.missing))

    def _share(self, name: str, pattern: str) -> float:
        sample = self._sample(name)
        return float(matching(sample, pattern).mean()) if len(sample) else 0.0

    def _is_dated(self, name: str) -> bool:
        if isinstance(self.raw.columns[name], pd.DatetimeIndex):
            return bool(self.raw.columns[name].notna().any())
        texts = self._sample(name).to_pylist()
        dates = sum(cell_kind(text) == "date" for text in texts)
        if 2 * dates > len(texts):
            return True
        # A wider net under a name that promises dates: reading them decides, and a failure is then reported.
        wordy = sum(cell_kind(text) == "text" and len(re.findall(r"\d", text)) >= 5 for text in texts)
        return names_time(name) and 2 * (dates + wordy) > len(texts)

    def _variety(self, name: str) -> int:
        """How many different dates a column has; those that nearly all differ are equals, and the first wins."""
        return min(len(self.raw.columns[name].unique()), int(0.9 * len(self.raw.lines)))

    def _unreadable(self, name: str, error: UnreadableTime) -> InputError:
        cell = self.raw.columns[name][error.row]
        order = f" in the order {self.options.date_order}" if self.options.date_order else ""
        return InputError(
            f"{shown(cell)} in column {shown(name)}, {self.raw.place(error.row)}, is not a date or time{order}; "
            "correct it, or give --time another column, or --time none"
        )

    def _day_times(self, name: str) -> tuple[np.ndarray, np.ndarray | None]:
        cells = self._text(name)
        if self._share(name, r"\d\d?:\d\d ?- ?\d\d?:\d\d") > 0.5:
            cells = pc.replace_substring_regex(cells, " ?-.*", "")
        try:
            return parse_times(cells)
        except UnreadableTime as error:
            raise self._unreadable(name, error) from None

    def _stamps(self, name: str, added: np.ndarray | None) -> Stamps:
        cells = self.raw.columns[name]
        if is_text(cells):
            text, tries = self._text(name), _MOST_CORRUPT_DATES * self.options.skips_unreadable
            while True:
                try:
                    return parse_stamps(text, self.options.date_order, self.clock, added)
                except UnreadableTime as error:
                    if (tries := tries - 1) < 0:
                        raise self._unreadable(name, error) from None
                    text = pc.if_else(pc.equal(text, text[error.row]), "", text)
        wall = cells.tz_localize(None).to_numpy()
        offsets = None if cells.tz is None else wall - cells.tz_convert(None).to_numpy()
        return Stamps(wall if added is None else wall + added, offsets, cells.tz)

    def _with_hours(
        self, used: list[str], day_times: list[str], parts: dict[str, str], names: list[str], days: Stamps | None = None
    ) -> FoundTime:
        """The dates, and the time of day from other columns where the dates have none and need one."""
        added, offsets, extra = None, None, day_times[:1]
        if day_times and (names_time(day_times[0]) or self._repeats(used[0])):
            added, offsets = self._day_times(day_times[0])
        elif any(map(names_time, set(names) - set(used))) and self._repeats(used[0]):
            added, extra = self._numbered_hours(parts, [name for name in names if name not in used])
        if added is not None:
            stamps = replace(days, times=days.times + added) if days else self._stamps(used[0], added)
            dates = (stamps.times - added)[~np.isnat(stamps.times)]
            if len(dates) and (dates == dates.astype("datetime64[D]")).all():
                return FoundTime(used + extra, stamps if offsets is None else replace(stamps, offsets=offsets))
        return FoundTime(used, days or self._stamps(used[0], None))

    def _repeats(self, name: str) -> bool:
        """Whether a day has several rows. A column `hours` beside daily rows is a value."""
        cells, known = self.raw.columns[name], self.clock
        if known is not None and known.step_seconds is not None:
            return known.step_seconds < DAY
        return len(pd.unique(cells) if isinstance(cells, np.ndarray) else cells.unique()) < 0.8 * len(cells)

    def _numbered_hours(self, parts: dict[str, str], names: list[str]) -> tuple[np.ndarray | None, list[str]]:
        hour = parts.get("hour") or next((name for name in names if name_words(name) in (["time"], ["hhmm"])), None)
        if hour is None or self.reader.column(hour).problem:
            return None, []
        values = self.reader.column(hour).values
        top = np.nanmax(values, initial=0)
        if np.nanmin(values, initial=0) < 0 or top > 2400 or (top > 25 and np.nanmax(values % 100) > 59):
            return None, []
        seconds, used = (values // 100 * 3600 + values % 100 * 60 if top > 25 else values * 3600), [hour]
        for part in ("minute", "second"):
            if part not in parts or (column := self.reader.column(parts[part])).problem:
                break
            if ((column.values < 0) | (column.values > 60)).any() or (
                part == "minute" and (column.values % 1 > 0).any()
            ):
                break
            seconds, used = seconds + column.values * _PART_SECONDS[part], [*used, parts[part]]
        return np.rint(seconds * 1e6).astype("timedelta64[us]"), used

    def _part(self, name: str) -> np.ndarray:
        """The numbers in a column such as month, which may also hold Jan or Q1."""
        column = self.reader.column(name)
        if not column.problem:
            return column.values
        if not is_text(self.raw.columns[name]):
            raise InputError(column.problem)
        which, texts = distinct(self._text(name))
        numerals = [re.fullmatch(r"[a-z]{0,3} ?([0-9]{1,4})", plain(text)) for text in texts]
        numbers = [
            int(n[1]) if n else MONTHS.get(plain(t).rstrip("."), -1) for t, n in zip(texts, numerals, strict=True)
        ]
        if bad := [position for position, number in enumerate(numbers) if number < 0 and texts[position]]:
            raise self._unreadable(name, UnreadableTime((which == bad[0]).argmax()))
        return np.array([np.nan if number < 0 else number for number in numbers])[which]

    def _from_parts(self, parts: dict[str, str], day_times: list[str], names: list[str]) -> FoundTime | None:
        within = next((part for part in ("month", "yearday", "day", "week", "quarter") if part in parts), None)
        if within is None:
            return None
        used = [parts["year"], parts[within]]
        year, count = self._part(used[0]), self._part(used[1])
        ones = np.ones(len(year))
        try:
            if within in ("month", "quarter"):
                # A `day` of weekday names, or of sunshine hours, is no part of the date.
                day = self.reader.column(parts["day"]) if within == "month" and "day" in parts else None
                daily = day is not None and not day.problem and name_words(parts["day"]) != ["days"]
                used += [parts["day"]] if daily else []
                month = count if within == "month" else 3 * count - 2
                stamps = Stamps(from_parts(year, month, day.values if day is not None and daily else ones))
            elif within == "week":
                stamps = week_dates(year, count, self.clock, strict=not self.options.current)
            elif (outside := (count < 1) | (count > 366)).any():
                raise UnreadableTime(outside.argmax())
            else:
                stamps = Stamps(from_parts(year, ones, ones) + (count - 1).astype("timedelta64[D]"))
        except UnreadableTime as error:
            written = ", ".join(f"{name} {self.raw.columns[name][error.row]}" for name in used)
            raise InputError(f"{shown(written)} in {self.raw.place(error.row)} is not a date; see --time") from None
        found = self._with_hours(used[::-1], day_times, parts, names, stamps)
        return replace(found, names=used + found.names[len(used) :])

    def _from_numbers(self, name: str, told: bool) -> FoundTime | None:
        words = name_words(name)
        first = name == next(iter(self.raw.columns))
        timely = told or (names_time(name) and (first or name != "T")) or words == ["data"]  # T is a temperature
        counter = name == self.raw.index or (first and "".join(words) in COUNTER_WORDS)
        if not (timely or counter or first) or (len(self.raw.columns) == 1 and not told):
            return None
        column = self.reader.column(name)
        values = column.values[~np.isnan(column.values)]
        if column.is_text or not len(values):
            if told and column.is_text:
                raise self._unreadable(name, UnreadableTime(np.isnan(column.values).argmin()))
            return None
        changes = np.sign(np.diff(values))
        ordered = abs(changes.sum()) >= 0.8 * len(changes)
        if timely and not ordered and self.options.current and not time_part(name) and changes.min() == 0:
            others = {key: self.reader.column(key) for key in self.raw.columns if key != name}
            ordered = len(after_events(column.values, others, np.flatnonzero(~np.isnan(column.values)))) < len(values)
        if column.problem:
            if told or (timely and ordered and len(values) > 5):
                raise InputError(column.problem)
            return None
        calendar = self.clock is None or self.clock.unit != "number"
        if calendar and (timely or (ordered and len(values) > 12)):
            text = self._text(name) if is_text(self.raw.columns[name]) else None
            stamps = packed_dates(name, column.values, text)
            if stamps is None and (time_part(name) == "month" or not DAY_WORDS.isdisjoint(words)):
                stamps = year_last_dates(column.values, self.options.date_order, self.clock)
            if stamps is None and timely:
                stamps = counted_dates(column.values, words)
            vague = words in (["time"], ["timestamp"], ["period"]) or time_part(name) in ("week", "month", "quarter")
            vague &= not self.options.legacy
            if stamps is None and vague and (told or ordered) and (stamps := spreadsheet_days(column.values)):
                self.raw.notes.append(f"read {shown(name)} as Excel's days (call it 'time (s)' to keep the numbers)")
            sure = (
                told or ordered or not DATE_WORDS.isdisjoint(words) or words == ["time"] or time_part(name) == "month"
            )
            if stamps is not None and sure:
                return FoundTime([name], stamps)
        years = time_part(name) == "year" and not (values % 1).any() and 1000 <= values.min() <= values.max() < 3000
        plain_name = len(words) <= 2 and (first or time_part(name) in (None, "year"))
        if told or years or (ordered and (counter or (timely and plain_name and words != ["data"]))):
            return FoundTime([name], Stamps(column.values), guessed=not told)
        return None
