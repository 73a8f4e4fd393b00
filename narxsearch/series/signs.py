"""`--sign`: the direction in which the user knows an input to move a target."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from narxsearch.errors import InputError
from narxsearch.reading.names import listed, matches, resolve_name, shown
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Roles

# By input channel, for each target: 1 or -1, or 0 where it is free.
Signs = Mapping[int, tuple[int, ...]]
_ENTRY = re.compile(r"\s*([^=]*[^=\s])\s*=\s*([-+])\s*(?:,|$)")


def sign_text(given: Any) -> str:
    """Return "price=-,q2:t1=+" from that text, a list of its entries, or a table of "+" and "-", or of 1 and -1."""
    if isinstance(given, Mapping):
        given = [f"{name}={ {'1': '+', '-1': '-'}.get(str(sign), sign) }" for name, sign in given.items()]
    text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    if _ENTRY.sub("", text):
        raise InputError(
            f"--sign takes INPUT=+ or INPUT=-, and INPUT:TARGET=+ for one of several targets, such as "
            f"price=-,promo=+; not {shown(text)}."
        )
    return text


def with_signs(features: Sequence[Feature], roles: Roles, given: Any) -> tuple[Feature, ...]:
    """Return the features with the given signs. A signed input is never read ahead of its own row."""
    names, found = [column.name for column in roles.inputs], dict[int, list[int]]()
    for entry, mark in _ENTRY.findall(sign_text(given or "")):
        name, target = (entry, "") if matches(entry, names) or ":" not in entry else entry.rsplit(":", 1)
        if not matches(name, names):
            others = f"The inputs are {listed(names)}." if names else "This search has none."
            raise InputError(f"--sign names {shown(name)}, which is not among --inputs. {others}")
        column = names.index(resolve_name(name, names, "--sign", "input"))
        if roles.inputs[column].past or roles.inputs[column].levels:
            cause = "is a past input" if roles.inputs[column].past else "holds words"
            raise InputError(
                f"--sign takes numbers that are known for the rows being predicted; {shown(name)} {cause}."
            )
        chosen = [resolve_name(target, roles.targets, "--sign: the search", "target")] if target else roles.targets
        signs, sign = found.setdefault(column, [0] * len(roles.targets)), int(f"{mark}1")
        for place in map(roles.targets.index, chosen):
            if signs[place] == -sign:
                raise InputError(f"--sign gives {shown(name)} both signs for {shown(roles.targets[place])}.")
            signs[place] = sign
    kept = (feature for feature in features if not (feature.ahead and feature.column in found))
    return tuple(feature._replace(signs=tuple(found.get(feature.column, ()))) for feature in kept)


def channel_signs(features: Sequence[Feature]) -> Signs:
    """Return the signs of the input channels that have any."""
    return {channel: feature.signs for channel, feature in enumerate(features, 1) if feature.signs}


def named_signs(features: Sequence[Feature], roles: Roles) -> dict[str, dict[str, str]]:
    """Return "+" or "-" by input, and then by target."""
    return {
        roles.inputs[feature.column].name: {
            target: "+" if sign > 0 else "-" for target, sign in zip(roles.targets, feature.signs, strict=True) if sign
        }
        for feature in features
        if feature.signs
    }
