"""What a search of many series says of each, in series.csv."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from narxsearch.models.extraction import weight_shares
from narxsearch.search.context import SearchContext
from narxsearch.search.own_fits import OwnFits, series_batches, stage_table
from narxsearch.selection.final_models import FinalModels, Scored, scored
from narxsearch.series.recordings import batches
from narxsearch.series.series_table import Columns, Group, Scaling
from narxsearch.series.transforms import KINDS

BASELINE_NAMES = {"seasonal-naive": "seasonal naive", "ets": "ETS", "theta": "Theta"}
BATCH_CELLS = 500_000


def group_name(group: int) -> str:
    return Group(group).name.lower().replace("_", " ")


def plain_baseline(final_models: FinalModels) -> str:
    return "seasonal-naive" if "seasonal-naive" in final_models.baselines else "naive"


def unfitted_series(context: SearchContext, own_fits: OwnFits) -> np.ndarray:
    """Return the series whose own models keep the usual settings, as their job did not end."""
    unfitted = [series for batch, series in enumerate(series_batches(context)) if batch not in own_fits]
    return np.concatenate([np.zeros(0, dtype=int), *unfitted])


def errors_by_series(part: Scored) -> np.ndarray:
    """Return the metric of each series, RMSE and MAE in the targets' units; NaN if it has nothing to score."""
    problem, series = part.problem, part.problem.series_by_prediction(part.origins)
    losses = pd.DataFrame(problem.losses(part.predicted, part.origins).T).groupby(series).mean() ** (1 / problem.power)
    units = problem.spread if problem.metric in ("rmse", "mae") else 1.0
    return np.asarray((losses * units).mean(axis=1).reindex(range(problem.table.count)))


def series_rows(context: SearchContext, final_models: FinalModels, own_fits: OwnFits, threads: int) -> pd.DataFrame:
    """Return a row for each series: what served it, and its errors. docs/many-series.md lists the columns."""
    best, splitter, index = final_models.best.model, context.splitter, context.dataset.index
    assert index
    groups, texts = best.table["group"].min(axis=0).astype(int), [_shares_text(weight_shares(best, g)) for g in Group]
    texts[Group.CONSTANT : Group.NEW] = ["naive"] * 2 if context.pooled else texts[:2]
    table = pd.DataFrame({"rows": splitter.lengths, "kind": np.array([*map(group_name, Group)])[groups]})
    table["served_by"] = np.array(texts)[groups]
    table = table.assign(**_error_columns(context, final_models, own_fits, threads))
    scaling = Scaling(final_models.minimal.model.ensemble.members[0].transforms, best.table)
    table = table.assign(transform=np.array(KINDS)[scaling.codes[0]], mean=scaling.means[0], scale=scaling.scales[0])

    notes = {**index.notes, "its own models were not fitted": unfitted_series(context, own_fits).tolist()}
    if index.positions is not None:
        ends = index.positions + splitter.lengths
        notes["ended before the others"] = np.flatnonzero((ends < np.median(ends)) & (splitter.lengths > 0)).tolist()
    remarks = np.full(len(table), "", dtype=object)
    for note, series in notes.items():
        remarks[series] += f"; {note}"
    return table.assign(note=[text[2:] for text in remarks])


def _error_columns(context: SearchContext, final_models: FinalModels, own_fits: OwnFits, threads: int) -> Columns:
    """Each series' errors. Those outside the search's sample are scored here."""
    best, baselines, splitter = final_models.best, final_models.baselines, context.splitter
    compared = {"error": best, "minimal_error": final_models.minimal}
    rivals = {"baseline_error": plain_baseline(final_models), "ets_error": "ets"}
    compared |= {column: baselines[name] for column, name in rivals.items() if name in baselines}
    parts, count = [final.scored for final in compared.values()], len(splitter.lengths)
    errors = np.full((len(parts), count), np.nan)
    errors[:, splitter.sample] = [errors_by_series(part) for part in parts]
    stage, others = "test" if best.test else "validation", splitter.order[len(splitter.sample) :]
    split, everyone = (
        splitter.splits[stage],
        stage_table(context, context.recordings, stage, np.arange(count), own_fits),
    )

    def score(series: np.ndarray) -> None:
        rows = splitter.rows(context.recordings, series, split.trained, split.stop)
        if len((origins := splitter.origins(rows, context.problem.task, series, split)).origin):
            problem = context.problem.over(rows, everyone.take(series), learnt=False)
            errors[:, series] = [errors_by_series(scored(problem, part.ensemble, origins)) for part in parts]

    lengths = np.minimum(splitter.lengths, splitter.latest)[others]
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(score, (others[batch] for batch in batches(lengths, BATCH_CELLS))))
    return dict(zip(compared, errors, strict=True))


def _shares_text(shares: dict[str, float]) -> str:
    names = {name: BASELINE_NAMES.get(name, name) for name in shares}
    return " + ".join(text + f" {100 * shares[name]:.0f} %" * (len(names) > 1) for name, text in names.items())
