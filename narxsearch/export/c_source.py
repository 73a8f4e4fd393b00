"""A step as C99: a header, and a source file of constant tables with the few functions that run them."""

import json
import re
import unicodedata
from collections.abc import Iterable

from narxsearch.errors import InputError
from narxsearch.export.source_text import filled, packed
from narxsearch.export.step import Step
from narxsearch.models.ensemble import quantiles

_ANGLE = "6.283185307179586 * fmod(x, f->parameter) / f->parameter"
_RAW = {
    "level": "x == f->parameter",
    "sin": f"sin({_ANGLE})",
    "cos": f"cos({_ANGLE})",
    "weekday": "fmod(fmod(floor(x / 86400), 7) + 10, 7) == f->parameter",
}
_ACTIVATE = {"tanh": "tanh(x)", "sigmoid": "0.5 + 0.5 * tanh(0.5 * x)", "squareplus": "0.5 * (x + sqrt(x * x + 1))"}
_WARP = {"log": "log(fmax(x, o->floor))", "sqrt": "sqrt(fmax(x, o->floor))"}
_UNWARP = {"log": "exp(x)", "sqrt": "x < 0 ? 0 : x * x"}
_MEAN = """\
static double combine(const double *predictions, const double *shares)
{
    double mean = 0;
    for (long n = 0; n < NETWORKS; n++)
        if (shares[n] > 0) mean += shares[n] * predictions[n];
    return mean;
}"""
_CLIPPED_MEAN = """\
/* The weighted %s: the mean of the predictions, clipped to two of their own quantiles. */
static double combine(const double *predictions, const double *shares)
{
    double low = NAN, high = NAN, mean = 0;
    for (long n = 0; n < NETWORKS; n++) {
        double below = 0;
        for (long other = 0; other < NETWORKS; other++)
            if (predictions[other] <= predictions[n]) below += shares[other];
        if (below >= %r) low = fmin(low, predictions[n]);
        if (below >= %r) high = fmin(high, predictions[n]);
    }
    for (long n = 0; n < NETWORKS; n++)
        if (shares[n] > 0) mean += shares[n] * fmax(low, fmin(predictions[n], high));
    return mean;
}"""


def c_sources(step: Step, stem: str) -> tuple[str, str]:
    """The texts of `stem`.h and `stem`.c. Every name with linkage starts with the stem."""
    if not stem.isprintable() or re.search(r"""["'\\]|\?\?""", stem):
        raise InputError(f"C cannot include a header named {stem + '.h'!r}. Choose another name.")
    name = re.sub(r"\W", "_", unicodedata.normalize("NFKD", stem), flags=re.ASCII)
    name = name if name[:1].isalpha() else f"model_{name}"
    inputs, links = len(step.roles.inputs), sum(len(unit.links) for unit in step.units)
    index_bytes = 2 if max(step.size, links, inputs) < 2**15 else 4
    arguments = f"const double *inputs, const double *measured, {'double seconds, ' * step.timed}double *estimates"
    shared = {
        "name": name,
        "targets": len(step.roles.targets),
        "signature": f"void {name}_step({name}_state *state, {arguments})",
    }
    records = 48 * (len(step.features) + len(step.outputs) + 1) + 16 * (len(step.voters) + len(step.units))
    header = filled(
        "header",
        **shared,
        NAME=name.upper(),
        time_argument="seconds, " * step.timed,
        columns="\n".join(f" * {line}" for line in _columns(step)),
        state_bytes=8 * step.size + 8,
        table_bytes=(8 + index_bytes) * links + records,
        stack_bytes=16 * len(step.voters),
        links=links,
        inputs=inputs,
        size=step.size,
    )
    source = filled(
        "source",
        **shared,
        **_tables(step),
        **_functions(step),
        header=f"{stem}.h",
        index_type=f"int{8 * index_bytes}_t",
        feature_count=len(step.features),
        unit_count=len(step.units),
        network_count=len(step.voters),
        last_step=step.last_step,
        settling=step.settling,
        read=f"f->column == {inputs} ? seconds : inputs[f->column]" if step.timed else "inputs[f->column]",
    )
    return header, source


def _columns(step: Step) -> Iterable[str]:
    for index, column in enumerate(step.roles.inputs):
        yield f"inputs[{index}]: {_quoted(column.name)}"
        yield from (f"    {code} for {_quoted(word)}" for code, word in enumerate(column.levels))
    for index, target in enumerate(step.roles.targets):
        yield f"measured[{index}], estimates[{index}]: {_quoted(target)}"
    if step.timed:
        yield "seconds: the row's wall-clock time, in seconds since 1970"


def _tables(step: Step) -> dict[str, str]:
    slots, depths = step.slots, step.depths
    tables: dict[str, list[str]] = {"units": [], "weights": [], "sources": []}
    tables["features"] = [
        _row(f.name, (f.parameter, f.mean, f.scale), f.kind, f.column, slots[f.name], depths[f.name])
        for f in step.features
    ]
    for unit in step.units:
        tables["units"].append(_row(unit.signal, (), unit.activation, slots[unit.signal], len(unit.links)))
        tables["weights"] += packed((repr(link.weight) for link in unit.links), " " * 4)
        tables["sources"] += packed((str(slots[link.signal] + link.delay) for link in unit.links), " " * 4)
    tables["networks"] = [f"    {{{voter.vote!r}, {voter.step}}}," for voter in step.voters]
    tables["outputs"] = [
        _row(signal, transform[1:], transform.kind, slots[signal], depths[signal], slots[unit], depths[unit], settling)
        for signal, unit, transform, settling in step.outputs
    ]
    # C has no empty arrays.
    blank = {"features": "    {0, 0, 0, 0, 0, 0, 0}"}
    return {name: "\n".join(lines) or blank.get(name, "    0") for name, lines in tables.items()}


def _row(name: str, numbers: Iterable[float], kind: str, *places: int) -> str:
    fields = [*(repr(float(number)) for number in numbers), f"IS_{kind.upper()}", *map(str, places)]
    return f"    {{{', '.join(fields)}}}, /* {_quoted(name)} */"


def _functions(step: Step) -> dict[str, str]:
    """Only the cases that the model has, so that a controller links no mathematics that it does not need."""
    used = {
        *(feature.kind for feature in step.features),
        *(unit.activation for unit in step.units),
        *(output.transform.kind for output in step.outputs),
    }
    combine = _MEAN if step.combine == "mean" else _CLIPPED_MEAN % (step.combine, *quantiles(step.combine))
    found = {"kinds": ", ".join(f"IS_{kind.upper()}" for kind in sorted(used)), "combine": combine}
    for name, cases in {"raw": _RAW, "activation": _ACTIVATE, "warp": _WARP, "unwarp": _UNWARP}.items():
        lines = [f"    case IS_{kind.upper()}: return {value};" for kind, value in cases.items() if kind in used]
        found[f"{name}_cases"] = "\n".join([*lines, "    default: return x;"])
    return found


def _quoted(text: str) -> str:
    """Users' text for a comment: ASCII on one line, with no comment mark and no trigraph."""
    return re.sub(r"(?<=\*)/|/(?=\*)|\?(?=\?)", lambda found: f"\\u{ord(found[0]):04x}", json.dumps(text))
