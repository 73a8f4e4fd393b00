"""A model as difference equations in the user's column names and units."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from narxsearch.export.filter_units import Scaling, filter_scalings
from narxsearch.export.source_text import packed
from narxsearch.export.step import Names, member_prefixes
from narxsearch.models.ensemble import Member
from narxsearch.models.graph import LOG_FLOOR, Edge, Network
from narxsearch.models.guard import FAR
from narxsearch.models.model import FittedModel
from narxsearch.series.features import Feature

# A linear unit keeps an equation of its own where folding it in would write more terms than this.
MOST_FOLDED_TERMS = 2_000
# An activation is written as name(sum), unless it has a form here.
_FORMS = {
    "square": "({})^2",
    "sqrt": "sqrt(max({}, 0))",
    "log": f"log(max({{}}, {LOG_FLOOR}))",
    "reciprocal": "({})^-1",
}
_DEFINITIONS = {
    "squareplus": "(x + sqrt(x^2 + 1)) / 2",
    "saturation": "min(max(x, -1), 1)",
    "deadzone": "x - min(max(x, -1), 1)",
}


class Term(NamedTuple):
    """A series at a delay. Its row is written between `before` and `after`. Without a delay, it is `before` alone."""

    before: str = ""
    after: str = ""
    delay: int | None = 0
    place: int = 1  # in a sum: measured targets 0, errors 2 and the constant 3, as ARMAX models are written

    def __str__(self) -> str:
        if self.delay is None:
            return self.before
        return f"{self.before}(t{f'{-self.delay:+d}' if self.delay else ''}){self.after}"


Affine = dict[Term, float]
CONSTANT = Term(delay=None, place=3)


def equations(model: FittedModel, digits: int = 6) -> list[str]:
    """Return the equations in the order in which they are computed. `y` is measured and `y_hat` is its estimate."""
    names = Names(model.roles.names)
    estimates = [symbol(names.new(f"{target}_hat")) for target in model.roles.targets]
    shared = [{CONSTANT: 1.0}, *(_feature(model, feature, names) for feature in model.features)]
    lines, votes = [], []
    for prefix, member in zip(member_prefixes(model), model.ensemble.members, strict=True):
        own = [symbol(names.new(f"{prefix}{target}_hat")) for target in model.roles.targets] if prefix else estimates
        lines += _network(model, member, shared, own, _Labels(names, prefix), digits)
        votes.append(own)
    lines += _combination(model, estimates, votes, digits) if len(votes) > 1 else []
    limits = [(name, bound) for name, bound in zip(("max", "min"), model.bounds, strict=True) if bound is not None]
    for target, estimate in zip(model.roles.targets, estimates, strict=True) if limits else ():
        text = str(Term(estimate))
        for name, bound in limits:
            text = f"{name}({text}, {bound:.{digits}g})"
        lines.append(f"{Term(symbol(names.new(f'{target}_bounded')))} = {text}")
    return lines


def equations_text(model: FittedModel) -> str:
    """Return the equations, broken into lines between their terms."""
    lines = []
    for equation in equations(model):
        first, *rest = packed(re.split(r" (?=[-+] )", equation), " " * 4, separator="")
        lines += [first.lstrip(), *rest]
    used = {unit.activation for member in model.ensemble.members for unit in member.network.units}
    lines += [f"where {name}(x) = {definition}" for name, definition in _DEFINITIONS.items() if name in used]
    if "reach" in model.table:
        lines.append(f"where an estimate strays over {FAR:g} times the data's range, the last measured value stands in")
    return "\n".join(lines)


def symbol(name: str) -> str:
    """A name as it stands in an equation: quoted, unless it is one plain word."""
    return name if name.isidentifier() and name.isprintable() else repr(name)


class _Labels(NamedTuple):
    names: Names
    prefix: str

    def new(self, name: str) -> Term:
        return Term(symbol(self.names.new(self.prefix + name)))


def _feature(model: FittedModel, feature: Feature, names: Names) -> Affine:
    if feature.column < 0:
        return _scaled(Term(symbol(names.new(feature.name))), feature.mean, feature.scale)
    name, _, levels = model.roles.inputs[feature.column]
    term = Term(symbol(name), delay=-feature.ahead)
    if feature.kind == "level":
        word = levels[int(feature.parameter)] if feature.parameter in range(len(levels)) else feature.parameter
        term = Term(f"[{symbol(name)}", f" == {word!r}]", -feature.ahead)
    return _scaled(term, feature.mean, feature.scale)


def _scaled(term: Term, mean: float, scale: float) -> Affine:
    return {term: 1 / scale, CONSTANT: -mean / scale}


def _network(
    model: FittedModel, member: Member, shared: list[Affine], estimates: list[str], labels: _Labels, digits: int
) -> list[str]:
    network = member.network.whole_delays()
    first_unit, targets = network.first_unit, model.roles.targets
    measured, warped = [], []
    for name, estimate, (kind, *_) in zip(targets, estimates, member.transforms, strict=True):
        around = (symbol(name), "") if kind == "none" else (f"{kind}({symbol(name)}", ")")
        measured.append(Term(*around, place=0))
        warped.append(Term(estimate) if kind == "none" else labels.new(f"{kind}_{name}_hat"))
    channels = dict(enumerate(shared))
    for target, (output, transform) in enumerate(zip(network.outputs, member.transforms, strict=True)):
        channels[network.first_target + target] = _scaled(measured[target], transform.mean, transform.scale)
        channels[first_unit + output] = _scaled(warped[target], transform.mean, transform.scale)

    feeding: list[list[Edge]] = [[] for _ in network.units]
    for edge in network.edges:
        feeding[edge.unit].append(edge)
    foldable, reads = _foldable(network), Counter(edge.source for edge in network.edges)
    named = {
        index: labels.new(unit.name)
        for index, unit in enumerate(network.units)
        if index not in foldable and index not in network.outputs
    }
    scalings = dict.fromkeys(named, Scaling()) | filter_scalings(model, member, set(named))
    channels |= {first_unit + index: _scaled(term, *scalings[index]) for index, term in named.items()}
    lines: list[str] = []
    errors: dict[int, Term] = {}
    for index, (unit, edges) in enumerate(zip(network.units, feeding, strict=True)):
        net = _total((edge.weight, channels[edge.source], int(edge.delay)) for edge in edges)
        if unit.activation == "product":
            net = _product([_total([(e.weight, channels[e.source], int(e.delay))]) for e in edges], digits)
        elif (target := _error_of(network, edges)) >= 0:
            if target not in errors:
                errors[target] = labels.new(f"{targets[target]}_error")
            error = errors[target]._replace(delay=int(edges[0].delay), place=2)
            net = {error: min(edges).weight / member.transforms[target].scale}
        if index in foldable and len(net) * reads[first_unit + index] <= MOST_FOLDED_TERMS:
            channels[first_unit + index] = net
            continue
        if unit.activation not in ("linear", "product"):
            form = _FORMS.get(unit.activation, unit.activation + "({})")
            net = {Term(form.format(_written(net, digits)), delay=None): 1.0}
        if index not in network.outputs:
            term = named.get(index) or labels.new(unit.name)
            mean, scale = scalings.get(index, Scaling())
            channels[first_unit + index] = _scaled(term, mean, scale)
            lines.append(f"{term} = {_written(_total([(scale, net, 0), (mean, shared[0], 0)]), digits)}")
            continue
        target = network.outputs.index(index)
        kind, mean, scale, _ = member.transforms[target]
        lines.append(f"{warped[target]} = {_written(_total([(scale, net, 0), (mean, shared[0], 0)]), digits)}")
        if kind != "none":
            inverse = f"exp({warped[target]})" if kind == "log" else f"max({warped[target]}, 0)^2"
            lines.append(f"{Term(estimates[target])} = {inverse}")
    return lines + [f"{error} = {measured[target]} - {warped[target]}" for target, error in errors.items()]


def _product(factors: list[Affine], digits: int) -> Affine:
    """Return the product, with each factor's first coefficient taken out in front."""
    factors = [{term: weight for term, weight in factor.items() if weight} for factor in factors]
    for factor, other in (factors, factors[::-1]):
        if set(factor) <= {CONSTANT}:
            return _total([(factor.get(CONSTANT, 0.0), other, 0)])
    coefficient, texts = 1.0, []
    for factor in factors:
        first = factor[min(factor, key=lambda term: term.place)]
        coefficient *= first
        text = _written(_total([(1 / first, factor, 0)]), digits)
        texts.append(f"({text})" if len(factor) > 1 else text)
    return {Term("*".join(texts), delay=None): coefficient}


