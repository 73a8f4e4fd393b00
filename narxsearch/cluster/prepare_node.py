"""Makes a host ready for searches. The cluster files run it as a script, with nothing yet installed.

It installs the libraries that are missing, if any, and points the login shell at them and at the code that
`ray up` copied, so that `ray`, `python` and `narxsearch` mean the same on every node.

The head, which runs it with `--head`, keeps any supported Ray that it has. It notes that version and makes a token.
The cluster files send both to the workers, since Ray refuses a node whose version differs from the head's.
"""

import re
import secrets
import shlex
import subprocess
import sys
import sysconfig
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

PROJECT = Path(__file__).absolute().parents[2]
HEADS_RAY = PROJECT / "head-ray.txt"


def missing(requirements: Iterable[str]) -> list[str]:
    """Return the requirements that this Python does not meet, found without the network."""
    try:
        from packaging.requirements import Requirement
    except ImportError:
        return list(requirements)

    def met(requirement: Requirement, extra: str = "") -> bool:
        if requirement.marker and not requirement.marker.evaluate({"extra": extra}):
            return True
        try:
            found = metadata.distribution(requirement.name)
        except metadata.PackageNotFoundError:
            return False
        return requirement.specifier.contains(found.version, prereleases=True) and all(
            met(Requirement(need), name) for name in requirement.extras for need in found.requires or ()
        )

    return [line for line in requirements if not met(Requirement(line))]


def ray_pin(requirements: Iterable[str], pins: Iterable[str], is_head: bool) -> str:
    """Return the version of Ray for this node: the head's, else a supported one that is here, else the tested one."""
    if not is_head and HEADS_RAY.exists():
        return HEADS_RAY.read_text().strip()
    if not missing(re.sub(r"\[.*\]", "", line) for line in requirements if line.startswith("ray[")):
        return f"ray=={metadata.version('ray')}"
    return next(pin for pin in pins if pin.startswith("ray=="))


def make_token() -> None:
    """Make the cluster's token, unless `ray up` has brought one, as newer versions do."""
    path = Path.home() / ".ray" / "auth_token"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        path.touch(mode=0o600)
        path.write_text(secrets.token_hex(32))


def install(requirements: list[str], pins: list[str]) -> Path:
    """Install into an environment of our own, which also sees the system's packages, and return its Python."""
    python = PROJECT / "venv" / "bin" / "python"
    if Path(sys.prefix) != python.parents[1]:
        subprocess.run([sys.executable, "-m", "venv", "--system-site-packages", python.parents[1]], check=True)
    constraints = python.parents[1] / "constraints.txt"
    constraints.write_text("\n".join(pins))
    subprocess.run([python, "-m", "pip", "install", "-c", constraints, *requirements], check=True)
    return python


def set_up_shell(python: Path, scripts: Path) -> None:
    commands = PROJECT / "bin"
    commands.mkdir(exist_ok=True)
    for name, arguments in {
        "python": [],
        "ray": ["-P", "-m", "ray.scripts.scripts"],
        "narxsearch": ["-P", "-c", "import sys; from narxsearch.cli.main import main; sys.exit(main())"],
    }.items():
        (commands / name).write_text(f'#!/bin/sh\nexec {shlex.join([str(python), *arguments])} "$@"\n')
        (commands / name).chmod(0o755)
    settings = PROJECT / "environment.sh"
    settings.write_text(
        f'export PATH={shlex.quote(f"{commands}:{scripts}")}:"$PATH"\n'
        f'export PYTHONPATH={shlex.quote(str(PROJECT))}"${{PYTHONPATH:+:$PYTHONPATH}}"\n'
        'export RAY_AUTH_MODE="${RAY_AUTH_MODE:-token}"\n'  # Older versions of Ray default to none.
    )
    # Ray runs every command on a node in a shell that has read this file.
    profile, quoted = Path.home() / ".bashrc", shlex.quote(str(settings))
    line = f"if [ -f {quoted} ]; then . {quoted}; fi"
    if not profile.exists() or line not in profile.read_text(errors="replace"):
        with profile.open("a") as file:
            file.write(f"\n{line}\n")


def main() -> None:
    try:
        import tomllib
    except ImportError:
        sys.exit(f"narxsearch needs python3 to be 3.11 or newer on every node, not {sys.version.split()[0]}.")
    requirements = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
    pins = [line.partition("#")[0].strip() for line in (PROJECT / "constraints.txt").read_text().splitlines()]
    python, scripts = Path(sys.executable), Path(sysconfig.get_path("scripts"))
    is_head = "--head" in sys.argv[1:]
    ray = ray_pin(requirements, pins, is_head)
    if absent := missing([*requirements, ray]):
        print(f"Installing {', '.join(absent)}", flush=True)
        python = install(requirements, [ray, *(pin for pin in pins if not pin.startswith("ray=="))])
        scripts = python.parent
    else:
        print("Nothing to install.")
    set_up_shell(python, scripts)
    if is_head:
        HEADS_RAY.write_text(f"{ray}\n")
        make_token()


if __name__ == "__main__":
    main()
