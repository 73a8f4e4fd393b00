"""The settings that keep Ray from calling out of the machine."""

from pathlib import Path

NO_CALLS_OUT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # With statistics off, a head from `ray start` still reports that they are off. This is no URL, so it cannot.
    "RAY_USAGE_STATS_REPORT_URL": "disabled",
}

# Ray otherwise listens on every interface, and finds its address with a socket to a public name server.
LOOPBACK = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}


def scratch_home(folder: Path) -> Path:
    """Make a home for Ray's processes. A head whose home lacks this file asks the cloud metadata addresses."""
    folder.mkdir(exist_ok=True)
    (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    return folder
