"""The compiled kernel: forward pass, reverse gradient and forward Jacobian of any delay graph.

The graph is data (a `Program`), so the kernel is compiled once and cached. Each lane of a vector is one window.
`frames` is a ring of frames, addressed modulo `mask + 1`; the frame of step t starts at (depth + t) * frame.
"""

from typing import Any

import numpy as np
from numba import njit

from narxsearch.environment import numba_can_cache
from narxsearch.models.engines.program import ESTIMATED, RESIDUAL, SCALE, Program
from narxsearch.models.engines.simd import (
    add_product,
    any_nonzero,
    gather,
    if_less,
    load,
    splat,
    sqrt,
    store,
    tanh,
    total,
)
from narxsearch.models.engines.windows import CLOSED_FROM, FIRST, SCORE_FROM, START, STOP, Signals
from narxsearch.models.graph import ACTIVATIONS, ELEMENTARY, LOG_FLOOR, SQRT_FLAT

TANH, SIGMOID, SQUAREPLUS, PRODUCT = map(ACTIVATIONS.index, ("tanh", "sigmoid", "squareplus", "product"))
# The elementary functions are numbered after PRODUCT.
SQUARE, ABS, SIGN, SQRT, SIN, SATURATION, DEADZONE, EXP, LOG, RECIPROCAL = map(ACTIVATIONS.index, ELEMENTARY)
# Weights whose derivatives are summed at once: with a factor, their vectors fill the 16 registers of AVX2.
TILE = 3
Lanes = tuple[int, ...]
Array = np.ndarray

# The callers own all memory, so the kernel needs no reference counts.
compiled = njit(cache=numba_can_cache(lambda: None), nogil=True, error_model="numpy", _nrt=False)


@compiled
def _link_weights(program: Program, weights: Array, links: Array) -> None:
    for link in range(len(links)):
        parameter = program.link_parameter[link]
        links[link] = program.link_share[link] * (weights[parameter] if parameter >= 0 else 1.0)


@compiled
def _begin(
    program: Program, signals: Signals, blocks: Array, block: int, frames: Array, mask: int, lanes: Lanes
) -> int:
    """Load the history of a block of windows, and return the steps of the longest."""
    first, start = load(blocks, 5 * block + FIRST, lanes), load(blocks, 5 * block + START, lanes)
    known, rows = signals.history.shape
    for channel in range(len(program.reach)):
        if program.reach[channel] == 0:
            continue
        target = program.stands_for[channel]
        source = channel if channel < known or target < 0 else program.first_target + target
        padding = splat(0.0, lanes)
        if channel < program.first_target:
            padding = gather(signals.history, channel * rows, first)
        elif target >= 0:
            measured = gather(signals.actual, target * rows, first)
            padding = if_less(first, start, if_less(measured, np.inf, measured, 0.0), 0.0)
        for back in range(1, program.reach[channel] + 1):
            row, value = start - back, padding
            if source < known:
                value = gather(signals.history, source * rows, if_less(row, first, first, row))
                value = if_less(row, first, padding, value)
            store(frames, ((program.depth - back) * program.frame + channel) & mask, value)
    steps = 0
    for lane in range(len(lanes)):
        steps = max(steps, int(blocks[block, STOP, lane] - blocks[block, START, lane]))
    return steps


