"""A model with all that a step treats apart: products, bounds, a past input, a holiday and inputs read ahead."""

from dataclasses import replace

import numpy as np

from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Edge
from narxsearch.reading.times.clock import DAY
from narxsearch.series.features import Feature
from narxsearch.series.recordings import Input, Roles
from narxsearch.series.series_table import SeriesTable
from tests.models.graphs import random_network
from tests.models.made_models import CALENDAR, made_transform, model_of

ROLES = Roles(("y", "z"), (Input("u", past=True), Input("offer"), Input("mode", levels=("high", "low"))))
FEATURES = (
    Feature("u", "past", 0, 0.0, 4.0, 2.5),
    Feature("offer", "value", 1, 0.0, 4.0, 2.5),
    Feature("offer+2", "value", 1, 0.0, 4.0, 2.5, ahead=2, usual=3.0),
    Feature("mode=low+1", "level", 2, 1.0, 0.3, 0.5, ahead=1),
    Feature("holiday", "holiday", -1, 3600.0, 0.1, 0.5, region="DE-BE"),  # 8 March is one.
    Feature("holiday+1", "holiday", -1, DAY, 0.1, 0.5, ahead=1, region="DE-BE"),
)
# Turns on the guard against divergence in a model of two targets.
GUARDED = SeriesTable({"level": np.array([[10.0], [9.0]]), "reach": np.array([[6.0], [7.0]])})


def event_model(rng, members=1, combine="mean", calendar=False):
    features, made = FEATURES + CALENDAR * calendar, []
    for _ in range(members):
        network = random_network(rng, len(features), 2, products=True)
        edges = [*network.edges, *(Edge(source, network.outputs[0], 1, 0.2) for source in range(1, len(features) + 1))]
        # A past input is never read in the row that is predicted.
        edges = [edge._replace(delay=max(edge.delay, 1)) if edge.source == 1 else edge for edge in edges]
        made.append(Member(network.with_edges(edges), (made_transform("none"), made_transform("log"))))
    model = model_of(Ensemble(tuple(made), combine), ROLES, calendar=True)
    return replace(model, features=features, bounds=(9.0, 11.5))
