"""The FMU, as FMPy validates, compiles and simulates it."""

import shutil
import subprocess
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


@pytest.mark.parametrize("lags", [(1, 2), (0, 2)])
def test_any_communication_step_gives_the_same_rows(lags, tmp_path):
    (path,) = write_export(plant(lags), "fmu", tmp_path)
    runs = {
        rows: fmpy.simulate_fmu(str(path), stop_time=2.4, output_interval=rows * PERIOD, start_values={"u": 7})["y"]
        for rows in (0.25, 0.75, 1, 1.5, 3)
    }
    assert len(set(runs[1][:9])) > 5
    for rows, found in runs.items():
        np.testing.assert_array_equal(found, runs[1][(rows * np.arange(24 / rows + 1)).astype(int)])


@pytest.mark.parametrize("rows", [0.5, 1, 6])
@pytest.mark.parametrize("given_as", ["a start value", "a constant", "a ramp"])
def test_the_calendar_advances(rows, given_as, calendar_unit):
    path, first, expected = calendar_unit
    stop = 3600.0 * len(expected)
    signal = [(0, first), (stop, first + stop * (given_as == "a ramp"))]
    given = None if given_as == "a start value" else np.array(signal, [("time", float), ("seconds", float)])
    starts = {"seconds": first} if given is None else {}
    found = fmpy.simulate_fmu(str(path), stop_time=stop, output_interval=3600 * rows, start_values=starts, input=given)
    ended = (found["time"] // 3600).astype(int)
    np.testing.assert_allclose(found["y"], expected[np.maximum(ended - 1, 0)], rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def calendar_unit(tmp_path_factory):
    """A unit that reads only the calendar, the time of its first row, and its free run from a Friday to a Monday."""
    model = family_model("narx", roles=Roles(("y",)), calendar=True)
    (path,), frame = write_export(model, "fmu", tmp_path_factory.mktemp("calendar")), made_frame(model, 72)
    return path, frame.time[0].timestamp(), model.simulate(frame, 0).y.to_numpy()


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
    assert not list(tmp_path.rglob("fmi2*.h"))
    (tmp_path / "binaries" / fmpy.platform).mkdir(parents=True)
    library = f"binaries/{fmpy.platform}/model{fmpy.sharedLibraryExtension}"
    flags = [f"-I{standard_headers(tmp_path)}", "-DFMI2_OVERRIDE_FUNCTION_PREFIX", "-shared", "-fPIC"]
    compile_c(tmp_path, "sources/fmi.c", *flags, "-o", library)
    assert np.isfinite(fmpy.simulate_fmu(str(tmp_path))["y"]).all()


def standard_headers(folder):
    """FMPy's copies, with the standard's prefix put back."""
    headers = shutil.copytree(Path(fmpy.__file__).parent / "c-code", folder / "headers")
    text, plain = (headers / "fmi2Functions.h").read_text(), "#define fmi2FullName(name) name"
    assert plain in text
    prefixed = (
        "#ifdef FMI2_FUNCTION_PREFIX\n#define PASTE(a, b) a##b\n#define JOIN(a, b) PASTE(a, b)\n"
        f"#define fmi2FullName(name) JOIN(FMI2_FUNCTION_PREFIX, name)\n#else\n{plain}\n#endif"
    )
    (headers / "fmi2Functions.h").write_text(text.replace(plain, prefixed))
    return headers


def test_the_sources_of_two_units_link_into_one_program(tmp_path):
    models = {"tank": plant((1, 2)), "pump": plant((0, 3))}
    main = '#include <stdio.h>\n#include "fmi2Functions.h"\n'
    main += "int main(void) { static fmi2CallbackFunctions none; fmi2ValueReference y = 2;\n"
    expected = []
    for name, model in models.items():
        (path,) = write_export(model, "fmu", tmp_path / f"{name}.fmu")
        zipfile.ZipFile(path).extractall(tmp_path / name)
        expected.append(fmpy.simulate_fmu(str(path), stop_time=1)["y"][-1])
        main += (
            (
                "{ fmi2InstantiateTYPE P_fmi2Instantiate; fmi2DoStepTYPE P_fmi2DoStep; fmi2GetRealTYPE P_fmi2GetReal;\n"
                'double value; fmi2Component c = P_fmi2Instantiate("a", fmi2CoSimulation, "GUID", "", &none, 0, 0);\n'
                'P_fmi2DoStep(c, 0, 1, 1); P_fmi2GetReal(c, &y, 1, &value); printf("%.17g ", value); }\n'
            )
            .replace("P_", f"{name}_")
            .replace("GUID", fmpy.read_model_description(path).guid)
        )
    (tmp_path / "main.c").write_text(main + "return 0; }\n")
    sources = [f"{name}/sources/fmi.c" for name in models]
    compile_c(tmp_path, f"-I{standard_headers(tmp_path)}", "main.c", *sources, "-o", "main")
    assert list(map(float, subprocess.check_output([tmp_path / "main"]).split())) == pytest.approx(expected, abs=1e-12)
