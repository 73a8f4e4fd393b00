"""The ways to forecast several steps ahead, each with one network or with boosted ones."""

from dataclasses import replace
from itertools import count

from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Edge, Network
from narxsearch.series.transforms import Transform
from narxsearch.training.boosting import Train, boost
from narxsearch.training.training_set import TrainingSet


def by_strategy(train: Train, start: Ensemble, training: TrainingSet, transforms: tuple[Transform, ...]) -> Ensemble:
    """Train the networks that the multi-step strategy calls for, and return them as an ensemble.

    The iterated strategy trains one step ahead, the corrected one in closed loop, and the direct one trains a network
    for each step.
    """
    settings = training.settings
    starts = _earlier(start) if training.warm else _planned(start.members[0].network, training)
    boosted = start.combine == "median" if training.warm else settings.boost > 0
    members: list[Member] = []
    for index, (step, group) in enumerate(starts.items()):
        if members and not training.warm and training.out_of_time():
            break
        turn = training_for(step, training.part(1 / (len(starts) - index)))
        turn = replace(turn, settings=replace(turn.settings, max_weights=settings.max_weights // len(starts)))
        networks = [member.network if training.warm else ahead(member.network, step) for member in group]
        if boosted:
            predictors = boost(train, networks, turn)
        else:
            predictors = [
                (train(network, turn.part(1 / (len(group) - done))), group[done].ensemble_weight)
                for done, network in enumerate(networks)
            ]
        members += [Member(network, transforms, ensemble_weight, step) for network, ensemble_weight in predictors]
    return Ensemble(tuple(members), "median" if boosted else start.combine)


def _earlier(start: Ensemble) -> dict[int, list[Member]]:
    """Group a warm start's members by the step that they predict."""
    steps = sorted({member.step for member in start.members})
    return {step: [member for member in start.members if member.step == step] for step in steps}


def _planned(network: Network, training: TrainingSet) -> dict[int, list[Member]]:
    """Return the untrained members for each step, within the limit on weights.

    Where that allows fewer direct networks than steps, the last one goes on from its own estimates.
    """
    settings = training.settings
    affordable = max(1, settings.max_weights // max(1, network.size))
    steps = range(1, min(training.task.steps, affordable) + 1) if settings.strategy == "direct" else range(1)
    return {step: [Member(network, ())] * min(max(1, settings.boost), affordable // len(steps)) for step in steps}


def training_for(step: int, training: TrainingSet) -> TrainingSet:
    """Return the training set for the network that predicts `step` rows ahead. Step 0 means all steps."""
    if not step and training.settings.strategy != "iterated":
        return training
    settings = replace(training.settings, window=1)
    if step <= 1:
        return replace(training, settings=settings)
    targets = len(training.signals.actual)
    known = training.shortest_delays[:-targets] or (0,) * (len(training.signals.history) - targets)
    settings = replace(settings, max_lag=settings.max_lag + step - 1)
    return replace(training, settings=settings, shortest_delays=(*known, *(step,) * targets))


def ahead(network: Network, step: int) -> Network:
    """Return the network with its lags moved so that it reads no target less than `step` rows back.

    A lag that is too recent moves to the nearest free one. The others stay, so seasonal lags keep their phase.
    """
    if step <= 1:
        return network
    measured = range(network.first_target, network.first_unit)
    carried = [e for e in network.edges if e.fixed and e.source in measured and e.unit in network.outputs]
    rest = [edge for edge in network.edges if edge not in carried]
    # A difference or a past error is a unit with fixed edges, which move together.
    first_taps: dict[int, tuple[int, float]] = {}
    for edge in sorted(rest, key=lambda edge: -edge.delay):
        if edge.fixed and edge.source in measured:
            first_taps[edge.unit] = (edge.source, edge.delay)
    taken = {(edge.source, edge.delay) for edge in rest if edge.source in measured and not edge.fixed}
    taken |= set(first_taps.values())
    shifts = {}
    for source, delay in sorted(tap for tap in taken if tap[1] < step):
        free = next(lag for lag in count(step) if (source, lag) not in taken)
        taken.add((source, free))
        shifts[source, delay] = free - delay

    def moved(edge: Edge) -> Edge:
        tap = first_taps.get(edge.unit) if edge.fixed and edge.delay else (edge.source, edge.delay)
        return edge._replace(delay=edge.delay + shifts[tap]) if tap in shifts else edge

    return network.with_edges(sorted([*map(moved, rest), *_carried(carried, step)], key=lambda edge: edge.unit))


def _carried(edges: list[Edge], step: int) -> list[Edge]:
    """Rewrite the edges that undo differencing, replacing each too recent value by their own prediction of it."""
    found = []
    for source, unit in dict.fromkeys(edge[:2] for edge in edges):
        rule = {edge.delay: edge.weight for edge in edges if edge[:2] == (source, unit)}
        terms = dict(rule)
        while (recent := min(terms)) < step:
            factor = terms.pop(recent)
            for delay, weight in rule.items():
                terms[recent + delay] = terms.get(recent + delay, 0.0) + factor * weight
        found += [Edge(source, unit, delay, weight, True) for delay, weight in sorted(terms.items()) if weight]
    return found
