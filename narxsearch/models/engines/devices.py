"""Which accelerator this process can train on. Ray counts Apple's, AMD's and Intel's devices as a GPU too."""

from contextlib import suppress
from functools import cache


class NoAccelerator(RuntimeError):
    """The worker was given a GPU that its torch cannot use."""


def torch_device(wanted: str) -> str:
    """Return torch's name for "cpu", or for the accelerator that "cuda" stands for."""
    if wanted != "cpu" and not _accelerator():
        raise NoAccelerator("this node's torch has no CUDA, ROCm or XPU device that computes in double precision")
    return wanted if wanted == "cpu" else _accelerator()


@cache
def _accelerator() -> str:
    import torch

    with suppress(RuntimeError, TypeError, AssertionError):
        if torch.accelerator.is_available():
            return torch.ones(1, dtype=torch.float64, device=torch.accelerator.current_accelerator()).device.type
    return ""
