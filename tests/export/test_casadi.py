"""What a controller needs of the CasADi export, beyond the numbers of its step."""

import runpy

import casadi
import numpy as np
import pytest

from narxsearch import export_model
from narxsearch.errors import InputError
from narxsearch.models.builder import taps_of
from narxsearch.models.ensemble import Ensemble
from narxsearch.series.recordings import Roles
from tests.models.graphs import elementary_network
from tests.models.made_models import MIXED, family_model, made_frame, made_transform, model_of


def exported(model, folder):
    return runpy.run_path(str(export_model(model, "casadi", folder)[0]))


def test_the_warm_up_may_be_frames_arrays_or_flat_lists(tmp_path):
    model = family_model("elman")
    module, frame = exported(model, tmp_path), made_frame(model, 30)
    u, y = frame.u[:10], frame.y[:10]
    state = module["initial_state"](u.to_frame(), y.to_frame())
    for given in ((u, y), (list(u), list(y)), (u.to_numpy()[:, None], y.to_numpy()), (casadi.DM(list(u)), y)):
        np.testing.assert_array_equal(module["initial_state"](*given), state)
    _, estimates = module["step"].mapaccum(20)(state, frame.u[10:].to_numpy()[None])
    np.testing.assert_allclose(estimates.full()[0], model.simulate(frame, 10).y, rtol=0, atol=1e-12)
    for given, message in (((u, y[:9]), "10 rows of inputs"), (([], []), "at least one row")):
        with pytest.raises(ValueError, match=message):
            module["initial_state"](*given)


def test_the_warm_up_takes_words_and_no_inputs(tmp_path):
    start = exported(family_model("narx", roles=MIXED), tmp_path)["initial_state"]
    np.testing.assert_array_equal(start([[1, "off"]], [[9, 8]]), start([[1, 2]], [[9, 8]]))
    assert len(exported(family_model("narx", roles=Roles(("y",))), tmp_path)["initial_state"]([], [9, 8])) == 5


def test_a_linear_model_is_linear_in_the_state_that_it_reads(tmp_path):
    module = exported(family_model("linear", target_lags=(1, 2), input_taps=tuple(taps_of([1], [0]))), tmp_path)
    assert module["STATES"] == ["y(t-1)", "y(t-2)"]
    x, u = module["step"].sx_in()
    assert casadi.is_linear(casadi.vertcat(*module["step"](x, u)), casadi.vertcat(x, u))


def test_derivatives_are_those_of_finite_differences_on_both_sides_of_each_corner(tmp_path):
    rng = np.random.default_rng(0)
    step = exported(model_of(Ensemble.single(elementary_network(rng, 1), (made_transform("none"),))), tmp_path)["step"]
    x, u = step.sx_in()
    results = casadi.vertcat(*step(x, u))
    function = casadi.Function("f", [x, u], [results, casadi.jacobian(results, x), casadi.hessian(results[0], x)[0]])
    for state in rng.normal(size=(8, x.numel())):
        _, slopes, curvature = (part.full() for part in function(state, 1))
        nudged = [(function(state + d, 1)[0] - function(state - d, 1)[0]).full() for d in 1e-6 * np.eye(len(state))]
        np.testing.assert_allclose(slopes, np.hstack(nudged) / 2e-6, rtol=1e-5, atol=1e-6)
        assert np.isfinite(curvature).all()


def test_the_file_may_not_hide_the_library(tmp_path):
    with pytest.raises(InputError, match="hide the library"):
        export_model(family_model("narx"), "casadi", tmp_path / "casadi.py")
