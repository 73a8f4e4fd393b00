import io
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from narxsearch import load
from narxsearch.cli.main import main
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.transforms import Transform
from tests.models.made_models import MIXED, blanked, family_model, made_frame, model_of

MANY = Path(__file__).parents[1] / "released/version-2-many-series"


def explained(gains, ahead, transform):
    """f(y) = Σ gain · input + 0.5 f(y[t-1]), after a history in which the inputs are 0 and y is 1."""
    names = [f"u{place}" for place in range(len(gains))]
    edges = (*(Edge(1 + place, 0, 0, gain) for place, gain in enumerate(gains)), Edge(1 + len(gains), 0, 1, 0.5))
    member = Member(Network(len(gains), (Unit("y1", "linear"),), (0,), edges), (transform,))
    model = model_of(Ensemble((member,)), Roles(("y",), tuple(map(Input, names))), horizon=len(ahead))
    model = replace(model, features=tuple(Feature(name, "value", place) for place, name in enumerate(names)))
    rows = pd.DataFrame(np.vstack([np.zeros((5, len(gains))), ahead]), columns=names)
    return model.explain(rows.assign(y=[1.0] * 5 + [np.nan] * len(ahead)))


@pytest.mark.parametrize("inputs", [2, 7])
def test_the_parts_of_a_linear_model_are_its_responses_to_each_input(inputs):
    frame = explained(np.arange(1.0, inputs + 1), [[2] * inputs, [0] * inputs], Transform())
    np.testing.assert_allclose(frame.y_base, [0.5, 0.25])
    np.testing.assert_allclose(frame.filter(like="y_from"), np.outer([2, 1], np.arange(1, inputs + 1)))


def test_an_interaction_is_shared_equally():
    frame = explained(np.log([2, 3]), [[1, 1]], Transform("log", floor=0.1))
    np.testing.assert_allclose(frame[["y", "y_base", "y_from_u0", "y_from_u1"]], [[6, 1, 2, 3]])


def test_the_parts_of_each_target_sum_to_its_forecast():
    model = family_model("narx", roles=MIXED, calendar=True)
    rows = blanked(made_frame(model), model, 40)
    frame = model.explain(rows)
    for target in model.roles.targets:
        np.testing.assert_allclose(frame.filter(like=f"{target}_").sum(axis=1), model.forecast(rows)[target])
        assert frame[f"{target}_from_calendar"].any()


def test_among_many_series_only_a_promotion_ahead_has_a_part(tmp_path, capsys):
    rows = pd.read_csv(MANY / "data.csv")
    rows.loc[rows.y.isna(), "promotion"] = (rows.unique_id == "item0").astype(int)
    rows.to_csv(tmp_path / "rows.csv", index=False)
    assert main(["explain", str(MANY / "best.json"), str(tmp_path / "rows.csv")]) == 0
    frame = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_array_equal(frame.y_from_promotion.abs() > 1e-9, frame.unique_id == "item0")
    np.testing.assert_allclose(frame.filter(like="y_").sum(axis=1), load(MANY / "best.json").forecast(rows).y)
