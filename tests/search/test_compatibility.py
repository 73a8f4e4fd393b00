"""Which families, trainers and strategies go together, by the families' traits."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.local import local_search
from narxsearch import InputError, Search
from narxsearch.models.families import FAMILIES, Family, Layout
from narxsearch.models.families.family import FORECAST
from narxsearch.models.families.perceptrons import linear
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.space import search_space
from narxsearch.training.trainers import TRAINERS
from tests.run.searching import plant

WITH_STATES, SMOOTHING_ALONE = [name for name in FAMILIES if FAMILIES[name].has_states], ["ets", "theta"]


@cache
def context_of(horizon, inputs):
    spec = Search(target="y", inputs=inputs, horizon=horizon, simulate=not horizon)
    return SearchContext.of(spec, read_dataset(spec, plant()))


def refusal(family, horizon=None, inputs="u", trainer="lm", **settings):
    context = context_of(horizon, inputs)
    try:
        search_space(replace(context, spec=replace(context.spec, family=family, trainer=trainer, **settings)))
    except InputError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    "family", [name for name in FAMILIES if name not in [*WITH_STATES, *SMOOTHING_ALONE, "direct"]]
)
def test_a_free_run_without_inputs_is_refused_just_where_nothing_measured_is_read(family):
    network = FAMILIES[family].build(Layout(0, 1, free_run=True))
    reads = np.any([edge.source == network.first_target for edge in network.edges])
    assert (refusal(family, inputs=()) is None) == reads
    assert refusal(family) is None


def test_the_reason_is_given():
    assert "free run" in refusal("narx", strategy="direct")
    assert "narx-p" in refusal("arx", 3, trainer="cbptt")
    assert "from 2" in refusal("narx", 3, boost=1)


def test_every_trainer_can_be_boosted_and_direct():
    trainers = TRAINERS.keys() - {"ridge"}
    assert not any(refusal("recurrent", 12, (), trainer, strategy="direct", boost=5) for trainer in trainers)


def test_the_direct_family_forecasts_by_its_own_trainer():
    assert refusal("direct", 12, trainer=()) is refusal((), 12, trainer="ridge") is None
    assert "only with each other" in refusal("direct", 12) and "only with each other" in refusal(
        "narx", 12, (), "ridge"
    )
    assert "no free run" in refusal("direct", trainer="ridge")


def test_states_need_inputs_to_run_free_and_smoothing_needs_a_horizon():
    assert all(refusal(family, inputs=()) for family in WITH_STATES)
    assert not any(map(refusal, WITH_STATES))
    assert all(map(refusal, SMOOTHING_ALONE))


def test_one_record_adds_a_family_with_its_traits(monkeypatch):
    def second_lag(layout):
        return linear(replace(layout, target_lags=(2,), error_lags=()))

    family = Family(second_lag, (FORECAST,), smoothings=("none",), fixed_delays="reads one lag")
    monkeypatch.setitem(FAMILIES, "second-lag", family)
    assert "second-lag" in search_space(context_of(3, "u"))["family"]
    assert "second-lag" not in search_space(context_of(None, "u"))["family"]
    assert "the family second-lag reads one lag" in refusal("second-lag", 3, trainer="cbptt")
    search = Search(target="y", family="second-lag", trials=1, space={"difference": "none"})
    model = local_search(search, plant()).final_models.best.model
    assert (model.about["family"], model.lags) == ("second-lag", {"y": [2]})
