"""What the search has to know of a family of networks."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from narxsearch.models.families.layout import Layout
from narxsearch.models.graph import Network

SMOOTHINGS = ("none", "level", "damped", "drift")
FORECAST, FREE_RUN, POOLED = "forecast", "free run", "pooled forecast"
# The start of a graph that is already a fit while its weights are 0, as that of the user's equations is.
GIVEN = "given"
# The name of a unit whose one weight is a physical parameter starts with this.
PARAMETER = "parameter_"


class Family(NamedTuple):
    """A function from a layout to a delay graph with weights of 0, and its traits."""

    build: Callable[[Layout], Network]
    default_for: tuple[str, ...] = ()  # the kinds of search whose default space has it
    # The sizes that it has, which give way when a candidate is too large.
    sizes: tuple[str, ...] = ("order", "input_order", "feedback", "hidden")
    smoothings: tuple[str, ...] = SMOOTHINGS  # those that it can read; the first takes the place of any other
    needs_inputs: tuple[str, ...] = ()  # the tasks in which nothing else drives it
    fixed_delays: str = ""  # why no trainer may set its delays, if none may
    direct: bool = True  # whether its lags can be moved, for a network that predicts one step alone
    separable: bool = True  # whether each target can have hidden units of its own
    start: str = "least squares"  # how its linear part gets its first weights
    fixed: Mapping[str, object] = {}  # settings of the sweep that it has, whatever the space says
    usual: Mapping[str, object] = {}  # those that it has unless the user sets them
    only_forecasts: str = ""  # how it forecasts, if that allows neither a free run nor boosting

    @property
    def has_states(self) -> bool:
        return "states" in self.sizes
