"""A step as C99: a header, and a source file of constant tables with the few functions that run them."""

import json
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable

import numpy as np

from narxsearch.errors import InputError
from narxsearch.export.source_text import filled, packed
from narxsearch.export.step import Step
from narxsearch.export.system_headers import header_name
from narxsearch.models.ensemble import quantiles
from narxsearch.models.graph import LOG_FLOOR
from narxsearch.models.guard import FAR

REALS = {64: "double", 32: "float"}
# In these, $f is the suffix of single precision. Time stays in double precision: a float resolves it to two minutes.
_ANGLE = "(real)(6.283185307179586 * fmod(x, (double)f->parameter) / (double)f->parameter)"
_RAW = {
    "level": "(real)x == f->parameter",
    "sin": f"sin$f({_ANGLE})",
    "cos": f"cos$f({_ANGLE})",
    "weekday": "(real)fmod(fmod(floor(x / 86400), 7) + 10, 7) == f->parameter",
}
_ACTIVATE = {
    "tanh": "tanh$f(x)",
    "sigmoid": "0.5$f + 0.5$f * tanh$f(0.5$f * x)",
    "squareplus": "0.5$f * (x + sqrt$f(x * x + 1))",
    "square": "x * x",
    "abs": "fabs$f(x)",
    "sign": "x < 0 ? -1 : x > 0 ? 1 : x",
    "sqrt": "x < 0 ? 0 : sqrt$f(x)",
    "sin": "sin$f(x)",
    "saturation": "x < -1 ? -1 : x > 1 ? 1 : x",
    "deadzone": "fabs$f(x) <= 1 ? 0 : x < 0 ? x + 1 : x - 1",
    "exp": "exp$f(x)",
    "log": f"x <= (real){LOG_FLOOR} ? {math.log(LOG_FLOOR)}$f : log$f(x)",
    "reciprocal": "1 / x",
}
_WARP = {"log": "log$f(fmax$f(x, o->floor))", "sqrt": "sqrt$f(fmax$f(x, o->floor))"}
_UNWARP = {"log": "exp$f(x)", "sqrt": "x < 0 ? 0 : x * x"}
_WARP["asinh"], _UNWARP["asinh"] = (f"o->mean + o->scale * {f}$f((x - o->mean) / o->scale)" for f in ("asinh", "sinh"))
_MEAN = """\
static real combine(const real *predictions, const real *shares)
{
    real mean = 0;
    for (long n = 0; n < NETWORKS; n++)
        if (shares[n] > 0) mean += shares[n] * predictions[n];
    return mean;
}"""
_CLIPPED_MEAN = """\
/* The weighted %s: the mean of the predictions, clipped to two of their own quantiles. */
static real combine(const real *predictions, const real *shares)
{
    real low = NAN, high = NAN, mean = 0;
    for (long n = 0; n < NETWORKS; n++) {
        real below = 0;
        for (long other = 0; other < NETWORKS; other++)
            if (predictions[other] <= predictions[n]) below += shares[other];
        if (below >= %s) low = fmin$f(low, predictions[n]);
        if (below >= %s) high = fmin$f(high, predictions[n]);
    }
    for (long n = 0; n < NETWORKS; n++)
        if (shares[n] > 0) mean += shares[n] * fmax$f(low, fmin$f(predictions[n], high));
    return mean;
}"""

_GUARD = """
/* By target. The signal at `slot` is the last measured value less `level`. */
static const struct guard {
    real level, reach;
    place slot;
} guards[] = {
%s
};

/* The last measured value takes the place of a prediction that diverges. */
static real guarded(const struct guard *g, const real *values, real prediction)
{
    const real offset = values[g->slot + 1], last = g->level + offset;
    return fabs$f(prediction - last) <= %s * (g->reach + fabs$f(offset)) ? prediction : last;
}
"""
_GUARDING = """
        predictions[n] = guarded(&guards[target], values, predictions[n]);"""
_REMEMBERING = """
        const struct guard *g = &guards[target];
        values[g->slot] = known ? measured[target] - g->level : values[g->slot + 1];"""


