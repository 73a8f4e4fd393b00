"""Environment variables and imports, for this process and those that it starts."""

import atexit
import gc
import logging
import os
import shutil
import site
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

# Must be set before MLflow is imported, or it reports to its makers.
NO_TELEMETRY = {"MLFLOW_DISABLE_TELEMETRY": "true", "DO_NOT_TRACK": "true"}
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def public_api_only() -> bool:
    """Return whether the user has turned off every use of Ray's and MLflow's private code."""
    return os.environ.get("NARXSEARCH_PUBLIC_API", "0") not in ("", "0")


def import_quickly(module: str) -> None:
    """Import a module without collecting garbage, which would take a fifth of the time and find none."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        import_module(module)
    finally:
        if collecting:
            gc.enable()


def numba_can_cache(neighbour: Callable[[], None]) -> bool:
    """Return whether Numba can cache the functions in the file of `neighbour`.

    Where it can write neither beside that file nor at home, it gets a temporary folder for this process's life, so
    that a search's workers need not each compile the kernel again.
    """
    import numba

    def has_folder() -> bool:
        try:
            numba.njit(cache=True)(neighbour)  # It looks for a folder, and compiles nothing.
        except RuntimeError:
            return False
        return True

    if has_folder():
        return True
    logging.getLogger("narxsearch").warning(
        "Numba has no folder that it may write to, so every start compiles the kernel again, for up to half a minute. "
        "Set NUMBA_CACHE_DIR to one."
    )
    try:
        folder = tempfile.mkdtemp(prefix="narxsearch-kernel-")
    except OSError:
        return False
    owner = os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == owner else None)
    os.environ["NUMBA_CACHE_DIR"] = folder
    numba.config.reload_config()
    return has_folder()


def python_path() -> dict[str, str]:
    """Return what a new process needs to import this very package, installed or not."""
    package_parent = str(Path(__file__).parents[1])
    if package_parent in site.getsitepackages():
        return {}
    return {"PYTHONPATH": os.pathsep.join(filter(None, [package_parent, os.environ.get("PYTHONPATH")]))}


@contextmanager
def environment(changes: Mapping[str, str | None]) -> Iterator[None]:
    """Set these variables (None unsets one), and put them back afterwards."""
    before = {name: os.environ.get(name) for name in changes}
    _apply(changes)
    try:
        yield
    finally:
        _apply(before)


def _apply(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
