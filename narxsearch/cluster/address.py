"""Finding the cluster to join and its listed nodes. Ray is not asked: it retries a wrong address for minutes."""

import os
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import psutil

from narxsearch.errors import InputError

CONNECT_SECONDS = 3.0
HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"
HTTP2_SETTINGS_FRAME = b"\x04"
RUN_ON_A_NODE = "Run the search on one of the cluster's nodes, or send it there with `ray submit` or `ray job submit`."


def cluster_address(asked: str | None) -> str | None:
    """Return HOST:PORT of the head to join, or None if the search should start a Ray of its own."""
    address = asked or os.environ.get("RAY_ADDRESS")
    if address == "local":
        return None
    if address and address != "auto":
        _check_head(address)
        if not any(_same_head(node.get("--gcs-address", ""), address) for node in _local_nodes()):
            raise InputError(f"This machine is not a node of the Ray cluster at {address}. {RUN_ON_A_NODE}")
        return address
    usual = Path(os.environ.get("RAY_TMPDIR") or os.environ.get("TMPDIR") or "/tmp", "ray")
    for node in _local_nodes():
        # Only `ray start` leaves this marker, so an embedded Ray is never found. It may have outlived a crash.
        for folder in (usual, Path(node.get("--temp_dir", usual))):
            with suppress(OSError):
                marked = (folder / "ray_current_cluster").read_text().strip()
                if marked == node.get("--gcs-address") and _is_running(marked):
                    return marked
    if address:
        raise InputError("The Ray address is 'auto', but no cluster is running on this machine.")
    return None


def cannot_grow(head: str) -> bool:
    """Return whether the head runs on this machine without a cluster file, so that no autoscaler can add a node."""
    monitors = _options_of(lambda words: any(word.endswith("/monitor.py") for word in words[:3]))
    ours = [options for options in monitors if _same_head(options.get("--gcs-address", ""), head)]
    return bool(ours) and not any("--autoscaling-config" in options for options in ours)


def absent_workers(nodes: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return the workers that the cluster file lists, but that are not among `ray.nodes()`, dead or alive."""
    import yaml

    try:
        # `ray up` leaves the cluster file here on the head.
        provider = yaml.safe_load((Path.home() / "ray_bootstrap_config.yaml").read_text())["provider"]
        head, listed = provider["head_ip"], list(provider["worker_ips"])
    except (OSError, KeyError, TypeError, yaml.YAMLError):
        return []
    seen = {node[key] for node in nodes for key in ("NodeManagerAddress", "NodeManagerHostname")}

    def joined(host: str) -> bool:
        try:
            return host in seen or socket.gethostbyname(host) in seen
        except (OSError, UnicodeError):
            return False

    # If its head is not here, the file is that of another cluster.
    return [host for host in listed if not joined(host)] if joined(head) else []


def _same_head(one: str, other: str) -> bool:
    """One head goes by several names, so only the ports are compared."""
    return one.rpartition(":")[2] == other.rpartition(":")[2]


def _local_nodes() -> list[dict[str, str]]:
    """Return the options of each raylet whose socket a driver can open: not those in a container beside it."""
    raylets = _options_of(lambda words: words[0].endswith("/raylet"))
    return [options for options in raylets if os.path.exists(options.get("--raylet_socket_name", ""))]


def _options_of(wanted: Callable[[list[str]], bool]) -> list[dict[str, str]]:
    commands = (process.info["cmdline"] for process in psutil.process_iter(["cmdline"]))
    return [dict(word.partition("=")[::2] for word in words) for words in commands if words and wanted(words)]


def _is_running(address: str) -> bool:
    try:
        _check_head(address)
    except InputError:
        return False
    return True


def _check_head(address: str) -> None:
    if "://" in address:
        raise InputError(f"The Ray address must be the head's HOST:PORT, not {address!r}. {RUN_ON_A_NODE}")
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"The Ray address must be HOST:PORT, such as 127.0.0.1:6379, not {address!r}.")
    try:
        with socket.create_connection((host, port), timeout=CONNECT_SECONDS) as connection:
            if os.environ.get("RAY_USE_TLS", "0").lower() in ("1", "true"):
                return
            connection.sendall(HTTP2_GREETING)
            frame_header = connection.recv(9, socket.MSG_WAITALL)
    except (OSError, UnicodeError) as error:
        raise InputError(f"No Ray cluster answers at {address}: {getattr(error, 'strerror', None) or error}.") from None
    if frame_header[3:4] != HTTP2_SETTINGS_FRAME:
        raise InputError(f"What answers at {address} is not a Ray head. Its port is 6379 unless it was given another.")
