"""A model as an FMI 2.0 co-simulation unit: the C export behind the standard's interface, in a zip archive."""

import io
import logging
import sys
import uuid
import zipfile
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from narxsearch.export.c_source import c_name, c_sources, literal
from narxsearch.export.compiler import CannotCompile, compiled
from narxsearch.export.source_text import filled, packed
from narxsearch.export.step import STAMP, Names, Step, lower, sampling_time
from narxsearch.export.system_headers import header_name
from narxsearch.models.model import FittedModel
from narxsearch.text import printable
from narxsearch.version import __version__

log = logging.getLogger(__name__)
PLATFORMS = {"darwin": ("darwin", "dylib"), "win32": ("win", "dll")}
DEFAULT_ROWS = 100


class Variable(NamedTuple):
    """A real variable, whose value reference is its place in the list. An output has no `start`."""

    name: str
    description: str
    start: float | None


def fmu_bytes(model: FittedModel, stem: str, precision: int = 64, remark: str = "") -> bytes:
    """Return the archive. It holds the sources, and a binary for this platform if a C compiler builds one."""
    step, identifier, period = lower(model), c_name(stem), sampling_time(model)
    names = Names(())
    variables = _variables(step, names)
    header, source = c_sources(step, "step", precision, remark, static=True)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ascii((header, source, period, variables)))}}}"
    interface = filled(
        "fmi",
        identifier=identifier,
        guid=guid,
        period=literal(period, 64),
        feedthrough=int(has_feedthrough(step)),
        timed=int(step.timed),
        time_argument="seconds, " * step.timed,
        starts="\n".join(packed((literal(variable.start or 0, 64) for variable in variables), " " * 4)),
    )
    sources = {header_name("step"): header, "step.c": source, "fmi.c": interface}
    timing = "end" if has_feedthrough(step) else "start"
    about = f"{STAMP} A row lasts {period:g}, and its estimates appear at its {timing}. {remark}".strip()
    root = _description(identifier, guid, about, period, variables, names.new("use_measured"))
    files: dict[str, str | bytes] = {"modelDescription.xml": tostring(root, "UTF-8", xml_declaration=True)}
    files |= {f"sources/{name}": text for name, text in sources.items()}
    system, suffix = PLATFORMS.get(sys.platform, ("linux", "so"))
    built = sources | {"fmi2Functions.h": filled("fmi_types")}
    try:
        with compiled(built, "fmi.c", ["-shared", "-fPIC"]) as library:
            files[f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{identifier}.{suffix}"] = library.read_bytes()
    except CannotCompile as error:
        log.warning("The FMU holds sources but no binary: %s. Set CC, or let the importing tool compile it.", error)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as opened:
        opened.comment = STAMP.encode()
        for name, content in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            opened.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return archive.getvalue()


def has_feedthrough(step: Step) -> bool:
    """Whether an estimate depends on the inputs or the time of its own row."""
    reached = {feature.name for feature in step.features}
    for unit in step.units:
        if any(signal in reached and not delay for _, signal, delay in unit.links):
            reached.add(unit.signal)
    return any(output.unit in reached for output in step.outputs)


def _variables(step: Step, names: Names) -> list[Variable]:
    """Return the inputs, the measured targets, the time and the outputs. The columns have first call on a name."""
    outputs = [Variable(names.new(printable(target)), "the estimate", None) for target in step.roles.targets]
    starts = {feature.column: feature.mean for feature in step.features if feature.kind == "value"}
    starts |= {feature.column: feature.parameter for feature in step.features if feature.kind == "filled"}
    inputs = []
    for column, (name, _, levels) in enumerate(step.roles.inputs):
        text = step.events.get(name) or ", ".join(f"{code} for {word}" for code, word in enumerate(levels))
        inputs.append(Variable(names.new(printable(name)), printable(text), starts.get(column, 0.0)))
    for estimate, output in zip(outputs, step.predictors[0].outputs, strict=True):
        mean = float(output.transform.invert(np.zeros(1))[0])
        inputs.append(Variable(names.new(f"{estimate.name}_measured"), "read while use_measured is true", mean))
    clock = "the wall-clock time, in seconds since 1970; the unit counts on from the last new value"
    time = [Variable(names.new("seconds"), clock, 0.0)] * step.timed
    return [*inputs, *time, *outputs]


def _description(
    identifier: str, guid: str, about: str, period: float, variables: list[Variable], switch: str
) -> Element:
    """Return the tree of modelDescription.xml. `switch` names the Boolean input."""
    tool = f"narxsearch {__version__}"
    root = Element(
        "fmiModelDescription", fmiVersion="2.0", modelName=identifier, guid=guid, description=about, generationTool=tool
    )
    able = ("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate", "canNotUseMemoryManagementFunctions")
    simulation = SubElement(root, "CoSimulation", {"modelIdentifier": identifier} | dict.fromkeys(able, "true"))
    SubElement(SubElement(simulation, "SourceFiles"), "File", name="fmi.c")
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=repr(DEFAULT_ROWS * period), stepSize=repr(period))
    listed, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for reference, (name, description, start) in enumerate(variables):
        role = {"causality": "output", "variability": "discrete"} if start is None else {"causality": "input"}
        variable = SubElement(listed, "ScalarVariable", role, name=name, valueReference=str(reference))
        variable.attrib |= {"description": description} if description else {}
        SubElement(variable, "Real", {} if start is None else {"start": repr(float(start))})
        if start is None:
            SubElement(outputs, "Unknown", index=str(reference + 1), dependencies="")
            SubElement(initial, "Unknown", index=str(reference + 1))
    role = {"causality": "input", "variability": "discrete", "description": "false for a free run"}
    SubElement(SubElement(listed, "ScalarVariable", role, name=switch, valueReference="0"), "Boolean", start="false")
    indent(root)
    return root
