"""From a target's own units to a network's, and back."""

from typing import NamedTuple

import numpy as np

# Each allows fewer series than the one before it.
KINDS = ("none", "sqrt", "log")
# It suits any values, but is offered only for a single series: it needs that series' median and spread.
ASINH = "asinh"
ALL_KINDS = (*KINDS, ASINH)
# The median absolute deviation of a normal distribution, in standard deviations.
NORMAL_MAD = 0.6745
# A target is spiky if this share of its values lies beyond so many such deviations from its median.
SPIKY_SHARE, SPIKE = 0.002, 4.0
# A series with up to this share of zeros is still logged, with its zeros at this share of its level.
MOST_LOGGED_ZEROS, LOGGED_ZERO = 0.05, 0.02


class Transform(NamedTuple):
    """(f(y) - mean) / scale. Under log and sqrt, a value below `floor` is taken as `floor`.

    Or asinh((y - mean) / scale), which tames spikes of either sign (Uniejewski, Weron and Ziel, 2018).
    """

    kind: str = "none"
    mean: float = 0.0
    scale: float = 1.0
    floor: float = 0.0

    @staticmethod
    def fit(kind: str, values: np.ndarray) -> "Transform":
        if kind == ASINH:
            median = float(np.nanmedian(values))
            spread = float(np.nanmedian(np.abs(values - median))) / NORMAL_MAD
            return Transform(kind, median, spread or float(np.nanstd(values)) or 1.0)
        floor = float(log_floor(np.nanmin(values), np.nanmean(values))) if kind == "log" else 0.0
        plain = Transform(kind, floor=floor).apply(values)
        return Transform(kind, float(np.nanmean(plain)), float(np.nanstd(plain)) or 1.0, floor)

    @property
    def last_scaling(self) -> tuple[float, float]:
        """The mean and the scale that are applied after the function."""
        return (0.0, 1.0) if self.kind == ASINH else (self.mean, self.scale)

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.kind == ASINH:
            return np.asarray(np.arcsinh((values - self.mean) / self.scale))
        if self.kind != "none":
            values = (np.log if self.kind == "log" else np.sqrt)(np.maximum(values, self.floor))
        return (values - self.mean) / self.scale

    def invert(self, scaled: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            plain = (np.sinh(scaled) if self.kind == ASINH else scaled) * self.scale + self.mean
            if self.kind in ("none", ASINH):
                return plain
            return np.exp(plain) if self.kind == "log" else np.maximum(plain, 0.0) ** 2


def is_spiky(values: np.ndarray) -> bool:
    """Return whether a target has far more outlying values than a normal distribution has."""
    scaled = Transform.fit(ASINH, values).apply(values[~np.isnan(values)])
    return bool(np.mean(np.abs(scaled) > np.arcsinh(SPIKE)) > SPIKY_SHARE)


def unscaled(kind: str, targets: int) -> tuple[Transform, ...]:
    """Return transforms that only name a kind, for series that each have their own level and scale."""
    return (Transform(kind, floor=float(kind == "log")),) * targets


def warped(values: np.ndarray, codes: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Return the values under the transforms whose places in KINDS are `codes`."""
    floored = np.maximum(values, floors)
    found = np.sqrt(floored, out=np.array(values, dtype=float), where=codes == 1)
    return np.asarray(np.log(floored, out=found, where=codes == 2))


def allowed_kind(low: np.ndarray, zeros: np.ndarray) -> np.ndarray:
    """Return the last place in KINDS that suits a series with this least value and this share of zeros."""
    return np.select([low < 0, zeros > MOST_LOGGED_ZEROS], [0, 1], 2)


def log_floor(low: np.ndarray, level: np.ndarray) -> np.ndarray:
    return np.where(low > 0, low / 10, LOGGED_ZERO * np.abs(level))


def possible_transforms(targets: np.ndarray) -> tuple[str, ...]:
    """Return the transforms that all the targets [target, row] allow."""
    zeros = (targets == 0).sum(axis=-1) / (~np.isnan(targets)).sum(axis=-1)
    return KINDS[: 1 + allowed_kind(np.nanmin(targets, axis=-1), zeros).min()]
