"""Which shapes can a network take? Each family is a function from a layout to a delay graph with weights of 0."""

from collections.abc import Callable

from narxsearch.models.families.layout import Layout
from narxsearch.models.families.perceptrons import (
    arx,
    arxi,
    elman,
    fir,
    gated,
    linear,
    mflnn,
    narx,
    narx_parallel,
    prann,
    recurrent,
    smoothing_alone,
    takens_layers,
    tdnn,
)
from narxsearch.models.families.state_space import (
    hammerstein,
    linear_state_space,
    state_space_feedback,
    state_space_parallel,
    wiener,
    wiener_hammerstein,
)
from narxsearch.models.graph import Network

__all__ = ["FAMILIES", "Layout", "takens_layers"]

FAMILIES: dict[str, Callable[[Layout], Network]] = {
    "linear": linear,
    "tdnn": tdnn,
    "narx": narx,
    "narx-p": narx_parallel,
    "arx": arx,
    "arxi": arxi,
    "elman": elman,
    "recurrent": recurrent,
    "fir": fir,
    "prann": prann,
    "mflnn": mflnn,
    "gated": gated,
    "state-space": linear_state_space,
    "state-space-parallel": state_space_parallel,
    "state-space-feedback": state_space_feedback,
    "hammerstein": hammerstein,
    "wiener": wiener,
    "wiener-hammerstein": wiener_hammerstein,
    "ets": smoothing_alone,
    "theta": smoothing_alone,
}
