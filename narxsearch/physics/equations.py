"""The `equations` of a config, checked: parameters, states with their derivatives, and outputs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from narxsearch.errors import InputError
from narxsearch.physics.expressions import NAME, NET, Expression, nearest

MAX_PARAMETERS, MAX_STATES, MAX_SUBSTEPS = 100, 20, 32
# A parameter cannot leave a bound that it lies on, so a start there moves in by this share of its range.
INSIDE = 0.01
PHYSICS, PHYSICS_NET = "physics", "physics-net"


class Parameter(NamedTuple):
    """A number to estimate, or a constant if its bounds are equal."""

    start: float
    low: float = -math.inf
    high: float = math.inf


class State(NamedTuple):
    """A state's derivative, and a guess at its first value if the user has one."""

    derivative: Expression
    start: float | None = None


@dataclass(frozen=True)
class Equations:
    """dx/dt = f(x, u, p) and y = g(x, u, p). Without `substeps`, the rows say how many are needed."""

    parameters: dict[str, Parameter]
    states: dict[str, State]
    outputs: dict[str, Expression]
    substeps: int | None = None

    @staticmethod
    def parse(given: Mapping[str, Any]) -> "Equations":
        """Check all that can be checked without the data."""
        _check_keys("equations", given, ("parameters", "states", "outputs", "substeps"))
        parameters = {name: _parameter(*entry) for name, entry in _entries(given, "parameters", MAX_PARAMETERS).items()}
        states = {name: _state(*entry) for name, entry in _entries(given, "states", MAX_STATES).items()}
        outputs = {name: Expression.parse(*entry) for name, entry in _entries(given, "outputs", MAX_STATES).items()}
        if not states:
            raise InputError("equations needs states, each with its derivative, such as `states: {x: a*u - b*x}`.")
        for name in (*parameters, *states):
            if not NAME.fullmatch(name):
                raise InputError(f"equations: {name!r} cannot be a name. Use letters, digits and _, a letter first.")
            if name in parameters and name in states:
                raise InputError(f"equations: {name} is both a parameter and a state.")
        substeps = given.get("substeps")
        if substeps is not None and (type(substeps) is not int or not 1 <= substeps <= MAX_SUBSTEPS):
            raise InputError(f"equations: substeps must be a whole number from 1 to {MAX_SUBSTEPS}, not {substeps!r}.")
        return Equations(parameters, states, outputs, substeps)

    @property
    def expressions(self) -> list[Expression]:
        return [*(state.derivative for state in self.states.values()), *self.outputs.values()]

    @property
    def has_net(self) -> bool:
        return any(expression.nodes(NET) for expression in self.expressions)

    @property
    def families(self) -> tuple[str, ...]:
        """The names of the families that the equations add to a search."""
        return (PHYSICS, PHYSICS_NET) if self.has_net else (PHYSICS,)

    def over(self, inputs: Sequence[str], targets: Sequence[str]) -> "Equations":
        """Check the names against the columns, and return the equations with an output for each target in turn."""
        for name in self.outputs.keys() - set(targets):
            hint = nearest(name, list(targets))
            raise InputError(f"equations: outputs: {name!r} is no target.{hint} The targets are {', '.join(targets)}.")
        for name in set(targets) - self.outputs.keys() - self.states.keys():
            raise InputError(f"equations: outputs does not say what the target {name!r} is.")
        for name in set(inputs) & {*self.parameters, *self.states}:
            raise InputError(f"equations: {name} is an input, so no parameter or state can have that name.")
        outputs = {name: self.outputs.get(name) or Expression.parse(name, name) for name in targets}
        bound, read = Equations(self.parameters, self.states, outputs, self.substeps), set()
        known = [*self.parameters, *self.states, *inputs]
        for expression in bound.expressions:
            for node in expression.nodes("name"):
                read.add(node.name)
                if node.name in targets and node.name not in known:
                    raise expression.fault(node, f"{node.name!r} is a target. Equations read the states behind it.")
                if node.name not in (*known, "pi"):
                    hint = nearest(node.name, known) or f" Those are {', '.join(known)}."
                    raise expression.fault(node, f"{node.name!r} is no parameter, state or input of numbers.{hint}")
        if unread := [name for name in self.parameters if name not in read]:
            raise InputError(f"equations: no equation reads the parameter {unread[0]}.")
        return bound

    def lines(self) -> list[str]:
        """Return the equations as the user wrote them."""
        rates = [f"d{name}/dt = {state.derivative.text}" for name, state in self.states.items()]
        return [*rates, *(f"{name} = {output.text}" for name, output in self.outputs.items() if output.text != name)]


def _check_keys(where: str, given: Mapping[str, Any], keys: tuple[str, ...]) -> None:
    for key in given:
        if key not in keys:
            raise InputError(f"{where} has no {key!r}.{nearest(str(key), list(keys))} It takes {', '.join(keys)}.")


def _entries(given: Mapping[str, Any], section: str, most: int) -> dict[str, tuple[str, Any]]:
    """A section's entries by name, each with its place in the config."""
    table = given.get(section) or {}
    if not isinstance(table, Mapping):
        raise InputError(f"equations: {section} must be a table by name.")
    if len(table) > most:
        raise InputError(f"equations has {len(table):,} {section}, over the limit of {most}.")
    for name in table:
        if not isinstance(name, str):
            raise InputError(f"equations: {section}: {name!r} is no name. In YAML, quote a name such as on or off.")
    return {name: (f"equations: {section}: {name}", entry) for name, entry in table.items()}


def _number(where: str, value: Any) -> float:
    try:
        # YAML reads 1e-3 as text.
        if isinstance(value, Real | str) and not isinstance(value, bool) and math.isfinite(float(value)):
            return float(value)
    except (ValueError, OverflowError):
        pass
    raise InputError(f"{where} must be a finite number.")


def _parameter(where: str, given: Any) -> Parameter:
    if not isinstance(given, Mapping):
        return Parameter(_number(where, given))
    _check_keys(where, given, ("start", "min", "max"))
    numbers = {key: _number(f"{where}: {key}", value) for key, value in given.items() if value is not None}
    low, high = numbers.get("min", -math.inf), numbers.get("max", math.inf)
    if low > high:
        raise InputError(f"{where} has its min, {low:g}, above its max, {high:g}.")
    closed = math.isfinite(high - low)
    start = numbers.get("start", (low + high) / 2 if closed else min(max(1.0, low + 1), high - 1))
    if not low <= start <= high:
        raise InputError(f"{where} starts at {start:g}, outside its bounds.")
    inside = INSIDE * (high - low if closed else abs(start) or 1.0)
    return Parameter(start + inside * ((start == low) - (start == high)), low, high)


def _state(where: str, given: Any) -> State:
    if not isinstance(given, Mapping):
        return State(Expression.parse(where, given))
    _check_keys(where, given, ("derivative", "start"))
    start = _number(f"{where}: start", given["start"]) if "start" in given else None
    return State(Expression.parse(f"{where}: derivative", given.get("derivative")), start)
