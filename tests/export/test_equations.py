import math
import re
import runpy
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sympy
from sympy.core.function import AppliedUndef

from narxsearch import export_model, load
from narxsearch.errors import InputError
from narxsearch.export.equations import equations, equations_latex, equations_text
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


def weighted_winsorised_mean(*pairs):
    values, shares = np.array(sorted(pairs)).T
    return shares @ values.clip(*values[np.searchsorted(shares.cumsum(), [0.2 - 1e-9, 0.8 + 1e-9])])


def evaluate(lines, frame, start=()):
    """Run the printed text over the rows, from a history of ones, and return every series."""
    series = defaultdict(lambda: defaultdict(lambda: 1.0))
    for name, value in start:
        series[name][-1] = value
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
    scope["weighted_winsorised_mean"] = weighted_winsorised_mean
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


def assert_predicts(model, digits=17, tolerance=1e-9, frame=None):
    """Late rows only, as the equations do not say how the history is padded."""
    frame = made_frame(model, 260) if frame is None else frame
    series, expected = evaluate(equations(model, digits), frame), model.backtest(frame, 240, horizon=1)
    for target in model.roles.targets:
        found = [series[f"{target}_hat"][row] for row in range(240, 260)]
        np.testing.assert_allclose(found, expected[target], rtol=0, atol=tolerance)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "direct"])
@pytest.mark.parametrize(
    "options",
    [{}, {"transform": "log", "differences": (1, 4), "error_lags": (1, 2)}, {"transform": "asinh", "error_lags": (1,)}],
)
def test_families_evaluate_to_their_predictions(family, options):
    model = family_model(family, roles=MIXED, calendar=True, **options)
    assert_predicts(model)
    assert_predicts(model, digits=6, tolerance=2e-3)


def test_the_direct_family_evaluates_to_its_predictions_but_for_the_start_of_its_slow_means():
    assert_predicts(family_model("direct", roles=MIXED, calendar=True), tolerance=5e-3)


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


def graph_model(units, edges):
    """Of u (channel 1) and y (2), with units from channel 3. Scaled as (u - 4) / 2.5 and (y - 10) / 5."""
    network = Network(
        1, tuple(Unit(*unit.split()) for unit in units), (len(units) - 1,), tuple(Edge(*e) for e in edges)
    )
    return model_of(Ensemble.single(network, (Transform("none", 10, 5),)))


ARX = graph_model(["y1 linear"], [(0, 0, 0, 0.1), (2, 0, 2, -0.25), (2, 0, 1, 0.5), (1, 0, 1, 1.5)])


def test_parallel_linear_paths_and_constant_units_fold_beside_a_nonlinear_unit():
    units = ["a linear", "b linear", "c square", "unread tanh", "h tanh", "y1 linear"]
    into = [(1, 0, 1, 2), (1, 1, 0, 3), (0, 2, 0, 2), (1, 3, 0, 1), (2, 4, 1, 5)]
    model = graph_model(units, [*into, (3, 5, 0, 0.5), (4, 5, 1, 1), (1, 5, 1, 1), (5, 5, 0, 0.25), (7, 5, 0, 1)])
    assert equations(model) == ["h(t) = tanh(y(t-1) - 10)", "y_hat(t) = 10*u(t-1) + 5*h(t) - 25"]
    assert_predicts(model)


def test_a_copy_of_the_output_folds_and_a_sum_that_two_units_read_stays():
    units = ["copy linear", "a linear", "h tanh", "g sin", "y1 linear"]
    edges = [(7, 0, 1, 1), (1, 1, 0, 2.5), (3, 1, 0, 0.5), (4, 2, 0, 1), (4, 3, 0, 2), (5, 4, 0, 0.2), (6, 4, 0, 0.4)]
    model = graph_model(units, edges)
    assert equations(model) == [
        "a(t) = u(t) + 0.1*y_hat(t-1) - 5",
        "h(t) = tanh(a(t))",
        "g(t) = sin(2*a(t))",
        "y_hat(t) = h(t) + 2*g(t) + 10",
    ]
    assert_predicts(model)


def test_a_relay_in_a_loop_folds_into_its_readers():
    edges = [(4, 0, 1, 0.25), (1, 0, 0, 2.5), (3, 1, 1, 2), (4, 2, 0, 0.2)]
    model = graph_model(["x linear", "relay linear", "y1 linear"], edges)
    assert equations(model) == ["x(t) = 0.5*x(t-2) + u(t) - 4", "y_hat(t) = 2*x(t-1) + 10"]
    assert_predicts(model)


def test_full_digits_hold_the_floor_under_a_logarithm():
    (member,) = ARX.ensemble.members
    model = model_of(Ensemble.single(member.network, (Transform("log", 2, 0.5, 0.25),)))
    assert "log(y(t-1))" in equations(model)[0] and "log(max(y(t-1), 0.25))" in equations(model, 17)[0]
    frame = made_frame(model, 260)
    frame.loc[245, "y"] = 0.0
    assert_predicts(model, frame=frame)


