"""Which running cluster to join, settled before Ray is asked: it retries a wrong address for minutes."""

import os
import socket
from urllib.parse import urlsplit

import psutil

from narxsearch.errors import InputError

CONNECT_SECONDS = 3.0
HTTP2_GREETING = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0"
HTTP2_SETTINGS_FRAME = b"\x04"
RUN_ON_A_NODE = "Run the search on one of the cluster's nodes, or send it there with `ray submit` or `ray job submit`."


def cluster_address(asked: str | None) -> str | None:
    """HOST:PORT of the head to join, or None if the search should start a Ray of its own."""
    from ray._private.utils import read_ray_address

    address = asked or os.environ.get("RAY_ADDRESS")
    if address == "local":
        return None
    if address and address != "auto":
        _check_head(address)
        # One head goes by several names, so only the ports are compared.
        if not any(head.endswith(address[address.rindex(":") :]) for head in _heads_of_local_nodes()):
            raise InputError(f"This machine is not a node of the Ray cluster at {address}. {RUN_ON_A_NODE}")
        return address
    # Only `ray start` leaves this marker, so an embedded Ray is never found. It may have outlived a crash.
    marked = read_ray_address()
    if marked and marked in _heads_of_local_nodes() and _is_running(marked):
        return marked
    if address:
        raise InputError("The Ray address is 'auto', but no cluster is running on this machine.")
    return None


def _heads_of_local_nodes() -> set[str]:
    """A driver needs a raylet whose socket it can open, which one in a container beside it is not."""
    heads = set()
    for process in psutil.process_iter(["name", "cmdline"]):
        if process.info["name"] == "raylet":
            options = dict(part.partition("=")[::2] for part in process.info["cmdline"] or ())
            if os.path.exists(options.get("--raylet_socket_name", "")):
                heads.add(options.get("--gcs-address", ""))
    return heads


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
