"""A parametric, bracketed L-system: rules rewrite a string in parallel, and the string is read as a graph."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

from narxsearch.evolution.plan import HIDDEN, ONE, OUTPUT, ZERO, Link, Plan, is_term
from narxsearch.evolution.terms import formula
from narxsearch.models.smoothing import Smoothing

# Limits on rewriting. A rule call that is left when one is reached grows nothing.
MOST_STEPS, MOST_SYMBOLS = 16, 4000
_STARTS = {"z": "=0", "zy": "=last", "zo": "=^last"}


class Read(NamedTuple):
    """`y(1..3)`: edges from a source, at `width` delays in a row, to the unit whose brackets it stands in."""

    source: str
    delay: int = 0
    width: int = 1


class Call(NamedTuple):
    """`B+24`: is rewritten to rule B's successor, with the series in it read `shift` rows further back."""

    rule: int
    shift: int = 0


class Neuron(NamedTuple):
    """`h1[B]`: a unit whose inputs grow from `body`. It feeds the unit around it, `delay` rows later."""

    name: str
    activation: str
    body: tuple
    delay: int = 0


Symbol: TypeAlias = Read | Call | Neuron
Word: TypeAlias = tuple[Symbol, ...]


@dataclass(frozen=True)
class Genome:
    """An L-system that grows one network.

    The axiom has an output unit for each target. The targets are differenced at the lags in `difference`.
    """

    axiom: Word
    rules: tuple[Word, ...]
    difference: tuple[int, ...] = ()
    smoothing: Smoothing | None = None  # in place of differences

    @cached_property
    def derivation(self) -> list[Word]:
        """The string after each rewriting step, starting with the axiom."""
        words = [self.axiom]
        lengths = [sum(1 for _ in symbols(successor)) for successor in self.rules]
        for _ in range(MOST_STEPS):
            present = list(symbols(words[-1]))
            calls = [symbol for symbol in present if isinstance(symbol, Call)]
            if not calls or len(present) + sum(lengths[call.rule] - 1 for call in calls) > MOST_SYMBOLS:
                break
            words.append(self._rewritten(words[-1]))
        return words

    def _rewritten(self, word: Word) -> Word:
        result: list[Symbol] = []
        for symbol in word:
            if isinstance(symbol, Call):
                result += mapped(self.rules[symbol.rule], _shifter(symbol.shift))
            elif isinstance(symbol, Neuron):
                result.append(symbol._replace(body=self._rewritten(symbol.body)))
            else:
                result.append(symbol)
        return tuple(result)

    def grown(self) -> Plan:
        """Read the final string from left to right as a graph. A unit's name that recurs makes a new unit."""
        units: dict[str, str] = {}
        links: list[Link] = []

        def read(word: Word, unit: str) -> None:
            for symbol in word:
                if isinstance(symbol, Read):
                    links.extend(Link(symbol.source, unit, symbol.delay + step) for step in range(symbol.width))
                elif isinstance(symbol, Neuron):
                    name, copy = symbol.name, 1
                    if name[0] != OUTPUT:
                        while name in units:
                            name, copy = f"{symbol.name}_{copy + 1}", copy + 1
                        units[name] = symbol.activation
                        links.append(Link(name, unit, symbol.delay))
                    read(symbol.body, name)

        read(self.derivation[-1], "")
        return Plan(units, tuple(links), self.difference, self.smoothing)

    def with_rule(self, rule: int, successor: Sequence[Symbol]) -> "Genome":
        """Return the genome with a rule replaced, or added if `rule` is the next number."""
        return replace(self, rules=(*self.rules[:rule], tuple(successor), *self.rules[rule + 1 :]))

    def tidied(self) -> "Genome":
        """Return the genome without unused rules, with the others numbered in the order of their first use."""
        words = [self.axiom]
        place: dict[int, int] = {}
        for word in words:
            for symbol in symbols(word):
                if isinstance(symbol, Call) and symbol.rule not in place:
                    place[symbol.rule] = len(place)
                    words.append(tuple(dict.fromkeys(self.rules[symbol.rule])))
        axiom, *rules = (
            mapped(
                word, lambda symbol: symbol._replace(rule=place[symbol.rule]) if isinstance(symbol, Call) else symbol
            )
            for word in words
        )
        return replace(self, axiom=axiom, rules=tuple(rules))

    def rule_texts(self, names: Mapping[str, str]) -> list[str]:
        """Return the axiom and the rules as lines of text."""
        rules = [f"{_letter(rule)} -> {spelled(word, names) or 'nothing'}" for rule, word in enumerate(self.rules)]
        return [f"axiom {spelled(self.axiom, names)}", *rules]


def symbols(word: Word) -> Iterator[Symbol]:
    """Yield every symbol of the word, including those within brackets."""
    for symbol in word:
        yield symbol
        if isinstance(symbol, Neuron):
            yield from symbols(symbol.body)


def mapped(word: Word, change: Callable[[Symbol], Symbol]) -> Word:
    """Return the word with `change` applied to every symbol, including those within brackets."""
    return tuple(
        change(symbol._replace(body=mapped(symbol.body, change)) if isinstance(symbol, Neuron) else symbol)
        for symbol in word
    )


def _shifter(shift: int) -> Callable[[Symbol], Symbol]:
    def shifted(symbol: Symbol) -> Symbol:
        if shift and isinstance(symbol, Call):
            return Call(symbol.rule, symbol.shift + shift)
        if shift and isinstance(symbol, Read) and symbol.source[0] not in (ONE, HIDDEN, ZERO):
            return symbol._replace(delay=symbol.delay + shift)
        return symbol

    return shifted


def spelled(word: Word, names: Mapping[str, str]) -> str:
    """Return the word as text. `names` maps sources to the names of the user's columns."""
    parts = []
    for symbol in word:
        if isinstance(symbol, Call):
            parts.append(_letter(symbol.rule) + (f"{symbol.shift:+}" if symbol.shift else ""))
        elif isinstance(symbol, Neuron):
            kind = "" if symbol.activation == "tanh" or symbol.name[0] == OUTPUT else f":{symbol.activation}"
            delay = f"({symbol.delay})" if symbol.delay else ""
            parts.append(f"{names.get(symbol.name, symbol.name)}{kind}[{spelled(symbol.body, names)}]{delay}")
        elif symbol.source == ONE:
            parts.append(ONE)
        elif symbol.source[0] == ZERO:
            parts.append(_STARTS[symbol.source])
        elif is_term(symbol.source):
            parts.append(f"{{{formula(symbol.source, names)}}}")
        else:
            last = f"..{symbol.delay + symbol.width - 1}" if symbol.width > 1 else ""
            parts.append(f"{names.get(symbol.source, symbol.source)}({symbol.delay}{last})")
    return " ".join(parts)


def _letter(rule: int) -> str:
    return chr(ord("A") + rule % 26) + (str(rule // 26) if rule >= 26 else "")
