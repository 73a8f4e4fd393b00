"""What `show` says of a model: as facts for a program, and as lines for a person."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from narxsearch.export.equations import equations, equations_text, symbol
from narxsearch.export.sensitivity import Sensitivity, sensitivities
from narxsearch.export.step import ONE, lower
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.extraction import pooled_networks, weight_shares
from narxsearch.models.model import FittedModel
from narxsearch.physics.description import KNOWN, PARAMETERS, parameter_lines
from narxsearch.series.series_table import Group
from narxsearch.series.signs import named_signs
from narxsearch.text import aligned, counted, printable, ranges, shortened

# An ensemble of more weights shows one network's equations.
MOST_WEIGHTS = 150
LONGEST_FACT = 100
LONGEST_LIST = 60
# The strongest lags are at most so many, each with this share of the first one's effect.
MOST_LAGS, LEAST_EFFECT = 3, 0.25
_LISTED = ("warnings", "rules", "derivation")
Key = TypeVar("Key")


def facts(model: FittedModel) -> dict[str, Any]:
    """Return what `show --json` prints."""
    if parts := model.per_series:
        kept = {
            "id": list(parts.ids),
            "series": len(parts.ids),
            "kept_for_each_series": sum(map(len, model.table.columns.values())),
        }
        return facts(pooled_networks(model)) | kept
    about = json.loads(json.dumps(model.about), parse_constant=lambda _: None)  # JSON has no NaN.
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
        **({"signs": signs} if (signs := named_signs(model.features, model.roles)) else {}),
        "equations": equations(model, digits=17),
        **({"parameters": about[PARAMETERS]} if PARAMETERS in about else {}),
        "about": about,
    }


def summary(model: FittedModel) -> list[str]:
    """Return the lines that `show` prints: the structure, the equations, and how the model was found."""
    if model.per_series:
        return [*map(printable, _many_series(model)), "", *summary(pooled_networks(model))]
    members, found = model.ensemble.members, sensitivities(model)
    size = f"{counted(model.weights, 'weight')}, {counted(model.hidden, 'hidden unit')}"
    limits = [
        f"{side} {bound:g}" for side, bound in zip(("from", "up to"), model.bounds, strict=True) if bound is not None
    ]
    rows = [
        ("targets", ", ".join(map(symbol, model.roles.targets))),
        ("size", size + (f", in {len(members)} networks" if len(members) > 1 else "")),
        ("horizon", counted(model.horizon, "row") if model.horizon else "free run"),
        *([("clock", model.clock.describe())] if model.clock else []),
        *([("bounds", " ".join(limits))] if limits else []),
        *(
            ("sign", f"raising {symbol(name)} never {'lowers' if sign == '+' else 'raises'} {symbol(target)}")
            for name, signs in named_signs(model.features, model.roles).items()
            for target, sign in signs.items()
        ),
    ]
    rows += [("closed", line) for line in _closures(model)]
    physics = parameter_lines(model.about)
    lines = [*aligned(rows), *[""] * bool(physics), *physics, *_section("Columns", _columns(model, found))]
    task = "one row ahead" if model.horizon else "in free run"
    lines.append(f"  A share is of the estimate's response {task} to a change of one standard deviation in each.")
    if len(members) == 1:
        lines += _section("Hidden units", _units(model, found))
    else:
        lines += _section(f"Networks, combined by their weighted {model.ensemble.combine}", _networks(model))
    lines += _equations(model)
    about = [
        (key.replace("_", " "), _fact(value))
        for key, value in model.about.items()
        if key not in (*_LISTED, KNOWN, PARAMETERS)
    ]
    lines += _section("Origin", about)
    for key in _LISTED:
        if isinstance(listed := model.about.get(key), list):
            lines += _section(key.capitalize(), [(str(line),) for line in listed])
    return list(map(printable, lines))


def _many_series(model: FittedModel) -> list[str]:
    parts, shares = model.per_series, weight_shares(model, Group.REGULAR)
    assert parts
    return [
        f"A model of {len(parts.ids):,} series, named by {', '.join(parts.ids)}. --series shows one's whole model.",
        f"Weights in a regular series: {', '.join(f'{name} {share:.0%}' for name, share in shares.items())}.",
        *(f"In every series, {line}." for line in _closures(model)),
        "Below is the pooled part."
        + " Its units are each series' own: (transformed value - mean) / scale." * model.table.own_scale,
    ]


def _closures(model: FittedModel) -> list[str]:
    return [
        f"{symbol(model.roles.targets[target])} is 0 where {symbol(feature.name)} {'<>'[side > 0]} {threshold:.4g}"
        for feature in model.features
        for target, side, threshold in feature.closures
    ]


def _section(title: str, rows: list[Any]) -> list[str]:
    return ["", title, *aligned(rows, "  ")] if rows else []


def _share_headings(model: FittedModel) -> list[str]:
    targets = model.roles.targets
    return [f"share in {symbol(target)}" for target in targets] if len(targets) > 1 else ["share"]


def _shares(squares: Mapping[Key, float]) -> dict[Key, str]:
    """Return each effect's share of their sum, given their squares; a dash if the model overflowed or is constant."""
    total = sum(map(math.sqrt, squares.values()))
    return {
        key: f"{100 * math.sqrt(square) / total:3.0f} %" if 0 < total < math.inf else "-"
        for key, square in squares.items()
    }


