"""HTML and SVG in which every plain string is text."""

import re
from collections.abc import Iterable
from html import escape
from importlib.resources import files

# Control codes, lone surrogates, and the marks that would turn the rest of a line round.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


class Markup(str):
    """What `tag` has made, and will not escape again."""


def joined(parts: Iterable[str]) -> Markup:
    return Markup("".join(part if isinstance(part, Markup) else _escaped(part) for part in parts))


def tag(name: str, /, *children: str, **attributes: str | float) -> Markup:
    """`class_` gives the attribute class, and `text_anchor` gives text-anchor."""
    given = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(value) if isinstance(value, str) else f"{value:.5g}"}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{given}>" + ("" if name in ("meta", "img") else f"{joined(children)}</{name}>"))


def style_sheet(name: str) -> Markup:
    return Markup(files("narxsearch.report").joinpath(name).read_text("utf-8"))


def printable(text: str) -> str:
    """Return the text with its control codes spelt out."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def _escaped(text: str) -> str:
    return escape(printable(text))
