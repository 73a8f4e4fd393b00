"""The expressions that equations are made of: weighted sums of delayed series, and of functions of such sums."""

import math
from collections.abc import Iterable
from typing import NamedTuple


class Term(NamedTuple):
    """A series, or with `arguments` a function of them, `delay` rows back."""

    name: str
    delay: int = 0
    place: int = 1  # in a sum: measured targets 0, errors 2 and the constant 3, as ARMAX models are written
    arguments: tuple["Sum", ...] = ()
    word: str | float | None = None  # of a text input: the term is 1 where the input has this word, else 0


Affine = dict[Term, float]
Sum = tuple[tuple[Term, float], ...]  # terms with their coefficients, in the order in which they are written
CONSTANT = Term("", place=3)
_DEGREES = {"sign": 0, "sqrt": 0.5, "abs": 1, "square": 2}


class Equation(NamedTuple):
    """With a `step`, it holds only so many rows after the last measured one; if that is the `last`, later too."""

    left: Term
    right: Sum
    step: int = 0
    last: bool = False


def total(parts: Iterable[tuple[float, Affine, int]]) -> Affine:
    """Return the sum of weight times expression, each delayed by so many rows."""
    found: Affine = {}
    for weight, expression, delay in parts:
        for term, factor in expression.items():
            moved = term if term == CONSTANT else term._replace(delay=term.delay + delay)
            before, added = found.get(moved, 0.0), weight * factor
            # Means cancel in a difference, and should leave no rounding error behind.
            found[moved] = 0.0 if math.isclose(before, -added, rel_tol=1e-12) else before + added
    return found


def as_sum(value: Affine | Term | float) -> Sum:
    """Return the terms that are not 0, with the lags of each series together."""
    terms = value if isinstance(value, dict) else {value: 1.0} if isinstance(value, Term) else {CONSTANT: value}
    series = {name: place for place, name in enumerate(dict.fromkeys(term._replace(delay=0) for term in terms))}
    ordered = sorted(terms, key=lambda term: (term.place, series[term._replace(delay=0)], term.delay))
    return tuple((term, float(terms[term])) for term in ordered if terms[term])


def call(function: str, *arguments: Affine | Term | float) -> Term:
    return Term(function, arguments=tuple(map(as_sum, arguments)))


def product(first: Affine, second: Affine) -> Affine:
    """Return the product, with each factor's first coefficient taken out in front."""
    factors = [dict(as_sum(first)), dict(as_sum(second))]
    for factor, other in (factors, factors[::-1]):
        if set(factor) <= {CONSTANT}:
            return total([(factor.get(CONSTANT, 0.0), other, 0)])
    leading = [next(iter(factor.values())) for factor in factors]
    monic = [{term: w / lead for term, w in factor.items()} for factor, lead in zip(factors, leading, strict=True)]
    cubed = monic[1] == {call("square", monic[0]): 1.0}
    return {call("cube", monic[0]) if cubed else call("product", *monic): math.prod(leading)}


def homogeneous(function: str, argument: Affine) -> tuple[float, Affine]:
    """Return a factor and an argument with the same value, whose first coefficient is ±1 if the function allows."""
    if function not in _DEGREES:
        return 1.0, argument
    leading = as_sum(argument)[0][1]
    divisor = leading if function in ("abs", "square") else abs(leading)
    return abs(leading) ** _DEGREES[function], {term: weight / divisor for term, weight in argument.items()}
