"""Running a model of many series on arrays, and taking one series' whole model out of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.models.ensemble import Ensemble, Member, Origins
from narxsearch.models.model import FittedModel
from narxsearch.models.per_series import (
    OWN_MODELS,
    OwnSettings,
    PerSeries,
    effects_in,
    own_settings,
    repeating_graph,
    shared_graph,
    smoothing_graph,
)
from narxsearch.reading.names import folded, listed, shown
from narxsearch.series.features import Feature, feature_values
from narxsearch.series.many import ManySeries
from narxsearch.series.recordings import filled_from_past
from narxsearch.series.scaling import Group, Scaling, own_columns, with_own_inputs
from narxsearch.series.transforms import Transform

# A forecast that moves this many times a series' range has diverged, and the last value takes its place.
FAR = 10.0
UNSCALED = (Transform(),)


def pooled_transforms(kind: str) -> tuple[Transform, ...]:
    """Return the transforms of a pooled network. Only their kind counts: each series has its own numbers."""
    return (Transform(kind, floor=float(kind == "log")),)


class ScaledSeries:
    """Series with their rows of a `PerSeries.table`. Predictions are [origin, step], in the target's own units."""

    def __init__(self, data: ManySeries, table: pd.DataFrame, features: Sequence[Feature]) -> None:
        self.data, self.table, self._features = data, table, features
        self._scaled: dict[str, np.ndarray] = {}

    def __getstate__(self) -> dict[str, object]:
        """Each worker scales the target for itself."""
        return {**vars(self), "_scaled": {}}

    @cached_property
    def inputs(self) -> np.ndarray:
        """[feature, row]."""
        return feature_values(self._features, with_own_inputs(self.data, self.table).recordings())

    def scaled(self, kind: str) -> np.ndarray:
        """Return the target by row, each series in its own level and scale."""
        if kind not in self._scaled:
            self._scaled[kind] = Scaling(self.table, kind).apply(self.data.target, self.data.series_of_rows())
        return self._scaled[kind]

    def series_of(self, origins: Origins) -> np.ndarray:
        """Return the series of each origin, as a column."""
        return np.searchsorted(self.data.offsets, origins.first, side="right")[:, None] - 1

    @cached_property
    def _held(self) -> np.ndarray:
        return filled_from_past(self.data.target[None], self.data.spans(self.data.lengths))[0]

    def last_values(self, origins: Origins) -> np.ndarray:
        """Return the naive forecast. Before a series' first value, that is its level."""
        last = np.where(origins.origin > origins.first, self._held[origins.origin - 1], np.nan)[:, None]
        last = np.where(np.isnan(last), self.table["level"].to_numpy()[self.series_of(origins)], last)
        return np.repeat(last, origins.steps, axis=1)

    def pooled(self, member: Member, origins: Origins) -> np.ndarray:
        kind = member.transforms[0].kind
        (scaled,) = Member(member.network, UNSCALED).predict(self.inputs, self.scaled(kind)[None], origins)
        return self._guarded(Scaling(self.table, kind).invert(scaled, self.series_of(origins)), origins)

    def own(self, model: str, seasons: tuple[int, ...], origins: Origins) -> np.ndarray:
        """Return the predictions of one of OWN_MODELS."""
        if model == "naive":
            return self.last_values(origins)
        if model == "seasonal-naive":
            network = repeating_graph(len(self._features), 1, min(seasons, default=1))
            return self.pooled(Member(network, UNSCALED), origins)
        data, series = self.data, self.series_of(origins)[:, 0]
        effects, lengths = effects_in(self.table, len(self._features)), data.lengths
        given = np.zeros((2, len(data.target)))
        given[0] = np.repeat(self.table["drift"].to_numpy() * (model == "theta"), lengths)
        for channel, effect in effects.items():
            given[1] += np.repeat(effect, lengths) * self.inputs[channel - 1]
        predicted = np.zeros((len(series), origins.steps))
        distinct, which = np.unique(own_settings(self.table, model).to_numpy(dtype=float), axis=0, return_inverse=True)
        scalings = {kind: Scaling(self.table, kind) for kind in ("none", "log")}
        for index in np.unique(which[series]):
            settings, alike = OwnSettings(*distinct[index].tolist()), np.flatnonzero(which == index)
            kind, chosen = "log" if settings.logged else "none", np.flatnonzero(which[series] == index)
            rows = data.rows_of(alike, np.zeros_like(alike), lengths[alike])
            moved = np.searchsorted(rows, origins.first[chosen]) - origins.first[chosen]
            member = Member(shared_graph(settings, seasons, bool(effects)), UNSCALED)
            (scaled,) = member.predict(
                given[:, rows], self.scaled(kind)[None, rows], Origins(*(part[chosen] + moved for part in origins))
            )
            predicted[chosen, : scaled.shape[1]] = scalings[kind].invert(scaled, series[chosen, None])
        return self._guarded(predicted, origins)

    def _guarded(self, predicted: np.ndarray, origins: Origins) -> np.ndarray:
        last, series = self.last_values(origins), self.series_of(origins)
        level, spread, scale = (self.table[name].to_numpy()[series] for name in ("level", "spread", "none_scale"))
        with np.errstate(all="ignore"):
            far = ~(np.abs(predicted - last) <= FAR * (spread + scale + np.abs(last - level))) & origins.rows()[1]
        return np.where(far.any(axis=1, keepdims=True) | ~np.isfinite(predicted), last, predicted)

    def bounded(
        self, values: np.ndarray, origins: Origins, bounds: tuple[float | None, float | None], keeps_sign: bool
    ) -> np.ndarray:
        """Return the values within the bounds; with `keeps_sign`, at 0 or above in series that never went below."""
        if keeps_sign:
            values = np.where(self.table["transform"].to_numpy()[self.series_of(origins)] > 0, values.clip(0), values)
        return values if bounds == (None, None) else np.clip(values, *bounds)


