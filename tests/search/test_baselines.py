import numpy as np
import pandas as pd
import pytest

from narxsearch import Search
from narxsearch.search.baselines import baselines
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset


@pytest.mark.parametrize("max_weights", [None, 120])
def test_the_linear_baseline_of_50_targets_is_separated_and_keeps_the_limit(max_weights):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 50))).add_prefix("y")
    spec = Search(target=list(frame), max_weights=max_weights, season="none")
    context = SearchContext.of(spec, read_dataset(spec, frame))
    trial = next(trial for trial in baselines(context) if trial.candidate.family == "linear")
    network = trial.candidate.network
    assert trial.outcome.status == "ok" and 100 <= trial.weights <= (max_weights or 2 * context.usual_weights)
    assert all(edge.source in (0, network.first_target + network.outputs.index(edge.unit)) for edge in network.edges)
