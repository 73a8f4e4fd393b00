"""The values at which a model's inputs are held."""

import math
from collections.abc import Mapping

from narxsearch.errors import InputError
from narxsearch.export.step import is_event
from narxsearch.models.model import FittedModel
from narxsearch.reading.names import resolve_name
from narxsearch.series.features import Feature

At = Mapping[str, float | str]


class OperatingPoint:
    """Each input at the value in `at`, or else at its training mean. Calendar terms are at their means, and no event
    is near. `inputs` holds the features of the numeric inputs, to which a linearised model responds."""

    def __init__(self, model: FittedModel, at: At | None = None) -> None:
        if not isinstance(at, Mapping | None):
            raise InputError(f"--at must give a value for each name, such as {{'u': 1.5}}, not {at!r}.")
        self.model = model
        self.inputs = [f for f in model.features if f.kind in ("value", "past") and not is_event(f)]
        self.values: dict[int, float | str] = {feature.column: feature.mean for feature in self.inputs}
        names = [column.name for column in model.roles.inputs]
        for name, value in (at or {}).items():
            if not names:
                raise InputError(f"--at names {name!r}, but this model has no inputs.")
            column = names.index(resolve_name(str(name), names, "The model", "input"))
            self.values[column] = _checked(names[column], value, model.roles.inputs[column].levels)

    def name(self, feature: Feature) -> str:
        return self.model.roles.inputs[feature.column].name

    def scaled(self) -> list[float]:
        """Return each feature's scaled value."""
        values = []
        for feature in self.model.features:
            given = self.values.get(feature.column, feature.mean)
            if is_event(feature):
                given = feature.usual
            elif isinstance(given, str):
                given = float(self.model.roles.inputs[feature.column].levels.index(given) == feature.parameter)
            values.append((given - feature.mean) / feature.scale)
        return values


def _checked(name: str, value: float | str, levels: tuple[str, ...]) -> float | str:
    if levels:
        if value not in levels:
            raise InputError(f"--at must set {name!r} to one of {', '.join(map(repr, levels))}, not {value!r}.")
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"--at must set {name!r} to a number, not {value!r}.")
    return number
