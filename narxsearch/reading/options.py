"""What a user can say about a file that the file does not say itself."""

import codecs
import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

from narxsearch.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = {"point": ".", "comma": ","}
NO_CLOCK = "none"
ABSENT_ROWS = ("gap", "zero", "hold")
UNREADABLE = "unreadable"  # given to --missing, it stands for every cell that cannot be read
# Goes under the options saved in a model or a run folder: those that name no reader were made by the first.
SAVED_DEFAULTS = {"reader_version": "1"}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is left at its default is found from the file."""

    time: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    series: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    zone: str | None = None
    absent: str | None = None
    reader_version: str = "3"  # not a setting: a saved model or run goes on reading its files as it first did

    @property
    def legacy(self) -> bool:
        """Whether to read as version 1 did: without calendars, event columns or the later guesses about layout."""
        return self.reader_version == "1"

    @property
    def current(self) -> bool:
        """Whether the rules of version 3 apply: numbered weeks, periods across, events and prefixed units."""
        return self.reader_version not in ("1", "2")

    @property
    def fills_absent(self) -> bool:
        return self.absent in ("zero", "hold")

    @property
    def skips_unreadable(self) -> bool:
        return UNREADABLE in self.missing


class Wanted(NamedTuple):
    """What the caller expects of a source. It helps to pick the header, the table and the variables."""

    names: Sequence[str] = ()  # of columns, with the ids and the time
    ids: Sequence[str] = ()
    dates: bool = True  # or a waveform's time stays seconds, even where the file tells when it started


def check_options(options: ReadOptions) -> None:
    if options.date_order not in (None, *DATE_ORDERS):
        raise InputError(f"--date-order must be one of {', '.join(DATE_ORDERS)}, not {options.date_order!r}")
    if options.decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f"--decimal must be point or comma, not {options.decimal!r}")
    if options.absent not in (None, *ABSENT_ROWS):
        raise InputError(f"--absent must be gap, zero or hold, not {options.absent!r}")
    if options.zone is not None:
        time_zone(options.zone)
    if options.encoding is not None:
        try:
            codecs.lookup(options.encoding)
            "a".encode(options.encoding)
        except (LookupError, ValueError):
            raise InputError(f"--encoding {options.encoding!r} is not a text encoding; try utf-8 or cp1252") from None


def time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        known = {key.lower(): zone for zone in sorted(available_timezones()) for key in (zone, zone.split("/")[-1])}
        near = difflib.get_close_matches(str(name).lower(), known, n=1)
        example = known[near[0]] if near else "Europe/Berlin"
        raise InputError(f"--zone {name!r} is not a time zone; give a name such as {example}") from None
