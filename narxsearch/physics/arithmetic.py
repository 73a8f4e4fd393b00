"""Arithmetic whose results are units of a delay graph. Sums cost no unit, and nothing is computed twice."""

import math
from collections.abc import Callable, Iterable
from functools import reduce

from narxsearch.models.builder import Builder
from narxsearch.models.graph import BIAS, Tap

Value = dict[Tap, float]  # a weighted sum of taps
ONE = Tap(BIAS, 0)
LARGEST_WHOLE_POWER = 64
_OF_NUMBERS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "exp": math.exp,
    "log": math.log,
    "sin": math.sin,
    "tanh": math.tanh,
    "sigmoid": lambda x: (1 + math.tanh(x / 2)) / 2,
    "abs": abs,
    "sign": lambda x: (x > 0) - (x < 0),
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1 / x,
}


def number(value: float) -> Value:
    return {ONE: value} if value else {}


def of_unit(channel: int, weight: float = 1.0) -> Value:
    return {Tap(channel, 0): weight}


def combined(*terms: tuple[float, Value]) -> Value:
    """Return the sum of the values, each times its factor."""
    total: Value = {}
    for factor, value in terms:
        for tap, weight in value.items():
            total[tap] = total.get(tap, 0.0) + factor * weight
    return {tap: weight for tap, weight in total.items() if weight}


def _constant(value: Value) -> float | None:
    return value.get(ONE, 0.0) if value.keys() <= {ONE} else None


class Arithmetic:
    """Adds units with fixed edges to a builder. A function of numbers that has no value raises as `math` does."""

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._made: dict[object, int] = {}

    def unit(self, name: str, value: Value, activation: str = "linear") -> int:
        """Add a unit of this name that sums the value, and return its channel."""
        channel = self._builder.unit(name, activation)
        self.feed(channel, value)
        return channel

    def feed(self, channel: int, value: Value) -> None:
        for tap, weight in value.items():
            self._builder.fix(tap, channel, float(weight))

    def _shared(self, activation: str, value: Value) -> Value:
        key = (activation, *sorted(value.items()))
        if key not in self._made:
            self._made[key] = self.unit(f"term{len(self._made) + 1}", value, activation)
        return of_unit(self._made[key])

    def single(self, value: Value) -> Value:
        """Return the value as a multiple of one tap."""
        return value if len(value) <= 1 else self._shared("linear", value)

    def apply(self, function: str, *arguments: Value) -> Value:
        """Return an operation of the expressions on these values."""
        first, last = arguments[0], arguments[-1]
        match function:
            case "+":
                return combined(*((1.0, term) for term in arguments))
            case "negative":
                return combined((-1.0, first))
            case "*":
                return reduce(self._product, arguments)
            case "^":
                return self._power(first, last)
            case "cos":
                return self.apply("sin", combined((1, first), (1, number(math.pi / 2))))
            case "tan":
                return self._product(self.apply("sin", first), self.apply("reciprocal", self.apply("cos", first)))
            case "min" | "max":
                gap = self.apply("abs", combined((1, first), (-1, last)))
                return combined((0.5, first), (0.5, last), (0.5 if function == "max" else -0.5, gap))
            case "clip":
                return self.apply("min", self.apply("max", first, arguments[1]), last)
        known = _constant(first)
        return self._shared(function, first) if known is None else number(_OF_NUMBERS[function](known))

    def _product(self, left: Value, right: Value) -> Value:
        for one, other in ((left, right), (right, left)):
            if (factor := _constant(one)) is not None:
                return combined((factor, other))
        (first, a), (second, b) = (next(iter(self.single(value).items())) for value in (left, right))
        return combined((a * b, self._shared("square" if first == second else "product", {first: 1.0, second: 1.0})))

    def _power(self, base: Value, exponent: Value) -> Value:
        """Whole powers and halves are products, which also hold at 0, and whole ones below it."""
        power = _constant(exponent)
        if power is None or power % 0.5 or abs(power) > LARGEST_WHOLE_POWER:
            return self.apply("exp", self._product(exponent, self.apply("log", base)))
        if power < 0:
            return self.apply("reciprocal", self._power(base, number(-power)))
        return reduce(self._product, self._factors(base, power), number(1.0))

    def _factors(self, base: Value, power: float) -> Iterable[Value]:
        if power % 1:
            yield self.apply("sqrt", base)
        for bit in range(int(power).bit_length()):
            base = self.apply("square", base) if bit else base
            if int(power) >> bit & 1:
                yield base
