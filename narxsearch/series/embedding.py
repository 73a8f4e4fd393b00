"""A Takens embedding: the delay by mutual information, the dimension by Cao's method."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

MOST_POINTS = 1000
LARGEST_DIMENSION = 10


class Embedding(NamedTuple):
    """A delay between coordinates, and their number."""

    delay: int
    dimension: int

    def lags(self) -> tuple[int, ...]:
        return tuple(1 + self.delay * index for index in range(self.dimension))


def takens_embedding(values: np.ndarray, longest: int) -> Embedding:
    """Return the embedding of a series whose delay is at most a quarter of `longest`."""
    values = values[~np.isnan(values)][-20_000:]
    delay = embedding_delay(values, max(1, min(longest, len(values)) // 4))
    return Embedding(delay, embedding_dimension(values, delay))


def embedding_delay(values: np.ndarray, longest: int) -> int:
    """The first minimum of the mutual information between the series and its past; 1 where there is none."""
    bins = int(np.clip(np.sqrt(len(values) / 5), 3, 16))
    cells = np.minimum(((values - values.min()) / (np.ptp(values) or 1.0) * bins).astype(int), bins - 1)
    before = np.inf
    for delay in range(1, min(longest + 2, len(values))):
        joint = np.bincount(cells[delay:] * bins + cells[:-delay], minlength=bins**2).reshape(bins, bins)
        joint = joint / joint.sum()
        apart = np.outer(joint.sum(axis=1), joint.sum(axis=0))
        information = float((joint[joint > 0] * np.log(joint[joint > 0] / apart[joint > 0])).sum())
        if information >= before:
            return delay - 1
        before = information
    return 1


def embedding_dimension(values: np.ndarray, delay: int) -> int:
    """Cao (1997): the dimension from which one more coordinate no longer pulls nearest neighbours apart."""
    largest = min(LARGEST_DIMENSION, len(values) // (3 * delay) - 2)
    if largest < 2:
        return 1
    rows = np.arange(len(values) - (largest + 1) * delay)
    rows = rows[:: max(1, len(rows) // MOST_POINTS)]
    points = values[rows[:, None] + delay * np.arange(largest + 2)]
    stretch = []
    for dimension in range(1, largest + 2):
        distinct = points[np.unique(points[:, :dimension], axis=0, return_index=True)[1]]
        if len(distinct) < 2:
            return 1
        distance, neighbour = KDTree(distinct[:, :dimension]).query(distinct[:, :dimension], k=[2], p=np.inf)
        added = np.abs(distinct[:, dimension] - distinct[neighbour[:, 0], dimension])
        stretch.append(np.mean(np.maximum(1.0, added / distance[:, 0])))
    ratios = np.array(stretch[1:]) / stretch[:-1]
    return 1 + int(np.argmax(ratios >= 0.95 * min(1.0, ratios.max())))
