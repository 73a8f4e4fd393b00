"""What the formats that are source code share: templates, and long tables in short lines."""

from collections.abc import Iterable
from importlib.resources import files
from string import Template

from narxsearch.export.step import STAMP

WIDTH = 120


def filled(template: str, **fields: object) -> str:
    text = (files("narxsearch.export") / "templates" / f"{template}.txt").read_text(encoding="utf-8")
    return Template(text).substitute(fields, stamp=STAMP)


def packed(items: Iterable[str], indent: str, separator: str = ",") -> list[str]:
    """Lines of whole items, each followed by the separator."""
    lines: list[str] = []
    for item in items:
        if lines and len(lines[-1]) + len(item) + len(separator) < WIDTH:
            lines[-1] += f" {item}{separator}"
        else:
            lines.append(f"{indent}{item}{separator}")
    return lines
