"""What `show` and a search's summary say of the physics, from a model's `about`."""

from collections.abc import Mapping
from typing import Any

from narxsearch.text import aligned, counted

# The keys of `about`: the table of parameters, and the equations with how they were integrated.
PARAMETERS, KNOWN = "parameters", "physics"


def parameter_lines(about: Mapping[str, Any]) -> list[str]:
    """Return the equations, the parameters, and what the data does not say of them. Nothing for a black box."""
    try:
        return _lines(about[KNOWN], about[PARAMETERS])
    except (KeyError, TypeError, ValueError, AttributeError):  # A file's `about` may hold anything.
        return []


def _lines(known: Mapping[str, Any], table: Mapping[str, Mapping[str, Any]]) -> list[str]:
    whose = "" if known["own"] else ", as the minimal model has it"
    lines = [f"Known physics{whose}, with rows {known['period']:g} apart in time:"]
    lines += [f"  {line}" for line in known["equations"]]
    rows = [("parameter", "value", "standard error", "")]
    for name, row in table.items():
        error = "" if row["standard_error"] is None else f"{row['standard_error']:.2g}"
        remark = "at its bound" if row["at_bound"] else "" if row["determined"] else "not determined"
        rows.append((name, f"{row['value']:.6g}", error, remark))
    lines += ["", *aligned(rows, "  ", right=(False, True, True, False))] if table else []
    groups: list[set[str]] = []
    for name, row in table.items():
        group = {name, *row["confounded_with"]}
        group = group.union(*(other for other in groups if other & group))
        groups = [*(other for other in groups if not other & group), group]
    for group in groups:
        *others, last = (name for name in table if name in group)
        if others:
            lines.append(f"  The data cannot tell {', '.join(others)} and {last} apart. Fix one, or measure more.")
    if known["networks"]:
        lines.append(
            f"  These were fitted beside {counted(known['networks'], 'network')}, which can take over their work."
        )
    return lines
