from dataclasses import replace
from itertools import combinations
from random import Random

import numpy as np
import pandas as pd
import pytest

from benchmarks.generated_laws import LAWS
from benchmarks.laws import has_law, is_found
from benchmarks.local import local_search
from narxsearch.api.search import Search
from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.alphabet import Alphabet
from narxsearch.evolution.encoding import encode
from narxsearch.evolution.individual import Individual
from narxsearch.evolution.laws import laws
from narxsearch.evolution.mutations import MUTATIONS
from narxsearch.evolution.plan import Link, Plan, links_of, plan_of
from narxsearch.evolution.subsets import LeastSquares, subsets
from narxsearch.evolution.terms import signal, term
from narxsearch.export.equations import equations
from narxsearch.models.ensemble import Ensemble
from narxsearch.report.outline import boxes_and_arrows
from narxsearch.training.settings import TrainingSettings
from tests.evolution.made import problem_of
from tests.export.test_equations import assert_predicts
from tests.models.made_models import model_of

U, Y = signal("u1", 1), signal("y1", 1)
SPEED = term("minus", Y, signal("y1", 2))
FRAME = LAWS["tank"].frame(0, 0.03, 260)


def alphabet_on(frame, **task):
    problem = problem_of(frame, **task)
    return Alphabet(problem, LagAnalysis.of(problem, (), 4))


@pytest.fixture(scope="module")
def alphabet():
    return alphabet_on(FRAME)


def model_on(problem, network):
    model = model_of(Ensemble.single(network, problem.transforms["none"]), roles=problem.roles)
    return replace(model, features=problem.features)


def trial_of(alphabet, plan):
    candidate = Candidate(alphabet.network(alphabet.valid(plan), "none"), "none", TrainingSettings(), 0)
    return Trial(0, candidate, candidate.run(alphabet.problem))


@pytest.mark.parametrize(
    ("name", "values", "text", "complexity"),
    [
        (term("sqrt", Y), lambda u, y, v: y**0.5, "sqrt(y(t-1))", 2),
        (term("product", U, Y), lambda u, y, v: u * y, "u(t-1)*y(t-1)", 2),
        (term("product", Y, term("square", Y)), lambda u, y, v: y**3, "y(t-1)^3", 3),
        (term("sign", SPEED), lambda u, y, v: np.sign(v), "sign(y(t-1) - y(t-2))", 2),
        (term("abs", term("minus", U, Y)), lambda u, y, v: abs(u - y), "abs(y(t-1) - u(t-1))", 2),
        (term("sin", Y), lambda u, y, v: np.sin(y), "sin(y(t-1))", 3),
        (term("cos", U), lambda u, y, v: np.cos(u), "sin(u(t-1) + 1.5708)", 3),
    ],
)
def test_a_term_is_about_the_users_zero_and_prints_as_it_is(alphabet, name, values, text, complexity):
    problem, network = alphabet.problem, alphabet.network(Plan({}, (Link(name, "o1", 0), Link("z", "o1", 0))), "none")
    model = model_on(problem, network.with_weights([0.3]))
    ((factor, printed),) = (line.removeprefix("y_hat(t) = ").split("*", 1) for line in equations(model))
    assert printed == text
    before = FRAME.shift(1)[240:]
    expected = float(factor) * values(before.u, before.y, before.y - FRAME.y.shift(2)[240:])
    np.testing.assert_allclose(model.backtest(FRAME, 240, horizon=1)["y"], expected, rtol=1e-5)
    assert_predicts(model, frame=FRAME)
    assert (
        Trial(0, Candidate(network, "none", TrainingSettings(), 0), Outcome("ok", weights=1)).complexity == complexity
    )


@pytest.mark.parametrize("start", ["z", "zy", "zo"])
def test_a_law_breeds_like_any_network(alphabet, start):
    links = [("h1", "o1"), (U, "h1"), (term("sqrt", signal("o1", 1)), "o1"), ("1", "o1"), (start, "o1")]
    plan, rng = alphabet.valid(Plan({"h1": "deadzone"}, tuple(Link(*link, 0) for link in links))), Random(0)
    assert len(plan.links) == 5
    for mutation in MUTATIONS:
        child = alphabet.develop(mutation(encode(plan, 1), alphabet, rng).tidied())
        network = alphabet.network(child, "none")
        assert set(links_of(network)) == set(child.links) - set(child.fixed)
        assert alphabet.develop(encode(child, 1)) == child == alphabet.valid(plan_of(network))