def c_name(stem: str) -> str:
    """Return the identifier with which an export's names start."""
    name = re.sub(r"\W", "_", unicodedata.normalize("NFKD", stem), flags=re.ASCII)
    return name if name[:1].isalpha() else f"model_{name}"


def c_sources(step: Step, stem: str, precision: int = 64, remark: str = "", static: bool = False) -> tuple[str, str]:
    """Return the texts of the header, to be saved as `header_name(stem)`, and of the source file.

    Every name with linkage starts with the stem. `remark` ends the header's first comment.
    With `static` no name has external linkage, and the source is meant to be included in another.
    """
    if not stem.isprintable() or re.search(r"""["'\\]|\?\?""", stem):
        raise InputError(f"C cannot include a header named {stem + '.h'!r}. Choose another name.")
    name, real, real_bytes = c_name(stem), REALS[precision], precision // 8
    inputs, links = len(step.roles.inputs), sum(len(unit.links) for unit in step.units)
    index_bytes = 2 if max(step.size, links, inputs) < 2**15 else 4
    arguments = f"const {real} *inputs, const {real} *measured, {'double seconds, ' * step.timed}{real} *estimates"
    shared = {
        "name": name,
        "real": real,
        "targets": len(step.roles.targets),
        "linkage": "static " * static,
        "signature": f"void {name}_step({name}_state *state, {arguments})",
    }
    records = (3 * real_bytes + 24) * (len(step.features) + len(step.outputs) + len(step.guards) + 1) + 16 * (
        len(step.predictors) + len(step.units)
    )
    header = filled(
        "header",
        **shared,
        NAME=name.upper(),
        time_argument="seconds, " * step.timed,
        columns="\n".join(f" * {line}" for line in _columns(step)),
        remark="".join(f"\n * {line}" for line in textwrap.wrap(remark, 115)),
        real_bytes=real_bytes,
        state_bytes=real_bytes * step.size + 8,
        table_bytes=(real_bytes + index_bytes) * links + records,
        stack_bytes=2 * real_bytes * len(step.predictors),
        links=links,
        inputs=inputs,
        size=step.size,
    )
    source = filled(
        "source",
        **shared,
        **_tables(step, precision),
        **_functions(step, precision),
        header=header_name(stem),
        index_type=f"int{8 * index_bytes}_t",
        feature_count=len(step.features),
        unit_count=len(step.units),
        network_count=len(step.predictors),
        last_step=step.last_step,
        settling=step.settling,
        read=f"f->column == {inputs} ? seconds : (double)inputs[f->column]" if step.timed else "inputs[f->column]",
        reading="double" if step.timed else "real",
    )
    return header, source


def _columns(step: Step) -> Iterable[str]:
    filled_columns = {feature.column for feature in step.features if feature.kind == "filled"}
    for index, column in enumerate(step.roles.inputs):
        yield f"inputs[{index}]: {_quoted(column.name)}"
        if column.name in step.events:
            yield f"    {_quoted(step.events[column.name])[1:-1]} (NAN)"
        elif index in filled_columns:
            yield "    a past input: pass NAN where it is not known, and its training mean stands in"
        yield from (f"    {code} for {_quoted(word)}" for code, word in enumerate(column.levels))
    for index, target in enumerate(step.roles.targets):
        yield f"measured[{index}], estimates[{index}]: {_quoted(target)}"
    if step.timed:
        yield "seconds: the row's wall-clock time, in seconds since 1970"


def literal(number: float, precision: int) -> str:
    """Return a C constant."""
    if precision == 64:
        return repr(float(number))
    if abs(number) > float(np.finfo(np.float32).max):
        raise InputError(f"This model holds the number {number:.3g}, which is too large for --precision 32.")
    return f"{np.float32(number)!s}f"


