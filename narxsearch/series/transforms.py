"""From a target's own units to a network's, and back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

TRANSFORMS = ("none", "log", "sqrt")


class Transform(NamedTuple):
    """(f(y) - mean) / scale. Under log and sqrt, a value below `floor` is taken as `floor`."""

    kind: str = "none"
    mean: float = 0.0
    scale: float = 1.0
    floor: float = 0.0

    @staticmethod
    def fit(kind: str, values: np.ndarray) -> "Transform":
        floor = float(np.nanmin(values)) / 10 if kind == "log" else 0.0
        warped = Transform(kind, floor=floor).apply(values)
        return Transform(kind, float(np.nanmean(warped)), float(np.nanstd(warped)) or 1.0, floor)

    def apply(self, values: np.ndarray) -> np.ndarray:
        if self.kind != "none":
            values = (np.log if self.kind == "log" else np.sqrt)(np.maximum(values, self.floor))
        return (values - self.mean) / self.scale

    def invert(self, scaled: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            warped = scaled * self.scale + self.mean
            if self.kind == "none":
                return warped
            return np.exp(warped) if self.kind == "log" else np.maximum(warped, 0.0) ** 2


def possible_transforms(targets: np.ndarray) -> list[str]:
    """Return the transforms that the targets' least value allows."""
    least = np.nanmin(targets)
    return [kind for kind, fits in zip(TRANSFORMS, (True, least > 0, least >= 0), strict=True) if fits]


def scaled_targets(transforms: Sequence[Transform], targets: np.ndarray) -> np.ndarray:
    """Return each target on the scale of its transform."""
    return np.array([transform.apply(row) for transform, row in zip(transforms, targets, strict=True)])
