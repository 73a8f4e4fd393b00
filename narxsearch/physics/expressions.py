"""The text of one expression, read into a tree. Nothing in it is ever run."""

import math
import re
from collections.abc import Iterator
from difflib import get_close_matches
from typing import NamedTuple

from narxsearch.errors import InputError
from narxsearch.text import counted, printable

MAX_CHARACTERS, MAX_NESTING = 2000, 30
NET = "net"
# Each function with its number of arguments; 0 for any number.
FUNCTIONS = {
    **dict.fromkeys(("sqrt", "exp", "log", "sin", "cos", "tan", "tanh", "sigmoid", "abs", "sign"), 1),
    **{"min": 2, "max": 2, "clip": 3, NET: 0},
}
NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"""
    r"""|(?P<quoted>`[^`]+`|"[^"]+"|'[^']+')|(?P<mark>\*\*|\S)"""
)
_SHOWN = 40  # characters on each side of a fault


class Node(NamedTuple):
    """A "number", a "name", or an operation on its arguments: "+", "*", "negative", "reciprocal", "^" or a function."""

    kind: str
    at: int  # where it stands in the text
    arguments: tuple["Node", ...] = ()
    name: str = ""
    number: float = 0.0

    def walk(self) -> Iterator["Node"]:
        yield self
        for argument in self.arguments:
            yield from argument.walk()


class Expression(NamedTuple):
    """A tree, with the text and the place in the config that it came from."""

    where: str
    text: str
    tree: Node

    @staticmethod
    def parse(where: str, given: object) -> "Expression":
        if isinstance(given, bool) or not isinstance(given, str | int | float):
            raise InputError(f"{where} must be an expression, such as a*u - b*x.")
        text = " ".join(str(given).split())
        if len(text) > MAX_CHARACTERS:
            raise InputError(f"{where} has {len(text):,} characters, over the limit of {MAX_CHARACTERS:,}.")
        return Expression(where, text, _Parser(where, text).whole())

    def nodes(self, kind: str) -> list[Node]:
        return [node for node in self.tree.walk() if node.kind == kind]

    def fault(self, node: Node, message: str) -> InputError:
        """Return an error that points at the node."""
        return _pointing(self.where, self.text, node.at, message)


def nearest(name: str, known: list[str]) -> str:
    """Return " Did you mean …?", or nothing if no known name is near."""
    return "".join(f" Did you mean {near}?" for near in get_close_matches(name, known, n=1))


def _pointing(where: str, text: str, at: int, message: str) -> InputError:
    before, after = printable(text[max(0, at - _SHOWN) : at]), printable(text[at : at + _SHOWN])
    return InputError(f"{where}: {message}\n  {before}{after}\n  {' ' * len(before)}^")


class _Token(NamedTuple):
    kind: str
    text: str
    at: int


class _Parser:
    """Recursive descent. Python's own parser would refuse names such as `lambda`, and read `^` as another operator."""

    def __init__(self, where: str, text: str) -> None:
        self._where, self._text, self._depth = where, text, 0
        tokens = [_Token(str(found.lastgroup), found[0], found.start()) for found in _TOKEN.finditer(text)]
        self._left = [_Token("end", "", len(text)), *reversed(tokens)]

    def whole(self) -> Node:
        tree = self._sum()
        if (token := self._left[-1]).kind != "end":
            raise self._fault(token, f"expected one of + - * / ^, not {token.text!r}.")
        return tree

    def _fault(self, token: _Token, message: str) -> InputError:
        return _pointing(self._where, self._text, token.at, message)

    def _take(self, *marks: str) -> _Token | None:
        return self._left.pop() if self._left[-1].text in marks else None

    def _sum(self) -> Node:
        terms = [self._product()]
        while token := self._take("+", "-"):
            term = self._product()
            terms.append(term if token.text == "+" else Node("negative", token.at, (term,)))
        return Node("+", terms[0].at, tuple(terms)) if len(terms) > 1 else terms[0]

    def _product(self) -> Node:
        factors = [self._factor()]
        while token := self._take("*", "/"):
            factor = self._factor()
            factors.append(factor if token.text == "*" else Node("reciprocal", token.at, (factor,)))
        return Node("*", factors[0].at, tuple(factors)) if len(factors) > 1 else factors[0]

    def _factor(self) -> Node:
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self._fault(self._left[-1], f"this is nested over the limit of {MAX_NESTING} deep.")
        if token := self._take("+", "-"):
            node = self._factor() if token.text == "+" else Node("negative", token.at, (self._factor(),))
        else:
            node = self._atom()
            if token := self._take("^", "**"):
                node = Node("^", token.at, (node, self._factor()))
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        token = self._left.pop()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise self._fault(token, "this number is too large.")
            return Node("number", token.at, number=float(token.text))
        if token.kind == "name" and (opened := self._take("(")):
            return self._call(token, opened)
        if token.kind in ("name", "quoted"):
            return Node("name", token.at, name=token.text if token.kind == "name" else token.text[1:-1])
        if token.text != "(":
            found = repr(token.text) if token.text else "the end"
            raise self._fault(token, f"expected a number, a name or a bracket, not {found}.")
        inner = self._sum()
        self._close(token)
        return inner

    def _call(self, function: _Token, opened: _Token) -> Node:
        name = function.text
        if name not in FUNCTIONS:
            hint = nearest(name, list(FUNCTIONS))
            raise self._fault(function, f"{name!r} is no function.{hint} The functions are {', '.join(FUNCTIONS)}.")
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        self._close(opened)
        if FUNCTIONS[name] not in (0, len(arguments)):
            raise self._fault(function, f"{name} takes {counted(FUNCTIONS[name], 'argument')}, not {len(arguments)}.")
        return Node(name, function.at, tuple(arguments))

    def _close(self, opened: _Token) -> None:
        if (token := self._left[-1]).kind == "end":
            raise self._fault(opened, "this bracket is never closed. Within YAML's { }, quote a text that has a comma.")
        if not self._take(")"):
            raise self._fault(token, f"expected one of + - * / ^ or a closing bracket, not {token.text!r}.")