@compiled
def _elementary(activation: int, frames: Array, value_slot: int, slope_slot: int) -> None:
    """Replace the sums in one slot by a function's values, and write its slopes to another. NaN stays NaN.

    It takes a lane at a time, so that it is compiled once and adds only a call to the loop over the units.
    """
    for lane in range(frames.shape[1]):
        x = frames[value_slot, lane]
        if activation == SQUARE:
            value, slope = x * x, 2.0 * x
        elif activation == ABS:
            value, slope = abs(x), np.sign(x)
        elif activation == SIGN:
            value, slope = np.sign(x), 0.0
        elif activation == SQRT:
            value = 0.0 if x < 0.0 else np.sqrt(x)
            slope = 0.5 / value if x > SQRT_FLAT else 0.0
        elif activation == SIN:
            value, slope = np.sin(x), np.cos(x)
        elif activation == SATURATION:
            value, slope = (np.sign(x), 0.0) if abs(x) > 1.0 else (x, 1.0)
        elif activation == DEADZONE:
            value, slope = (0.0, 0.0) if abs(x) <= 1.0 else (x - np.sign(x), 1.0)
        elif activation == EXP:
            value = slope = np.exp(x)
        elif activation == LOG:
            value, slope = (np.log(LOG_FLOOR), 0.0) if x < LOG_FLOOR else (np.log(x), 1.0 / x)
        else:
            value, slope = 1.0 / x, -1.0 / (x * x)
        frames[value_slot, lane], frames[slope_slot, lane] = value, slope


@njit(inline="always")
def _carried(program: Program, links: Array, link: int, base: int, frames: Array, mask: int, lanes: Lanes) -> Any:
    """What a link brings to its unit."""
    return links[link] * load(frames, (base + program.link_offset[link]) & mask, lanes)


@njit(inline="always")
def _step(
    program: Program,
    links: Array,
    signals: Signals,
    blocks: Array,
    block: int,
    step: int,
    frames: Array,
    mask: int,
    lanes: Lanes,
) -> Any:
    """Compute one frame, and return its squared residuals."""
    row, stop = load(blocks, 5 * block + START, lanes) + step, load(blocks, 5 * block + STOP, lanes)
    at, rows = if_less(row, stop, row, 0.0), len(signals.scale)
    base = (program.depth + step) * program.frame
    unread = if_less(row, load(blocks, 5 * block + CLOSED_FROM, lanes), 0.0, 1.0)
    store(frames, base & mask, splat(1.0, lanes))
    for index in range(len(program.inputs)):
        channel = program.inputs[index]
        value = gather(signals.history, channel * rows, at)
        store(frames, (base + channel) & mask, if_less(0.0, unread, 0.0, value) if program.past[index] else value)
    for unit in range(len(program.activation)):
        net = splat(0.0, lanes)
        for link in range(np.uint64(program.link_start[unit]), np.uint64(program.link_start[unit + 1])):
            net += links[link] * load(frames, (base + program.link_offset[link]) & mask, lanes)
        if program.activation[unit] == TANH:
            net = tanh(net)
        elif program.activation[unit] == SIGMOID:
            net = 0.5 + 0.5 * tanh(0.5 * net)
        else:
            if program.activation[unit] == SQUAREPLUS:
                net = 0.5 * (net + sqrt(net * net + 1.0))
            elif program.activation[unit] == PRODUCT:
                left = program.link_start[unit]
                net = _carried(program, links, left, base, frames, mask, lanes)
                net *= _carried(program, links, left + 1, base, frames, mask, lanes)
            elif program.activation[unit] > PRODUCT:
                value_slot, slope_slot = (
                    (base + program.first_unit + unit) & mask,
                    (base + program.own_slot[unit]) & mask,
                )
                store(frames, value_slot, if_less(row, stop, net, 1.0))  # At 1, every slope is finite.
                _elementary(program.activation[unit], frames, value_slot, slope_slot)
                net = load(frames, value_slot, lanes)
            net = if_less(row, stop, net, 0.0)  # A window that has ended must not overflow beside the others.
        store(frames, (base + program.first_unit + unit) & mask, net)
    scale = if_less(row, load(blocks, 5 * block + SCORE_FROM, lanes), 0.0, gather(signals.scale, 0, at))
    scale = if_less(row, stop, scale, 0.0)
    squares = splat(0.0, lanes)
    for target in range(len(program.outputs)):
        estimate = load(frames, (base + program.first_unit + program.outputs[target]) & mask, lanes)
        measured = gather(signals.actual, target * rows, at)
        estimated = if_less(measured, np.inf, unread, 1.0)
        counted = if_less(measured, np.inf, scale, 0.0)
        residual = if_less(0.0, counted, counted * (estimate - measured), 0.0)
        if signals.knee[0] > 0:
            square, knee = residual * residual, signals.knee[0] ** 2
            root = sqrt(sqrt(square + knee))
            residual, counted = residual / root, counted * (0.5 * square + knee) / (root * (square + knee))
        notes = base + len(program.reach) + 3 * target
        store(frames, (base + program.first_target + target) & mask, if_less(0.0, estimated, estimate, measured))
        store(frames, (notes + ESTIMATED) & mask, estimated)
        store(frames, (notes + SCALE) & mask, counted)
        store(frames, (notes + RESIDUAL) & mask, residual)
        squares += residual * residual
    return squares


