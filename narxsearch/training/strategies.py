"""The ways to forecast several steps ahead, each with one network or with boosted ones."""

from dataclasses import replace
from itertools import count

from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Edge, Network
from narxsearch.series.transforms import Transform
from narxsearch.training.boosting import Train, boost
from narxsearch.training.lesson import Lesson


def by_strategy(train: Train, start: Ensemble, lesson: Lesson, transforms: tuple[Transform, ...]) -> Ensemble:
    """Iterated networks learn one step ahead, corrected ones in closed loop, and direct ones a step each."""
    recipe = lesson.recipe
    starts = _earlier(start) if lesson.warm else _planned(start.members[0].network, lesson)
    boosted = start.combine == "median" if lesson.warm else recipe.boost > 0
    members: list[Member] = []
    for index, (step, group) in enumerate(starts.items()):
        if members and not lesson.warm and lesson.out_of_time():
            break
        turn = lesson_for(step, lesson.part(1 / (len(starts) - index)))
        turn = replace(turn, recipe=replace(turn.recipe, max_weights=recipe.max_weights // len(starts)))
        networks = [member.network if lesson.warm else ahead(member.network, step) for member in group]
        if boosted:
            voters = boost(train, networks, turn)
        else:
            voters = [
                (train(network, turn.part(1 / (len(group) - done))), group[done].vote)
                for done, network in enumerate(networks)
            ]
        members += [Member(network, transforms, vote, step) for network, vote in voters]
    return Ensemble(tuple(members), "median" if boosted else start.combine)


def _earlier(start: Ensemble) -> dict[int, list[Member]]:
    steps = sorted({member.step for member in start.members})
    return {step: [member for member in start.members if member.step == step] for step in steps}


def _planned(network: Network, lesson: Lesson) -> dict[int, list[Member]]:
    """Where the weights allow fewer direct networks than steps, the last one goes on from its own estimates."""
    recipe = lesson.recipe
    affordable = max(1, recipe.max_weights // max(1, network.size))
    steps = range(1, min(lesson.horizon or 1, affordable) + 1) if recipe.strategy == "direct" else range(1)
    return {step: [Member(network, ())] * min(max(1, recipe.boost), affordable // len(steps)) for step in steps}


def lesson_for(step: int, lesson: Lesson) -> Lesson:
    """The lesson of the network for one step ahead; at step 0, of one for all steps."""
    if not step and lesson.recipe.strategy != "iterated":
        return lesson
    recipe = replace(lesson.recipe, window=1)
    if step <= 1:
        return replace(lesson, recipe=recipe)
    targets = len(lesson.signals.actual)
    known = lesson.shortest_delays[:-targets] or (0,) * (len(lesson.signals.history) - targets)
    recipe = replace(recipe, max_lag=recipe.max_lag + step - 1)
    return replace(lesson, recipe=recipe, shortest_delays=(*known, *(step,) * targets))


def ahead(network: Network, step: int) -> Network:
    """The network, reading no target less than `step` rows back.

    A lag that is too recent moves to the nearest free one. The others stay, so seasonal lags keep their phase.
    """
    if step <= 1:
        return network
    measured = range(network.first_target, network.first_unit)
    carried = [e for e in network.edges if e.fixed and e.source in measured and e.unit in network.outputs]
    rest = [edge for edge in network.edges if edge not in carried]
    # A difference or a past error is a unit with fixed edges, which move together.
    leads: dict[int, tuple[int, float]] = {}
    for edge in sorted(rest, key=lambda edge: -edge.delay):
        if edge.fixed and edge.source in measured:
            leads[edge.unit] = (edge.source, edge.delay)
    taken = {(edge.source, edge.delay) for edge in rest if edge.source in measured and not edge.fixed}
    taken |= set(leads.values())
    shifts = {}
    for source, delay in sorted(tap for tap in taken if tap[1] < step):
        free = next(lag for lag in count(step) if (source, lag) not in taken)
        taken.add((source, free))
        shifts[source, delay] = free - delay

    def moved(edge: Edge) -> Edge:
        tap = leads.get(edge.unit) if edge.fixed and edge.delay else (edge.source, edge.delay)
        return edge._replace(delay=edge.delay + shifts[tap]) if tap in shifts else edge

    return network.with_edges(sorted([*map(moved, rest), *_carried(carried, step)], key=lambda edge: edge.unit))


def _carried(edges: list[Edge], step: int) -> list[Edge]:
    """The edges that undo differencing, with each value that is too recent replaced by what they predict for it."""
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
