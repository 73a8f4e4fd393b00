"""A step as one of torch's two archives, both compiled from the module's exported source."""

import importlib.util
import io
import json
import sys
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from narxsearch.export.python_source import python_source
from narxsearch.export.step import STAMP, Step, description


def torchscript(step: Step) -> bytes:
    """For `torch.jit.load`: the whole module, with `forward` over rows and `step`."""
    archive = io.BytesIO()
    with _module(step) as module, warnings.catch_warnings():
        # Deprecated, but the only archive that holds a loop over any number of rows.
        warnings.filterwarnings("ignore", message=".*torch.jit.*")
        torch.jit.save(torch.jit.script(module), archive, _notes(step))
    return archive.getvalue()


def exported_program(step: Step) -> bytes:
    """For `torch.export.load`: `step` alone, for one recording at a time."""
    archive = io.BytesIO()
    sizes = [len(step.roles.inputs), len(step.roles.targets), step.size + 2, *[1] * step.timed]
    with _module(step) as module:
        module.forward = module.step
        program = torch.export.export(module, tuple(torch.zeros(size, dtype=torch.float64) for size in sizes))
        torch.export.save(program, archive, extra_files=_notes(step))
    return archive.getvalue()


def _notes(step: Step) -> dict[str, str]:
    return {"narxsearch.json": json.dumps({"about": STAMP, **description(step)})}


@contextmanager
def _module(step: Step) -> Iterator[Any]:
    """Yield the step as a module, imported from a new file: torch reads the source, and caches it by name."""
    name = f"model_{uuid.uuid4().hex}"
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, f"{name}.py")
        path.write_text(python_source(step, "torch"), encoding="utf-8")
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
            yield sys.modules[name].Model()
        finally:
            del sys.modules[name]
