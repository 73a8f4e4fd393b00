"""Whether a forecaster's feedback of its own errors dies away along the measured rows."""

import numpy as np

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.models.wiring import WIRED, readout_units


def invertible(ensemble: Ensemble) -> bool:
    """Otherwise each error makes a larger one. A short record can hide that, and a longer one overflows."""
    return all(_dies_away(_recursion(member.network)) for member in ensemble.members)


def _recursion(network: Network) -> np.ndarray:
    """[target, lag - 1, target]: how the linear path carries past estimates on, if any of it reads past errors."""
    readouts = list(readout_units(network))
    # An error is the measurement less the estimate, hence the sign.
    errors = {
        network.first_unit + index: (int(wired[2]) - 1, int(wired[3]), -1)
        for index, unit in enumerate(network.units)
        if (wired := WIRED.fullmatch(unit.name)) and wired[1] == "error"
    }
    taps = errors and errors | {network.first_unit + unit: (target, 0, 1) for target, unit in enumerate(readouts)}
    cells = [
        (readouts.index(edge.unit), round(edge.delay) + lag - 1, target, sign * edge.weight)
        for edge in network.trained
        if edge.unit in readouts and edge.source in taps
        for target, lag, sign in [taps[edge.source]]
        if round(edge.delay) + lag
    ]
    gains = np.zeros((network.targets, max((cell[1] + 1 for cell in cells), default=0), network.targets))
    for row, lag, target, gain in cells:
        gains[row, lag, target] += gain
    return gains


def _dies_away(gains: np.ndarray) -> bool:
    rows = gains.reshape(len(gains), -1)
    if np.abs(rows).sum(axis=1).max() <= 1:  # Enough, and spares the poles of a long season.
        return True
    companion = np.eye(rows.shape[1], k=-len(rows))
    companion[: len(rows)] = rows
    return bool(np.isfinite(rows).all() and np.abs(np.linalg.eigvals(companion)).max() <= 1)
