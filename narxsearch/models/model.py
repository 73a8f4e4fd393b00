"""A model: networks with all that they need to run on raw data."""

from dataclasses import dataclass
from typing import Any

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.intervals import ErrorQuantiles
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.times.clock import Clock
from narxsearch.series.features import CALENDAR_KINDS, Feature
from narxsearch.series.recordings import Roles


@dataclass(repr=False, eq=False)
class FittedModel:
    """Made by a search, or by `narxsearch.load`. `data` is a path, a DataFrame or arrays, as for a search."""

    roles: Roles
    features: tuple[Feature, ...]
    ensemble: Ensemble
    horizon: int | None  # None for a model that was made for free runs
    warmup: int
    reading: ReadOptions
    clock: Clock | None
    errors: ErrorQuantiles | None
    about: dict[str, Any]  # where it came from: family, trainer, validation error, an evolved model's genome

    @property
    def weights(self) -> int:
        """How many numbers were trained, biases too."""
        return self.ensemble.size

    @property
    def hidden(self) -> int:
        return self.ensemble.hidden

    @property
    def lags(self) -> dict[str, list[float]]:
        """The delays at which each column is read."""
        columns = [*(self.roles.inputs[f.column].name if f.column >= 0 else None for f in self.features)]
        columns += self.roles.targets
        found: dict[str, set[float]] = {}
        for channel, delays in self.ensemble.lags().items():
            if (name := columns[channel - 1]) is not None:
                found.setdefault(name, set()).update(delay if delay % 1 else int(delay) for delay in delays)
        return {name: sorted(found[name]) for name in self.roles.names if name in found}

    @property
    def calendar(self) -> list[str]:
        """The calendar terms that are read. A model with any needs a clock."""
        read = self.ensemble.lags()
        return [f.name for channel, f in enumerate(self.features, 1) if f.kind in CALENDAR_KINDS and channel in read]

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.roles.targets)}: {self.weights} weights, {self.hidden} hidden units>"