@pytest.mark.parametrize("combine", ["mean", "winsorised mean"])
def test_recursive_networks_take_part_beside_direct_ones(combine):
    model = random_model(np.random.default_rng(3), members=6)
    members = [replace(member, step=index % 3) for index, member in enumerate(model.ensemble.members)]
    assert_predicts(replace(model, ensemble=Ensemble(tuple(members), combine)))


def test_a_column_with_a_functions_name_is_quoted():
    assert equations(replace(ARX, roles=Roles(("y",), (Input("log"),))))[0].endswith("3*'log'(t-1) - 4")


def test_latex():
    assert equations_latex(ARX).split("\n") == [
        r"\begin{align*}",
        r"\widehat{y}(t) &= 0.5\,y(t-1) - 0.25\,y(t-2) + 3\,u(t-1) - 4",
        r"\end{align*}",
    ]
    model = graph_model(["h1 saturation", "y1 linear"], [(2, 0, 1, 1e-6), (3, 1, 0, 1)])
    text = equations_latex(model)
    assert r"h_{1}(t) &= \operatorname{saturation}(2 \times 10^{-7}\,y(t-1) - 2 \times 10^{-6}) \\" in text
    assert text.endswith(r"where saturation(x) = min(max(x, -1), 1)\par")


def test_latex_keeps_names_as_text_and_breaks_lines_outside_braces():
    name = r"\input{x} - 5% & $a_1$"
    text = equations_latex(family_model("narx", roles=Roles(("y",), (Input(name),)), target_lags=tuple(range(1, 12))))
    assert r"\text{\textbackslash{}input\textbraceleft{}x\textbraceright{} - 5\% \& \$a\_1\$}(t" in text
    assert r"&\quad" in text and all(line.count("{") == line.count("}") for line in text.split("\n"))


def assert_sympy_gives_the_texts_values(model, found):
    """Put the values that the text gives into each right side."""
    frame, row = made_frame(model, 30), 29
    series = evaluate(equations(model, 17), frame)

    def value(term):
        name, _, word = term.name.partition(" == ")
        at = series[name][int(term.args[0].subs("t", row))]
        return sympy.Float(float(repr(at) == word if word else at))

    assert len(found) == len({line.split(" = ")[0] for line in equations(model)})
    for equation in found:
        right = equation.rhs.subs("k", 1) if equation.rhs.is_Piecewise else equation.rhs
        right = right.xreplace({term: value(term) for term in right.atoms(AppliedUndef)})
        assert float(right) == pytest.approx(float(value(equation.lhs)), abs=1e-9)


@pytest.mark.parametrize(
    "made",
    [
        lambda: family_model("narx", roles=MIXED, transform="log", differences=(1,), error_lags=(1,)),
        lambda: family_model("gru", transform="sqrt"),
        lambda: random_model(np.random.default_rng(1), members=4, combine="mean", direct=True),
        lambda: model_of(Ensemble.single(elementary_network(np.random.default_rng(0), 1), (made_transform("none"),))),
    ],
)
def test_the_sympy_export_is_the_model(made, tmp_path):
    (path,) = export_model(model := made(), "sympy", tmp_path)
    assert_sympy_gives_the_texts_values(model, runpy.run_path(str(path))["EQUATIONS"])


def test_sympy_differentiates_and_keeps_names_as_text(tmp_path):
    (estimate,) = runpy.run_path(str(*export_model(ARX, "sympy", tmp_path)))["EQUATIONS"]
    assert float(estimate.rhs.diff(sympy.Function("u")(sympy.Symbol("t") - 1))) == pytest.approx(3)
    (path,) = export_model(family_model("linear", roles=AWKWARD), "sympy", tmp_path)
    read = {term.name for each in runpy.run_path(str(path))["EQUATIONS"] for term in each.rhs.atoms(AppliedUndef)}
    assert {name.partition(" == ")[0] for name in read} == set(AWKWARD.names)
    with pytest.raises(InputError, match="would hide the library"):
        export_model(ARX, "sympy", tmp_path / "sympy.py")


def test_one_series_of_many_evaluates_to_its_forecast():
    folder = Path(__file__).parents[1] / "released" / "version-2-many-series"
    model, data = load(folder / "minimal.json"), pd.read_csv(folder / "data.csv")
    model = replace(model.for_series("item0"), clock=None, reading=type(model.reading)())
    # The rows are repeated, so that the smoothing forgets its start.
    frame = pd.concat([data.loc[data.unique_id == "item0", ["y", "promotion"]].dropna()] * 30, ignore_index=True)
    frame.loc[len(frame) - 1, "promotion"], row = 0, len(frame) - 2
    mean_of_history = math.log(max(1, model.ensemble.members[0].transforms[0].floor))
    found = evaluate(equations(model, 17), frame, start=[("mean1_12", mean_of_history)])["y_bounded"][row]
    assert found == pytest.approx(model.backtest(frame, row, horizon=1)["y"].iloc[0], rel=1e-9)
