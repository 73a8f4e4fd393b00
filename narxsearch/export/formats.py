"""Writing a model in another format, without harm to what is already there."""

import logging
import mmap
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from narxsearch.errors import InputError
from narxsearch.files import write_whole

# The command line lists the formats in its help, so each imports what it needs only when it is used.
if TYPE_CHECKING:
    from narxsearch.export.step import Step
    from narxsearch.models.model import FittedModel

log = logging.getLogger(__name__)
Files = dict[Path, str | bytes]
PRECISIONS = (64, 32)


class Format(NamedTuple):
    """`make(model, path)` returns the files. If `has_precision`, it takes the precision too."""

    make: Callable[..., Files]
    name_in_folder: str
    has_precision: bool = False


def write_export(model: "FittedModel", format: str, path: str | Path, precision: int = 64) -> list[Path]:
    """Write the model in one of FORMATS, and return the paths of the files.

    `path` names the file, or a folder to put it in. Only an earlier export is replaced.
    """
    if format not in FORMATS:
        raise InputError(f"The format must be one of {', '.join(FORMATS)}, not {format!r}.")
    if precision not in PRECISIONS:
        raise InputError(f"--precision must be 64 or 32, not {precision!r}.")
    if precision != 64 and not FORMATS[format].has_precision:
        able = " and ".join(name for name, known in FORMATS.items() if known.has_precision)
        raise InputError(f"--precision {precision} is for the formats {able}, not {format}.")
    make, name_in_folder, has_precision = FORMATS[format]
    place = Path(path).expanduser()
    if place.is_dir() or str(path).endswith(("/", os.sep)):
        place = place / name_in_folder
    for parent in place.parents:
        if parent.exists() and not parent.is_dir():
            raise InputError(f"Cannot export to {place}: {parent} is not a folder.")
    if format != "mlflow":
        model = exported_part(model)
    files = make(model, place, int(precision)) if has_precision else make(model, place)
    if format != "mlflow":
        for file in files:
            if file.exists() and not _replaceable(file):
                raise InputError(f"{file} exists and is not an earlier export. Remove it, or choose another name.")
    for file, content in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        write_whole(file.resolve(), content)
    return list(files)


def exported_part(model: "FittedModel") -> "FittedModel":
    """Return the model; or of many series the pooled networks, with a warning of what that leaves out."""
    from narxsearch.models.extraction import pooled_networks

    pooled = pooled_networks(model, one_scale=True)
    if not (model.per_series and model.table.own_scale):
        return pooled
    kept, count = len(pooled.ensemble.members), len(pooled_networks(model).ensemble.members)
    which = f"the {kept} of {count} pooled networks that share a transform" if kept < count else "the pooled part"
    log.warning(
        f"This export is {which}. It reads and gives a series in its own level and scale "
        f"(transform: {pooled.about['transform']}). --series exports one series' whole model, on raw values."
    )
    return pooled


def _replaceable(file: Path) -> bool:
    from narxsearch.export.step import MARK

    if not file.is_file() or not file.stat().st_size:
        return file.is_file()
    with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as content:
        # A model's JSON may hold any words.
        return content[:1] != b"{" and content.find(MARK.encode()) >= 0


def _step(model: "FittedModel") -> "Step":
    from narxsearch.export.step import lower

    return lower(model)


def _precision_remark(model: "FittedModel", precision: int) -> str:
    """Log and return how far single precision is from double."""
    from narxsearch.export.precision import deviation_text

    if precision == 64:
        return ""
    log.info("%s", remark := deviation_text(model))
    return remark


def _python(model: "FittedModel", path: Path, template: str = "python") -> Files:
    from narxsearch.export.python_source import python_source

    return {path: python_source(_step(model), template)}


def _casadi(model: "FittedModel", path: Path) -> Files:
    from narxsearch.export.python_source import casadi_source

    if path.name == "casadi.py":
        raise InputError("A file named casadi.py would hide the library that it imports. Choose another name.")
    return {path: casadi_source(_step(model))}


def _c(model: "FittedModel", path: Path, precision: int) -> Files:
    from narxsearch.export.c_source import c_sources
    from narxsearch.export.system_headers import header_name

    stem = path.stem if path.suffix in (".c", ".h") else path.name
    header, source = c_sources(_step(model), stem, precision, _precision_remark(model, precision))
    if header_name(stem) != f"{stem}.h":
        log.warning("The header is named %s, so that it does not hide the system's %s.h.", header_name(stem), stem)
    return {path.with_name(header_name(stem)): header, path.with_name(f"{stem}.c"): source}


def _fmu(model: "FittedModel", path: Path, precision: int) -> Files:
    from narxsearch.export.fmu import fmu_bytes

    return {path: fmu_bytes(model, path.stem, precision, _precision_remark(model, precision))}


def _onnx(model: "FittedModel", path: Path) -> Files:
    from narxsearch.export.onnx_graph import onnx_bytes

    return {path: onnx_bytes(_step(model))}


def _torch(model: "FittedModel", path: Path) -> Files:
    if path.suffix == ".py":
        return _python(model, path, "torch")
    from narxsearch.export.torch_module import exported_program, torchscript

    return {path: (exported_program if path.suffix == ".pt2" else torchscript)(_step(model))}


def _latex(model: "FittedModel", path: Path) -> Files:
    from narxsearch.export.equations import equations_latex
    from narxsearch.export.step import STAMP

    return {path: f"% {STAMP}\n{equations_latex(model)}\n"}


def _sympy(model: "FittedModel", path: Path) -> Files:
    from narxsearch.export.equations import sympy_source

    if path.name == "sympy.py":
        raise InputError("A file named sympy.py would hide the library that it imports. Choose another name.")
    return {path: sympy_source(model)}


def _mlflow(model: "FittedModel", folder: Path) -> Files:
    from narxsearch.export.mlflow_model import MODEL_FILE, save

    earlier = (folder / "MLmodel").is_file() and (folder / MODEL_FILE).is_file()
    if folder.exists() and not earlier and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an earlier export. An MLflow model needs a folder of its own.")
    with tempfile.TemporaryDirectory() as scratch:
        save(model, Path(scratch))
        made = sorted(file for file in Path(scratch).rglob("*") if file.is_file())
        return {folder / file.relative_to(scratch): file.read_bytes() for file in made}


FORMATS = {
    "python": Format(_python, "model.py"),
    "c": Format(_c, "model.c", has_precision=True),
    "fmu": Format(_fmu, "model.fmu", has_precision=True),
    "onnx": Format(_onnx, "model.onnx"),
    "torch": Format(_torch, "model.pt"),
    "casadi": Format(_casadi, "model.py"),
    "mlflow": Format(_mlflow, ""),
    "latex": Format(_latex, "model.tex"),
    "sympy": Format(_sympy, "model.py"),
}
