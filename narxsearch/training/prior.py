"""Weight decay: a Gaussian prior on the weights, fixed or learnt from the rows by MacKay's evidence rule."""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from narxsearch.models.families.family import PARAMETER
from narxsearch.models.graph import BIAS, Edge, Network
from narxsearch.models.wiring import readout_units
from narxsearch.training.training_set import TrainingSet

# Beside hidden units, the linear path is held more loosely: strong decay then leaves a linear model, not a constant.
LINEAR_PATH_DECAY = 0.1
PRIORS = ("fixed", "layers", "taps")
# A group's precision is estimated as if it had this many more weights, of this variance, so that none dies for good.
PRIOR_WEIGHTS, PRIOR_VARIANCE = 0.5, 0.1


def linear_path(network: Network) -> np.ndarray:
    """Which trained edges go from the bias or a tap straight to the readout."""
    readout, hidden = set(readout_units(network)), {network.first_unit + unit for unit in network.hidden}
    return np.array([edge.unit in readout and edge.source not in hidden for edge in network.trained], dtype=bool)


def physical_parameters(network: Network) -> np.ndarray:
    """Which trained edges are parameters of the user's equations."""
    return np.array([network.units[edge.unit].name.startswith(PARAMETER) for edge in network.trained], dtype=bool)


class Prior:
    """`precision` is by weight, over the number of measured values."""

    def __init__(self, network: Network, training: TrainingSet) -> None:
        self._network, self._recipe, self._values = network, training.settings, training.rows * network.targets
        share = np.where(linear_path(network), LINEAR_PATH_DECAY if network.hidden else 1.0, 1.0)
        self.precision = training.settings.decay * share / self._values
        self._shares = np.ones(len(share))
        self.loosen(np.flatnonzero(physical_parameters(network)))

    def loosen(self, places: np.ndarray) -> None:
        """All but free these weights from the prior, now and whenever it is learnt."""
        self._shares[places] = 1e-3
        self.precision = self.precision * self._shares

    def learn(self, weights: np.ndarray, curvature: np.ndarray) -> None:
        """Give each group the precision under which its weights are as large as those that the rows determine.

        `curvature` is JᵀJ over the loss. The rule takes errors to be independent; `decay` above 1 allows for more.
        """
        if self._recipe.prior == "fixed" or not np.isfinite(curvature).all():
            return
        groups = self._groups
        for _ in range(2):
            factor, failed = dpotrf(curvature + np.diag(self.precision + 1e-13 * curvature.diagonal()))
            if failed:
                return
            variances = np.square(dtrtri(factor)[0]).sum(axis=1)
            determined = np.bincount(groups, np.clip(1 - self.precision * variances, 0, 1)) + PRIOR_WEIGHTS
            squares = np.bincount(groups, weights**2 * self._shares) + PRIOR_WEIGHTS * PRIOR_VARIANCE
            self.precision = self._recipe.decay**0.5 * (determined / squares)[groups] * self._shares / self._values

    @cached_property
    def _groups(self) -> np.ndarray:
        """Biases, the linear path and each layer apart; under "taps" also each delayed value that is read."""
        network, by_tap = self._network, self._recipe.prior == "taps"
        hidden = {network.first_unit + unit for unit in network.hidden}

        def group(edge: Edge) -> object:
            source = "bias" if edge.source == BIAS else "unit" if edge.source in hidden else "tap"
            return (
                source,
                network.first_unit + edge.unit in hidden,
                by_tap and source == "tap" and (edge.source, edge.delay),
            )

        places: dict[object, int] = {}
        return np.array([places.setdefault(group(edge), len(places)) for edge in network.trained])
