"""The C export in single precision, and under the name of a system header."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from narxsearch.errors import InputError
from narxsearch.export.formats import write_export
from narxsearch.export.precision import deviations
from narxsearch.models.ensemble import Ensemble
from narxsearch.series.transforms import Transform
from tests.export.events import GUARDED, event_model
from tests.export.stepping import DRIVER, arrays, compile_c, run_c
from tests.models.graphs import elementary_network
from tests.models.made_models import MIXED, family_model, made_frame, made_transform, model_of, random_model

ELEMENTARY = Ensemble.single(elementary_network(np.random.default_rng(0), 7, 2), (made_transform("none"),) * 2)
SINGLE = """
#include <stdio.h>
#include "plant.h"
int main(void) {
    static plant_state state;
    double row[PLANT_INPUTS + PLANT_TARGETS + 1];
    float given[PLANT_INPUTS + PLANT_TARGETS], estimates[PLANT_TARGETS];
    while (fread(row, sizeof row, 1, stdin) == 1) {
        for (int i = 0; i < PLANT_INPUTS + PLANT_TARGETS; i++) given[i] = (float)row[i];
        plant_step(&state, given, given + PLANT_INPUTS, row[PLANT_INPUTS + PLANT_TARGETS], estimates);
        fwrite(estimates, sizeof estimates, 1, stdout);
    }
    return 0;
}
"""


@pytest.mark.parametrize(
    "model",
    [
        random_model(np.random.default_rng(0), calendar=True, members=11, combine="winsorised mean"),
        event_model(np.random.default_rng(1), members=10, combine="median", calendar=True),
        replace(model_of(ELEMENTARY, MIXED, calendar=True), table=GUARDED),
    ],
    ids=["random", "events", "elementary and guarded"],
)
def test_single_precision_follows_double_within_what_it_states(model, tmp_path):
    columns = arrays(model, made_frame(model, 200, gaps=0.3))
    double = run_c(write_export(model, "c", tmp_path / "plant.c")[1], *columns)
    header, _ = write_export(model, "c", tmp_path / "plant.c", precision=32)
    (tmp_path / "main.c").write_text(SINGLE)
    compile_c(tmp_path, "-Wdouble-promotion", "main.c", "plant.c", "-o", "main")
    printed = subprocess.check_output([tmp_path / "main"], input=np.column_stack(columns).tobytes())
    deviation = np.abs(np.frombuffer(printed, np.float32).reshape(double.shape) - double).max()
    stated = float(re.search(r"at most (\S+) in", " ".join(header.read_text().replace("\n *", "").split()))[1])
    assert 1e-8 < stated / 5 < deviation < 5 * stated < 1e-3


def test_single_precision_without_time_links_no_double_function(tmp_path):
    write_export(random_model(np.random.default_rng(0), members=9, combine="median"), "c", tmp_path / "plant", 32)
    compile_c(tmp_path, "-Wdouble-promotion", "-c", "plant.c")
    needed = set(subprocess.check_output(["nm", "-uj", tmp_path / "plant.o"], text=True).split())
    assert "tanhf" in needed and not needed & {"tanh", "sqrt", "exp", "log", "fmax", "fmin"}


def with_mean(mean):
    model = family_model("narx")
    return replace(model, ensemble=Ensemble.single(model.ensemble.members[0].network, (Transform("none", mean, 1),)))


def test_the_deviation_shows_a_level_that_a_float_cannot_resolve(tmp_path):
    compile_c(tmp_path, "--version")
    assert deviations(with_mean(1.0))[0] < 1e-5 and deviations(with_mean(1e7))[0] > 0.1


def test_without_a_compiler_the_deviation_is_not_measured(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    assert "not measured: no C compiler" in write_export(family_model("narx"), "c", tmp_path, 32)[0].read_text()


@pytest.mark.parametrize(
    ("format", "precision", "message"), [("c", 16, "64 or 32"), ("onnx", 32, "c and fmu"), ("c", 32, "too large")]
)
def test_a_precision_that_cannot_be_had(format, precision, message, tmp_path):
    with pytest.raises(InputError, match=message):
        write_export(with_mean(1e50), format, tmp_path, precision)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["math", "string", "stdint", "stdio", "features", "Time"])
def test_a_system_header_is_not_hidden(name, tmp_path, caplog):
    header, source = write_export(family_model("narx"), "c", tmp_path / f"{name}.c")
    assert (header.name, source.name) == (f"{name}_model.h", f"{name}.c") and header.name in caplog.text
    main = (DRIVER % "").replace("plant.h", header.name).replace("plant", name).replace("PLANT", name.upper())
    (tmp_path / "main.c").write_text(main)
    compile_c(tmp_path, "-I.", "main.c", source.name, "-o", "main")
