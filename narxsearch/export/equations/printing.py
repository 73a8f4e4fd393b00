"""A model's difference equations, written as text, LaTeX or SymPy code."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from narxsearch.export.equations.expressions import CONSTANT, Equation, Sum, Term
from narxsearch.export.equations.folding import difference_equations
from narxsearch.export.source_text import filled, packed
from narxsearch.models.ensemble import COMBINATIONS
from narxsearch.models.graph import ACTIVATIONS
from narxsearch.models.guard import FAR
from narxsearch.models.model import FittedModel
from narxsearch.text import printable

FULL_DIGITS = 17
LONGEST_CHAIN = 100  # of plus signs in code, since Python cannot compile thousands
LATEX_WIDTH = 70  # in printed characters, which fit an article's line
_FUNCTIONS = {*ACTIVATIONS, "min", "max", "asinh", "sinh"}
_DEFINITIONS = {
    "squareplus": "(x + sqrt(x^2 + 1)) / 2",
    "saturation": "min(max(x, -1), 1)",
    "deadzone": "x - min(max(x, -1), 1)",
}
_ESCAPES = {char: f"\\{char}" for char in "#$%&_"} | {
    char: f"\\text{name}{{}}"
    for char, name in zip(
        "\\{}^~<>|",
        ("backslash", "braceleft", "braceright", "asciicircum", "asciitilde", "less", "greater", "bar"),
        strict=True,
    )
}


def equations(model: FittedModel, digits: int = 6) -> list[str]:
    """Return the equations in the order in which they are computed. `y` is measured and `y_hat` is its estimate."""
    return list(map(_Text(digits).equation, difference_equations(model, floors=digits >= FULL_DIGITS)))


def equations_text(model: FittedModel, digits: int = 6) -> str:
    """Return the equations, broken into lines between their terms."""
    found, lines = difference_equations(model, floors=digits >= FULL_DIGITS), []
    for equation in map(_Text(digits).equation, found):
        first, *rest = packed(_pieces(equation), " " * 4, separator="")
        lines += [first.lstrip(), *rest]
    return "\n".join([*lines, *_definitions(found), *_remarks(model)])


def equations_latex(model: FittedModel, digits: int = 6) -> str:
    """Return the equations as an `align*` environment of amsmath."""
    found, lines = difference_equations(model, floors=digits >= FULL_DIGITS), []
    for equation in map(_Latex(digits, model.roles.names).equation, found):
        first, *rest = _pieces(equation)
        lines.append(first)
        for piece in rest:
            printed = re.sub(r"\\[a-zA-Z]+|[{}\\ ]", "", lines[-1] + piece)
            # A line cannot end inside braces.
            if len(printed) > LATEX_WIDTH and lines[-1].count("{") == lines[-1].count("}"):
                lines.append(r"&\quad")
            lines[-1] += f" {piece}"
    notes = [f"{_escaped(note)}\\par" for note in (*_definitions(found), *_remarks(model))]
    return "\n".join([r"\begin{align*}", " \\\\\n".join(lines), r"\end{align*}", *notes])


def sympy_source(model: FittedModel) -> str:
    """Return a Python file that defines the equations at full precision, as a list `EQUATIONS` of `sympy.Eq`."""
    code, lines = _Sympy(FULL_DIGITS), []
    cases: dict[Term, list[Equation]] = {}
    for equation in difference_equations(model):
        cases.setdefault(equation.left, []).append(equation)
    for left, steps in cases.items():
        pieces = (f"({code.sum(each.right)}, {each.last or f'Eq(k, {each.step})'})" for each in steps)
        right = f"Piecewise({', '.join(pieces)})" if len(steps) > 1 else code.sum(steps[0].right)
        lines.append(f"    Eq({code.term(left)}, {right}),")
    return filled("sympy", remarks="".join(f"{line}\n" for line in _remarks(model)), equations="\n".join(lines))


def _remarks(model: FittedModel) -> list[str]:
    """Return in words what the model does beyond its equations."""
    found, combine = [], model.ensemble.combine
    if combine == "winsorised mean" and len(model.ensemble.members) > 1:
        share = COMBINATIONS[combine]
        found.append(
            f"where the winsorised mean clips its values to their weighted quantiles {share:g} and {1 - share:g}"
        )
    if any(feature.closures for feature in model.features):
        found.append("where a target is closed, as `show` lists, its estimate is 0")
    if "reach" in model.table and not any(feature.signs for feature in model.features):
        found.append(f"where an estimate strays over {FAR:g} times the data's range, the last measured value stands in")
    return found


def symbol(name: str) -> str:
    """A name as it stands in an equation: quoted, unless it is one plain word."""
    return name if name.isidentifier() and name.isprintable() else repr(name)


def _pieces(equation: str) -> list[str]:
    return re.split(r" (?=[-+] )", equation)


def _definitions(found: list[Equation]) -> list[str]:
    def functions(terms: Sum) -> Iterator[str]:
        for term, _ in terms:
            for argument in term.arguments:
                yield from (term.name, *functions(argument))

    used = {name for equation in found for name in functions(equation.right)}
    return [f"where {name}(x) = {definition}" for name, definition in _DEFINITIONS.items() if name in used]


def _escaped(text: str) -> str:
    return "".join(_ESCAPES.get(char, char) for char in printable(text))


@dataclass
class _Text:
    """Writes equations as plain text."""

    digits: int
    times: ClassVar = "*"
    equals: ClassVar = "="
    # A function is written as name(arguments), unless it has a form here.
    forms: ClassVar = {"square": "(%s)^2", "cube": "(%s)^3", "reciprocal": "(%s)^-1", "pair": "(%s)"}

    def equation(self, equation: Equation) -> str:
        left, right, step, last = equation
        when = self.words(f"  if the last measured row is t-{step}{' or earlier' * last}") if step else ""
        return f"{self.term(left)} {self.equals} {self.sum(right)}{when}"

    def sum(self, terms: Sum, delay: int = 0) -> str:
        text = ""
        for term, factor in terms:
            part = self.number(abs(factor))
            if term != CONSTANT:
                part = ("" if part == "1" else part + self.times) + self.term(term, delay)
            text += (" - " if factor < 0 else " + ") + part
        return (text[3:] if text.startswith(" + ") else f"-{text[3:]}") if text else "0"

    def term(self, term: Term, delay: int = 0) -> str:
        delay += term.delay
        if not term.arguments:
            row = f"(t{f'{-delay:+d}' if delay else ''})"
            return self.series(term.name) + row if term.word is None else self.indicator(term.name, row, term.word)
        texts = [self.sum(argument, delay) for argument in term.arguments]
        if term.name == "product":
            return self.times.join(f"({t})" if len(a) > 1 else t for t, a in zip(texts, term.arguments, strict=True))
        form = self.forms.get(term.name, f"{self.function(term.name)}(%s)")
        bare = [(each.arguments, factor) for each, factor in term.arguments[0]] == [((), 1.0)]
        return (form.replace("(%s)^", "%s^") if bare else form) % ", ".join(texts)

    def number(self, value: float) -> str:
        return f"{value:.{self.digits}g}"

    def series(self, name: str) -> str:
        return repr(name) if name in _FUNCTIONS else symbol(name)

    def indicator(self, name: str, row: str, word: str | float) -> str:
        return f"[{self.series(name)}{row} == {word!r}]"

    def function(self, name: str) -> str:
        return name

    def words(self, text: str) -> str:
        return text


@dataclass
class _Latex(_Text):
    """Writes equations as LaTeX. The user's `columns` stay text, where our own names get hats and subscripts."""

    columns: list[str]
    times: ClassVar = r"\,"
    equals: ClassVar = "&="
    forms: ClassVar = {
        "square": "(%s)^{2}",
        "cube": "(%s)^{3}",
        "reciprocal": "(%s)^{-1}",
        "pair": "(%s)",
        "sqrt": r"\sqrt{%s}",
        "abs": r"\lvert %s \rvert",
    }

    def number(self, value: float) -> str:
        mantissa, _, exponent = super().number(value).partition("e")
        return rf"{mantissa} \times 10^{{{int(exponent)}}}" if exponent else mantissa

    def series(self, name: str) -> str:
        if name not in self.columns and name.endswith("_hat"):
            return rf"\widehat{{{self.series(name.removesuffix('_hat'))}}}"
        if name not in self.columns and re.fullmatch(r"[a-z]\d+", name):
            return f"{name[0]}_{{{name[1:]}}}"
        return name if re.fullmatch("[a-zA-Z]", name) else self.words(name)

    def indicator(self, name: str, row: str, word: str | float) -> str:
        return f"[{self.series(name)}{row} = {self.words(str(word))}]"

    def function(self, name: str) -> str:
        return (
            f"\\{name}"
            if name in ("tanh", "sin", "exp", "log", "min", "max")
            else rf"\operatorname{{{_escaped(name)}}}"
        )

    def words(self, text: str) -> str:
        return rf"\text{{{_escaped(text)}}}"


class _Sympy(_Text):
    """Writes equations as SymPy code, in which a series' name is only ever a string."""

    forms: ClassVar = {
        "square": "(%s)**2",
        "cube": "(%s)**3",
        "reciprocal": "(%s)**-1",
        "pair": "sympy.Tuple(%s)",
        "min": "Min(%s)",
        "max": "Max(%s)",
    }

    def sum(self, terms: Sum, delay: int = 0) -> str:
        if len(terms) <= LONGEST_CHAIN:
            return super().sum(terms, delay)
        return f"Add({', '.join(self.sum((term,), delay) for term in terms)})"

    def number(self, value: float) -> str:
        return repr(value).removesuffix(".0")

    def series(self, name: str) -> str:
        return f"Function({name!r})"

    def indicator(self, name: str, row: str, word: str | float) -> str:
        return self.series(f"{name} == {word!r}") + row