def _foldable(network: Network) -> set[int]:
    """Return the linear units outside every loop that only difference or rescale; in a linear network, all."""
    linear = {index for index, unit in enumerate(network.units) if unit.activation == "linear"}
    fed_back = {
        edge.source - network.first_unit for edge in network.edges if edge.source - network.first_unit >= edge.unit
    }
    kept = network.hidden if len(linear) < len(network.units) else ()
    return linear - fed_back - {*network.outputs, *kept}


def _error_of(network: Network, edges: list[Edge]) -> int:
    """The target whose past error these edges take, or -1."""
    if len(edges) != 2:
        return -1
    measured, estimated = sorted(edges)
    target = measured.source - network.first_target
    paired = 0 <= target < network.targets and estimated.source == network.first_unit + network.outputs[target]
    return target if paired and (measured.delay, measured.weight) == (estimated.delay, -estimated.weight) else -1


def _total(parts: Iterable[tuple[float, Affine, int]]) -> Affine:
    """The sum of weight times expression, each delayed by so many rows."""
    total: Affine = {}
    for weight, expression, delay in parts:
        for term, factor in expression.items():
            moved = term if term.delay is None else term._replace(delay=term.delay + delay)
            before, added = total.get(moved, 0.0), weight * factor
            # Means cancel in a difference, and should leave no rounding error behind.
            total[moved] = 0.0 if math.isclose(before, -added, rel_tol=1e-12) else before + added
    return total


