"""Which shapes can a network take? Each family is a function from a layout to a delay graph, with its traits."""

from narxsearch.models.families import direct, gated_cells, perceptrons, state_space
from narxsearch.models.families.family import Family
from narxsearch.models.families.layout import Layout
from narxsearch.models.families.perceptrons import takens_layers

__all__ = ["FAMILIES", "Family", "Layout", "takens_layers"]

FAMILIES: dict[str, Family] = perceptrons.FAMILIES | gated_cells.FAMILIES | state_space.FAMILIES | direct.FAMILIES
