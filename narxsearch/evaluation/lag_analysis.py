"""What the rows say about delays, before any network is trained."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from narxsearch.evaluation.input_screening import useful_inputs
from narxsearch.evaluation.problem import Problem
from narxsearch.models.graph import Tap
from narxsearch.series.dead_times import find_dead_times
from narxsearch.series.embedding import Embedding, takens_embedding
from narxsearch.series.lags import partial_autocorrelation_lags
from narxsearch.series.screening import screen

# Every delay up to this is screened; beyond it, only those near a season or a peak of the partial autocorrelation.
DENSE_LAGS = 64
MOST_REGRESSORS = 1500


@dataclass(frozen=True)
class LagAnalysis:
    """The seasons, lags and dead times that the rows suggest, from which the sweep and evolution draw their taps."""

    max_lag: int
    seasons: tuple[int, ...]
    partial: tuple[int, ...]  # lags by partial autocorrelation, strongest first
    embedding: Embedding
    linear: tuple[Tap, ...]  # taps that a linear forward regression chose, strongest first
    nonlinear: tuple[Tap, ...]  # the same with squares, cubes and products
    dead_times: dict[int, int]  # by input channel: the shortest delay that is known in time and has an effect
    flags: tuple[int, ...] = ()  # the input channels that take two values only
    unused: tuple[int, ...] = ()  # the input channels that earned no place, which no candidate reads
    shifts: Mapping[int, int] = field(default_factory=dict)  # by input channel: where its taps begin, if far back

    @staticmethod
    def of(
        problem: Problem,
        seasons: tuple[int, ...],
        max_lag: int,
        screen_inputs: bool = False,
        shifts: Mapping[int, int] | None = None,
    ) -> "LagAnalysis":
        """Analyse all rows but the holdout. With `screen_inputs`, leave out the inputs that earn no place."""
        signals, spans, shifts = problem.signals("none"), problem.analysed_spans, shifts or {}
        rows = np.concatenate([np.arange(*span) for span in spans])
        partial = _interleaved([partial_autocorrelation_lags(row[rows], max_lag) for row in signals.actual])
        inputs = [channel for channel, feature in enumerate(problem.features, 1) if feature.is_input]
        targets = range(len(problem.features) + 1, len(signals.history))
        dense = max(2, min(DENSE_LAGS, MOST_REGRESSORS // (len(inputs) + len(targets))))
        far = {lag + shift for lag in (*seasons, *partial[:8]) for shift in (-1, 0, 1, 2)}
        regressors = []
        for channel in (*targets, *inputs):
            least = problem.shortest_delay(channel)
            # The short delays stay beside the shifted ones, so that a wrong dead time binds no screened candidate.
            delays = far | {first + step for first in (least, shifts.get(channel, least)) for step in range(dense)}
            if channel in inputs and max_lag > dense:
                cause, effect = signals.history[channel, rows], signals.history[targets[0], rows]
                delays |= set(_cross_correlation_peak(cause, effect, max_lag))
            regressors += [(channel, delay) for delay in sorted(delays) if least <= delay <= max(max_lag, least)]
        screened = [screen(signals.history, row, spans, regressors) for row in signals.actual]
        linear, nonlinear = (
            tuple(Tap(*tap) for tap in _interleaved(list(kind))) for kind in zip(*screened, strict=True)
        )
        unused = (
            set(inputs) - useful_inputs(problem, seasons, (*nonlinear, *linear)) if screen_inputs and inputs else set()
        )
        inputs = [channel for channel in inputs if channel not in unused]
        linear, nonlinear = (tuple(tap for tap in taps if tap.channel not in unused) for taps in (linear, nonlinear))
        dead_times = {}
        for channel in inputs:
            first = max(problem.shortest_delay(channel), shifts.get(channel, 0))
            acting = [tap.delay for tap in nonlinear or linear if tap.channel == channel and tap.delay >= first]
            dead_times[channel] = min(acting + [first + 1] * (channel in shifts), default=first)
        embedding = takens_embedding(signals.actual[0, rows], max_lag)
        flags = tuple(channel for channel in inputs if len(np.unique(signals.history[channel, :100_000])) <= 2)
        return LagAnalysis(
            max_lag,
            seasons,
            tuple(partial),
            embedding,
            linear,
            nonlinear,
            dead_times,
            flags,
            tuple(sorted(unused)),
            shifts,
        )


def input_shifts(problem: Problem, longest: int) -> dict[int, int]:
    """Return, for each input channel with a long dead time, the delay up to `longest` at which its taps begin."""
    signals = problem.signals("none")
    channels = [channel for channel, f in enumerate(problem.features, 1) if f.is_input and not f.ahead]
    found = find_dead_times(signals.history[channels], signals.actual, problem.analysed_spans, longest - 1)
    return {channel: shift for channel, shift in zip(channels, found, strict=True) if shift}


def _cross_correlation_peak(cause: np.ndarray, effect: np.ndarray, max_lag: int) -> range:
    """The delays around that at which changes of the input best match changes of the target."""
    cause, effect = np.diff(cause[-100_000:]), np.diff(effect[-100_000:])
    size = 1 << (len(cause) + max_lag).bit_length()
    products = np.fft.irfft(np.fft.rfft(effect, size) * np.fft.rfft(cause, size).conj())[: max_lag + 1]
    peak = int(np.abs(products).argmax())
    return range(peak - 3, peak + 4)


def _interleaved(rankings: list[list]) -> list:
    return list(dict.fromkeys(entry for rank in zip_longest(*rankings) for entry in rank if entry is not None))
