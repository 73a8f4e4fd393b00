"""A model as difference equations in the user's columns and units, with its scaling and linear units folded in."""

from collections import Counter
from dataclasses import replace

import numpy as np

from narxsearch.export.arrays import activate
from narxsearch.export.equations.expressions import (
    CONSTANT,
    Affine,
    Equation,
    Term,
    as_sum,
    call,
    homogeneous,
    product,
    total,
)
from narxsearch.export.filter_units import Scaling, filter_scalings
from narxsearch.export.step import Names, member_prefixes
from narxsearch.models.ensemble import Member
from narxsearch.models.graph import LOG_FLOOR, Edge, Network
from narxsearch.models.model import FittedModel
from narxsearch.series.features import Feature
from narxsearch.series.transforms import ASINH, Transform

# A linear unit keeps an equation of its own where folding it in would write more terms than this.
MOST_FOLDED_TERMS = 2_000
_FLOORS = {"sqrt": 0.0, "log": LOG_FLOOR}


def difference_equations(model: FittedModel, floors: bool = True) -> list[Equation]:
    """Return the equations in the order in which they are computed. `y` is measured and `y_hat` is its estimate.

    Without `floors`, a logarithm or root of a measured target or in a term is written as if no value were too low.
    """
    names = Names(model.roles.names)
    estimates = [Term(names.new(f"{target}_hat")) for target in model.roles.targets]
    shared = [{CONSTANT: 1.0}, *(_feature(model, feature, names) for feature in model.features)]
    found, outputs = [], []
    for prefix, member in zip(member_prefixes(model), model.ensemble.members, strict=True):
        own = [Term(names.new(f"{prefix}{target}_hat")) for target in model.roles.targets] if prefix else estimates
        member = replace(member, network=_without_relays(member.network.whole_delays()))
        found += _network(model, member, shared, own, names, prefix, floors)
        outputs.append(own)
    found += _combination(model, estimates, outputs) if len(outputs) > 1 else []
    limits = [(name, bound) for name, bound in zip(("max", "min"), model.bounds, strict=True) if bound is not None]
    for target, bounded in zip(model.roles.targets, estimates, strict=True) if limits else ():
        for name, bound in limits:
            bounded = call(name, bounded, bound)
        found.append(Equation(Term(names.new(f"{target}_bounded")), as_sum(bounded)))
    return found


def _feature(model: FittedModel, feature: Feature, names: Names) -> Affine:
    if feature.column < 0:
        return _scaled(Term(names.new(feature.name)), feature.mean, feature.scale)
    name, _, levels = model.roles.inputs[feature.column]
    term = Term(name, -feature.ahead)
    if feature.kind == "level":
        known = feature.parameter in range(len(levels))
        term = term._replace(word=levels[int(feature.parameter)] if known else feature.parameter)
    return _scaled(term, feature.mean, feature.scale)


def _scaled(term: Term, mean: float, scale: float) -> Affine:
    return {term: 1 / scale, CONSTANT: -mean / scale}


def _unscaled(term: Term, net: Affine, mean: float, scale: float) -> Equation:
    return Equation(term, as_sum(total([(scale, net, 0), (mean, {CONSTANT: 1.0}, 0)])))


def _measured(name: str, transform: Transform, floors: bool) -> Term:
    term = Term(name)
    if transform.kind == ASINH:
        term = call(ASINH, _scaled(term, transform.mean, transform.scale))
    elif transform.kind != "none":
        term = call(transform.kind, call("max", term, transform.floor) if floors else term)
    return term._replace(place=0)


def _network(
    model: FittedModel,
    member: Member,
    shared: list[Affine],
    estimates: list[Term],
    names: Names,
    prefix: str,
    floors: bool,
) -> list[Equation]:
    def new(name: str) -> Term:
        return Term(names.new(prefix + name))

    network = member.network
    first_unit, targets = network.first_unit, model.roles.targets
    channels, measured, warped = dict(enumerate(shared)), [], []
    for target, (name, output, transform) in enumerate(zip(targets, network.outputs, member.transforms, strict=True)):
        measured.append(_measured(name, transform, floors))
        warped.append(estimates[target] if transform.kind == "none" else new(f"{transform.kind}_{name}_hat"))
        channels[network.first_target + target] = _scaled(measured[target], *transform.last_scaling)
        channels[first_unit + output] = _scaled(warped[target], *transform.last_scaling)

    feeding: list[list[Edge]] = [[] for _ in network.units]
    for edge in network.edges:
        feeding[edge.unit].append(edge)
    kept, terms = _fed_back(network) | set(network.outputs), _terms(network)
    foldable = _foldable(network) | terms
    reads = Counter(edge.source for edge in network.edges)
    named = {i: new(unit.name) for i, unit in enumerate(network.units) if i not in {*network.outputs} | foldable}
    scalings = dict.fromkeys(named, Scaling()) | filter_scalings(model, member, set(named))
    channels |= {first_unit + index: _scaled(term, *scalings[index]) for index, term in named.items()}
    found: list[Equation] = []
    errors: dict[int, Term] = {}
    for index, (unit, edges) in enumerate(zip(network.units, feeding, strict=True)):
        parts = [(edge.weight, channels[edge.source], int(edge.delay)) for edge in edges]
        net = product(total(parts[:1]), total(parts[1:])) if unit.activation == "product" else total(parts)
        if unit.activation != "product" and (target := _error_of(network, edges)) >= 0:
            if target not in errors:
                errors[target] = new(f"{targets[target]}_error")
            error = errors[target]._replace(delay=int(edges[0].delay), place=2)
            net = {error: min(edges).weight / member.transforms[target].last_scaling[1]}
        net = _activated(unit.activation, net, index in terms, floors)
        short = index in foldable and len(net) * reads[first_unit + index] <= MOST_FOLDED_TERMS
        if short or (index not in kept and _is_constant(net)):
            channels[first_unit + index] = net
        elif index not in network.outputs:
            term, scaling = named.get(index) or new(unit.name), scalings.get(index, Scaling())
            channels[first_unit + index] = _scaled(term, *scaling)
            found.append(_unscaled(term, net, *scaling))
        else:
            target = network.outputs.index(index)
            kind, mean, scale, _ = member.transforms[target]
            found.append(_unscaled(warped[target], net, *member.transforms[target].last_scaling))
            if kind == ASINH:
                found.append(_unscaled(estimates[target], {call("sinh", warped[target]): 1.0}, mean, scale))
            elif kind != "none":
                raw = call("exp", warped[target]) if kind == "log" else call("square", call("max", warped[target], 0))
                found.append(Equation(estimates[target], as_sum(raw)))
    return found + [Equation(error, as_sum({measured[k]: 1, warped[k]: -1})) for k, error in errors.items()]


