"""The settings by which one network is trained."""

from dataclasses import dataclass

from narxsearch.limits import MAX_WEIGHTS

# Under the absolute loss, errors below this share of the median one still count as squares.
KNEE = 0.5


@dataclass(frozen=True)
class TrainingSettings:
    """The trainer, its prior and effort, and the limits that it must keep."""

    trainer: str = "lm"
    initialiser: str = "glorot"
    start: str = "least squares"  # how the linear part gets its first weights; or "subspace"
    learning_rate: float = 0.01
    decay: float = 1.0  # the precision of a Gaussian prior on the weights
    prior: str = "fixed"  # or learnt by Levenberg-Marquardt, for "layers" or "taps"
    window: int = 1  # the steps in closed loop of the last stage
    iterations: int = 60  # of Levenberg-Marquardt; other trainers scale it to their own steps
    rows: int = 36_000  # the most rows in one iteration
    loss: str = "squared"  # or "absolute"
    recency: float = 0.0  # how many times a row's weight halves, from the last row back to the first
    strategy: str = "corrected"  # or "iterated" or "direct"
    pooled: bool = False  # the network is a copy for each target, and all learn as one
    boost: int = 0  # the most networks to boost; 0 for one plain network
    boost_loss: str = "quadratic"  # or "linear" or "exponential"
    boost_k: float = 20.0
    max_weights: int = MAX_WEIGHTS  # for trainers that add edges or networks
    max_lag: int = 20
    engine: str = "kernel"  # or "torch"
    device: str = "cpu"
