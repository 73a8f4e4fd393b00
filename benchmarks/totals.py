"""Totals of Australian tourism, beside HierarchicalForecast's reconciliations of AutoETS.

    python -m benchmarks.totals tourism_regions.csv [--seconds 20] [--peer PYTHON]

Each of the last three years is forecast by a search on the quarters before it. `--peer` is an interpreter that has
hierarchicalforecast and statsforecast; by default this one.
"""

import argparse
import io
import subprocess
import sys
from dataclasses import replace

import pandas as pd

import narxsearch
from benchmarks.local import local_search
from benchmarks.watching import print_table

IDS, YEARS, HORIZON = ["state", "purpose", "area"], 3, 4
GROUPINGS = [[], ["state"], ["purpose"], ["state", "purpose"], IDS]
PEER = f"""
import sys
import pandas as pd
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import BottomUp, MinTrace
from hierarchicalforecast.utils import aggregate
from statsforecast import StatsForecast
from statsforecast.models import AutoETS
rows = pd.read_csv(sys.stdin, parse_dates=["ds"]).assign(all="all")
rows, sums, tags = aggregate(rows, [["all", *keys] for keys in {GROUPINGS}])
forecaster = StatsForecast([AutoETS({HORIZON})], "QS")
base = forecaster.forecast({HORIZON}, rows, fitted=True, level=[80])
methods = HierarchicalReconciliation([BottomUp(), MinTrace("wls_var"), MinTrace("mint_shrink")])
found = methods.reconcile(Y_hat_df=base, Y_df=forecaster.forecast_fitted_values(), S_df=sums, tags=tags, level=[80])
found.to_csv(sys.stdout, index=False)
"""
PEERS = {
    "AutoETS, bottom-up": "AutoETS/BottomUp",
    "AutoETS, MinT with variances": "AutoETS/MinTrace_method-wls_var",
    "AutoETS, MinT with shrinkage": "AutoETS/MinTrace_method-mint_shrink",
}


def named(frame: pd.DataFrame, keys: list[str]) -> list[str]:
    """Name each row's series as HierarchicalForecast does."""
    return ["/".join(["all", *(id for id in ids if id != "*")]) for ids in frame[keys].to_numpy()]


def forecasts(past: pd.DataFrame, seconds: float, peer: str) -> dict[str, pd.DataFrame]:
    """Return each method's forecast with its 80 % interval, by series and time."""
    totals = [keys or "all" for keys in GROUPINGS[:-1]]
    search = narxsearch.Search(id=IDS, target="y", horizon=HORIZON, totals=totals, test=0)
    model = local_search(search, past, seconds=seconds).final_models.best.model
    print(f"Up to {past.ds.max():%Y}, validation chose {'to' if model.per_series.reconciled else 'not to'} reconcile.")
    choices = {"ours": model.per_series.reconciled, "ours, bottom-up": False, "ours, always reconciled": True}
    found = {}
    for name, choice in choices.items():
        rows = replace(model, per_series=model.per_series._replace(reconciled=choice)).forecast(past, level=80)
        found[name] = rows.set_index([named(rows, IDS), "time"])[["y", "y_lo_80", "y_hi_80"]]
    text = subprocess.check_output([peer, "-c", PEER], input=past.to_csv(index=False), text=True)
    rows = pd.read_csv(io.StringIO(text), parse_dates=["ds"]).set_index(["unique_id", "ds"])
    return found | {name: rows[[column, f"{column}-lo-80", f"{column}-hi-80"]] for name, column in PEERS.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data")
    parser.add_argument("--seconds", type=float, default=20, help="of CPU time for each search")
    parser.add_argument("--peer", default=sys.executable)
    args, scores = parser.parse_args(), []
    frame = pd.read_csv(args.data, parse_dates=["quarter"]).rename(columns={"quarter": "ds", "visitors": "y"})
    for year in sorted(set(frame.ds.dt.year))[-YEARS:]:
        found = forecasts(frame[frame.ds.dt.year < year], args.seconds, args.peer)
        for keys in GROUPINGS:
            sums = frame.groupby([pd.Series(named(frame, keys)), "ds"]).y.sum()
            years = sums.index.get_level_values("ds").year
            scale = sums[years < year].groupby(level=0).diff(HORIZON).abs().groupby(level=0).transform("mean")
            actual = sums[years == year]
            for name, rows in found.items():
                middle, low, high = rows.loc[list(actual.index)].to_numpy().T
                error = ((actual - middle).abs().groupby(level=0).mean() / scale.groupby(level=0).first()).mean()
                scores.append((name, ",".join(keys) or "all", error, actual.between(low, high).mean()))
    table = pd.DataFrame(scores, columns=["method", "by", "error", "covered"])
    errors, covered = (table.pivot_table(name, "method", "by", sort=False) for name in ("error", "covered"))
    rows = [
        [name, *(f"{x:.3f}" for x in (*row, row.mean())), *(f"{x:.0%}" for x in covered.loc[name])]
        for name, row in errors.iterrows()
    ]
    print_table(["MASE", *errors, "mean", *(f"covers, {by}" for by in covered)], rows)


if __name__ == "__main__":
    main()
