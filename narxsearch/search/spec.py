"""The one validated description of a search, behind the flags, a YAML file and Python."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from narxsearch.errors import InputError
from narxsearch.limits import MAX_HORIZON, MAX_LAG, MAX_WEIGHTS
from narxsearch.physics.equations import Equations
from narxsearch.reading.options import ReadOptions, check_options
from narxsearch.series.signs import sign_text

Names = str | Sequence[str]
DEFAULT_SECONDS = 60.0
MOST_SEASONS = 3
# The name of a family that is the user's function starts with this.
OWN_FAMILY = "own:"
CHOICES = {
    "method": ("auto", "sweep", "evolve"),
    "strategy": ("corrected", "iterated", "direct"),
    "device": ("auto", "cpu", "gpu"),
    "metric": ("rmse", "mae", "mape", "mase", "sql"),
    "engine": ("auto", "kernel", "torch"),
}
# These take one of their names, or an object of Optuna's or Tune's.
OBJECTS = {"sampler": ("tpe", "random", "qmc", "grid"), "scheduler": ("asha", "none")}
WHOLE_NUMBERS = {
    "horizon": (1, MAX_HORIZON),
    "stride": (1, MAX_HORIZON),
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
    id: Names = ()
    inputs: Names = ()
    past_inputs: Names = ()
    horizon: int | None = None
    stride: int | None = None
    simulate: bool = False
    budget: str | float | None = None
    trials: int | None = None
    method: str = "auto"
    family: str | Sequence[str | Callable[..., Any]] = ()
    trainer: Names = ()
    strategy: str = "corrected"
    boost: int | None = None
    max_lag: int | None = None
    max_weights: int | None = None
    test: Any = 0.2  # a share of the last rows, or a recording: a path or a frame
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
    season: int | str | Sequence[int] | None = None
    metric: str | None = None
    bounds: str | Sequence[float | None] | None = None
    holidays: str | None = None
    sign: str | Sequence[str] | Mapping[str, str | int] | None = None
    sampler: Any = None
    scheduler: Any = "asha"
    start_from: str | Path | None = None
    name: str | None = None
    equations: Mapping[str, Any] = field(default_factory=dict)
    totals: Sequence[Any] = ()  # each entry is Names

    def __post_init__(self) -> None:
        self._normalise()
        check_options(self)
        for name, choices in CHOICES.items():
            if getattr(self, name) is not None:
                check_choice(flag(name), getattr(self, name), choices)
        if not 0 <= self.test_share <= 0.9 or isinstance(self.test, list | tuple):
            raise InputError(
                f"--test is the share of rows to keep back, from 0 to 0.9, or one file; not {self.test!r}."
            )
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
        for name in ("season", "holidays", "stride", "totals"):
            if self.simulate and getattr(self, name):
                raise InputError(f"{flag(name)} is for forecasts, and --simulate runs free: give one of them.")
        parse_seasons(self.season), parse_bounds(self.bounds)
        if self.equations and Equations.parse(self.equations) and not self.simulate:
            raise InputError("equations describe a plant, which is fitted in free run: add --simulate.")
        if self.equations and (self.boost or self.method == "evolve"):
            raise InputError("equations are fitted by the sweep as one model, without --boost or --method evolve.")
        if self.equations and self.sign:
            raise InputError("--sign cannot bind your own equations. Give their parameters a min or a max instead.")
        self._check_names()

    def _check_names(self) -> None:
        """Refuse unknown families, trainers, regions and samplers. Each list is imported only if it is needed."""
        if self.family:
            from narxsearch.models.families import FAMILIES

            for family in self.family:
                if isinstance(family, str) and not family.startswith(OWN_FAMILY):
                    check_choice(
                        "--family",
                        family,
                        [*FAMILIES, *(Equations.parse(self.equations).families if self.equations else ())],
                    )
        if self.trainer:
            from narxsearch.training.trainers import TRAINERS

            for trainer in self.trainer:
                check_choice("--trainer", trainer, list(TRAINERS))
        if self.holidays:
            from narxsearch.series.public_holidays import check_region

            check_region(self.holidays)
        for name, names in OBJECTS.items():
            if isinstance(getattr(self, name), str):
                check_choice(flag(name), getattr(self, name), names)
        if self.sampler is not None and not isinstance(self.sampler, str):
            from optuna.samplers import BaseSampler

            if not isinstance(self.sampler, BaseSampler):
                raise InputError(f"sampler takes an Optuna sampler, such as RandomSampler(), not {self.sampler!r}.")

    @property
    def test_share(self) -> float:
        """The share of the data's last rows that is kept back: none, if the test is a recording of its own."""
        return float(self.test) if isinstance(self.test, Real) else 0.0

    @property
    def families(self) -> dict[str, Callable[..., Any] | None]:
        """The pinned families by name, each with the user's function if it is one."""
        found: dict[str, Callable[..., Any] | None] = {}
        for family in self.family:
            name = family if isinstance(family, str) else OWN_FAMILY + getattr(family, "__name__", "family")
            while name in found and not isinstance(family, str):
                name += "_"
            found[name] = None if isinstance(family, str) else family
        return found

    def record(self) -> dict[str, Any]:
        """Return the settings as plain data: a function by its name, and no sampler or scheduler that is an object."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        plain = {name: value for name, value in plain.items() if name not in OBJECTS or isinstance(value, str)}
        if not isinstance(self.test, Real):
            plain["test"] = str(Path(self.test).absolute()) if isinstance(self.test, str | Path) else "a frame"
        return plain | {"family": list(self.families)}

    def _normalise(self) -> None:
        """Take what YAML and NumPy give for names and numbers, and refuse the rest."""
        for spec in fields(self):
            name, value = spec.name, getattr(self, spec.name)
            if value is None:
                value = {} if name in ("space", "evolution", "equations") else spec.default
            elif name in WHOLE_NUMBERS:
                least, most = WHOLE_NUMBERS[name]
                if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
                    raise InputError(f"{flag(name)} must be a whole number from {least} to {most:,}, not {value!r}.")
                value = int(value)
            elif name in ("space", "evolution", "equations"):
                if not isinstance(value, Mapping):
                    raise InputError(f"{name} must be a table of settings, not {value!r}.")
            elif name == "sign":
                value = sign_text(value)
            elif name in ("family", "trainer") and isinstance(value, str):
                value = tuple(word.strip().lower() for word in value.split(",") if word.strip())
            elif name == "family":
                listed = value if hasattr(value, "__iter__") else [value]
                value = tuple(family if callable(family) else str(family) for family in listed)
            elif name == "totals":
                listed = value if isinstance(value, list | tuple) else [value]
                value = tuple(",".join(map(str, ids)) if isinstance(ids, list | tuple) else str(ids) for ids in listed)
            elif spec.default == () and (name == "missing" or not isinstance(value, str)):
                single = isinstance(value, str) or not hasattr(value, "__iter__")
                value = tuple(map(str, [value] if single else value))
            elif name not in ("simulate", "test", "budget", "trial_timeout", "season", "bounds", *OBJECTS):
                value = str(value)
            object.__setattr__(self, name, value)


def flag(name: str) -> str:
    """Return a keyword's flag on the command line."""
    return "--" + name.replace("_", "-")