@njit(inline="always")
def _through(program: Program, unit: int, base: int, frames: Array, mask: int, lanes: Lanes, adjoint: Any) -> Any:
    """From the derivative by a unit's value to that by its net input."""
    activation, value = program.activation[unit], load(frames, (base + program.first_unit + unit) & mask, lanes)
    if activation == TANH:
        return adjoint * (1.0 - value * value)
    if activation == SQUAREPLUS:
        return adjoint * (value * value) / (value * value + 0.25)
    if activation == SIGMOID:
        return adjoint * value * (1.0 - value)
    if activation > PRODUCT:
        return adjoint * load(frames, (base + program.own_slot[unit]) & mask, lanes)
    return adjoint


@compiled
def forward(
    program: Program,
    weights: Array,
    signals: Signals,
    blocks: Array,
    lanes: Lanes,
    links: Array,
    frames: Array,
    mask: int,
    channels: Array,
    recorded: Array,
) -> float:
    """Return the sum of squared residuals, and write `channels` to recorded[channel, step, block, lane]."""
    _link_weights(program, weights, links)
    squares = splat(0.0, lanes)
    for block in range(len(blocks)):
        for step in range(_begin(program, signals, blocks, block, frames, mask, lanes)):
            squares += _step(program, links, signals, blocks, block, step, frames, mask, lanes)
            for index in range(len(channels)):
                value = load(frames, ((program.depth + step) * program.frame + channels[index]) & mask, lanes)
                store(recorded, (index * recorded.shape[1] + step) * len(blocks) + block, value)
    return total(squares)


@njit(inline="always")
def _from_readers(
    program: Program, links: Array, channel: int, base: int, end: int, deltas: Array, mask: int, lanes: Lanes
) -> Any:
    """The derivative by a channel's value, through the units that read it before the window's `end`."""
    adjoint = splat(0.0, lanes)
    for reader in range(np.uint64(program.reader_start[channel]), np.uint64(program.reader_start[channel + 1])):
        slot = base + program.reader_offset[reader]
        if slot < end:
            adjoint += links[np.uint64(program.reader_link[reader])] * load(deltas, slot & mask, lanes)
    return adjoint


