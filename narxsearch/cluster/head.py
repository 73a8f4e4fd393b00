"""The process that holds an embedded Ray: `python -m narxsearch.cluster.head OPTIONS`.

It passes the JSON options to `ray.init`, prints the head's address and waits to be killed. `embedded` starts it, with
the guard in its environment.
"""

import json
import os
import sys

from narxsearch.cluster.shortcuts import shortcuts_allowed, skip_unused_processes
from narxsearch.environment import import_quickly


def main() -> None:
    with open(os.dup(1), "w") as answer:
        os.dup2(2, 1)  # Whatever Ray prints goes to the log.
        import_quickly("ray")
        import ray

        if shortcuts_allowed():
            skip_unused_processes()
        ray.init(address="local", include_dashboard=False, log_to_driver=False, **json.loads(sys.argv[1]))
        print(ray.get_runtime_context().gcs_address, file=answer)
    sys.stdin.read()


if __name__ == "__main__":
    main()