def check_choice(what: str, value: object, choices: Sequence[object]) -> None:
    """Raise InputError, with the nearest name, unless the value is one of the choices."""
    if value not in choices:
        names = list(map(str, choices))
        hint = "".join(f" Did you mean {near}?" for near in get_close_matches(str(value), names, n=1))
        raise InputError(f"{what} cannot be {value!r}.{hint} The choices are {', '.join(names)}.")


def parse_seconds(duration: object, what: str) -> float | None:
    """Return the seconds in 90, "90s", "2m", "1.5h" or "1h30m"; None for None."""
    if duration is None:
        return None
    text, seconds = str(duration).lower().replace(" ", ""), math.nan
    parts = re.findall(r"(\d+\.?\d*|\.\d+)([a-z]*)", text[:40])
    if "".join(map("".join, parts)) == text and all(unit in _SECONDS_IN for _, unit in parts):
        seconds = sum(float(number) * _SECONDS_IN[unit] for number, unit in parts)
    if not seconds > 0:
        raise InputError(f"{what} must be a time such as 90s, 10m or 2h, not {duration!r}.")
    return seconds


def parse_seasons(season: Any) -> tuple[int, ...] | None:
    """Read 24, "24,168", [24, 168] or "none". A season of 1 is none, and None leaves them to be found."""
    if season is None:
        return None
    parts = season.split(",") if isinstance(season, str) else season if hasattr(season, "__iter__") else [season]
    words = [str(part).strip() for part in parts]
    if words == ["none"]:
        return ()
    if len(words) > MOST_SEASONS or not all(
        word.isdecimal() and 1 <= int(word[:9]) <= MAX_LAG // 2 - 2 for word in words
    ):
        raise InputError(
            f"--season takes up to {MOST_SEASONS} whole numbers of rows, each at most {MAX_LAG // 2 - 2:,}, "
            f"such as 24,168; not {season!r}."
        )
    return tuple(sorted({int(word) for word in words} - {1}))


def parse_bounds(bounds: Any) -> tuple[float | None, float | None] | None:
    """Read "0,100", "0,", (0, None) or "none". None leaves them to be found."""
    if bounds is None:
        return None
    if isinstance(bounds, str) and bounds.strip().lower() == "none":
        return None, None
    try:
        ends = bounds.split(",") if isinstance(bounds, str) else bounds
        low, high = (
            None if end is None or not str(end).strip() or math.isinf(float(end)) else float(end) for end in ends
        )
        if (-math.inf if low is None else low) < (math.inf if high is None else high):
            return low, high
    except (TypeError, ValueError):
        pass
    raise InputError(f"--bounds takes LO,HI with LO below HI, such as 0,100 or 0, or none; not {bounds!r}.")