@compiled
def gradient(
    program: Program,
    weights: Array,
    signals: Signals,
    blocks: Array,
    lanes: Lanes,
    links: Array,
    frames: Array,
    deltas: Array,
    mask: int,
    sums: Array,
    result: Array,
) -> float:
    """Return the sum of squared residuals, and add the gradient of half of it to `result`.

    `frames` holds a whole window, and `deltas` is a ring. `sums` is scratch of half a vector a link.
    """
    _link_weights(program, weights, links)
    sums[:] = 0.0
    squares = splat(0.0, lanes)
    for block in range(len(blocks)):
        steps = _begin(program, signals, blocks, block, frames, -1, lanes)
        for step in range(steps):
            squares += _step(program, links, signals, blocks, block, step, frames, -1, lanes)
        end = (program.depth + steps) * program.frame
        for step in range(steps - 1, -1, -1):
            base = (program.depth + step) * program.frame
            for unit in range(len(program.activation) - 1, -1, -1):
                channel = program.first_unit + unit
                adjoint = _from_readers(program, links, channel, base, end, deltas, mask, lanes)
                target = program.stands_for[channel]
                if target >= 0:
                    notes = base + len(program.reach) + 3 * target
                    later = _from_readers(program, links, program.first_target + target, base, end, deltas, mask, lanes)
                    adjoint += load(frames, notes + RESIDUAL, lanes) * load(frames, notes + SCALE, lanes)
                    adjoint += load(frames, notes + ESTIMATED, lanes) * later
                delta = _through(program, unit, base, frames, -1, lanes, adjoint)
                store(deltas, (base + channel) & mask, delta)
                if program.activation[unit] == PRODUCT:
                    for side in range(2):
                        other = _carried(program, links, program.link_start[unit] + 1 - side, base, frames, -1, lanes)
                        store(deltas, (base + program.own_slot[unit] + side) & mask, delta * other)
                for link in range(np.uint64(program.link_start[unit]), np.uint64(program.link_start[unit + 1])):
                    add_product(sums, link, delta, load(frames, base + program.link_offset[link], lanes))
    for index in range(len(links)):
        if program.link_parameter[index] >= 0:
            summed = 0.0
            for lane in range(sums.shape[1]):
                summed += sums[index, lane]
            result[program.link_parameter[index]] += program.link_share[index] * summed
    return total(squares)


@njit(inline="always")
def _partials(
    program: Program,
    links: Array,
    step: int,
    frames: Array,
    mask: int,
    lanes: Lanes,
    ring: Array,
    local: Array,
    partials: Array,
    places: Array,
    ends: Array,
) -> None:
    """List each state's derivatives within this row, which are taken in reverse, but for those that are 0.

    First come those by the units' net inputs, with the unit in `places`. Then come those by earlier states, with where
    that state lies in the ring. ends[state] says where its two lists begin and end.
    """
    span, states, width = ring.shape[0], ring.shape[1], ring.shape[2]
    units, reads, zero = len(program.activation), len(program.feedback), splat(0.0, lanes)
    base, listed = (program.depth + step) * program.frame, 0
    for index in range(units + reads):
        store(local, index, zero)
    for state in range(states):
        ends[state, 0] = listed
        store(local, program.states[state], splat(1.0, lanes))
        for unit in range(program.states[state], -1, -1):
            adjoint = load(local, unit, lanes)
            if not any_nonzero(adjoint):
                continue
            delta = _through(program, unit, base, frames, mask, lanes, adjoint)
            store(local, unit, zero)
            store(partials, listed, delta)
            places[listed] = unit
            listed += 1
            for link in range(np.uint64(program.link_start[unit]), np.uint64(program.link_split[unit])):
                read = program.link_feedback[link]
                slot = units + read if read >= 0 else program.link_offset[link] - program.first_unit
                share = delta * links[link]
                if program.activation[unit] == PRODUCT:
                    other = 2 * program.link_start[unit] + 1 - np.int64(link)
                    share *= _carried(program, links, other, base, frames, mask, lanes)
                store(local, slot, load(local, slot, lanes) + share)
        ends[state, 1] = listed
        for read in range(reads):
            factor, delay = load(local, units + read, lanes), program.feedback[read, 1]
            if not any_nonzero(factor):
                continue
            store(local, units + read, zero)
            if delay > step:
                continue
            if program.feedback[read, 2] >= 0:
                notes = base - delay * program.frame + len(program.reach) + 3 * program.feedback[read, 2]
                factor *= load(frames, (notes + ESTIMATED) & mask, lanes)
            place = (((step - delay) % span) * states + program.feedback[read, 0]) * width
            # An error reads a target and its estimate, which are one state, and cancel in closed loop.
            if listed > ends[state, 1] and places[listed - 1] == place:
                listed -= 1
                factor += load(partials, listed, lanes)
            if any_nonzero(factor):
                store(partials, listed, factor)
                places[listed] = place
                listed += 1
        ends[state, 2] = listed


