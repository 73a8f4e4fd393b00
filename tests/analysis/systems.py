"""Models whose dynamics are known."""

from dataclasses import replace

from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.reading.times.clock import Clock
from narxsearch.series.transforms import Transform
from tests.models.made_models import model_of

# The made models scale u as (u - 4) / 2.5.
U_MEAN, U_SCALE, Y_MEAN, Y_SCALE = 4.0, 2.5, 10.0, 5.0
SCALING = (Transform("none", Y_MEAN, Y_SCALE),)


def arx_member(a, b, constant=0.0, ensemble_weight=1.0):
    """y(t) = Σ a[k] y(t-k) + Σ b[k] u(t-k) + constant, in the user's units."""
    bias = (constant + (sum(a.values()) - 1) * Y_MEAN + sum(b.values()) * U_MEAN) / Y_SCALE
    edges = [Edge(0, 0, 0, bias), *(Edge(2, 0, lag, weight) for lag, weight in a.items())]
    edges += [Edge(1, 0, lag, weight * U_SCALE / Y_SCALE) for lag, weight in b.items()]
    return Member(Network(1, (Unit("y1", "linear"),), (0,), tuple(edges)), SCALING, ensemble_weight)


def plant(*members, combine="mean", seconds=0.5):
    return replace(model_of(Ensemble(members, combine), horizon=None), clock=Clock("second", seconds))


def arx(a, b, constant=0.0):
    return plant(arx_member(a, b, constant))


def saturating(feedback, drive, carried=0.0):
    """In scaled units, y(t) = carried y(t-1) + tanh(feedback y(t-1) + drive u(t-1))."""
    edges = (Edge(2, 0, 1, feedback), Edge(1, 0, 1, drive), Edge(3, 1, 0, 1.0), Edge(2, 1, 1, carried))
    return plant(Member(Network(1, (Unit("h1", "tanh"), Unit("y1", "linear")), (1,), edges), SCALING))
