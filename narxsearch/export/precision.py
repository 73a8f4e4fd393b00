"""How far the C export in single precision is from that in double, measured by running both."""

import subprocess

import numpy as np

from narxsearch.export.c_source import REALS, c_sources
from narxsearch.export.compiler import CannotCompile, compiled
from narxsearch.export.source_text import filled
from narxsearch.export.step import Step, lower
from narxsearch.models.model import FittedModel

ROWS = 1000
ROWS_A_LEVEL = 20
FIRST_SECOND = 1_700_006_400  # a midnight in 2023


def deviation_text(model: FittedModel) -> str:
    """Return a sentence on the largest deviation, for the target where that is the greatest share of its spread."""
    try:
        largest, spread = deviations(model)
    except (CannotCompile, OSError, subprocess.CalledProcessError) as error:
        return f"The deviation from double precision was not measured: {str(error).replace('*/', '* /')}."
    with np.errstate(all="ignore"):
        shares = np.where(largest == 0, 0, largest / spread)
    worst = int(np.argmax(shares))
    task = "forecasts" if model.horizon else "free run"
    if not np.isfinite(largest).all():
        return f"The deviation from double precision is unbounded: the model overflowed in {ROWS:,} rows of {task}."
    which = f" of target {worst + 1}, the worst" if len(largest) > 1 else " of the target"
    return (
        f"In {ROWS:,} rows of {task} on random data, single precision deviates from double by at most "
        f"{largest[worst]:.2g} in the units{which}: {shares[worst]:.2g} of its standard deviation there."
    )


def deviations(model: FittedModel) -> tuple[np.ndarray, np.ndarray]:
    """Return, by target, the largest difference between the two precisions, and the estimates' standard deviation."""
    step = lower(model)
    rows = _random_rows(model, step)
    double, single = (_estimates(step, rows, precision)[-ROWS:] for precision in (64, 32))
    with np.errstate(all="ignore"):
        return np.abs(double - single).max(axis=0), double.std(axis=0)


def _random_rows(model: FittedModel, step: Step) -> np.ndarray:
    """Return [row, column] of inputs, targets and time. Inputs jump between levels within a standard deviation of
    their means. Targets are measured in the warm-up, and for a forecaster in every other horizon after it."""
    rng, warmup = np.random.default_rng(0), model.ensemble.depth + 1
    row = np.arange(warmup + ROWS)

    def levels() -> np.ndarray:
        return rng.uniform(-1, 1, len(row))[row // ROWS_A_LEVEL]

    inputs = np.full((len(step.roles.inputs), len(row)), np.nan)
    for feature in step.features:
        if feature.kind == "level":
            inputs[feature.column] = (levels() + 1) * len(step.roles.inputs[feature.column].levels) // 2
        elif feature.column < len(model.roles.inputs):
            inputs[feature.column] = feature.mean + feature.scale * levels()
    known = (row < warmup) | (bool(model.horizon) & ((row - warmup) // (model.horizon or 1) % 2 == 1))
    wave = np.sin((row - warmup) / ROWS_A_LEVEL) * bool(model.horizon)
    targets = [np.where(known, output.transform.invert(wave), np.nan) for output in step.predictors[0].outputs]
    seconds = FIRST_SECOND + row * ((model.clock and model.clock.step_seconds) or 1.0)
    return np.vstack([inputs, targets, seconds]).T


def _estimates(step: Step, rows: np.ndarray, precision: int) -> np.ndarray:
    header, source = c_sources(step, "model", precision)
    main = filled("stepping", real=REALS[precision], time_argument="row[COLUMNS - 1], " * step.timed)
    with compiled({"model.h": header, "model.c": source, "main.c": main}, "main.c", ["model.c"]) as program:
        given = "\n".join(map(repr, rows.ravel().tolist()))
        printed = subprocess.run([program], input=given, capture_output=True, text=True, check=True).stdout
    return np.array(printed.split(), dtype=float).reshape(len(rows), -1)