def parts_of(model: FittedModel) -> PerSeries:
    if model.per_series is None:
        raise InputError("--series picks one of many series, and this model serves a single one.")
    return model.per_series


def predict_series(model: FittedModel, scaled: ScaledSeries, origins: Origins) -> np.ndarray:
    """Return the model's predictions [origin, step]: those of its networks and each series' own models, by vote."""
    parts = parts_of(model)
    votes = parts.votes[scaled.table["group"].to_numpy(dtype=int)[scaled.series_of(origins)[:, 0]]]
    predicted = np.zeros((len(votes), origins.steps))
    voters: list[Member | str] = [*model.ensemble.members, *OWN_MODELS]
    for voter, shares in zip(voters, votes.T, strict=True):
        if shares.any():
            own = scaled.own(voter, parts.seasons, origins) if isinstance(voter, str) else scaled.pooled(voter, origins)
            predicted += shares[:, None] * own
    return scaled.bounded(predicted, origins, model.bounds, parts.keeps_sign)


def series_interval(
    model: FittedModel, scaled: ScaledSeries, predicted: np.ndarray, origins: Origins, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper ends [origin, step] of the `level` per cent interval, in each series' own scale."""
    parts, series = parts_of(model), scaled.series_of(origins)
    assert model.errors is not None
    scaling, varies = Scaling(scaled.table, parts.interval_kind), scaled.table["group"].to_numpy() != Group.CONSTANT
    ends = model.errors.bounds(0, scaling.apply(predicted, series), np.arange(1, origins.steps + 1), level)
    low, high = (np.where(varies[series], scaling.invert(end, series), predicted) for end in ends)
    low, high = (
        scaled.bounded(end, origins, model.bounds, parts.keeps_sign)
        for end in (np.minimum(low, predicted), np.maximum(high, predicted))
    )
    return low, high


def pooled_networks(model: FittedModel, one_scale: bool = False) -> FittedModel:
    """Return the pooled networks as a model of one series that is already in its own level and scale.

    With `one_scale`, only those that take the same transform as the leading one are kept.
    """
    members = model.ensemble.members
    kind = max(members, key=lambda member: member.vote).transforms[0].kind
    kept = [member for member in members if member.transforms[0].kind == kind or not one_scale]
    ensemble = Ensemble(tuple(replace(member, transforms=UNSCALED) for member in kept))
    kinds = ", ".join(dict.fromkeys(member.transforms[0].kind for member in kept))
    about = model.about | {"pooled_over": f"{len(parts_of(model).ids):,} series", "transform": kinds}
    return replace(model, ensemble=ensemble, bounds=(None, None), about=about, per_series=None)


def series_number(ids: pd.DataFrame, name: object) -> int:
    """Return the row of `ids` that is named as "north", "north,tea", "store=north,item=tea" or a tuple of ids."""
    text = ",".join(map(str, name)) if isinstance(name, tuple | list) else str(name)
    plain = [",".join(row) for row in ids.itertuples(index=False)]
    named = [sorted(f"{key}={value}" for key, value in zip(ids, row, strict=True)) for row in ids.to_numpy()]
    for spell in (str, folded):
        pairs = sorted(spell(text).split(","))
        for number, (own, keyed) in enumerate(zip(plain, named, strict=True)):
            if spell(own) == spell(text) or sorted(spell(",".join(keyed)).split(",")) == pairs:
                return number
    raise InputError(f"The model has no series {shown(text)}. Its series, by {','.join(ids)}: {listed(plain, 6)}.")


def series_model(model: FittedModel, name: object) -> FittedModel:
    """Return one series' whole model, which reads and gives that series' raw values as any other model does."""
    parts = parts_of(model)
    number, inputs = series_number(parts.ids, name), len(model.features)
    table, ids = parts.table.iloc[[number]], parts.ids.iloc[number]
    row, members = table.iloc[0], []
    voters: list[Member | str] = [*model.ensemble.members, *OWN_MODELS]
    for voter, vote in zip(voters, parts.votes[int(row["group"])].tolist(), strict=True):
        if not vote:
            continue
        if isinstance(voter, Member):
            network, kind = voter.network, voter.transforms[0].kind
        elif voter in ("ets", "theta"):
            settings = OwnSettings(*own_settings(table, voter).iloc[0].tolist())
            smoothing = settings.smoothing(parts.seasons, float(row["drift"]) * (voter == "theta"))
            effects = {channel: float(effect[0]) for channel, effect in effects_in(table, inputs).items()}
            network, kind = smoothing_graph(smoothing, inputs, effects), "log" if settings.logged else "none"
        else:
            network, kind = repeating_graph(inputs, 1, 1 if voter == "naive" else min(parts.seasons, default=1)), "none"
        members.append(Member(network, (Scaling(table, kind).of(0),), vote))

    def own(feature: Feature) -> Feature:
        if feature.column not in own_columns(table, len(model.roles.inputs)):
            return feature
        level, scale = (float(row[f"input{feature.column}_{part}"]) for part in ("level", "scale"))
        return feature._replace(
            mean=level + scale * feature.mean, scale=scale * feature.scale, usual=level + scale * feature.usual
        )

    errors = model.errors and replace(
        model.errors,
        transforms=(Scaling(table, parts.interval_kind).of(0),),
        widths=model.errors.widths * (row["group"] != Group.CONSTANT),
    )
    chosen = ",".join(f"{key}={value}" for key, value in ids.items())
    return replace(
        model,
        roles=model.roles._replace(targets=(ids.iloc[0],)) if parts.wide else model.roles,
        features=tuple(map(own, model.features)),
        ensemble=Ensemble(tuple(members)),
        reading=replace(model.reading, series=None if parts.wide else chosen),
        errors=errors,
        about=model.about | {"series": chosen},
        bounds=(0.0, None) if parts.keeps_sign and row["transform"] > 0 else model.bounds,
        per_series=None,
    )
