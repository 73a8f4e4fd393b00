"""Random changes to a genome's rules. Each returns the genome itself where it finds nothing to change."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from random import Random
from typing import TypeVar

from deap import tools

from narxsearch.evolution.alphabet import Alphabet, Taps
from narxsearch.evolution.encoding import encode
from narxsearch.evolution.lsystem import Call, Genome, Neuron, Read, Symbol, mapped
from narxsearch.evolution.plan import HIDDEN, ONE, Link, Plan, free_names
from narxsearch.training.seeding import drawing_from

Mutation = Callable[[Genome, Alphabet, Random], Genome]
NEW_UNITS = ("tanh", "tanh", "squareplus")
ACTIVATIONS = ("tanh", "squareplus", "square", "abs", "sqrt", "sin", "saturation", "deadzone")
Kind = TypeVar("Kind", Read, Call, Neuron)


def _places(genome: Genome, kind: type[Kind]) -> list[tuple[int, Kind]]:
    """The symbols of a kind, each with the rule that writes it."""
    return [(rule, symbol) for rule, word in enumerate(genome.rules) for symbol in word if isinstance(symbol, kind)]


def _swapped(genome: Genome, rule: int, old: Symbol, *new: Symbol) -> Genome:
    return genome.with_rule(
        rule, [part for symbol in genome.rules[rule] for part in (new if symbol == old else [symbol])]
    )


def _extended(genome: Genome, rule: int, *new: Symbol) -> Genome:
    return genome.with_rule(rule, (*genome.rules[rule], *new))


def _rule_of(unit: Symbol) -> int:
    assert isinstance(unit, Neuron)
    return unit.body[0].rule


def _with_unit(genome: Genome, rule: int, name: str, taps: Taps, rng: Random) -> Genome:
    new = len(genome.rules)
    genome = genome.with_rule(new, [Read(ONE), *(Read(*tap) for tap in taps)])
    return _extended(genome, rule, Neuron(name, rng.choice(NEW_UNITS), (Call(new),)))


def add_tap(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    tap = Read(*alphabet.draw(genome.grown().taps, rng))
    return _extended(genome, rng.randrange(len(genome.rules)), tap)


def move_tap(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """Shift a run of delays by one, or make it one longer or shorter."""
    reads = [(rule, read) for rule, read in _places(genome, Read) if read.source != ONE]
    if not reads:
        return genome
    rule, read = rng.choice(reads)
    later, wider = rng.choice([(1, 0), (-1, 0), (0, 1), (-1, 1), *([(0, -1), (1, -1)] * (read.width > 1))])
    return _swapped(genome, rule, read, Read(read.source, max(0, read.delay + later), read.width + wider))


def drop_symbol(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    places = [(rule, symbol) for rule, word in enumerate(genome.rules) for symbol in word]
    return _swapped(genome, *rng.choice(places)) if places else genome


def add_units(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """New units that read some or all of the taps in use. A larger network may gain several."""
    plan = genome.grown()
    names = free_names(plan.units)
    for _ in range(rng.choice([1, 1, 2, 1 + len(plan.units) // 2])):
        taps = plan.taps
        if len(taps) < 2 or rng.random() < 0.3:
            taps = sorted({*taps, alphabet.draw(taps, rng)})
        taps = rng.sample(taps, min(len(taps), rng.choice([1, 2, 3, 5, 8, 16])))
        genome = _with_unit(genome, _rule_of(rng.choice(genome.axiom)), next(names), sorted(taps), rng)
    return genome


def widened(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """Up to twice the hidden units. The new ones read many of the taps in use."""
    plan = genome.grown()
    for name in islice(free_names(plan.units), rng.randint(1 + len(plan.units) // 2, 1 + len(plan.units))):
        taps = sorted(rng.sample(plan.taps, min(len(plan.taps), 8)))
        genome = _with_unit(genome, _rule_of(rng.choice(genome.axiom)), name, taps, rng)
    return genome


def add_product(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """A tanh of a few taps times a sum of a few others: a gate, a bilinear term, or friction by direction."""
    plan = genome.grown()
    sources = [*plan.taps, *((unit, 1) for unit in plan.units if plan.recurrent)]
    if not sources:
        return genome
    product, gate, value = islice(free_names(plan.units), 3)
    first = len(genome.rules)
    for rule in (first, first + 1):
        taps = rng.sample(sources, min(len(sources), rng.choice([1, 2, 4])))
        genome = genome.with_rule(rule, [Read(ONE), *(Read(*tap) for tap in sorted(taps))])
    factors = [Neuron(gate, "tanh", (Call(first),)), Neuron(value, "linear", (Call(first + 1),))]
    unit = Neuron(product, "product", (Call(first + 2),))
    return _extended(genome.with_rule(first + 2, factors), _rule_of(rng.choice(genome.axiom)), unit)


def split_unit(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """A twin that grows from the same rule, so that later changes to the rule reach both."""
    if not (units := _places(genome, Neuron)):
        return genome
    rule, unit = rng.choice(units)
    return _swapped(genome, rule, unit, unit, unit._replace(name=next(free_names(genome.grown().units))))


def add_layer(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """A unit above some hidden units, or one below a hidden unit."""
    plan = genome.grown()
    if not (units := _places(genome, Neuron)) or not plan.taps:
        return genome
    name = next(free_names(plan.units))
    if rng.random() < 0.5:
        below = rng.sample(sorted(plan.units), min(len(plan.units), rng.randint(2, 4)))
        taps = [*((unit, 0) for unit in below), rng.choice(plan.taps)]
        return _with_unit(genome, _rule_of(rng.choice(genome.axiom)), name, taps, rng)
    taps = rng.sample(plan.taps, min(len(plan.taps), rng.randint(1, 3)))
    return _with_unit(genome, _rule_of(rng.choice(units)[1]), name, taps, rng)


def dissolve_unit(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """What a unit read is read straight by the unit that it fed."""
    if not (units := _places(genome, Neuron)):
        return genome
    rule, unit = rng.choice(units)
    return _swapped(genome, rule, unit, *unit.body)


def change_activation(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """A unit takes another function, which may be one that laws are made of."""
    units = [(rule, unit) for rule, unit in _places(genome, Neuron) if unit.activation in ACTIVATIONS]
    if not units:
        return genome
    rule, unit = rng.choice(units)
    return _swapped(genome, rule, unit, unit._replace(activation=rng.choice(ACTIVATIONS)))


def repeat_motif(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """A rule's taps of one series become a rule of their own, which is used again a season further back."""
    reads = [(rule, read) for rule, read in _places(genome, Read) if read.source in alphabet.measured + alphabet.inputs]
    if not reads or not alphabet.lag_analysis.seasons:
        return genome
    rule, chosen = rng.choice(reads)
    season, new = rng.choice(alphabet.lag_analysis.seasons), len(genome.rules)
    motif = [read for place, read in reads if place == rule and read.source == chosen.source and read.delay < season]
    rest = [symbol for symbol in genome.rules[rule] if symbol not in motif]
    again = Call(new, season - rng.randint(0, 1))
    return genome.with_rule(new, motif).with_rule(rule, [*rest, Call(new), again])


