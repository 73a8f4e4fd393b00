"""The FMU, as FMPy validates, compiles and simulates it."""

import shutil
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

from narxsearch.export.formats import write_export
from narxsearch.models.builder import taps_of
from narxsearch.reading.times.clock import Clock
from narxsearch.series.recordings import Input, Roles
from tests.export.events import event_model
from tests.export.stepping import compile_c
from tests.models.made_models import AWKWARD, family_model, made_frame

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc to build the FMU's binary")
PERIOD, ROWS, WARMUP = 0.1, 80, 10


def plant(lags):
    return replace(family_model("elman", input_taps=tuple(taps_of([1], lags))), clock=Clock("second", PERIOD))


def simulated(path, frame, interval=PERIOD):
    given = np.zeros(ROWS, [("time", float), ("u", float), ("y_measured", float), ("use_measured", bool)])
    given["time"], given["u"], given["y_measured"] = PERIOD * np.arange(ROWS), frame.u, frame.y
    given["use_measured"][:WARMUP] = True
    return fmpy.simulate_fmu(str(path), stop_time=ROWS * PERIOD, output_interval=interval, input=given)["y"]


@pytest.mark.parametrize(("lags", "late"), [((1, 2), 0), ((0, 2), 1)])
@pytest.mark.parametrize(("precision", "tolerance"), [(64, 1e-9), (32, 1e-4)])
def test_fmpy_validates_it_and_simulates_it_to_our_numbers(lags, late, precision, tolerance, tmp_path):
    model = plant(lags)
    (path,), frame = write_export(model, "fmu", tmp_path, precision), made_frame(replace(model, clock=None), ROWS)
    assert validate_fmu(str(path)) == []
    found = simulated(path, frame)
    expected = replace(model, clock=None).simulate(frame, WARMUP).y
    np.testing.assert_allclose(found[WARMUP + late : ROWS + late], expected, rtol=0, atol=tolerance)
    assert (found == found.astype(np.float32)).all() == (precision == 32)


def test_any_communication_step_gives_the_same_rows(tmp_path):
    (path,) = write_export(plant((1, 2)), "fmu", tmp_path)
    runs = {
        rows: fmpy.simulate_fmu(str(path), stop_time=2.4, output_interval=rows * PERIOD, start_values={"u": 7})["y"]
        for rows in (0.25, 1, 3)
    }
    assert len(set(runs[1][:9])) > 5
    np.testing.assert_array_equal(runs[0.25], np.repeat(runs[1], 4)[:-3])
    np.testing.assert_array_equal(runs[3], runs[1][::3])


def test_a_saved_state_replays_and_bad_calls_are_refused(tmp_path):
    (path,) = write_export(plant((1, 2)), "fmu", tmp_path)
    unit = fmpy.instantiate_fmu(fmpy.extract(path, tmp_path / "unit"), fmpy.read_model_description(path))
    unit.setReal([0], [9.0])
    saved, runs = unit.getFMUstate(), []
    for length in (0.5, 0.2, 0.5):
        unit.setFMUstate(saved)
        unit.doStep(0, length)
        runs.append(unit.getReal([2]))
    assert runs[0] == runs[2] != runs[1]
    for call in (lambda: unit.setReal([2], [0]), lambda: unit.getReal([3]), lambda: unit.doStep(0, np.inf)):
        with pytest.raises(Exception, match="error"):
            call()
    unit.freeFMUstate(saved)
    unit.freeInstance()


@pytest.mark.parametrize("roles", [AWKWARD, Roles(("use_measured", "y"), (Input("y_measured"), Input("seconds")))])
def test_any_names_are_valid(roles, tmp_path):
    (path,) = write_export(family_model("narx", roles=roles, calendar=True), "fmu", tmp_path / "2 tänks.fmu")
    assert validate_fmu(str(path)) == []
    assert len(fmpy.simulate_fmu(str(path))) == 101


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_it_holds_sources_that_fit_the_standards_headers(compiler, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("CC", compiler)
    (path,) = write_export(event_model(np.random.default_rng(0), calendar=True), "fmu", tmp_path)
    assert "no binary" in caplog.text and compiler in caplog.text
    assert fmpy.supported_platforms(path) == ["c-code"] and validate_fmu(str(path)) == []
    zipfile.ZipFile(path).extractall(tmp_path)
    header = next(Path(fmpy.__file__).parent.rglob("fmi2Functions.h"))
    for flags in ([], ["-include", header], ["-DFMI2_FUNCTION_PREFIX=model_"]):
        compile_c(tmp_path / "sources", "-c", "fmi.c", *flags)
