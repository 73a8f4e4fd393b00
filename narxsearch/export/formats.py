"""Writing a model in another format, without harm to what is already there."""

import mmap
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from narxsearch.errors import InputError
from narxsearch.export.c_source import c_sources
from narxsearch.export.python_source import python_source
from narxsearch.export.step import MARK, lower
from narxsearch.files import write_whole

if TYPE_CHECKING:
    from narxsearch.models.model import FittedModel

Files = dict[Path, str | bytes]


def write_export(model: "FittedModel", format: str, path: str | Path) -> list[Path]:
    """Write the model as python, c, onnx, torch or mlflow, and return the paths of the files.

    `path` names the file, or a folder to put it in. Only an earlier export is replaced.
    """
    if format not in FORMATS:
        raise InputError(f"The format must be one of {', '.join(FORMATS)}, not {format!r}.")
    make, usual_name = FORMATS[format]
    place = Path(path).expanduser()
    if place.is_dir() or str(path).endswith(("/", os.sep)):
        place = place / usual_name
    for parent in place.parents:
        if parent.exists() and not parent.is_dir():
            raise InputError(f"Cannot export to {place}: {parent} is not a folder.")
    files = make(model, place)
    if format != "mlflow":
        for file in files:
            if file.exists() and not _replaceable(file):
                raise InputError(f"{file} exists and is not an earlier export. Remove it, or choose another name.")
    for file, content in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        write_whole(file.resolve(), content)
    return list(files)


def _replaceable(file: Path) -> bool:
    if not file.is_file() or not file.stat().st_size:
        return file.is_file()
    with file.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as content:
        # A model's JSON may hold any words.
        return content[:1] != b"{" and content.find(MARK.encode()) >= 0


def _python(model: "FittedModel", path: Path) -> Files:
    return {path: python_source(lower(model))}


def _c(model: "FittedModel", path: Path) -> Files:
    stem = path.stem if path.suffix in (".c", ".h") else path.name
    header, source = c_sources(lower(model), stem)
    return {path.with_name(f"{stem}.h"): header, path.with_name(f"{stem}.c"): source}


def _onnx(model: "FittedModel", path: Path) -> Files:
    from narxsearch.export.onnx_graph import onnx_bytes

    return {path: onnx_bytes(lower(model))}


def _torch(model: "FittedModel", path: Path) -> Files:
    if path.suffix == ".py":
        return {path: python_source(lower(model), "torch")}
    from narxsearch.export.torch_module import exported_program, torchscript

    return {path: (exported_program if path.suffix == ".pt2" else torchscript)(lower(model))}


def _mlflow(model: "FittedModel", folder: Path) -> Files:
    from narxsearch.export.mlflow_model import MODEL_FILE, save

    earlier = (folder / "MLmodel").is_file() and (folder / MODEL_FILE).is_file()
    if folder.exists() and not earlier and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists and is not an earlier export. An MLflow model needs a folder of its own.")
    with tempfile.TemporaryDirectory() as scratch:
        save(model, Path(scratch))
        made = sorted(file for file in Path(scratch).rglob("*") if file.is_file())
        return {folder / file.relative_to(scratch): file.read_bytes() for file in made}


# Each format's files, and its name within a folder.
FORMATS: dict[str, tuple[Callable[["FittedModel", Path], Files], str]] = {
    "python": (_python, "model.py"),
    "c": (_c, "model.c"),
    "onnx": (_onnx, "model.onnx"),
    "torch": (_torch, "model.pt"),
    "mlflow": (_mlflow, ""),
}
