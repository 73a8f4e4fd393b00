"""Model files of earlier format versions, rewritten as the present one so that they give the same numbers."""

from typing import Any

from narxsearch.models.own_models import OWN_MODELS, repeating_graph
from narxsearch.series.transforms import unscaled

Record = dict[str, Any]


def migrated(record: Record) -> Record:
    """Return a model's record with the series table of version 3."""
    if record["version"] >= 3:
        return record
    table: Record = {"columns": {}, "seasons": [], "keeps_sign": False, "version": record["version"]}
    if ranges := record.get("target_ranges"):
        table["columns"] = {"low": [[low] for low, _ in ranges], "high": [[high] for _, high in ranges]}
    return _many_series(record, table) if "series" in record else record | {"table": table}


def _many_series(record: Record, table: Record) -> Record:
    """Version 2 kept the weights apart, and the last four were ETS, Theta, the seasonal naive and the naive."""
    series, inputs = record["series"], len(record["features"])
    columns = {name: [column] for name, column in series["table"].items()}
    columns["reach"] = [[a + b for a, b in zip(*columns.pop("spread"), *columns["none_scale"], strict=True)]]
    table |= {"columns": columns, "seasons": series["seasons"], "keeps_sign": series["keeps_sign"]}
    ensemble_weights, networks = list(zip(*series["votes"], strict=True)), list(record["networks"])
    count = len(networks)
    for place, lag in enumerate((1, 1, min(series["seasons"], default=1), 1)):
        graph = repeating_graph(inputs, 1, lag)
        parts = {name: getattr(graph, name) for name in ("inputs", "units", "outputs", "edges")}
        own = {"own": OWN_MODELS[place]} if place < len(OWN_MODELS) else {}
        networks.append(parts | own | {"transforms": _unscaled("none"), "vote": 1.0, "step": 0})
    predictors = enumerate(zip(networks, ensemble_weights, strict=True))
    networks = [network | {"group_votes": own} for place, (network, own) in predictors if place < count or any(own)]
    errors = record["errors"] and record["errors"] | {"transforms": _unscaled(series["interval_kind"])}
    return record | {"table": table, "networks": networks, "errors": errors}


def _unscaled(kind: str) -> list[Record]:
    return [transform._asdict() for transform in unscaled(kind, 1)]
