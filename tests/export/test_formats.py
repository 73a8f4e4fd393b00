"""What each format promises beyond its step, and where its files go."""

import json
import re
import runpy
import subprocess
import sys
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest

from narxsearch import export_model
from narxsearch.errors import InputError
from narxsearch.export.formats import FORMATS
from narxsearch.export.step import lower
from narxsearch.models.builder import taps_of
from narxsearch.series.recordings import Input, Roles
from tests.export.stepping import arrays, compile_c, load_torch
from tests.models.made_models import AWKWARD, MIXED, family_model, made_frame, random_model

MODEL = family_model("narx")


def python_module(model, folder):
    return runpy.run_path(str(export_model(model, "python", folder)[0]))


def test_python_needs_only_the_standard_library(tmp_path):
    export_model(MODEL, "python", tmp_path)
    code = "import model; print(model.Model().step([3.0], [9.0])[0])"
    printed = subprocess.check_output([sys.executable, "-S", "-E", "-c", code], cwd=tmp_path)
    assert float(printed) == pytest.approx(MODEL.simulate(pd.DataFrame({"u": [3.0]}), 0).y[0], abs=1e-12)


def test_python_takes_words_and_any_kind_of_time(tmp_path):
    made = python_module(family_model("narx", roles=MIXED, calendar=True), tmp_path)["Model"]
    expected = made().step([1.0, 2], [np.nan, np.nan], 19_785 * 86_400)
    times = ["2024-03-03", "2024-03-03T00:00+05:00", date(2024, 3, 3), datetime(2024, 3, 3), pd.Timestamp("2024-03-03")]
    for time in [*times, np.datetime64("2024-03-03", "ns")]:
        assert made().step([1, "off"], None, time=time) == expected
    assert made().step([1, "off"], None, "2024-03-03 06:00") != expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [1, 1], 0), "each of"),
        (([1, 1], [1], 0), "each of"),
        (([1, "on"], None, 0), "none of"),
        (([1, 1],), "time"),
    ],
)
def test_python_refuses_a_wrong_row(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        python_module(family_model("narx", roles=MIXED, calendar=True), tmp_path)["Model"]().step(*arguments)


def test_names_stay_text(tmp_path):
    import onnx

    model, names = family_model("narx", roles=AWKWARD), [column.name for column in AWKWARD.inputs]
    module = python_module(model, tmp_path)
    assert (module["INPUTS"], module["TARGETS"]) == (names, list(AWKWARD.targets))
    notes = {note.key: note.value for note in onnx.load(export_model(model, "onnx", tmp_path)[0]).metadata_props}
    assert json.loads(notes["inputs"]) == names
    header = export_model(model, "c", tmp_path)[0].read_text("ascii")
    assert [json.loads(name) for name in re.findall(r"\* inputs\[\d\]: (.*)", header)] == names


def test_columns_named_like_signals_stay_apart(tmp_path):
    plain = family_model("narx", roles=Roles(("y",), (Input("u"), Input("v"))))
    clashing = family_model("narx", roles=Roles(("h1",), (Input("1"), Input("y1"))))
    first, second = (python_module(model, tmp_path)["Model"]() for model in (plain, clashing))
    assert [first.step([k, 2], [9]) for k in range(9)] == [second.step([k, 2], [9]) for k in range(9)]


def test_state_is_only_as_deep_as_it_is_read():
    step = lower(family_model("tdnn", target_lags=(1, 340), input_taps=tuple(taps_of([1], [0, 3]))))
    assert step.depths == {"1": 0, "y": 340, "u": 3, "h1": 0, "h2": 0, "h3": 0, "y1": 0}


def test_two_c_models_link_without_writable_globals_in_the_stated_memory(tmp_path):
    header, _ = export_model(random_model(np.random.default_rng(0), members=3), "c", tmp_path / "2 tanks.c")
    export_model(MODEL, "c", tmp_path / "pump")
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "2 tanks.h"\n#include "pump.h"\n'
        "int main(void) { model_2_tanks_state a; pump_state b; double u[2] = {1, 1}, y[2];\n"
        "model_2_tanks_reset(&a); pump_reset(&b); model_2_tanks_step(&a, u, NULL, y); pump_step(&b, u, NULL, y);\n"
        'printf("%zu %.17g", sizeof a, y[0]); return 0; }\n'
    )
    compile_c(tmp_path, "main.c", "2 tanks.c", "pump.c", "-o", "main")
    size, estimate = subprocess.check_output([tmp_path / "main"], text=True).split()
    assert f"{size} bytes of state" in header.read_text()
    assert float(estimate) == pytest.approx(MODEL.simulate(pd.DataFrame({"u": [1.0]}), 0).y[0], abs=1e-12)
    compile_c(tmp_path, "-O0", "-c", "2 tanks.c", "-o", "tanks.o")
    symbols = [
        line.split() for line in subprocess.check_output(["nm", "-P", tmp_path / "tanks.o"], text=True).splitlines()
    ]
    assert {kind for _, kind, *_ in symbols} <= set("TtrU")
    assert not any("alloc" in name for name, *_ in symbols)
    constants = sum(int(symbol[3], 16) for symbol in symbols if symbol[1] == "r" and len(symbol) > 3)
    assert 0 < constants <= int(re.search(r"(\d+) bytes of constants", header.read_text())[1])


