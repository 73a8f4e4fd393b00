import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.local import local_search
from narxsearch import InputError, Search
from narxsearch.run.outputs import verdict
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.design import design
from narxsearch.search.space import search_space
from narxsearch.search.sweep import Sweep
from narxsearch.tasks.task import Range

HOURS = np.arange(24 * 7 * 12)
RNG = np.random.default_rng(0)
LOAD = pd.DataFrame(
    {
        "time": pd.date_range("2024-01-01", periods=len(HOURS), freq="h"),
        "load": 9 + np.sin(2 * np.pi * HOURS / 24) - (HOURS // 24 % 7 >= 5) + 0.1 * RNG.normal(size=len(HOURS)),
        "price": RNG.normal(size=len(HOURS)),
    }
)


def context_of(**settings):
    spec = Search(target="load", **settings)
    return SearchContext.of(spec, read_dataset(spec, LOAD))


def test_lags_24_and_168_are_proposed_without_those_between():
    context = context_of(horizon=24)
    network = design(context, {"family": "narx", "lags": "seasonal", "order": 2}, 0).network
    assert network.lags() == {network.first_target: [1, 2, 24, 25, 26, 168, 169, 170]}


def test_every_candidate_keeps_the_users_limits():
    context = context_of(horizon=6, past_inputs="price", max_lag=30, max_weights=25)
    sweep = Sweep(context, search_space(context), [])
    for _ in range(60):
        network = sweep.ask().network
        assert network.size <= 25 and network.depth <= 30
        assert min(network.lags().get(1, [1])) >= 1 and network.past == (1,)


def test_what_the_config_pins_is_not_taken_away_to_make_a_candidate_smaller():
    point = {"family": "narx", "hidden": 24, "layers": 2, "feedback": 30}
    assert design(context_of(), point, 0).params["feedback"] < 30
    assert design(context_of(space={"feedback": 30}), point, 0).params["feedback"] == 30


def test_a_config_replaces_ranges_with_values_choices_or_other_ranges():
    given = {"hidden": {"min": 2, "max": 3}, "decay": "1e-3", "lags": [[1, 24], "takens"], "family": ["tdnn"]}
    space = search_space(context_of(space=given))
    assert [space[name] for name in given] == [Range(2, 3), (0.001,), ("1,24", "takens"), ("tdnn",)]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"hiden": 3}, "Did you mean hidden"),
        ({"hidden": 0}, "whole numbers from 1"),
        ({"decay": {"min": 2, "max": 1}}, "cannot range"),
        ({"decay": {"low": 2}}, "a range such as"),
        ({"lags": []}, "no choices"),
        ({"family": "narxx"}, "Did you mean narx"),
    ],
)
def test_a_bad_space_is_refused_with_its_cause(given, message):
    with pytest.raises(InputError, match=message):
        search_space(context_of(space=given))


def test_the_verdict_says_when_no_network_beats_the_naive_forecast():
    walk = np.random.default_rng(3).normal(size=1500).cumsum()
    result = local_search(Search(trials=10, method="sweep"), walk)
    assert re.search("^No network beats|within the noise", verdict(result.context, result.final_models))


def test_the_verdict_gives_the_gain_where_there_is_one():
    x = [0.3]
    for _ in range(400):
        x.append(3.9 * x[-1] * (1 - x[-1]))
    context, *_, final_models = local_search(Search(trials=10, method="sweep"), np.array(x))
    assert final_models.best.test.error < 0.01 * final_models.baselines["linear"].test.error
    assert "less error on the test rows" in (said := verdict(context, final_models)) and "noise" not in said
