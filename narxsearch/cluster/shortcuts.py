"""Changes to Ray's private code, made only on the versions that they were tested with.

A search works without any of them: it starts more slowly, and Ray is more talkative. No other module uses
private parts of Ray.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import Any

from narxsearch.environment import public_api_only

TESTED_VERSIONS = ("2.52", "2.61")


def shortcuts_allowed() -> bool:
    return not public_api_only() and ".".join(version("ray").split(".")[:2]) in TESTED_VERSIONS


def skip_unused_processes() -> None:
    """Make `ray.init` leave out the dashboard and its agent, the autoscaler and the log monitor.

    It has no such options. The change is permanent, so this is for the process that holds an embedded head.
    """
    from ray._private import node, services, utils

    for starter in ("start_api_server", "start_monitor", "start_log_monitor"):
        setattr(node.Node, starter, _do_nothing)
    node.Node._webui_url = None
    utils.get_dashboard_dependency_error = ImportError  # Ray then runs its minimal agent, which opens no port.
    start = services.start_ray_process

    def start_without_agent(command: list[str], kind: str, **options: Any) -> Any:
        return start(_without_agent(command) if kind == "raylet" else command, kind, **options)

    services.start_ray_process = start_without_agent


def _without_agent(command: list[str]) -> list[str]:
    """Return the raylet's command with a sleeping process for the dashboard's agent, which it insists on having."""
    from ray import _raylet

    options = dict(word.partition("=")[::2] for word in command)
    if hasattr(_raylet, "persist_port"):  # Newer raylets wait for the agents' ports. -1 is a service not in use.
        for service in ("METRICS_AGENT", "METRICS_EXPORT", "DASHBOARD_AGENT_LISTEN"):
            name = getattr(_raylet, f"{service}_PORT_NAME")
            _raylet.persist_port(options["--session_dir"], options["--node_id"], name, -1)
    agent = "--dashboard_agent_command="
    sleeper = '/bin/sh -c "exec sleep 1000000000"'  # The shell ignores the options that the raylet adds.
    return [*(word for word in command if not word.startswith(agent)), agent + sleeper]


def reload_token() -> None:
    """Make Ray read its token and authentication mode from the environment again. It caches both for the process."""
    if ray := sys.modules.get("ray"):
        ray._config.initialize("")
        ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


@contextmanager
def quiet_driver() -> Iterator[None]:
    """Keep Ray from printing about dead workers, and from logging this process's command line."""
    from ray._private import ray_constants, utils, worker

    with ExitStack() as stack:
        for owner, name, value in (
            # Ray read these two from the environment when it was imported, which the caller may have done.
            (ray_constants, "ENABLE_RAY_CLUSTER", False),
            (ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True),
            # Prints a paragraph for each worker that dies, whatever `log_to_driver` says.
            (worker, "print_to_stdstream", _do_nothing),
            # The command line may hold a password, in --tracking-uri.
            (utils, "get_entrypoint_name", lambda: "narxsearch"),
        ):
            if hasattr(owner, name):
                stack.callback(setattr, owner, name, getattr(owner, name))
                setattr(owner, name, value)
        yield


def _do_nothing(*_: Any, **__: Any) -> None:
    pass
