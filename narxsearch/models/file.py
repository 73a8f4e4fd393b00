"""The model file: JSON with a format version. docs/model-file.md describes it."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.files import write_whole
from narxsearch.limits import MAX_HORIZON, MAX_LAG, MAX_MODEL_BYTES, MAX_MODEL_NESTING, MAX_STATE, MAX_WEIGHTS
from narxsearch.models.ensemble import COMBINATIONS, Ensemble, Member
from narxsearch.models.error_scale import Novelty, RecentErrors
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.models.intervals import LEVELS, ErrorQuantiles
from narxsearch.models.lifts import Lift
from narxsearch.models.migrations import migrated
from narxsearch.models.model import FittedModel, PerSeries
from narxsearch.models.own_models import OWN_MODELS, OwnMember, OwnSettings
from narxsearch.reading.options import SAVED_DEFAULTS, ReadOptions
from narxsearch.reading.times.clock import Clock
from narxsearch.series.features import CALENDAR_KINDS, COLUMN_KINDS, Closure, Feature
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.series_table import Group, SeriesTable
from narxsearch.series.transforms import ALL_KINDS, KINDS, Transform

FORMAT, VERSION = "narxsearch-model", 3


def write_model(model: FittedModel, path: Path) -> None:
    """Save the model as JSON, replacing the file in one step."""
    write_whole(path, json.dumps(encode_model(model), allow_nan=False) + "\n")


def read_model(path: str | Path) -> FittedModel:
    """Open a model that a search saved."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_MODEL_BYTES + 1)
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a model in it, such as {Path(path) / 'best.json'}.") from None
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror}.") from None
    if len(content) > MAX_MODEL_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_MODEL_BYTES // 2**20} MB for a model file.")
    try:
        record = json.loads(content)
        if not isinstance(record, dict) or record.get("format") != FORMAT:
            raise InputError(f"{path} is not a narxsearch model.")
        if _whole(record["version"], 1) > VERSION:
            raise InputError(
                f"{path} has format version {record['version']}, newer than {VERSION}. Upgrade narxsearch."
            )
        _check_nesting(record, MAX_MODEL_NESTING)
        return decode_model(record)
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"{path} is damaged: it is nested over {MAX_MODEL_NESTING} deep.") from None
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}.") from None
    except (ValueError, TypeError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is damaged or not a model: {str(error)[:200]}.") from None


def encode_model(model: FittedModel) -> dict[str, Any]:
    """Return the model as plain data of the current version."""
    errors = model.errors and {
        "steps": model.errors.steps,
        "transforms": [transform._asdict() for transform in model.errors.transforms],
        "widths": model.errors.widths.tolist(),
        "centres": model.errors.centres.tolist(),
        "adaptation": model.errors.adaptation,
        "scale": model.errors.scale and {key: np.array(v).tolist() for key, v in vars(model.errors.scale).items()},
        "nonnegative": model.errors.nonnegative,
    }
    table, series = model.table, model.per_series
    columns = {name: column.tolist() for name, column in table.columns.items()}
    return {
        "format": FORMAT,
        "version": VERSION,
        "targets": model.roles.targets,
        "inputs": [column._asdict() for column in model.roles.inputs],
        "horizon": model.horizon,
        "warmup": model.warmup,
        "reading": asdict(model.reading),
        "clock": model.clock and model.clock.to_dict(),
        "features": [feature._asdict() for feature in model.features],
        **encode_ensemble(model.ensemble),
        "errors": errors,
        "bounds": model.bounds,
        "input_ranges": model.input_ranges,
        "table": {
            "columns": columns,
            "seasons": table.seasons,
            "keeps_sign": table.keeps_sign,
            "version": table.version,
        },
        "about": model.about,
        **({"series": series._asdict() | {"ids": series.ids.to_dict("list")}} if series else {}),
    }


def decode_model(record: dict[str, Any]) -> FittedModel:
    """Check and read a model of any version. What an earlier one lacks takes a default that changes no number."""
    record = migrated(record)
    inputs = tuple(Input(_text(c["name"]), _flag(c["past"]), _texts(c["levels"])) for c in record["inputs"])
    roles = Roles(_texts(record["targets"]), inputs)
    features = tuple(_feature(feature, len(inputs), len(roles.targets)) for feature in record["features"])
    ensemble = decode_ensemble(record)
    _require(len(set(roles.names)) == len(roles.names), "a column has two roles")
    for member in ensemble.members:
        shape = (member.network.inputs, member.network.targets)
        _require(shape == (len(features), len(roles.targets)), "a network does not match the columns")
    reading = {name: _read_option(name, value) for name, value in (SAVED_DEFAULTS | record["reading"]).items()}
    _require(isinstance(record["about"], dict), "'about' is not a table")
    table = _decode_table(record["table"], roles, ensemble)
    _require(table.count == 1 or "series" in record, "its series do not match their ids")
    return FittedModel(
        roles=roles,
        features=features,
        ensemble=ensemble,
        horizon=None if record["horizon"] is None else _whole(record["horizon"], 1, MAX_HORIZON),
        warmup=_whole(record["warmup"], 0),
        reading=ReadOptions(**reading),
        clock=None if record["clock"] is None else Clock.from_dict(record["clock"]),
        errors=None if record["errors"] is None else _errors(record["errors"], len(roles.targets), len(features)),
        about=record["about"],
        bounds=_bounds(*record.get("bounds", (None, None))),
        input_ranges=_ranges(record.get("input_ranges", ()), len(inputs)),
        table=table,
        per_series=_decode_series(record["series"], table, features) if "series" in record else None,
    )


def _read_option(name: str, value: Any) -> Any:
    if isinstance(getattr(ReadOptions(), name), tuple):
        return _texts(value)
    return None if value is None else _text(value)


def _lift(record: list[Any], table: SeriesTable, features: tuple[Feature, ...]) -> Lift:
    target, channel, relative, weights, *variances = record
    places = _whole(target, 0, len(table["group"]) - 1), _whole(channel, 1, len(features))
    lift = Lift(*places, _flag(relative), tuple(map(_number, weights)), *map(_number, variances))
    sound = table.own_scale and len(weights) == 1 + sum(feature.static for feature in features) and min(variances) > 0
    _require(sound, "its lifts are not valid")
    return lift


def _decode_series(record: dict[str, Any], table: SeriesTable, features: tuple[Feature, ...]) -> PerSeries:
    ids = pd.DataFrame({_text(key): list(_texts(texts)) for key, texts in record["ids"].items()}, dtype=object)
    sound = "group" in table and len(ids) == table.count > 0 and not ids.duplicated().any()
    _require(sound, "its series do not match their ids")
    lifts = tuple(_lift(lift, table, features) for lift in record.get("lifts", ()))
    totals, reconciled = tuple(map(_texts, record.get("totals", ()))), _flag(record.get("reconciled", False))
    sound = all(set(keys) < set(ids) for keys in totals) and len(set(map(frozenset, totals))) == len(totals)
    _require(sound and reconciled <= bool(totals) <= table.own_scale, "its totals are not valid")
    return PerSeries(ids, _whole(record["rows"], 1), _flag(record["wide"]), totals, reconciled, lifts)


def _decode_table(record: dict[str, Any], roles: Roles, ensemble: Ensemble) -> SeriesTable:
    columns = {_text(name): np.array(column, dtype=float) for name, column in record["columns"].items()}
    seasons = tuple(_whole(period, 2, MAX_LAG) for period in record["seasons"])
    table = SeriesTable(columns, seasons, _flag(record["keeps_sign"]), _whole(record["version"], 1, VERSION))
    scales, members = [f"{kind}_scale" for kind in KINDS] * table.own_scale, ensemble.members
    needed = [*scales, *(f"input{column}_scale" for column in table.own_inputs(len(roles.inputs)))]
    needed += ["level", "floor", "transform", "group"] * (table.own_scale or table.keeps_sign)
    needed += ["level"] * ("reach" in table) + ["high"] * ("low" in table)
    needed += [*OwnSettings._fields, "theta_rate", "drift", "floor"] * any(isinstance(m, OwnMember) for m in members)
    needed += ["group"] * any(member.group_weights for member in members)
    sound: Any = set(needed) <= columns.keys() and all(
        column.shape == (1 if name.startswith("input") else len(roles.targets), table.count)
        and np.isfinite(column).all()
        for name, column in columns.items()
    )
    sound = sound and all((table[name] > 0).all() for name in scales) and np.all(columns.get("floor", 0) >= 0)
    for name, count in (("group", len(Group)), ("transform", len(KINDS))):
        sound = sound and np.isin(columns.get(name, 0), range(count)).all()
    _require(bool(sound), "its series are not valid")
    served = all(any(member.weight_in(group) for member in members) for group in Group)
    _require(served, "its series' ensemble weights are not valid")
    return table


def encode_ensemble(ensemble: Ensemble) -> dict[str, Any]:
    """Return an ensemble's networks and ensemble weights as plain data."""
    networks = [
        {
            "inputs": member.network.inputs,
            "units": member.network.units,
            "outputs": member.network.outputs,
            "edges": member.network.edges,
            "past": member.network.past,
            "constants": member.network.constants,
            "settling": member.network.settling,
            **({"settings": dict(member.network.settings)} if member.network.settings else {}),
            "transforms": [transform._asdict() for transform in member.transforms],
            "vote": member.ensemble_weight,
            "step": member.step,
            **({"group_votes": member.group_weights} if member.group_weights else {}),
            **({"own": member.own} if isinstance(member, OwnMember) else {}),
        }
        for member in ensemble.members
    ]
    return {"combine": ensemble.combine, "networks": networks}


def decode_ensemble(record: dict[str, Any]) -> Ensemble:
    """Check and read what `encode_ensemble` wrote. Raise ValueError if it cannot be run."""
    edges = sum(len(network["edges"]) for network in record["networks"])
    _require(edges <= 2 * MAX_WEIGHTS, f"it is over the limit of {2 * MAX_WEIGHTS:,} edges")
    members = tuple(map(_member, record["networks"]))
    steps = {member.step for member in members}
    _require(steps in ({0}, set(range(1, len(steps) + 1))) and len(members) > 0, "some step ahead has no network")
    _require(record["combine"] in COMBINATIONS, f"'combine' is none of {', '.join(COMBINATIONS)}")
    return Ensemble(members, record["combine"])


def _member(record: dict[str, Any]) -> Member:
    edges = tuple(
        Edge(_whole(source, 0), _whole(unit, 0), _number(delay), float(_number(weight)), _flag(fixed))
        for source, unit, delay, weight, fixed in record["edges"]
    )
    units = tuple(Unit(*_texts(unit)) for unit in record["units"])
    outputs = tuple(_whole(unit, 0) for unit in record["outputs"])
    past = tuple(_whole(channel, 0) for channel in record.get("past", ()))
    constants, settling = (_whole(record.get(name, 0), 0, 2 * MAX_LAG) for name in ("constants", "settling"))
    given = record.get("settings", {}).items()
    settings = tuple((name, value if isinstance(value, str | bool) else _number(value)) for name, value in given)
    network = Network(_whole(record["inputs"], 0), units, outputs, edges, past, constants, settling, settings)
    network.check()
    _require(network.depth <= 2 * MAX_LAG, f"a delay is over the limit of {2 * MAX_LAG:,}")
    _require(network.depth * network.channels <= MAX_STATE, f"its state is over the limit of {MAX_STATE:,} numbers")
    _require(_number(record["vote"]) > 0, "an ensemble weight is not positive")
    ensemble_weights = tuple(map(_number, record.get("group_votes", ())))
    _require(
        len(ensemble_weights) in (0, len(Group)) and min(ensemble_weights, default=0) >= 0,
        "its series' ensemble weights are not valid",
    )
    parts = (
        _transforms(record["transforms"], network.targets),
        float(record["vote"]),
        _whole(record["step"], 0),
        ensemble_weights,
    )
    _require(record.get("own", "ets") in OWN_MODELS, f"a series' own model is none of {', '.join(OWN_MODELS)}")
    return OwnMember(network, *parts, record["own"]) if "own" in record else Member(network, *parts)


def _transforms(records: list[dict[str, Any]], targets: int) -> tuple[Transform, ...]:
    found = tuple(
        Transform(t["kind"], *(float(_number(t[name])) for name in ("mean", "scale", "floor"))) for t in records
    )
    sound = all(t.kind in ALL_KINDS and t.scale > 0 and t.floor >= 0 and (t.kind != "log" or t.floor) for t in found)
    _require(sound and len(found) == targets, "a target's transform is not valid")
    return found


def _feature(record: dict[str, Any], inputs: int, targets: int) -> Feature:
    parameter, mean, scale = (_number(record[name]) for name in ("parameter", "mean", "scale"))
    name, column = _text(record["name"]), _whole(record["column"], -1, inputs - 1)
    ahead, usual = _whole(record.get("ahead", record.get("lead", 0)), 0, MAX_LAG), _number(record.get("usual", 0.0))
    region, static = _text(record.get("region", "")), _flag(record.get("static", False))
    days = tuple(sorted({_whole(day, -(2**31)) for day in record.get("days", ())}))
    feature = Feature(name, record["kind"], column, parameter, mean, scale, ahead, usual, region, static, days)
    feature = feature._replace(signs=tuple(_whole(sign, -1, 1) for sign in record.get("signs", ())))
    _require(len(feature.signs) in (0, targets * (column >= 0)), f"the signs of {name!r} do not match the targets")
    closures = (
        Closure(_whole(target, 0, targets - 1), _whole(side, -1, 1), _number(threshold))
        for target, side, threshold in record.get("closures", ())
    )
    feature = feature._replace(closures=tuple(closures))
    kinds = COLUMN_KINDS if feature.column >= 0 else CALENDAR_KINDS
    has_period = feature.kind not in ("sin", "cos", "holiday") or feature.parameter > 0
    _require(feature.kind in kinds and feature.scale > 0 and has_period, f"the input {feature.name!r} is not valid")
    return feature


def _errors(record: dict[str, Any], targets: int, features: int) -> ErrorQuantiles:
    steps = tuple(_whole(step, 1) for step in record["steps"])
    widths = _errors_array(record["widths"], (len(steps), targets, len(LEVELS)))
    centres = _errors_array(record.get("centres", 0 * widths), widths.shape, -np.inf)
    adaptation, signs = _number(record.get("adaptation", 0.0)), tuple(map(_flag, record.get("nonnegative", ())))
    _require(
        steps[0] == 1 and list(steps) == sorted(steps) and len(signs) in (0, targets),
        "its error quantiles are not valid",
    )
    scale = _error_scale(record["scale"], targets, features) if record.get("scale") else None
    return ErrorQuantiles(steps, _transforms(record["transforms"], targets), widths, centres, adaptation, scale, signs)


def _error_scale(record: dict[str, Any], targets: int, features: int) -> RecentErrors | Novelty:
    if "moments" in record:
        moments = _errors_array(record["moments"], (2, 2 * (features + targets)), -np.inf)
        usual, disagreement = (_errors_array(record[name], (targets,)) for name in ("usual", "disagreement"))
        _require(0 <= _number(record["correlation"]) <= 1, "its error quantiles are not valid")
        return Novelty(moments, usual, disagreement, record["correlation"])
    usual = _errors_array(record["usual"], (targets, _whole(len(record["usual"][0]), 2, MAX_HORIZON + 1)))
    rows = _whole(record["memory"], 1), _whole(record["history"], 1), _whole(record["season"], 0, MAX_LAG)
    unseen = _errors_array(record["unseen"], (targets,), 1.0)
    return RecentErrors(usual, unseen, *rows, _flag(record["one_step"]), _whole(record["short"], 0))


def _errors_array(values: Any, shape: tuple[int, ...], least: float = 0.0) -> np.ndarray:
    array = np.array(values, dtype=float)
    sound = array.shape == shape and bool((np.isfinite(array) & (array >= least)).all())
    _require(sound, "its error quantiles are not valid")
    return array


def _bounds(low: Any, high: Any) -> tuple[float | None, float | None]:
    low, high = (None if end is None else float(_number(end)) for end in (low, high))
    _require(low is None or high is None or low < high, "its bounds are in the wrong order")
    return low, high


def _ranges(records: list[list[Any]], columns: int) -> tuple[tuple[float, float], ...]:
    _require(len(records) in (0, columns), "its ranges do not match the columns")
    return tuple((float(_number(low)), float(_number(high))) for low, high in records)


def _check_nesting(value: Any, room: int) -> None:
    if not room:
        raise RecursionError
    for part in value.values() if isinstance(value, dict) else value:
        if isinstance(part, dict | list):
            _check_nesting(part, room - 1)


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise ValueError(otherwise)


def _number(value: Any) -> float:
    if type(value) is bool or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} stands where a finite number belongs")
    return value


def _whole(value: Any, least: int, most: int = 2**31) -> int:
    if type(value) is not int or not least <= value <= most:
        raise ValueError(f"{value!r} stands where a whole number from {least} to {most} belongs")
    return value


def _flag(value: Any) -> bool:
    _require(isinstance(value, bool), "a flag is neither true nor false")
    return bool(value)


def _text(value: Any) -> str:
    _require(isinstance(value, str), "a name is not text")
    return str(value.encode().decode())  # A lone surrogate could not be printed.


def _texts(values: Any) -> tuple[str, ...]:
    _require(isinstance(values, list | tuple), "a list of names is not a list")
    return tuple(map(_text, values))
