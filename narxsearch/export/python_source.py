"""A step as one Python file: its tables, and code that runs them with the standard library, torch or CasADi."""

import math

from narxsearch.export.source_text import filled, packed
from narxsearch.export.step import Link, Step, Sum
from narxsearch.models.ensemble import quantiles
from narxsearch.models.graph import LOG_FLOOR, SQRT_FLAT
from narxsearch.models.guard import FAR

# TorchScript has no table of functions, so the module gets a branch for each activation that the model has.
_TORCH = {
    "tanh": "x.tanh()",
    "sigmoid": "x.sigmoid()",
    "squareplus": "0.5 * (x + (x * x + 1).sqrt())",
    "square": "x * x",
    "abs": "x.abs()",
    "sign": "torch.where(x.isnan(), x, x.sign())",
    "sqrt": f"torch.where(x > {SQRT_FLAT}, x.clamp(min={SQRT_FLAT}).sqrt(), x.detach().clamp(min=0).sqrt())",
    "sin": "x.sin()",
    "saturation": "x.clamp(-1, 1)",
    "deadzone": "x - x.clamp(-1, 1)",
    "exp": "x.exp()",
    "log": f"torch.where(x <= {LOG_FLOOR}, {math.log(LOG_FLOOR)}, torch.where(x <= {LOG_FLOOR}, 1.0, x).log())",
    "reciprocal": "x.reciprocal()",
}


def python_source(step: Step, template: str = "python") -> str:
    used = {unit.activation for unit in step.units}
    branches = [f'\n    if activation == "{name}":\n        return {_TORCH[name]}' for name in _TORCH if name in used]
    time = ", time" if step.timed else ""
    return filled(template, tables="\n".join(_tables(step)), activations="".join(branches), time=time)


def casadi_source(step: Step) -> str:
    """Return the standard library's file, which runs the warm-up, followed by the same step on CasADi's symbols."""
    _, code = python_source(step).split("\nimport math\n", 1)
    imports, definitions = code.split("\n\n", 1)
    return filled("casadi", imports=imports, definitions=definitions.rstrip())


def _tables(step: Step) -> list[str]:
    """Return the lines of the tables. Users' text enters by `repr` alone."""
    lines = [
        f"INPUTS = {[column.name for column in step.roles.inputs]!r}",
        f"TARGETS = {list(step.roles.targets)!r}",
        f"LEVELS = { ({column.name: list(column.levels) for column in step.roles.inputs if column.levels})!r}",
        f"NEEDS_TIME = {step.timed}",
        "# The last of INPUTS, which look ahead or at a holiday calendar. Left out or NaN, they mean no event.",
        *["EVENTS = {", *(f"    {name!r}: {text!r}," for name, text in step.events.items()), "}"],
        f"BOUNDS = {tuple(None if bound is None else float(bound) for bound in step.bounds)!r}  # of the estimates",
        "",
        "# The rows of each signal's past that are kept. The signal '1' is the bias.",
        "DEPTHS = {",
        *packed((f"{signal!r}: {depth}" for signal, depth in step.depths.items()), " " * 4),
        "}",
        "# Scaled inputs: (signal, kind, column, parameter, mean, scale). Time is the column after the inputs.",
        "# Where its column is not known, the kind 'filled' takes `parameter`, and the others hold their last value.",
        "FEATURES = [",
        *(f"    {(*feature[:3], *map(float, feature[3:6]))!r}," for feature in step.features),
        "]",
        "# Units: (signal, activation, trained links, fixed links). A link is (weight, signal, delay).",
        "LAYERS = [",
    ]
    for layer in step.layers:
        lines += ["    [", *map(_unit, layer), "    ],"]
    lines += [
        "]",
        "# (weight, step, outputs). A network with a step counts only that many rows after the last measured row.",
        "# For each target, an output is (measured signal, estimating unit, transform, mean, scale, floor, settling).",
        "# In the first `settling` rows the unit remembers the measured value, since its own came from padding.",
        "NETWORKS = [",
    ]
    for ensemble_weight, ahead, outputs in step.predictors:
        rows = [
            (signal, unit, transform.kind, *map(float, transform[1:]), settling)
            for signal, unit, transform, settling in outputs
        ]
        lines.append(f"    {(ensemble_weight, ahead, rows)!r},")
    clip = None if step.combine == "mean" else quantiles(step.combine)
    return [
        *lines,
        "]",
        "# By target: (signal, level, reach). The signal holds `last - level`, for the last measured value `last`.",
        "# A network's estimate that is not within FAR * (reach + |last - level|) of `last` is replaced by it.",
        f"GUARDS = {list(map(tuple, step.guards))!r}",
        f"FAR = {FAR!r}",
        f"GATES = {step.gates!r}  # by target, or none: a signal that is 0 while it is closed, and else 1",
        f"CLIP_AT_QUANTILES = {clip!r}  # {step.combine}",
        f"LAST_STEP = {step.last_step}",
    ]


def _unit(unit: Sum) -> str:
    def listed(links: list[Link]) -> str:
        lines = packed((repr(tuple(link)) for link in links), " " * 12)
        return "\n".join(["[", *lines, "        ]"]) if links else "[]"

    return f"        ({unit.signal!r}, {unit.activation!r}, {listed(unit.trained)}, {listed(unit.fixed)}),"
