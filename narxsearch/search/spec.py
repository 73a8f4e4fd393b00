"""The one validated description of a search, behind the flags, a YAML file and Python."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from narxsearch.errors import InputError
from narxsearch.limits import MAX_HORIZON, MAX_LAG, MAX_WEIGHTS
from narxsearch.reading.options import ReadOptions, check_options

Names = str | Sequence[str]
DEFAULT_SECONDS = 60.0
CHOICES = {
    "method": ("auto", "sweep", "evolve"),
    "strategy": ("corrected", "iterated", "direct"),
    "device": ("auto", "cpu", "gpu"),
    "engine": ("auto", "kernel", "torch"),
}
WHOLE_NUMBERS = {
    "horizon": (1, MAX_HORIZON),
    "trials": (1, 10**9),
    "boost": (2, 1000),
    "max_lag": (1, MAX_LAG),
    "max_weights": (1, MAX_WEIGHTS),
    "seed": (0, 2**63 - 1),
    "workers": (1, 100_000),
}
_SECONDS_IN = {"": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


@dataclass(frozen=True, kw_only=True)
class SearchSpec(ReadOptions):
    """Each field is the flag of the same name; docs/command-line.md describes them. Names are a list or "a,b"."""

    target: Names = ()
    inputs: Names = ()
    past_inputs: Names = ()
    horizon: int | None = None
    simulate: bool = False
    budget: str | float | None = None
    trials: int | None = None
    method: str = "auto"
    family: Names = ()
    trainer: Names = ()
    strategy: str = "corrected"
    boost: int | None = None
    max_lag: int | None = None
    max_weights: int | None = None
    test: float = 0.2
    seed: int = 0
    device: str = "auto"
    workers: int | None = None
    address: str | None = None
    tracking_uri: str | None = field(default=None, repr=False)  # It may hold a password.
    experiment: str = "narxsearch"
    out: str | Path | None = None
    engine: str = "auto"
    trial_timeout: str | float | None = None
    space: Mapping[str, Any] = field(default_factory=dict)
    evolution: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._normalise()
        check_options(self)
        for name, choices in CHOICES.items():
            check_choice(flag(name), getattr(self, name), choices)
        if not isinstance(self.test, Real) or not 0 <= self.test <= 0.9:
            raise InputError(f"--test is the share of rows to keep back, from 0 to 0.9, not {self.test!r}.")
        if not isinstance(self.simulate, bool):
            raise InputError(f"simulate must be true or false, not {self.simulate!r}.")
        if self.simulate and self.horizon is not None:
            raise InputError("--horizon and --simulate are two different tasks: give one of them.")
        if self.device == "gpu" and self.engine == "kernel":
            raise InputError("--device gpu trains with torch, so the engine cannot be the kernel.")
        if not self.experiment.strip():
            raise InputError("--experiment needs a name.")
        for name in ("budget", "trial_timeout"):
            parse_seconds(getattr(self, name), flag(name))

    def _normalise(self) -> None:
        """Take what YAML and NumPy give for names and numbers, and refuse the rest."""
        for spec in fields(self):
            name, value = spec.name, getattr(self, spec.name)
            if value is None:
                value = {} if name in ("space", "evolution") else spec.default
            elif name in WHOLE_NUMBERS:
                least, most = WHOLE_NUMBERS[name]
                if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
                    raise InputError(f"{flag(name)} must be a whole number from {least} to {most:,}, not {value!r}.")
                value = int(value)
            elif name in ("space", "evolution"):
                if not isinstance(value, Mapping):
                    raise InputError(f"{name} must be a table of settings, not {value!r}.")
            elif name in ("family", "trainer") and isinstance(value, str):
                value = tuple(word.strip().lower() for word in value.split(",") if word.strip())
            elif spec.default == () and (name == "missing" or not isinstance(value, str)):
                single = isinstance(value, str) or not hasattr(value, "__iter__")
                value = tuple(map(str, [value] if single else value))
            elif name not in ("simulate", "test", "budget", "trial_timeout"):
                value = str(value)
            object.__setattr__(self, name, value)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def check_choice(what: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        names = list(map(str, choices))
        hint = "".join(f" Did you mean {near}?" for near in get_close_matches(str(value), names, n=1))
        raise InputError(f"{what} cannot be {value!r}.{hint} The choices are {', '.join(names)}.")


def parse_seconds(duration: object, what: str) -> float | None:
    """90, "90s", "2m", "1.5h" or "1h30m"."""
    if duration is None:
        return None
    text, seconds = str(duration).lower().replace(" ", ""), math.nan
    parts = re.findall(r"(\d+\.?\d*|\.\d+)([a-z]*)", text[:40])
    if "".join(map("".join, parts)) == text and all(unit in _SECONDS_IN for _, unit in parts):
        seconds = sum(float(number) * _SECONDS_IN[unit] for number, unit in parts)
    if not seconds > 0:
        raise InputError(f"{what} must be a time such as 90s, 10m or 2h, not {duration!r}.")
    return seconds
