"""What `show` says of a model: as facts for a program, and as lines for a person."""

import json
import re
from dataclasses import replace
from typing import Any

from narxsearch.export.equations import equations, symbol
from narxsearch.export.source_text import packed
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.model import FittedModel
from narxsearch.text import aligned, counted, ranges, shortened

# An ensemble of more weights shows one network's equations.
MOST_WEIGHTS = 150
LONGEST_FACT = 100
_GRAMMAR = ("rules", "derivation")


def facts(model: FittedModel) -> dict[str, Any]:
    return {
        "targets": list(model.roles.targets),
        "inputs": [column.name for column in model.roles.inputs if not column.past],
        "past_inputs": [column.name for column in model.roles.inputs if column.past],
        "horizon": model.horizon,
        "weights": model.weights,
        "hidden": model.hidden,
        "networks": len(model.ensemble.members),
        "lags": model.lags,
        "calendar": model.calendar,
        "equations": equations(model, digits=17),
        "about": json.loads(json.dumps(model.about), parse_constant=lambda _: None),  # JSON has no NaN.
    }


def summary(model: FittedModel) -> list[str]:
    members = model.ensemble.members
    size = f"{counted(model.weights, 'weight')}, {counted(model.hidden, 'hidden unit')}"
    rows = [
        ("targets", ", ".join(map(symbol, model.roles.targets))),
        ("size", size + (f", in {len(members)} networks" if len(members) > 1 else "")),
        ("horizon", counted(model.horizon, "row") if model.horizon else "free run"),
        *([("clock", model.clock.describe())] if model.clock else []),
        *((key.replace("_", " "), _fact(value)) for key, value in model.about.items() if key not in _GRAMMAR),
    ]
    found = model.lags
    lags = [(symbol(name), ranges(found[name]) if name in found else "not read") for name in model.roles.names]
    lags += [("calendar terms", ", ".join(map(symbol, model.calendar)))] if model.calendar else []
    lines = [*aligned(rows), "", "Lags", *aligned(lags, "  "), *_equations(model)]
    for key in _GRAMMAR:
        if isinstance(listed := model.about.get(key), list) and listed:
            lines += ["", key.capitalize(), *(f"  {line}" for line in listed)]
    return list(map(_printable, lines))


def _equations(model: FittedModel) -> list[str]:
    members, lines, title = model.ensemble.members, [], "Equations"
    if len(members) > 1 and model.weights > MOST_WEIGHTS:
        total = sum(member.vote for member in members)
        rows = [
            (
                f"net{number}",
                f"{counted(member.network.size, 'weight')}, {len(member.network.hidden)} hidden, "
                + (f"step {member.step}" if member.step else f"{member.vote / total:.0%} of the vote"),
            )
            for number, member in enumerate(members, 1)
        ]
        lines = ["", f"Networks, combined by their weighted {model.ensemble.combine}", *aligned(rows, "  ")]
        chosen = min(range(len(members)), key=lambda i: (-members[i].vote, members[i].network.size))
        title = f"Equations of net{chosen + 1} alone; --json has all"
        model = replace(model, ensemble=Ensemble((members[chosen],)))
    lines += ["", title]
    for equation in equations(model):
        first, *rest = packed(re.split(r" (?=[-+] )", equation), " " * 6, separator="")
        lines += [f"  {first.lstrip()}", *rest]
    if any(unit.activation == "squareplus" for member in model.ensemble.members for unit in member.network.units):
        lines.append("  where squareplus(x) = (x + sqrt(x^2 + 1)) / 2")
    return lines


def _fact(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
    return shortened(text, LONGEST_FACT, "...")


def _printable(text: str) -> str:
    """A model file must not be able to send codes to the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
