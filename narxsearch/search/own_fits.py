"""Each series' own ETS and Theta: the jobs that fit them, and the series table that holds them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.smoothing_fits import CYCLES, own_settings, usual_own_settings
from narxsearch.models.own_models import repeating_graph
from narxsearch.search.context import SearchContext
from narxsearch.series.recordings import Recordings, batches
from narxsearch.series.series_table import SeriesTable
from narxsearch.series.signs import channel_signs
from narxsearch.training.settings import TrainingSettings

OwnFits = Mapping[int, Mapping[str, Mapping[str, list]]]  # by batch, by stage, by column
MOST_REGRESSORS, FEWEST_ROWS, BATCH_CELLS = 8, 400, 200_000


@dataclass(frozen=True, kw_only=True)
class SeriesBatch(Candidate):
    """A job that fits some series' own models. It goes to a worker as a candidate does, and brings its rows."""

    data: Recordings
    stops: dict[str, np.ndarray]  # by stage: the row before which a fit ends
    latest: int  # how many rows before that describe a series
    channels: list[int]

    def run(self, problem: Problem) -> Outcome:
        series, fits = np.arange(len(self.data.spans)), {}
        for stage, stops in self.stops.items():
            table = problem.table.of_other(self.data.take(series, stops - self.latest, stops))
            rows = self.data.take(series, stops - _fitted_rows(problem), stops)
            found = own_settings(problem.over(rows, table), self.channels)
            for channel, signs in channel_signs(problem.features).items():
                if (effect := found.get(f"effect{channel}")) is not None:
                    effect[effect * np.array(signs)[:, None] < 0] = 0.0
            fits[stage] = {name: column.round(6).tolist() for name, column in found.items()}
        return Outcome("ok", series_fits=fits)


def _fitted_rows(problem: Problem) -> int:
    return max(FEWEST_ROWS, CYCLES * sum(problem.table.seasons))


def _regressors(context: SearchContext) -> list[int]:
    """The input channels that each series is regressed on: the first few in use that are known ahead."""
    known = (channel for channel in context.lag_analysis.dead_times if not context.problem.shortest_delay(channel))
    return list(known)[:MOST_REGRESSORS]


def series_batches(context: SearchContext) -> list[np.ndarray]:
    """Return the series of each job, those of the sample first. Only pooled forecasts have any."""
    splitter = context.splitter
    lengths = np.minimum(splitter.lengths, _fitted_rows(context.problem))
    parts = np.split(splitter.order, [len(splitter.sample)])
    return [part[batch] for part in parts if context.pooled for batch in batches(lengths[part], BATCH_CELLS)]


def series_batch(context: SearchContext, series: np.ndarray) -> SeriesBatch:
    splitter = context.splitter
    splits = dict(splitter.splits)
    skipped = np.maximum(splits["validation"].start[series] - max(splitter.latest, _fitted_rows(context.problem)), 0)
    if "test" in splits and series[0] not in splitter.sample:  # Then nothing scores their validation rows.
        del splits["validation"]
    return SeriesBatch(
        repeating_graph(0, 1, 1),
        "none",
        TrainingSettings(),
        0,
        data=context.recordings.take(series, skipped),
        stops={stage: split.start[series] - skipped for stage, split in splits.items()},
        latest=splitter.latest,
        channels=_regressors(context),
    )


def stage_table(context: SearchContext, data: Recordings, stage: str, series: np.ndarray, fits: OwnFits) -> SeriesTable:
    """Return the table of these series, from the rows before those that the stage scores.

    A series whose job did not end has the usual settings.
    """
    splitter, problem = context.splitter, context.problem
    stops = splitter.splits[stage].start
    table = problem.table.of_other(splitter.as_series(splitter.rows(data, series, stops, stops)))
    if not context.pooled:
        return table
    own = usual_own_settings(stops, len(problem.targets), context.seasons, _regressors(context))
    for batch, fitted in enumerate(series_batches(context)):
        for name, column in fits.get(batch, {}).get(stage, {}).items():
            own.setdefault(name, np.zeros_like(own["drift"]))[:, fitted] = column
    return table.joined({name: column[:, series] for name, column in own.items()})