def add_feedback(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    """From the output (ARX, NARX), from a hidden unit (ARXI), or from past errors (a moving average)."""
    units = [unit for _, unit in _places(genome, Neuron)]
    if units and rng.random() < 0.5:
        unit = rng.choice(units)
        return _extended(genome, _rule_of(rng.choice([unit, rng.choice(units)])), Read(unit.name, 1))
    if alphabet.errors and rng.random() < 0.5:
        target = rng.randrange(len(alphabet.errors))
        error = Read(alphabet.errors[target], rng.choice([1, 1, 2, *alphabet.lag_analysis.seasons]))
        return _extended(genome, _rule_of(genome.axiom[target]), error)
    return _extended(genome, rng.randrange(len(genome.rules)), Read(rng.choice(alphabet.outputs), 1, rng.randint(1, 2)))


def change_difference(genome: Genome, alphabet: Alphabet, rng: Random) -> Genome:
    return replace(genome, difference=rng.choice(alphabet.differences), smoothing=None)


def crossover(mother: Genome, father: Genome, rng: Random) -> tuple[Genome, dict[str, str]]:
    """The mother with one output's rule cut and spliced with the father's, and the names that his units now have."""
    fresh, offset = free_names(mother.grown().units), len(mother.rules)
    names = {name: next(fresh) for name in father.grown().units}

    def moved(symbol: Symbol) -> Symbol:
        if isinstance(symbol, Call):
            return symbol._replace(rule=symbol.rule + offset)
        if isinstance(symbol, Neuron):
            return symbol._replace(name=names.get(symbol.name, symbol.name))
        return symbol._replace(source=names.get(symbol.source, symbol.source))

    both = replace(mother, rules=(*mother.rules, *(mapped(word, moved) for word in father.rules)))
    target = rng.randrange(len(mother.axiom))
    hers, his = _rule_of(mother.axiom[target]), offset + _rule_of(father.axiom[target])
    spliced = drawing_from(rng, tools.cxMessyOnePoint)(list(both.rules[hers]), list(both.rules[his]))
    return both.with_rule(hers, max(spliced, key=len)), names


def layered(alphabet: Alphabet, taps: Taps, hidden: int, *, direct: bool = True, looped: bool = False) -> Genome:
    """One hidden layer on the taps. `direct` adds a linear path, and `looped` feeds the layer back to itself."""
    units = [f"{HIDDEN}{index + 1}" for index in range(hidden)]
    links = [Link(ONE, unit, 0) for unit in units + alphabet.outputs]
    links += [Link(source, unit, delay) for source, delay in taps for unit in units + alphabet.outputs * direct]
    links += [Link(unit, output, 0) for unit in units for output in alphabet.outputs]
    links += [Link(source, unit, 1) for source in units * looped for unit in units]
    return encode(alphabet.valid(Plan(dict.fromkeys(units, "tanh"), tuple(links))), len(alphabet.outputs))


def random_genome(alphabet: Alphabet, rng: Random) -> Genome:
    """A small network that owes nothing to the population."""
    screened = rng.choice([alphabet.nonlinear, alphabet.linear])
    taps = screened[: rng.randint(1, 10)] if screened and rng.random() < 0.5 else alphabet.recent(rng.randint(1, 5))
    taps = rng.sample(taps, min(len(taps), 16))
    taps += [alphabet.draw(taps, rng) for _ in range(rng.choice([0, 0, 1, 2]))]
    hidden, looped = rng.choice([0, 1, 2, 2, 3, 3, 4, 6]), rng.random() < 0.25
    if looped and rng.random() < 0.5:
        taps = [tap for tap in alphabet.recent(1) if tap[0] in alphabet.inputs] or alphabet.recent(1)
    genome = layered(alphabet, taps, hidden, direct=not hidden or rng.random() < 0.6, looped=looped)
    return change_difference(genome, alphabet, rng) if rng.random() < 0.2 else genome


# Each with how often it is tried.
MUTATIONS: dict[Mutation, float] = {
    add_tap: 2,
    move_tap: 2,
    drop_symbol: 3,
    add_units: 10,
    add_product: 3,
    split_unit: 2,
    add_layer: 4,
    dissolve_unit: 3,
    change_activation: 2,
    repeat_motif: 2,
    add_feedback: 4,
    change_difference: 1,
}