def _tables(step: Step, precision: int) -> dict[str, str]:
    def row(name: str, numbers: Iterable[float], kind: str, *places: int) -> str:
        fields = [*(literal(number, precision) for number in numbers), f"IS_{kind.upper()}", *map(str, places)]
        return f"    {{{', '.join(fields)}}}, /* {_quoted(name)} */"

    slots, depths = step.slots, step.depths
    tables: dict[str, list[str]] = {"units": [], "weights": [], "sources": []}
    tables["features"] = [
        row(f.name, (f.parameter, f.mean, f.scale), f.kind, f.column, slots[f.name], depths[f.name])
        for f in step.features
    ]
    for unit in step.units:
        tables["units"].append(row(unit.signal, (), unit.activation, slots[unit.signal], len(unit.links)))
        tables["weights"] += packed((literal(link.weight, precision) for link in unit.links), " " * 4)
        tables["sources"] += packed((str(slots[link.signal] + link.delay) for link in unit.links), " " * 4)
    tables["networks"] = [
        f"    {{{literal(predictor.ensemble_weight, precision)}, {predictor.step}}}," for predictor in step.predictors
    ]
    tables["outputs"] = [
        row(signal, transform[1:], transform.kind, slots[signal], depths[signal], slots[unit], depths[unit], settling)
        for signal, unit, transform, settling in step.outputs
    ]
    # C has no empty arrays.
    blank = {"features": "    {0, 0, 0, 0, 0, 0, 0}"}
    return {name: "\n".join(lines) or blank.get(name, "    0") for name, lines in tables.items()}


def _functions(step: Step, precision: int) -> dict[str, str]:
    """Return the code of only those cases that the model has, so that a controller links no more than it needs."""
    features, activations = {feature.kind for feature in step.features}, {unit.activation for unit in step.units}
    transforms = {output.transform.kind for output in step.outputs}
    used = features | activations | transforms
    combine = _MEAN
    if step.combine != "mean":
        # The margin that settles ties has to exceed the rounding of the shares' sum.
        margin = 1e-6 * (precision == 32)
        low, high = quantiles(step.combine)
        combine = _CLIPPED_MEAN % (step.combine, literal(low - margin, precision), literal(high + margin, precision))
    found = {"kinds": ", ".join(f"IS_{kind.upper()}" for kind in sorted(used)), "combine": combine}
    for name, cases, kinds in (
        ("raw", _RAW, features),
        ("activation", _ACTIVATE, activations),
        ("warp", _WARP, transforms),
        ("unwarp", _UNWARP, transforms),
    ):
        lines = [f"    case IS_{kind.upper()}: return {value};" for kind, value in cases.items() if kind in kinds]
        found[f"{name}_cases"] = "\n".join([*lines, "    default: return (real)x;"])
    found["filling"] = "\n        if (f->kind == IS_FILLED && !isfinite(x)) x = f->parameter;" * ("filled" in used)
    found["accumulated"] = "k && units[i].activation == IS_PRODUCT ? net * term : " * ("product" in used) + "net + term"
    bounds = {
        side: literal(bound, precision) for side, bound in zip("<>", step.bounds, strict=True) if bound is not None
    }
    found["bounding"] = "".join(f"\n    if (result {side} {bound}) result = {bound};" for side, bound in bounds.items())
    for target, signal in enumerate(step.gates):
        found["bounding"] += f"\n    if (target == {target}) result *= values[{step.slots[signal]}];"
    found |= _guard(step, precision)
    return {name: code.replace("$f", "f" * (precision == 32)) for name, code in found.items()}


def _guard(step: Step, precision: int) -> dict[str, str]:
    rows = [
        f"    {{{literal(level, precision)}, {literal(reach, precision)}, {step.slots[signal]}}},"
        for signal, level, reach in step.guards
    ]
    guard = _GUARD % ("\n".join(rows), literal(FAR, precision))
    parts = {"guard": guard, "guarding": _GUARDING, "remembering": _REMEMBERING}
    return parts if step.guards else dict.fromkeys(parts, "")


def _quoted(text: str) -> str:
    """Users' text for a comment: ASCII on one line, with no comment mark and no trigraph."""
    return re.sub(r"(?<=\*)/|/(?=\*)|\?(?=\?)", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(text))
