"""Taking one series' whole model, or the pooled networks alone, out of a model of many series."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.models.ensemble import NO_TABLE, Ensemble, Member
from narxsearch.models.lifts import borrows
from narxsearch.models.model import FittedModel
from narxsearch.models.own_models import OwnMember
from narxsearch.reading.names import folded, listed, shown
from narxsearch.series.features import Feature
from narxsearch.series.series_table import Group, Scaling
from narxsearch.series.transforms import unscaled

log = logging.getLogger("narxsearch")


def pooled_networks(model: FittedModel, one_scale: bool = False) -> FittedModel:
    """Return the networks that the series share, as a model of one series that is already in its own level and scale.

    With `one_scale`, only those that take the same transform as the leading one are kept.
    """
    if not model.per_series:
        return model
    about = model.about | {"pooled_over": f"{len(model.per_series.ids):,} series"}
    if not model.table.own_scale:
        return replace(model, about=about, table=NO_TABLE, per_series=None)
    shared = [member for member in model.ensemble.members if not isinstance(member, OwnMember)]
    members = [member for member in shared if member.network.trained] or shared
    kind = max(members, key=lambda member: member.ensemble_weight).transforms[0].kind
    kept = [member for member in members if member.transforms[0].kind == kind or not one_scale]
    ensemble = Ensemble(tuple(Member(m.network, unscaled("none", m.network.targets), m.ensemble_weight) for m in kept))
    model = replace(model, features=tuple(feature._replace(closures=()) for feature in model.features))
    about["transform"] = ", ".join(dict.fromkeys(member.transforms[0].kind for member in kept))
    return replace(model, ensemble=ensemble, bounds=(None, None), about=about, table=NO_TABLE, per_series=None)


def weight_shares(model: FittedModel, group: Group) -> dict[str, float]:
    """Return one group's weights by kind of member, without any that are 0."""
    shares: dict[str, float] = {}
    for member in model.ensemble.members:
        name = "pooled networks" if member.network.size else "seasonal-naive" if member.network.depth > 1 else "naive"
        name = member.own if isinstance(member, OwnMember) else name
        shares[name] = shares.get(name, 0.0) + member.weight_in(group)
    return {name: share / sum(shares.values()) for name, share in shares.items() if share}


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
    if not (parts := model.per_series):
        raise InputError("--series picks one of many series, and this model serves a single one.")
    number = series_number(parts.ids, name)
    ids = parts.ids.iloc[number]
    chosen = ",".join(f"{key}={value}" for key, value in ids.items())
    groups = [Group(group) for group in model.table["group"][:, number] if group < Group.CONSTANT]
    if any(len(set(map(member.weight_in, groups))) > 1 for member in model.ensemble.members):
        log.warning(
            f"The targets of {chosen} have different ensemble weights in the table. Taken out, they share one set."
        )
    if any(borrows(lift, model.features, model.table, model.table)[number] for lift in parts.lifts):
        log.warning(f"In the table, {chosen} takes its fellows' lift for promotions. Taken out, it has only its own.")
    return replace(
        on_raw_values(model, number),
        roles=model.roles._replace(targets=(ids.iloc[0],)) if parts.wide else model.roles,
        reading=replace(model.reading, series=None if parts.wide else chosen),
        about=model.about | {"series": chosen},
    )


def on_raw_values(model: FittedModel, series: int) -> FittedModel:
    """Return the model of one series of the table, with that series' scale and settings in its networks."""
    table, members = model.table.take(np.array([series])), []
    groups = table["group"][:, 0].astype(int)
    for member in model.ensemble.members:
        graph = member.in_series(table) if isinstance(member, OwnMember) else None
        network, transforms = graph or (member.network, Scaling(member.transforms, table).of(0))
        if ensemble_weight := member.weight_in(Group(groups.min())):
            members.append(Member(network, transforms, ensemble_weight, member.step))

    def own(feature: Feature) -> Feature:
        if feature.column not in table.own_inputs(len(model.roles.inputs)):
            return feature
        level, scale = (table[f"input{feature.column}_{part}"].item() for part in ("level", "scale"))
        return feature._replace(
            mean=level + scale * feature.mean, scale=scale * feature.scale, usual=level + scale * feature.usual
        )

    errors = model.errors and replace(
        model.errors.times((groups != Group.CONSTANT) | (not table.own_scale)),
        transforms=Scaling(model.errors.transforms, table).of(0),
        nonnegative=tuple(model.errors.kept_from_negative(table)[:, 0].tolist()),
    )
    kept = {name: table[name] for name in ("level", "reach", "low", "high") if name in table}
    return replace(
        model,
        features=tuple(map(own, model.features)),
        ensemble=Ensemble(tuple(members), model.ensemble.combine),
        errors=errors,
        bounds=(0.0, None) if table.keeps_sign and table["transform"].all() else model.bounds,
        table=replace(NO_TABLE, columns=kept, version=table.version),
        per_series=None,
    )
