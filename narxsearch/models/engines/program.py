"""A network laid out as the flat arrays that the kernel runs."""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.models.graph import ACTIVATIONS, BIAS, ELEMENTARY, Network

# After its channels, a frame holds for each target: 1 where the estimate stood in, the error's scale, the residual.
# After those come two slots for each product unit, in which the reverse pass keeps the derivative by each factor,
# and one for each elementary function, in which the forward pass keeps its slope.
ESTIMATED, SCALE, RESIDUAL = range(3)


class Program(NamedTuple):
    """Edges become links of whole delay, grouped by unit. A frame is every channel's value at one row."""

    frame: int
    depth: int
    first_target: int
    first_unit: int
    activation: np.ndarray  # by unit
    link_start: np.ndarray  # by unit, and one more
    link_split: np.ndarray  # by unit: its links from here on pass no derivative back
    link_offset: np.ndarray  # from the start of the current frame to the source
    link_parameter: np.ndarray  # the index of its trained weight, or -1
    link_share: np.ndarray  # the link's weight over that trained weight; for a fixed link, its weight
    link_feedback: np.ndarray  # the row of `feedback` that it reads, or -1
    reader_start: np.ndarray  # by channel, and one more: where its readers are among the next two
    reader_link: np.ndarray  # the links again, grouped by source
    reader_offset: np.ndarray  # from the start of the source's frame to the unit that reads it
    outputs: np.ndarray  # by target: its unit
    inputs: np.ndarray  # the input channels that are read
    past: np.ndarray  # by entry of `inputs`: 1 if it is 0 wherever the loop is closed
    own_slot: np.ndarray  # by unit: from the start of a frame to the first of its further slots
    reach: np.ndarray  # by channel: its longest delay
    stands_for: np.ndarray  # by channel: the target that it is or estimates, or -1
    states: np.ndarray  # the units whose derivatives outlive a row: the outputs, then those read with a delay
    feedback: np.ndarray  # rows of (index into states, delay, the measured target that is read or -1)


def lower(network: Network, steps: float = math.inf) -> Program:
    """Lay out the network. In windows of at most `steps` rows, a longer delay passes no derivative back."""
    first_target, first_unit, units = network.first_target, network.first_unit, len(network.units)
    is_product = np.array([unit.activation == "product" for unit in network.units])
    further = 2 * is_product + np.array([unit.activation in ELEMENTARY for unit in network.units])
    own_slot = network.channels + 3 * network.targets + further.cumsum() - further
    frame = int(own_slot[-1] + further[-1])
    constant = {*range(first_target), *(first_unit + unit for unit in network.driven_by_inputs)}

    def inert(row: tuple[int, int, int, int, float]) -> bool:
        return row[1] in constant or row[2] >= steps

    rows = sorted(network.links(), key=lambda row: (row[0], inert(row)))
    live = np.array([not inert(row) for row in rows], dtype=bool)
    table = np.array(rows, dtype=float).reshape(-1, 5)
    into, sources, delays, parameters = np.ascontiguousarray(table[:, :4].T, dtype=np.int64)

    reach = np.zeros(network.channels, dtype=np.int64)
    np.maximum.at(reach, sources, delays)
    delayed = np.unique(sources[live & (delays > 0) & (sources >= first_unit)]) - first_unit
    remembered = [unit for unit in delayed.tolist() if unit not in network.outputs]
    states = [*network.outputs, *remembered]
    reads = {}
    for link, (_, source, delay, _, _) in enumerate(rows):
        if delay and live[link]:
            target = source - first_target if source < first_unit else -1
            reads[link] = target if target >= 0 else states.index(source - first_unit), delay, target
    # Sorted, so that the reads of one state at one delay are neighbours.
    feedback = {read: place for place, read in enumerate(sorted(set(reads.values())))}
    link_feedback = np.array(
        [feedback[reads[link]] if link in reads else -1 for link in range(len(rows))], dtype=np.int64
    )

    outputs = np.array(network.outputs, dtype=np.int64)
    stands_for = np.full(network.channels, -1, dtype=np.int64)
    stands_for[first_target:first_unit] = stands_for[first_unit + outputs] = np.arange(network.targets)
    link_start = np.searchsorted(into, np.arange(units + 1))
    keeper = np.where(is_product[into], own_slot[into] + np.arange(len(rows)) - link_start[into], first_unit + into)
    inputs = np.unique(sources[(sources > BIAS) & (sources < first_target)])
    readers = np.argsort(sources, kind="stable")
    return Program(
        frame=frame,
        depth=int(reach.max()),
        first_target=first_target,
        first_unit=first_unit,
        activation=np.array([ACTIVATIONS.index(unit.activation) for unit in network.units], dtype=np.int64),
        link_start=link_start,
        link_split=link_start[:-1] + np.bincount(into[live], minlength=units),
        link_offset=sources - delays * frame,
        link_parameter=parameters,
        link_share=table[:, 4].copy(),
        link_feedback=link_feedback,
        reader_start=np.searchsorted(sources[readers], np.arange(network.channels + 1)),
        reader_link=readers,
        reader_offset=(keeper + delays * frame)[readers],
        outputs=outputs,
        inputs=inputs,
        past=np.array([channel in network.past for channel in inputs.tolist()], dtype=np.int64),
        own_slot=own_slot,
        reach=reach,
        stands_for=stands_for,
        states=np.array(states, dtype=np.int64),
        feedback=np.array(list(feedback), dtype=np.int64).reshape(-1, 3),
    )