def test_the_report_draws_terms_between_their_columns_and_the_output(alphabet):
    plan = Plan({}, (Link(term("product", U, term("sqrt", signal("y1", 2))), "o1", 0), Link("z", "o1", 0)))
    network = alphabet.network(plan, "none")
    arrows = boxes_and_arrows(model_on(alphabet.problem, network), network)[1]
    found = {(start.note or start.title, end.note, *lags) for (start, end), lags in arrows.items()}
    assert found == {("y", "sqrt", 2), ("u", "product", 1), ("sqrt", "product", 0), ("product", "estimate", 0)}


def test_the_beam_finds_the_best_subsets_where_a_greedy_choice_does_not():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 9))
    z = x[:, 1] + x[:, 2] + 0.01 * rng.normal(size=200)
    x[:, 0], x[:, 8] = z + 0.3 * x[:, 0], x[:, 3] - x[:, 4]
    found = subsets(LeastSquares(x.T @ x, x.T @ z, z @ z), np.zeros(9), 4)
    assert min((log, subset) for subset, log in found.items() if len(subset) == 1)[1] == (0,)
    best = min((np.linalg.lstsq(x[:, pair], z)[1][0], pair) for pair in combinations(range(9), 2))
    assert best[1] == (1, 2) and found[1, 2] == pytest.approx(np.log(best[0]) / 2, abs=1e-6)
    assert not any({3, 4, 8} <= set(subset) for subset in found)


@pytest.mark.parametrize("difference", [(), (1,)])
def test_a_linear_forecaster_suggests_henons_map_with_its_weights(difference):
    y = [0.1, 0.1]
    for _ in range(300):
        y.append(1 - 1.4 * y[-1] ** 2 + 0.3 * y[-2])
    alphabet = alphabet_on(pd.DataFrame({"y": y[20:] + 1e-4 * np.random.default_rng(0).normal(size=282)}))
    parent = trial_of(alphabet, Plan({}, (Link("1", "o1", 0), Link("y1", "o1", 1)), difference))
    (law, *_), problem = laws(Individual.of(parent, alphabet), Random(0))[::-1], alphabet.problem
    model = model_on(problem, law.networks[0])
    assert equations(model, 3) == ["y_hat(t) = 0.3*y(t-2) - 1.4*y(t-1)^2 + 1"]


def test_two_tanks_get_the_root_of_the_difference_of_their_levels():
    rng, levels = np.random.default_rng(0), [(8.0, 4.0)]
    pump = np.repeat(rng.uniform(1, 3, 20), 20)
    for u in pump[:-1]:
        y, x = levels[-1]
        levels.append((y + 0.4 * u - 0.4 * (y - x) ** 0.5, x + 0.4 * (y - x) ** 0.5 - 0.2 * x))
    frame = pd.DataFrame(levels + 1e-4 * rng.normal(size=(400, 2)), columns=["y", "x"]).assign(u=pump)
    alphabet = alphabet_on(frame, targets=("y", "x"))
    taps = [Link(source, output, 1) for source in ("y1", "y2", "u1") for output in ("o1", "o2")]
    found = laws(Individual.of(trial_of(alphabet, Plan({}, tuple(taps))), alphabet), Random(0))
    flow = term("sqrt", term("minus", Y, signal("y2", 1)))
    assert {link[:2] for link in found[-1].plan.links} >= {(flow, "o1"), (flow, "o2"), (U, "o1")}
    assert found[-1].networks[0].size == 4


def test_a_noisy_plant_comes_back_as_its_law():
    name = "saturating actuator"
    frame = LAWS[name].frame(0, 0.03, 600)
    search = Search(target="y", inputs="u", simulate=True, method="evolve", trials=20, test=0)
    model = local_search(search, frame).final_models.minimal.model
    assert has_law(LAWS[name], model), equations(model)
    assert_predicts(replace(model, horizon=1), frame=frame[:260], tolerance=1e-6)


def test_the_benchmark_asks_for_the_true_terms_and_few_weights():
    pendulum = LAWS["pendulum"]
    assert is_found(pendulum, ["y1 - 0.2*sin(1.01*y1)"], 6) and not is_found(pendulum, ["y1 - 0.2*sin(y1)"], 7)
    assert not is_found(pendulum, ["sin(1.5*y1)"], 4) and not is_found(pendulum, ["sin(y2)"], 4)
