"""The settings that keep Ray from calling out of the machine."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

NO_CALLS_OUT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # With statistics off, a head from `ray start` still reports that they are off. This is no URL, so it cannot.
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
}

# Ray otherwise listens on every interface, and finds its address with a socket to a public name server.
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def scratch_home(folder: Path) -> Path:
    """Make a home for Ray's processes. A head whose home lacks this file asks the cloud metadata addresses."""
    folder.mkdir(exist_ok=True)
    (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    return folder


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
