"""Rewording messages at the API's border, so that they name keywords and not flags."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields

from narxsearch.errors import InputError, SearchFailed, on_command_line
from narxsearch.reading.options import DATE_ORDERS, DECIMAL_MARKS
from narxsearch.search.spec import CHOICES, SearchSpec

KEYWORDS = {field.name for field in fields(SearchSpec)} | {
    *("at", "format", "level", "online", "paths", "precision", "quantiles", "start", "stride", "warmup")
}
# After a flag, a plain word is its value only if it is one of these. Any other is the sentence going on.
_WORD_VALUES = {
    "none",
    "gap",
    "zero",
    *DATE_ORDERS,
    *DECIMAL_MARKS,
    *(word for words in CHOICES.values() for word in words),
}
_QUOTED = r"""(?<!\w)'[^'\n]*'|(?<!\w)"[^"\n]*"|`[^`\n]*`"""
_COMMAND = r"(?<=: )(?:narxsearch|ray|mlflow) .*"
_FLAG = r"(?<![^\s(])--(?P<flag>[a-z][a-z-]*)(?![\w/]|\.\w)"
_VALUE = r"""(?P<joint>[ =])(?P<value>'[^'\n]*'|"[^"\n]*"|[^\s();`]*[^\s();`.,:])"""
_PIECES = re.compile(f"{_QUOTED}|{_COMMAND}|{_FLAG}(?:(?! --){_VALUE})?")


def with_keywords(message: str) -> str:
    """Return the message with keywords for flags. Quoted names and whole commands stay as they are."""
    return _PIECES.sub(_reworded, message)


def _reworded(found: re.Match[str]) -> str:
    keyword, value = (found["flag"] or "").replace("-", "_"), found["value"]
    if keyword not in KEYWORDS:
        return found[0]
    if value is None:
        return f"`{keyword}`"
    if found["joint"] == " " and re.fullmatch("[a-z]+", value) and value not in _WORD_VALUES:
        return f"`{keyword}` {value}"
    literal = re.fullmatch(r"""-?\d+(\.\d+)?|'.*'|".*\"""", value)
    return f"`{keyword}={value if literal else repr(value)}`"


@contextmanager
def naming_keywords() -> Iterator[None]:
    """Reword the errors and the notes that arise within, unless the command line is the caller. Also a decorator."""
    if on_command_line.get():
        yield
        return

    def reword(record: logging.LogRecord) -> bool:
        record.msg, record.args = with_keywords(record.getMessage()), ()
        return True

    log = logging.getLogger("narxsearch")
    log.addFilter(reword)
    try:
        yield
    except (InputError, SearchFailed) as error:
        error.args = (with_keywords(str(error)),)
        raise
    finally:
        log.removeFilter(reword)