@njit(inline="always")
def _sensitivities(
    program: Program,
    step: int,
    frames: Array,
    mask: int,
    lanes: Lanes,
    ring: Array,
    partials: Array,
    places: Array,
    ends: Array,
) -> None:
    """Write the derivatives of each state by each weight to ring[step, state, weight], by the chain rule.

    All states take `TILE` weights in turn, so that the sums stay in registers and what they read in the nearest cache.
    """
    span, states, width = ring.shape[0], ring.shape[1], ring.shape[2]
    base, row = (program.depth + step) * program.frame, (step % span) * states
    for weight in range(0, width, TILE):
        for state in range(states):
            first = second = third = splat(0.0, lanes)
            for entry in range(np.uint64(ends[state, 1]), np.uint64(ends[state, 2])):
                factor, earlier = load(partials, entry, lanes), places[entry] + weight
                first += factor * load(ring, earlier, lanes)
                second += factor * load(ring, earlier + 1, lanes)
                third += factor * load(ring, earlier + 2, lanes)
            own = (row + state) * width + weight
            store(ring, own, first)
            store(ring, own + 1, second)
            store(ring, own + 2, third)
    for state in range(states):
        for entry in range(ends[state, 0], ends[state, 1]):
            delta, unit = load(partials, entry, lanes), places[entry]
            for link in range(np.uint64(program.link_start[unit]), np.uint64(program.link_start[unit + 1])):
                if program.link_parameter[link] >= 0:
                    slot = (row + state) * width + program.link_parameter[link]
                    source = load(frames, (base + program.link_offset[link]) & mask, lanes)
                    store(ring, slot, load(ring, slot, lanes) + delta * (source * program.link_share[link]))


@compiled
def jacobian(
    program: Program,
    weights: Array,
    signals: Signals,
    blocks: Array,
    lanes: Lanes,
    links: Array,
    frames: Array,
    mask: int,
    ring: Array,
    local: Array,
    partials: Array,
    places: Array,
    ends: Array,
    cursor: Array,
    columns: Array,
) -> int:
    """Fill columns[weight, residual] with the next derivatives, and its last row with the residuals themselves.

    Goes on from `cursor` (block, step, the block's steps), and returns the columns filled: 0 once all is done.
    """
    _link_weights(program, weights, links)
    parameters, capacity, targets = len(columns) - 1, columns.shape[1] // len(lanes), len(program.outputs)
    block, step, steps, filled = cursor[0], cursor[1], cursor[2], 0
    while block < len(blocks) and filled + targets <= capacity:
        if step == 0:
            steps = _begin(program, signals, blocks, block, frames, mask, lanes)
        _step(program, links, signals, blocks, block, step, frames, mask, lanes)
        _partials(program, links, step, frames, mask, lanes, ring, local, partials, places, ends)
        _sensitivities(program, step, frames, mask, lanes, ring, partials, places, ends)
        for target in range(targets):
            notes = (program.depth + step) * program.frame + len(program.reach) + 3 * target
            scale = load(frames, (notes + SCALE) & mask, lanes)
            if any_nonzero(scale):
                own = ((step % ring.shape[0]) * ring.shape[1] + target) * ring.shape[2]
                for index in range(parameters):
                    store(columns, index * capacity + filled, scale * load(ring, own + index, lanes))
                store(columns, parameters * capacity + filled, load(frames, (notes + RESIDUAL) & mask, lanes))
                filled += 1
        step += 1
        if step >= steps:
            block, step = block + 1, 0
    cursor[0], cursor[1], cursor[2] = block, step, steps
    return filled * len(lanes)
