"""Each exported format, run over rows: (file, inputs, measured, seconds or None) to estimates [row, target]."""

import json
import runpy
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest

from narxsearch.export.step import is_event, lower
from narxsearch.prediction.reading_rows import read
from narxsearch.series.features import feature_values

STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion", "-O1"]
DRIVER = """
#include <stdio.h>
#include "plant.h"
int main(void) {
    static plant_state state;
    double row[PLANT_INPUTS + PLANT_TARGETS + 1], estimates[PLANT_TARGETS];
    plant_reset(&state);
    while (fread(row, sizeof row, 1, stdin) == 1) {
        plant_step(&state, row, row + PLANT_INPUTS, %s estimates);
        fwrite(estimates, sizeof estimates, 1, stdout);
    }
    return 0;
}
"""


def recordings(model, frame):
    return read(model, frame, need_targets=False).data


def arrays(model, frame):
    """The step's arguments. Events follow the inputs, with NaN for "no event" in every other row."""
    rows = recordings(model, frame)
    events = [feature for feature in model.features if is_event(feature)]
    raw = feature_values([event._replace(mean=0.0, scale=1.0) for event in events], rows)
    raw[:, ::2] = np.where(raw == np.array([event.usual for event in events])[:, None], np.nan, raw)[:, ::2]
    return np.vstack([rows.inputs, raw]).T.copy(), rows.targets.T.copy(), rows.seconds if lower(model).timed else None


def compile_c(folder, *arguments):
    if not shutil.which("gcc"):
        pytest.skip("needs gcc to compile the C export")
    done = subprocess.run(["gcc", *STRICT, *arguments, "-lm"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def run_python(path, inputs, measured, seconds):
    model = runpy.run_path(str(path))["Model"]()
    columns = [inputs.tolist(), measured.tolist()] + ([] if seconds is None else [seconds.tolist()])
    return np.array([model.step(*row) for row in zip(*columns, strict=True)])


def run_c(path, inputs, measured, seconds):
    (path.parent / "main.c").write_text(DRIVER % ("" if seconds is None else "row[PLANT_INPUTS + PLANT_TARGETS],"))
    compile_c(path.parent, "main.c", path.name, "-o", "main")
    rows = np.column_stack([inputs, measured, np.zeros(len(inputs)) if seconds is None else seconds])
    printed = subprocess.run([path.parent / "main"], input=rows.tobytes(), capture_output=True, check=True).stdout
    return np.frombuffer(printed).reshape(measured.shape)


def run_fmu(path, inputs, measured, seconds):
    import fmpy

    if not shutil.which("gcc"):
        pytest.skip("needs gcc to build the FMU's binary")
    described = fmpy.read_model_description(path)
    period, late = float(described.defaultExperiment.stepSize), "at its end" in described.description
    names = [variable.name for variable in described.modelVariables if variable.causality == "input"]
    columns = [*inputs.T, *measured.T, *([] if seconds is None else [seconds]), np.ones(len(inputs), bool)]
    unit = fmpy.instantiate_fmu(fmpy.extract(path, path.parent / "unit"), described)
    assert len(names) == len(columns)
    outputs, estimates = [v.valueReference for v in described.modelVariables if v.causality == "output"], []
    unit.setupExperiment(startTime=0)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    for row, (*reals, use_measured) in enumerate(zip(*columns, strict=True)):
        unit.setReal(range(len(reals)), reals)
        unit.setBoolean([0], [bool(use_measured)])
        before = unit.getReal(outputs)
        unit.doStep(row * period, period)
        estimates.append(unit.getReal(outputs) if late else before)
    unit.terminate()
    unit.freeInstance()
    return np.array(estimates)


def run_onnx(path, inputs, measured, seconds):
    import onnx
    import onnxruntime

    onnx.checker.check_model(str(path), full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    state, estimates = np.zeros(session.get_inputs()[2].shape), []
    for row in range(len(inputs)):
        time = {} if seconds is None else {"time": seconds[row : row + 1]}
        estimate, state = session.run(None, {"inputs": inputs[row], "measured": measured[row], "state": state, **time})
        estimates.append(estimate)
    return np.array(estimates)


def run_casadi(path, inputs, measured, seconds):
    """The file's Model takes the measured rows, and its function the rest, with gaps in the inputs held."""
    module = runpy.run_path(str(path))
    model, times = module["Model"](), [None] * len(inputs) if seconds is None else seconds
    free = 1 + np.flatnonzero(np.isfinite(measured).any(axis=1)).max(initial=0)
    held = pd.DataFrame(inputs)
    own = [column for column, name in enumerate(module["INPUTS"]) if name not in module["EVENTS"]]
    held[own] = held[own].ffill()
    given, held = (rows if seconds is None else np.column_stack([rows, seconds]) for rows in (inputs, held.to_numpy()))
    estimates = [model.step(inputs[row], measured[row], times[row]) for row in range(free)]
    state = module["initial_state"](given[:free], measured[:free])
    assert len(state) == len(module["STATES"])
    for u in held[free:]:
        state, estimate = module["step"](state, u)
        estimates.append(estimate.full().ravel())
    return np.array(estimates)


def load_torch(path):
    import torch

    if path.suffix == ".py":
        return runpy.run_path(str(path))["Model"]()
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.load(path) if path.suffix == ".pt" else torch.export.load(path).module()


def run_torch(path, *columns):
    import torch

    module, tensors = load_torch(path), [torch.tensor(column) for column in columns if column is not None]
    with torch.no_grad():
        if path.suffix != ".pt2":
            return module(*tensors).numpy()
        notes = {"narxsearch.json": ""}
        torch.export.load(path, extra_files=notes)
        state, estimates = torch.zeros(json.loads(notes["narxsearch.json"])["state_size"], dtype=torch.float64), []
        for inputs, measured, *time in zip(*tensors, strict=True):
            estimate, state = module(inputs, measured, state, *(now.reshape(1) for now in time))
            estimates.append(estimate.numpy())
    return np.array(estimates)


RUNNERS = {
    "python": ("plant.py", run_python),
    "c": ("plant.c", run_c),
    "fmu": ("plant.fmu", run_fmu),
    "onnx": ("plant.onnx", run_onnx),
    "torch": ("plant.py", run_torch),
    "casadi": ("plant.py", run_casadi),
}
