from random import Random

import numpy as np
import pytest

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.encoding import encode
from narxsearch.evolution.individual import Individual
from narxsearch.evolution.lsystem import MOST_STEPS, MOST_SYMBOLS, Call, Genome, Neuron, Read, spelled, symbols
from narxsearch.evolution.mutations import MUTATIONS, crossover, layered, random_genome
from narxsearch.evolution.plan import Link, Plan, fingerprint, plan_of
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import FAMILIES, Layout
from narxsearch.models.families.perceptrons import tdnn
from narxsearch.models.graph import Tap
from narxsearch.models.wiring import Differencing
from narxsearch.training.settings import TrainingSettings
from tests.evolution.made import alphabet_of, network_of, outputs

AXIOM = (Neuron("o1", "linear", (Call(0),)),)


def unit(name, rule):
    return Neuron(name, "tanh", (Call(rule),))


def grown(*rules):
    return Genome(AXIOM, rules).grown().runnable().network(0, 1, Differencing())


def test_a_network_without_hidden_units():
    network = grown((Read("1"), Read("y1", 1, 2)))
    assert (network.size, network.hidden, network.lags()) == (3, (), {1: [1, 2]})


def test_de_campos_s_network_and_its_derivation():
    rules = ((Read("1"), unit("h1", 1), unit("h2", 1)), (Read("1"), Read("y1", 1)))
    assert fingerprint(grown(*rules)) == fingerprint(tdnn(Layout(0, 1, hidden=(2,))))
    genome, names = Genome(AXIOM, rules), {"y1": "cpi", "o1": "^cpi"}
    assert genome.rule_texts(names) == ["axiom ^cpi[A]", "A -> 1 h1[B] h2[B]", "B -> 1 cpi(1)"]
    steps = ["^cpi[A]", "^cpi[1 h1[B] h2[B]]", "^cpi[1 h1[1 cpi(1)] h2[1 cpi(1)]]"]
    assert [spelled(word, names) for word in genome.derivation] == steps


def test_hourly_lags_take_fewer_symbols_than_edges():
    lags = [1, 2, 3, 24, 25, 26, 168, 169, 170]
    genome = encode(Plan({}, tuple(Link("y1", "o1", lag) for lag in lags)), 1)
    assert genome.rule_texts({}) == ["axiom o1[A]", "A -> B B+23 B+167", "B -> y1(1..3)"]
    assert sum(len(list(symbols(word))) for word in (genome.axiom, *genome.rules)) == 6
    assert grown(*genome.rules).lags() == {1: lags}


def test_a_rule_that_calls_itself_grows_only_so_far():
    assert grown((Read("y1", 1), Call(0, 2))).lags() == {1: list(range(1, 2 * MOST_STEPS, 2))}
    explosive = Genome(AXIOM, ((Read("y1", 1), unit("h1", 0), unit("h2", 0), unit("h3", 0)),))
    assert 1000 < len(list(symbols(explosive.derivation[-1]))) <= MOST_SYMBOLS
    grown(*explosive.rules).check()


def test_cycles_without_delay_and_idle_units_are_left_out():
    first, second = (Read("y1", 1), Read("h2", 0)), (Read("y1", 2), Read("h1", 0), Read("h9", 1))
    network = grown((unit("h1", 1), unit("h2", 2), unit("h3", 3)), first, second, (Read("1"), Read("h3", 1)))
    assert (len(network.hidden), network.size) == (2, 5)


def test_fingerprints_ignore_names_but_not_wiring():
    one, two = (Read("y1", 1),), (Read("y1", 2),)
    units = (unit("h1", 1), unit("h2", 2))
    assert fingerprint(grown(units, one, two)) == fingerprint(grown(units, two, one))
    own = grown(units, (*one, Read("h1", 1)), (*one, Read("h2", 1)))
    crossed = grown(units, (*one, Read("h2", 1)), (*one, Read("h1", 1)))
    assert (
        len({fingerprint(network) for network in (own, crossed, grown(units, one, one), grown(units, one, two))}) == 4
    )


@pytest.mark.parametrize("task", [{"horizon": None}, {"horizon": 3, "past": ("u2",), "targets": ("y", "u4")}])
def test_any_line_of_descent_stays_valid_and_can_be_encoded_again(task):
    alphabet, rng = alphabet_of(seasons=(5,), **task), Random(0)
    changed = set()
    for _ in range(25):
        genome = random_genome(alphabet, rng)
        for mutation in rng.sample(list(MUTATIONS), 8):
            before = alphabet.develop(genome)
            genome = mutation(genome, alphabet, rng).tidied()
            plan = alphabet.develop(genome)
            changed |= {mutation} if plan != before else set()
            network = alphabet.network(plan, "none")
            assert network.size == len(plan.links) - len(plan.fixed)
            assert network.depth <= 12
            assert all(min(lags) >= alphabet.problem.shortest_delay(c) for c, lags in network.lags().items())
            assert alphabet.develop(encode(plan, network.targets)) == plan == alphabet.valid(plan_of(network))
            if rng.random() < 0.2:
                genome = crossover(genome, random_genome(alphabet, rng), rng)[0].tidied()
    assert changed == set(MUTATIONS)


def test_crossover_mixes_the_parents_units():
    alphabet, rng = alphabet_of(), Random(0)
    mother, father = (layered(alphabet, [("y1", lag)], 2, direct=False) for lag in (1, 2))
    found = {tuple(network_of(alphabet, crossover(mother, father, rng)[0]).lags()[5]) for _ in range(30)}
    assert (1, 2) in found


@pytest.mark.parametrize("difference", [(), (1, 1), (1, 4)])
@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "direct"])
def test_a_swept_network_keeps_its_function_as_a_genome(family, difference):
    alphabet = alphabet_of()
    problem = alphabet.problem
    differencing = problem.differencing(difference, "none")
    layout = Layout(4, 1, (Tap(1, 0), Tap(2, 3)), (1, 3), 2, False, (1,), (3,), differencing=differencing)
    network, rng = FAMILIES[family].build(layout), np.random.default_rng(0)
    folds = [network.with_weights(0.2 * rng.normal(size=network.size)) for _ in range(2)]
    outcome = Outcome("ok", fits=tuple(Ensemble.single(fold, problem.transforms["none"]) for fold in folds))
    individual = Individual.of(
        Trial(0, Candidate(network, "none", TrainingSettings(), 0, method="sweep", family=family), outcome), alphabet
    )
    assert alphabet.develop(individual.genome) == individual.plan
    for ours, theirs in zip(individual.networks, folds, strict=True):
        np.testing.assert_allclose(outputs(problem, ours), outputs(problem, theirs), atol=1e-9)
