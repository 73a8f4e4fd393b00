"""Importing what trials need as fast as can be. This module itself loads nothing heavy."""

import gc
from importlib import import_module


def import_quickly(module: str) -> None:
    """Collecting garbage would take a fifth of the time, and find none."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        import_module(module)
    finally:
        if collecting:
            gc.enable()


def preloading(sweep: bool) -> dict[str, str]:
    """The setting with which a new Ray's processes do their imports while the driver is still doing its own."""
    return {"RAY_preload_python_modules": f"narxsearch.cluster.{'preload' if sweep else 'worker'}"}
