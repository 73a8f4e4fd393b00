"""A finished model's own ETS and Theta, fitted to other series or to later rows."""

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.models.model import FittedModel
from narxsearch.models.own_models import OwnMember, repeating_graph
from narxsearch.search.own_fits import BATCH_CELLS, SeriesBatch
from narxsearch.series.recordings import Recordings, batches
from narxsearch.series.series_table import SeriesTable
from narxsearch.tasks.forecast import Forecast
from narxsearch.training.settings import TrainingSettings


def with_own_fits(model: FittedModel, table: SeriesTable, data: Recordings, stops: np.ndarray) -> SeriesTable:
    """Return the table with these series' own ETS and Theta, if the model has any, from the rows before `stops`."""
    if not (model.per_series and model.horizon and any(isinstance(m, OwnMember) for m in model.ensemble.members)):
        return table
    latest, own = model.per_series.rows, dict[str, np.ndarray]()
    rows = data.take(np.arange(len(stops)), stops - latest, stops)
    problem = Problem.of(model.roles, model.features, Forecast(model.warmup, model.horizon), rows, table)
    channels = [channel for channel in range(1, len(model.features) + 1) if f"effect{channel}" in model.table]
    for batch in batches(rows.lengths, BATCH_CELLS):
        job = SeriesBatch(
            repeating_graph(0, 1, 1),
            "none",
            TrainingSettings(),
            0,
            data=data.take(batch),
            stops={"fit": stops[batch]},
            latest=latest,
            channels=channels,
        )
        for name, column in job.run(problem).series_fits["fit"].items():
            own.setdefault(name, np.zeros(table["level"].shape))[:, batch] = column
    return table.joined(own)
