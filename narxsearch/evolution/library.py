"""The terms among which a law is sought: functions and products of short lags and of their differences."""

from collections.abc import Iterator
from itertools import combinations, permutations
from random import Random
from typing import NamedTuple

import numpy as np

from narxsearch.evaluation.trial import PRICES
from narxsearch.evolution.alphabet import Alphabet
from narxsearch.evolution.individual import Individual
from narxsearch.evolution.plan import MEASURED, ONE, OUTPUT, is_term
from narxsearch.evolution.terms import parts, reading, signal, signals, size_of, subterms, term

# JᵀJ costs the square of the library's size.
MOST_REGRESSORS, MOST_LINEAR, MOST_VARIABLES = 360, 60, 14
# These units also train the weight on their variable. It starts with the bend at a quantile of the variable's size.
BENDS = {"saturation": 1.0, "deadzone": 1.0, "tanh": 1.0, "sin": 2.0}
QUANTILES = (0.2, 0.45, 0.7, 0.9)
SAMPLED_ROWS = 2000


class Regressor(NamedTuple):
    """The bias or a term, into an output. With an `activation`, it passes through a unit of that, at this `gain`."""

    source: str
    output: str = ""
    activation: str = ""
    gain: float = 0.0

    @property
    def complexity(self) -> float:
        """Its weights and the prices of its units. A difference costs a little, to lose a tie."""
        functions = [parts(part) for part in set(subterms(self.source))] if self.source != ONE else []
        units = [name.replace("cos", "sin") for name, arguments in functions if arguments]
        prices = {**PRICES, "minus": 0.05, "": 0}
        return 1 + bool(self.activation) + sum(prices.get(unit, 1) for unit in (*units, self.activation))


def library(parent: Individual, rng: Random) -> dict[Regressor, float]:
    """Return the parent's own terms, the linear ones, and as many others as fit, the likelier ones more often.

    Each comes with a guess of how likely a law is to hold it. That is 1 for plain functions of the latest values.
    """
    alphabet, own = parent.alphabet, list(_own(parent))
    variables = _likeliest(_variables(parent, own, rng), MOST_LINEAR // len(alphabet.outputs), rng)
    plain = {ONE: 1.0, **variables}.items()
    linear = {Regressor(source, output): chance for output in alphabet.outputs for source, chance in plain}
    chances = {
        regressor._replace(output=output): chance
        for regressor, chance in _nonlinear(alphabet, dict(list(variables.items())[:MOST_VARIABLES]))
        for output in alphabet.outputs
    }
    return dict.fromkeys(own, 0.9) | linear | _likeliest(chances, MOST_REGRESSORS - len(linear), rng)


def _likeliest(chances: dict, count: int, rng: Random) -> dict:
    return dict(sorted(chances.items(), key=lambda item: -item[1] * rng.lognormvariate(0, 0.3))[:count])


def _own(parent: Individual) -> Iterator[Regressor]:
    plan = parent.plan
    for source, unit, _ in plan.links:
        feeding = [link for link in plan.links if link.unit == source]
        if unit[0] == OUTPUT and is_term(source):
            yield Regressor(reading(source, OUTPUT, MEASURED), unit)
        elif unit[0] == OUTPUT and plan.units.get(source) in BENDS and len(feeding) == 1 and is_term(feeding[0].source):
            name, gain = reading(feeding[0].source, OUTPUT, MEASURED), parent.weights[0].get(feeding[0], 1.0)
            yield Regressor(name, unit, plan.units[source], gain)


def _variables(parent: Individual, own: list[Regressor], rng: Random) -> dict[str, float]:
    """Signals and differences of signals, each with a guess of how likely a law is to hold it."""
    alphabet, read = parent.alphabet, [tap for regressor in own for tap in signals(regressor.source)]
    used = [(source.replace(OUTPUT, MEASURED), delay) for source, delay in parent.plan.taps if not is_term(source)]
    ranks = {
        0.2: [*alphabet.recent(3), *alphabet.linear[:8], *used[:12], alphabet.draw(read, rng)],
        0.4: [(source, delay + step) for source, delay in read for step in (-1, 1)],
        0.6: [*alphabet.recent(2), *alphabet.nonlinear[:4]],
        0.9: read,
        1.0: [*alphabet.recent(1), *((source, 1) for source in alphabet.inputs)],
    }
    found = {
        signal(source, delay): chance
        for chance, taps in ranks.items()
        for source, delay in taps
        if source in (*alphabet.measured, *alphabet.inputs) and alphabet.reaches(source, delay)
    }
    last = [signal(source, 1) for source in alphabet.measured]
    drives = [name for name, chance in found.items() if chance == 1 and signals(name)[0][0] in alphabet.inputs]
    found |= {term("minus", drive, state): 0.4 for drive in drives for state in last}
    found |= {term("minus", *pair): 0.8 for pair in combinations(last, 2)}
    speeds = (source for source in alphabet.measured if alphabet.reaches(source, 2))
    return found | {term("minus", signal(source, 1), signal(source, 2)): 1.0 for source in speeds}


def _nonlinear(alphabet: Alphabet, variables: dict[str, float]) -> Iterator[tuple[Regressor, float]]:
    """The functions of each variable that its values allow, and products, each with its chance."""
    factors: dict[str, list[str]] = {}
    for name, chance in variables.items():
        values, size = _values(alphabet, name), size_of(name, alphabet.scalings("none"))
        if len(np.unique(values)) <= 2:
            continue
        square, absolute, sign = (term(function, name) for function in ("square", "abs", "sign"))
        if np.quantile(values, 0.03) < -0.2 * values.std():
            factors[name] = [square, absolute]
            others = [sign, term("product", name, absolute), term("product", sign, term("sqrt", absolute))]
        else:
            factors[name], others = [square, term("sqrt", name)], [term("square", square)]
        others += [term("sin", name), term("cos", name)] * bool(0.2 < size * values.std() < 20)
        yield from ((Regressor(each), chance) for each in (*factors[name], term("product", name, square), *others))
        for bend in filter(None, np.unique(np.quantile(np.abs(values), QUANTILES)).tolist()):
            yield from ((Regressor(name, "", kind, at / bend), 0.5 * chance) for kind, at in BENDS.items())
    for pair in combinations(sorted(variables), 2):
        yield Regressor(term("product", *pair)), variables[pair[0]] * variables[pair[1]]
    for one, other in permutations(variables, 2):
        chance = 0.6 * variables[one] * variables[other]
        yield from ((Regressor(term("product", one, factor)), chance) for factor in factors.get(other, ()))


def _values(alphabet: Alphabet, name: str) -> np.ndarray:
    """Some measured values of a variable, as its unit holds them."""
    problem, scalings = alphabet.problem, alphabet.scalings("none")
    rows = np.arange(0, problem.rows, 1 + problem.rows // SAMPLED_ROWS)
    first, *others = (
        scalings[source][0] + scalings[source][1] * alphabet.history(source)[np.maximum(rows - delay, 0)]
        for source, delay in signals(name)
    )
    return np.asarray(first - sum(others)) / size_of(name, scalings)