def _is_constant(net: Affine) -> bool:
    return all(term == CONSTANT or not weight for term, weight in net.items())


def _activated(activation: str, net: Affine, in_term: bool, floors: bool) -> Affine:
    if activation in ("linear", "product"):
        return net
    if _is_constant(net):
        value = np.array(net.get(CONSTANT, 0.0))
        with np.errstate(all="ignore"):
            value = activate(activation, value, value)[0]
        if np.isfinite(value):
            return {CONSTANT: float(value)}
    factor, net = homogeneous(activation, net) if in_term and not _is_constant(net) else (1.0, net)
    floored = activation in _FLOORS and (floors or not in_term)
    return {call(activation, call("max", net, _FLOORS[activation]) if floored else net): factor}


def _terms(network: Network) -> set[int]:
    """Return the units that are written where they are read: a law's terms, and any function of one term alone."""
    first, found = network.first_unit, set(network.terms)
    into, reads = Counter(edge.unit for edge in network.edges), Counter(edge.source - first for edge in network.edges)
    outer = {edge.unit for edge in network.edges if edge.source - first in found and into[edge.unit] == 1}
    return found | {unit for unit in outer if reads[unit] == 1} - _fed_back(network) - set(network.outputs)


def _fed_back(network: Network) -> set[int]:
    """Return the units whose past is read before they are computed."""
    return {edge.source - network.first_unit for edge in network.edges if edge.source - network.first_unit >= edge.unit}


def _without_relays(network: Network) -> Network:
    """Return the network without the linear units in its loops that only pass one value on."""
    for index in sorted(_fed_back(network) - set(network.outputs)):
        channel, into = network.first_unit + index, [edge for edge in network.edges if edge.unit == index]
        if network.units[index].activation == "linear" and len(into) == 1 and into[0].source != channel:
            source, _, delay, weight, fixed = into[0]
            network = network.with_edges(
                Edge(source, e.unit, e.delay + delay, e.weight * weight, e.fixed and fixed)
                if e.source == channel
                else e
                for e in network.edges
            )
    return network.trimmed()


def _foldable(network: Network) -> set[int]:
    """Return the linear units that are not fed back, but for hidden ones whose sum several functions would repeat."""
    linear = {index for index, unit in enumerate(network.units) if unit.activation == "linear"}
    reads = Counter(edge.source - network.first_unit for edge in network.edges if edge.unit not in linear)
    repeated = {index for index in network.hidden if reads[index] > 1}
    return linear - _fed_back(network) - {*network.outputs, *repeated}


def _error_of(network: Network, edges: list[Edge]) -> int:
    """The target whose past error these edges take, or -1."""
    if len(edges) != 2:
        return -1
    measured, estimated = sorted(edges)
    target = measured.source - network.first_target
    paired = 0 <= target < network.targets and estimated.source == network.first_unit + network.outputs[target]
    return target if paired and (measured.delay, measured.weight) == (estimated.delay, -estimated.weight) else -1


def _combination(model: FittedModel, estimates: list[Term], outputs: list[list[Term]]) -> list[Equation]:
    members, combine, found = model.ensemble.members, model.ensemble.combine, []
    last = max(member.step for member in members)
    for step in range(min(1, last), last + 1):
        # A recursive network has the step 0, and takes part at every step.
        taken = [(m.ensemble_weight, own) for m, own in zip(members, outputs, strict=True) if m.step in (0, step)]
        whole = sum(weight for weight, _ in taken)
        for target, estimate in enumerate(estimates) if whole else ():
            shares = {own[target]: weight / whole for weight, own in taken}
            if combine != "mean" and len(shares) > 1:
                pairs = (call("pair", term, share) for term, share in shares.items())
                shares = {call(f"weighted_{combine.replace(' ', '_')}", *pairs): 1.0}
            found.append(Equation(estimate, as_sum(shares), step, step == last))
    return found