def _written(expression: Affine, digits: int) -> str:
    series = {name: place for place, name in enumerate(dict.fromkeys(term[:2] for term in expression))}
    text = ""
    for term in sorted(expression, key=lambda term: (term.place, series[term[:2]], term.delay)):
        if factor := expression[term]:
            number = f"{abs(factor):.{digits}g}"
            product = number if term == CONSTANT else str(term) if number == "1" else f"{number}*{term}"
            text += (" - " if factor < 0 else " + ") + product
    return (text[3:] if text.startswith(" + ") else f"-{text[3:]}") if text else "0"


def _combination(model: FittedModel, estimates: list[str], votes: list[list[str]], digits: int) -> list[str]:
    members, lines = model.ensemble.members, []
    steps = sorted({member.step for member in members})
    for step in steps:
        voting = [(member.vote, own) for member, own in zip(members, votes, strict=True) if member.step == step]
        total = sum(vote for vote, _ in voting)
        when = f"  if the last measured row is t-{step}{' or earlier' * (step == steps[-1])}" if step else ""
        for target, estimate in enumerate(estimates):
            shares = {Term(own[target]): vote / total for vote, own in voting}
            text = _written(shares, digits)
            if model.ensemble.combine != "mean" and len(shares) > 1:
                pairs = ", ".join(f"({term}, {share:.{digits}g})" for term, share in shares.items())
                text = f"weighted_{model.ensemble.combine.replace(' ', '_')}({pairs})"
            lines.append(f"{Term(estimate)} = {text}{when}")
    return lines
