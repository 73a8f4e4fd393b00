"""Whether a forecaster's feedback of its own errors dies away along the measured rows."""

import numpy as np

from narxsearch.models.ensemble import Ensemble
from narxsearch.models.graph import Network
from narxsearch.models.wiring import companion_cells, readout_units, wired_channels


def invertible(ensemble: Ensemble) -> bool:
    """Return whether every member's feedback of past errors dies away. A short record can hide that it does not."""
    return all(_dies_away(_recursion(member.network)) for member in ensemble.members)


def _recursion(network: Network) -> np.ndarray:
    """The companion matrix's top rows: how the linear path carries past estimates on, if it has past errors."""
    targets, errors = network.targets, wired_channels(network, "error")
    if not errors:
        return np.zeros((targets, 0))
    estimates = {network.first_unit + unit: (target, 0) for target, unit in enumerate(readout_units(network))}
    weight, row, column = companion_cells(network, errors | estimates)
    # An error is the measurement less the estimate, hence the sign.
    gains = np.array([-edge.weight if edge.source in errors else edge.weight for edge in network.trained])
    rows = np.zeros((targets, (column.max(initial=-1) // targets + 1) * targets))
    np.add.at(rows, (row, column), gains[weight])
    return rows


def _dies_away(rows: np.ndarray) -> bool:
    if np.abs(rows).sum(axis=1).max() <= 1:  # Enough, and spares the poles of a long season.
        return True
    companion = np.eye(rows.shape[1], k=-len(rows))
    companion[: len(rows)] = rows
    return bool(np.isfinite(rows).all() and np.abs(np.linalg.eigvals(companion)).max() <= 1)