def _columns(model: FittedModel, found: list[Sensitivity]) -> list[list[str]]:
    shares = [_shares({name: sum(lags.values()) for name, lags in each.columns.items()}) for each in found]
    lags, rows = (
        model.lags,
        [["column", "lags", *_share_headings(model), "strongest lags" if model.horizon else "peak at lag"]],
    )
    for name in model.roles.names:
        squares: Counter[int] = Counter()
        for each in found:
            squares.update(each.columns.get(name, {}))
        top = squares.most_common(MOST_LAGS if model.horizon else 1)
        strongest = ", ".join(str(lag) for lag, square in top if square >= LEAST_EFFECT**2 * top[0][1])
        if name in lags:
            rows.append(
                [symbol(name), ranges(lags[name]), *(share.get(name, "fed back") for share in shares), strongest]
            )
        else:
            rows.append([symbol(name), "not read", *[""] * (len(found) + 1)])
    if model.calendar:
        terms = shortened(", ".join(map(symbol, model.calendar)), LONGEST_LIST, "...")
        rows.append(["calendar", terms, *(share[None] for share in shares), ""])
    return rows


def _units(model: FittedModel, found: list[Sensitivity]) -> list[list[str]]:
    """Return a row for each hidden unit of a single network, with the columns and hidden units that it reads."""
    network, step = model.ensemble.members[0].network, lower(model)
    # A step lists its signals' depths in the order of the network's channels.
    signals = [signal for signal in step.depths if signal in {unit.signal for unit in step.units}]
    hidden = {signals[index]: network.units[index].activation for index in network.hidden}
    inputs = step.roles.inputs
    shown = {f.name: inputs[f.column].name if f.column < len(inputs) else "calendar" for f in step.features}
    for target, output in zip(model.roles.targets, step.outputs, strict=True):
        shown |= dict.fromkeys((output.signal, output.unit), target)
    shown |= {signal: signal for signal in hidden}
    sources = {unit.signal: [link.signal for link in unit.links if link.signal != ONE] for unit in step.units}
    shares = [_shares({signal: each.units[signal] for signal in hidden}) for each in found]
    rows = [["unit", "kind", *_share_headings(model), "reads"]]
    for signal, activation in hidden.items():
        read = list(dict.fromkeys(sources[signal]))
        for source in read:  # It grows, to reach through the units that are not shown.
            read += (
                []
                if source in shown
                else [further for further in dict.fromkeys(sources[source]) if further not in read]
            )
        names = ", ".join(dict.fromkeys(symbol(shown[source]) for source in read if source in shown))
        kind = "state" if activation == "linear" and signal in read else activation
        rows.append([symbol(signal), kind, *(share[signal] for share in shares), shortened(names, LONGEST_LIST, "...")])
    return rows if hidden else []


def _networks(model: FittedModel) -> list[tuple[str, ...]]:
    total = sum(member.ensemble_weight for member in model.ensemble.members)
    return [
        (
            f"net{number}",
            counted(member.network.size, "weight"),
            counted(len(member.network.hidden), "hidden unit"),
            f"step {member.step}" if member.step else f"{100 * member.ensemble_weight / total:.0f} % of the weight",
        )
        for number, member in enumerate(model.ensemble.members, 1)
    ]


def _equations(model: FittedModel) -> list[str]:
    members, title = model.ensemble.members, "Equations, in the columns' own units"
    if len(members) > 1 and model.weights > MOST_WEIGHTS:
        chosen = min(range(len(members)), key=lambda i: (-members[i].ensemble_weight, members[i].network.size))
        title = f"Equations of net{chosen + 1} alone; --json has all"
        model = replace(model, ensemble=Ensemble((members[chosen],)))
    return ["", title, *(f"  {line}" for line in equations_text(model).split("\n"))]


def _fact(value: Any) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
    return shortened(text, LONGEST_FACT, "...")
