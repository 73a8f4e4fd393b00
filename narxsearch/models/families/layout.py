"""What a family of networks is built from."""

from dataclasses import dataclass, field, replace

from narxsearch.models.graph import Tap
from narxsearch.models.smoothing import Smoothing
from narxsearch.models.wiring import Differencing
from narxsearch.series.features import Feature


@dataclass(frozen=True)
class Layout:
    """The taps, sizes and fixed wiring of a network."""

    inputs: int
    targets: int
    input_taps: tuple[Tap, ...] = ()
    target_lags: tuple[int, ...] = (1,)
    feedback: int = 1  # the order of the feedback from the output or the hidden units
    free_run: bool = False  # nothing is measured, so a family reads `target_lags` only as its feedback
    error_lags: tuple[int, ...] = ()
    hidden: tuple[int, ...] = (2,)
    activation: str = "tanh"
    linear_path: bool = False
    differencing: Differencing = field(default_factory=Differencing)
    states: int = 2  # of a linear filter
    smoothing: Smoothing | None = None
    relative: tuple[int, ...] = ()  # the input channels that are read less their own smoothed values
    reads: str = "errors"  # of the smoothing; or its "components" too; or those and the "levels" themselves
    steps: int = 1  # of a forecast
    knots: int = 4  # how many of those have weights of their own, in the direct family
    seasons: tuple[int, ...] = ()
    features: tuple[Feature, ...] = ()  # what the input channels hold

    @property
    def series_lags(self) -> tuple[int, ...]:
        """The lags at which the measured series drives the network as an input does."""
        return () if self.free_run else self.target_lags

    @property
    def feedback_lags(self) -> tuple[int, ...]:
        return self.target_lags if self.free_run else tuple(range(1, self.feedback + 1))


def undelayed(layout: Layout) -> Layout:
    """Each input, and the series, at its shortest delay alone: all memory is left to the feedback."""
    shortest = {tap.channel: tap for tap in sorted(layout.input_taps, reverse=True)}
    lags = layout.target_lags if layout.free_run else tuple(sorted(layout.target_lags)[:1])
    return replace(layout, input_taps=tuple(sorted(shortest.values())), target_lags=lags)
