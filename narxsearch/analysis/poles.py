"""A pole of a discrete system, and the poles that several networks have in common."""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

# A pole this near to the unit circle counts as on it. Rounding moves a triple pole almost as far.
MARGIN = 1e-5
# Two networks' poles count as one if they are nearer to each other than this share of their distance to the circle.
LIKENESS = 0.35
LEAST_ENSEMBLE_SHARE = 0.1


class Pole(NamedTuple):
    """A real pole, or the upper one of a complex pair. `share` is its mode's part in the response, from 0 to 1."""

    value: complex
    share: float

    @property
    def decays(self) -> bool:
        return abs(self.value) < 1 - MARGIN

    @property
    def grows(self) -> bool:
        return abs(self.value) > 1 + MARGIN

    @property
    def integrates(self) -> bool:
        return abs(self.value - 1) <= MARGIN

    @property
    def time_constant(self) -> float:
        """The rows in which the mode decays, or grows, by a factor of e."""
        return 1 / abs(math.log(abs(self.value))) if self.decays or self.grows else math.inf

    @property
    def period(self) -> float:
        """The rows of one oscillation; infinite for a positive real pole."""
        angle = abs(cmath.phase(self.value))
        return 2 * math.pi / angle if angle else math.inf

    @property
    def damping(self) -> float:
        """The damping ratio of the continuous pole with the same samples."""
        continuous = cmath.log(self.value)
        return -continuous.real / abs(continuous) if self.decays or self.grows else 0.0


def common_poles(networks: Sequence[Sequence[Pole]], weights: Sequence[float]) -> list[Pole]:
    """Return the poles of a weighted sum of networks, slowest first.

    Like poles of different networks are averaged, and a decaying one that few networks have is left out.
    """
    weighted = [
        (pole.share * weight, network, pole)
        for network, (poles, weight) in enumerate(zip(networks, weights, strict=True))
        for pole in poles
        if weight > 0
    ]
    groups: list[tuple[Pole, dict[int, Pole]]] = []
    for share, network, pole in sorted(weighted, key=lambda entry: -entry[0]):
        like = (group for first, group in groups if network not in group and _alike(first, pole))
        if (group := next(like, None)) is None:
            groups.append((pole, group := {}))
        group[network] = pole._replace(share=share)
    merged = []
    for _, group in groups:
        share = sum(pole.share for pole in group.values())
        merged.append(Pole(sum(pole.value * (pole.share / share) for pole in group.values()), share))
    if sum(weight > 0 for weight in weights) > 1:
        least = LEAST_ENSEMBLE_SHARE * max((pole.share for pole in merged), default=0)
        merged = [pole for pole in merged if pole.share >= least or not pole.decays]
    return sorted(merged, key=lambda pole: (-round(abs(pole.value), 6), -pole.period))


def _alike(first: Pole, second: Pole) -> bool:
    reach = max(LIKENESS * abs(1 - abs(first.value)), MARGIN)
    return abs(first.value - second.value) <= reach and bool(first.value.imag) == bool(second.value.imag)
