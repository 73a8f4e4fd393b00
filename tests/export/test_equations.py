import math
import re
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest

from narxsearch.export.equations import equations, equations_text
from narxsearch.models.builder import Builder
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import FAMILIES
from narxsearch.models.graph import Edge, Network, Tap, Unit
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.series_table import SeriesTable
from narxsearch.series.transforms import Transform
from tests.export.events import event_model
from tests.models.graphs import elementary_network, random_network
from tests.models.made_models import AWKWARD, MIXED, family_model, made_frame, made_transform, model_of, random_model


def weighted_median(*pairs):
    values, shares = np.array(sorted(pairs)).T
    return np.mean([values[np.searchsorted(shares.cumsum(), half)] for half in (0.5 - 1e-9, 0.5 + 1e-9)])


def evaluate(lines, frame):
    """Run the printed text over the rows, from a history of ones, and return every series."""
    series = defaultdict(lambda: defaultdict(lambda: 1.0))
    for name in frame:
        series[name].update(enumerate(frame[name]))
    if "time" in frame:
        angle = 2 * np.pi * frame.time.dt.hour / 24
        calendar = {"day_sin1": np.sin(angle), "day_cos2": np.cos(2 * angle), "Sunday": frame.time.dt.day_of_week == 6}
        for name, values in calendar.items():
            series[name].update(enumerate(values))
    text = "\n".join(line for line in lines if " if " not in line or line.endswith("is t-1"))
    text = re.sub(r"  if .*", "", text).replace("[", "(").replace("]", ")").replace("^", "**")
    code = compile(re.sub(r"(\w+)\((t(?:[-+]\d+)?)\)", r"series['\1'][\2]", text), "equations", "exec")
    scope = {**vars(math), "series": series, "weighted_median": weighted_median}
    for row in range(len(frame)):
        exec(
            code,
            scope
            | {
                "t": row,
                "squareplus": lambda x: (x + math.hypot(x, 1)) / 2,
                "sigmoid": lambda x: 1 / (1 + math.exp(-x)),
                "sign": np.sign,
                "saturation": lambda x: min(max(x, -1), 1),
                "deadzone": lambda x: x - min(max(x, -1), 1),
            },
        )
    return series


def assert_predicts(model, digits=17, tolerance=1e-9):
    """Late rows only, as the equations do not say how the history is padded."""
    frame = made_frame(model, 260)
    series, expected = evaluate(equations(model, digits), frame), model.backtest(frame, 240, horizon=1)
    for target in model.roles.targets:
        found = [series[f"{target}_hat"][row] for row in range(240, 260)]
        np.testing.assert_allclose(found, expected[target], rtol=0, atol=tolerance)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"transform": "log", "differences": (1, 4), "error_lags": (1, 2)}])
def test_families_evaluate_to_their_predictions(family, options):
    model = family_model(family, roles=MIXED, calendar=True, **options)
    assert_predicts(model)
    assert_predicts(model, digits=6, tolerance=2e-3)


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_evaluate_to_their_predictions(seed):
    ensemble = {"members": [1, 4, 5][seed % 3], "combine": ["mean", "median"][seed % 2], "direct": seed % 6 in (1, 4)}
    assert_predicts(random_model(np.random.default_rng(seed), **ensemble))


@pytest.mark.parametrize("seed", range(6))
def test_products_evaluate_to_their_predictions(seed):
    network = replace(random_network(np.random.default_rng(seed), 1, 1, products=True), past=())
    assert_predicts(model_of(Ensemble.single(network, (Transform("none", 10, 2),))))


def test_events_look_ahead_and_bounds_come_last():
    lines = equations(event_model(np.random.default_rng(0)))
    assert all(term in " ".join(lines) for term in ("offer(t+1)", "[mode(t) == 'low']", "holiday(t-1)"))
    assert lines[-1] == "z_bounded(t) = min(max(z_hat(t), 9), 11.5)"


def test_smoothing_reads_as_in_a_textbook():
    graph = Builder(1, 1)
    gain, gap = graph.unit("gain", "linear"), graph.unit("gap", "linear")
    move = graph.product("move", Tap(gain, 0), Tap(gap, 0))
    level, output = graph.unit("level", "linear"), graph.unit("y1", "linear")
    edges = [(0, 0, gain, 0.15), (gain, 1, gain, 0.5), (2, 1, gap, 1), (level, 1, gap, -1)]
    for source, delay, unit, weight in [*edges, (move, 0, level, 1), (level, 1, level, 1), (level, 0, output, 1)]:
        graph.fix(Tap(source, delay), unit, weight)
    model = model_of(Ensemble.single(graph.network([output]), (Transform("none", 10.3, 2.7),)))
    assert equations(model) == [
        "gain(t) = 0.5*gain(t-1) + 0.15",
        "move(t) = gain(t)*(y(t-1) - level(t-1))",
        "level(t) = move(t) + level(t-1)",
        "y_hat(t) = level(t)",
    ]
    assert_predicts(model)


def test_a_linear_model_is_an_arx_equation_in_the_users_units():
    # With u scaled as (u - 4) / 2.5 and y as (y - 10) / 5.
    edges = (Edge(0, 0, 0, 0.1), Edge(2, 0, 2, -0.25), Edge(2, 0, 1, 0.5), Edge(1, 0, 1, 1.5))
    model = model_of(Ensemble.single(Network(1, (Unit("y1", "linear"),), (0,), edges), (Transform("none", 10, 5),)))
    assert equations(model) == ["y_hat(t) = 0.5*y(t-1) - 0.25*y(t-2) + 3*u(t-1) - 4"]


def test_differences_and_errors_fold_into_an_armax_equation():
    model = family_model("linear", differences=(1,), error_lags=(1,), target_lags=(1,), input_taps=())
    (member,) = model.ensemble.members
    weights = [0.0 if edge.source == 0 else 0.5 for edge in member.network.trained]
    model = model_of(Ensemble.single(member.network.with_weights(weights), member.transforms))
    assert equations(model) == ["y_hat(t) = 1.5*y(t-1) - 0.5*y(t-2) + 0.5*y_error(t-1)", "y_error(t) = y(t) - y_hat(t)"]


def test_names_are_quoted_and_never_clash():
    lines = equations(family_model("narx", roles=AWKWARD))
    assert all(line.isprintable() for line in lines)
    assert all(f"{name!r}(t" in lines[0] for name in AWKWARD.names)
    lines = equations(family_model("narx", roles=Roles(("y",), (Input("h1"), Input("y_hat")))))
    assert [line.split("(")[0] for line in lines] == ["h1_2", "h2", "h3", "y_hat_2"]


def test_the_elementary_functions():
    network = elementary_network(np.random.default_rng(0), 1)
    assert_predicts(model_of(Ensemble.single(network, (made_transform("none"),))))


def test_the_text_mentions_a_guard_only_where_there_is_one():
    model = family_model("narx")
    guarded = replace(model, table=SeriesTable({"level": np.ones((1, 1)), "reach": np.ones((1, 1))}))
    *same, last = equations_text(guarded).split("\n")
    assert same == equations_text(model).split("\n") and "last measured value" in last
