"""The terms that laws are made of: functions of raw signals, wired by fixed edges so that each costs one weight.

A term's name is its formula in prefix notation: `term_product_u1t0_sqrt_y1t2` is u1(t) · √y1(t-2). Networks read
standardised signals, so each signal of a term is moved back to the user's zero, and divided by its root mean square.
"""

import math
import re
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from narxsearch.models.graph import TERM

Scalings = Mapping[str, tuple[float, float]]  # by source: the mean and the scale that standardised it
_SIGNAL = re.compile(r"([a-z]\d+)t(\d+)")
_BINARY = ("product", "minus")


class TermUnit(NamedTuple):
    """A unit, and the source, delay and weight of each of its fixed edges. The bias is the source `1`."""

    activation: str
    edges: tuple[tuple[str, int, float], ...]


def signal(source: str, delay: int) -> str:
    return f"{TERM}{source}t{delay}"


def term(function: str, *arguments: str) -> str:
    """Name an activation of a term, its cosine, or the `product` of two, or one `minus` another."""
    return "_".join([TERM + function, *(argument.removeprefix(TERM) for argument in arguments)])


@lru_cache(maxsize=8192)
def parts(name: str) -> tuple[str, tuple[str, ...]]:
    """Return a term's outermost function and its arguments. A signal has none."""
    function, *words = name.removeprefix(TERM).split("_")
    arguments, start, wanted = [], 0, 1
    for end, word in enumerate(words, 1):
        wanted += -1 if _SIGNAL.fullmatch(word) else word in _BINARY
        if not wanted:
            arguments.append(TERM + "_".join(words[start:end]))
            start, wanted = end, 1
    return function, tuple(arguments)


def signals(name: str) -> list[tuple[str, int]]:
    """Return the sources that a term reads, each with its delay."""
    return [(source, int(delay)) for source, delay in _SIGNAL.findall(name)]


def reading(name: str, old: str, new: str) -> str:
    """Return the term with one kind of source in place of another."""
    return re.sub(rf"_{old}(?=\d)", f"_{new}", name)


def subterms(name: str) -> Iterator[str]:
    """Yield the terms within a term, and last the term itself."""
    for argument in parts(name)[1]:
        yield from subterms(argument)
    yield name


def size_of(name: str, scalings: Scalings) -> float:
    """Return what the value 1 of a signal, or of a difference of two, is in the user's units."""
    return math.hypot(*scalings[signals(name)[0][0]])


def unit_of(name: str, scalings: Scalings) -> TermUnit:
    function, arguments = parts(name)
    if not arguments:
        ((source, delay),) = signals(name)
        mean, scale = (part / size_of(name, scalings) for part in scalings[source])
        return TermUnit("linear", ((source, delay, scale), ("1", 0, mean)))
    first, last = arguments[0], arguments[-1]
    if function == "minus":
        return TermUnit("linear", ((first, 0, 1.0), (last, 0, -size_of(last, scalings) / size_of(first, scalings))))
    if function in ("sin", "cos"):
        return TermUnit("sin", ((first, 0, size_of(first, scalings)), *[("1", 0, math.pi / 2)] * (function == "cos")))
    return TermUnit(function, tuple((argument, 0, 1.0) for argument in arguments))


def formula(name: str, names: Mapping[str, str]) -> str:
    """Return the term as text. `names` maps sources to the names of the user's columns."""
    function, arguments = parts(name)
    if not arguments:
        ((source, delay),) = signals(name)
        return f"{names.get(source, source)}({delay})"
    texts = [formula(argument, names) for argument in arguments]
    if function == "product":
        return "*".join(f"({t})" if parts(a)[0] == "minus" else t for t, a in zip(texts, arguments, strict=True))
    return "-".join(texts) if function == "minus" else f"{function}({texts[0]})"