@pytest.mark.parametrize("name", ["model.py", "model.pt"])
def test_torch_trains_further_in_batches_with_gaps(name, tmp_path):
    import torch

    model = family_model("elman", roles=MIXED, transform="log", differences=(1,))
    module = load_torch(export_model(model, "torch", tmp_path / name)[0])
    assert sum(weights.numel() for weights in module.parameters()) == model.weights
    inputs, measured = (torch.tensor(a).reshape(2, 10, -1) for a in arrays(model, made_frame(model, 20, gaps=0.2))[:2])
    torch.testing.assert_close(module(inputs, measured)[1], module(inputs[1], measured[1]))
    optimiser, losses, known = torch.optim.Adam(module.parameters(), 0.02), [], measured.isfinite()
    for _ in range(10):
        optimiser.zero_grad()
        loss = (module(inputs, measured)[known] - measured[known]).square().mean()
        loss.backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < 0.9 * losses[0]


def test_torch_loads_without_narxsearch(tmp_path):
    for name in ("model.py", "model.pt"):
        export_model(MODEL, "torch", tmp_path / name)
    code = (
        "import sys; sys.modules['narxsearch'] = None; import torch, model; row = torch.ones(1, 1)\n"
        "print(model.Model()(row, row).item(), torch.jit.load('model.pt')(row, row).item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert list(map(float, printed)) == pytest.approx([MODEL.simulate(pd.DataFrame({"u": [1.0]}), 0).y[0]] * 2)


@pytest.mark.parametrize(
    ("out", "stem"), [("a.c", "a"), ("a.h", "a"), ("a", "a"), ("a.v2", "a.v2"), (".", "model"), ("new/", "new/model")]
)
def test_where_c_goes(out, stem, tmp_path):
    assert export_model(MODEL, "c", f"{tmp_path}/{out}") == [tmp_path / f"{stem}.h", tmp_path / f"{stem}.c"]
    assert (tmp_path / f"{stem}.c").is_file()


@pytest.mark.parametrize("format", FORMATS)
def test_only_an_earlier_export_is_replaced(format, tmp_path):
    written = export_model(MODEL, format, tmp_path / "deep" / "out")
    before = [path.read_bytes() for path in written]
    assert export_model(family_model("elman"), format, tmp_path / "deep" / "out") == written
    assert [path.read_bytes() for path in written] != before

    mine = tmp_path / ("mine.h" if format == "c" else "mine")
    mine.write_text("precious")
    for out in (tmp_path / "mine", mine / "below"):
        with pytest.raises(InputError, match="mine"):
            export_model(MODEL, format, out)
    assert mine.read_text() == "precious"
    assert sorted(tmp_path.iterdir()) == [tmp_path / "deep", mine]


def test_mlflow_leaves_a_folder_in_use_alone(tmp_path):
    (tmp_path / "MLmodel").write_text("another model")
    with pytest.raises(InputError, match="folder of its own"):
        export_model(MODEL, "mlflow", tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["another model"]


@pytest.mark.parametrize(("format", "name", "message"), [("matlab", "a", "must be one of"), ("c", 'a"b.c', "include")])
def test_bad_requests(format, name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        export_model(MODEL, format, tmp_path / name)
