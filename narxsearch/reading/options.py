"""What a user can say about a file that the file does not say itself."""

import codecs
from dataclasses import dataclass

from narxsearch.errors import InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
DECIMAL_MARKS = {"point": ".", "comma": ","}
NO_CLOCK = "none"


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


def check_options(options: ReadOptions) -> None:
    if options.date_order not in (None, *DATE_ORDERS):
        raise InputError(f"--date-order must be one of {', '.join(DATE_ORDERS)}, not {options.date_order!r}")
    if options.decimal not in (None, *DECIMAL_MARKS):
        raise InputError(f"--decimal must be point or comma, not {options.decimal!r}")
    if options.encoding is not None:
        try:
            codecs.lookup(options.encoding)
            "a".encode(options.encoding)
        except (LookupError, ValueError):
            raise InputError(f"--encoding {options.encoding!r} is not a text encoding; try utf-8 or cp1252") from None
