"""The kernel beside JAX, a torch loop and BLAS, on one core in one run: `python -m benchmarks.kernel`.

The network is a NARX of 8 tanh units and 81 weights. All three compute the same gradient, which is checked.
Needs the `benchmarks` extra.
"""

import os
import timeit
import tracemalloc
from functools import partial

os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import jax
import jax.numpy as jnp
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from narxsearch.models.builder import taps_of
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import narx
from narxsearch.models.initialisers import initialised

LAGS = 4


def seconds(call):
    call()
    number = max(1, round(0.1 / timeit.timeit(call, number=1)))
    return min(timeit.repeat(call, number=number, repeat=7)) / number


def plant(hidden, rows):
    rng = np.random.default_rng(0)
    layout = Layout(1, 1, tuple(taps_of([1], range(LAGS))), tuple(range(1, LAGS + 1)), hidden=(hidden,))
    network = initialised(narx(layout), "small", rng)
    inputs, targets = rng.normal(size=(2, 1, rows))
    return network, Signals.of(inputs, targets, targets)


def dense(network):
    """For each dense parameter, its place among the graph's weights: taps, hidden bias, readout, output bias."""
    place = {(edge.source, edge.unit, edge.delay): index for index, edge in enumerate(network.trained)}
    hidden = range(len(network.hidden))
    taps = [(2, lag) for lag in range(1, LAGS + 1)] + [(1, lag) for lag in range(LAGS)]
    return [
        np.array([[place[source, unit, lag] for unit in hidden] for source, lag in taps]),
        np.array([place[0, unit, 0] for unit in hidden]),
        np.array([place[network.first_unit + unit, len(hidden), 0] for unit in hidden]),
        np.array(place[0, len(hidden), 0]),
    ]


def jax_loss(parameters, past, inputs, wanted, fused):
    taps, bias, readout, offset = parameters

    def step(past, driving):
        regressors = jnp.concatenate([past, driving], 1)
        if fused:
            estimate = (jnp.tanh((regressors[:, :, None] * taps).sum(1) + bias) * readout).sum(1) + offset
        else:
            estimate = jnp.tanh(regressors @ taps + bias) @ readout + offset
        return jnp.concatenate([estimate[:, None], past[:, :-1]], 1), estimate

    return ((jax.lax.scan(step, past, inputs)[1] - wanted) ** 2).sum() / 2


def torch_gradient(parameters, past, inputs, wanted):
    taps, bias, readout, offset = parameters
    estimates = []
    for driving in inputs:
        estimates.append(torch.tanh(torch.addmm(bias, torch.cat([past, driving], 1), taps)) @ readout + offset)
        past = torch.cat([estimates[-1][:, None], past[:, :-1]], 1)
    return torch.autograd.grad((torch.stack(estimates) - wanted).square().sum() / 2, parameters)


def gradients(count, steps):
    network, signals = plant(8, LAGS + count * steps)
    origin = LAGS + steps * np.arange(count)
    windows, engine, weights = (
        Windows(0, origin, origin, origin, origin + steps),
        KernelEngine(network, signals),
        network.weights,
    )
    rows = origin + np.arange(steps)[:, None]
    (_, u, y), places = signals.history, dense(network)
    arrays = [y[origin[:, None] - np.arange(1, LAGS + 1)], u[rows[..., None] - np.arange(LAGS)], y[rows]]
    for_jax = [[jnp.array(weights[place]) for place in places], *map(jnp.array, arrays)]
    for_torch = [[torch.tensor(weights[place], requires_grad=True) for place in places], *map(torch.tensor, arrays)]
    # JAX gets the faster of two ways to write the step.
    forms = [jax.jit(jax.grad(partial(jax_loss, fused=fused))) for fused in (False, True)]
    for theirs in (*(form(*for_jax) for form in forms), torch_gradient(*for_torch)):
        for place, part in zip(places, theirs, strict=True):
            np.testing.assert_allclose(engine.gradient(weights, windows)[1][place], part, rtol=1e-8, atol=1e-9)
    ours = seconds(lambda: engine.gradient(weights, windows))
    scan = min(seconds(lambda form=form: jax.block_until_ready(form(*for_jax))) for form in forms)
    loop = seconds(lambda: torch_gradient(*for_torch))
    print(
        f"| {count} x {steps} | {ours * 1e3:.3f} ms | {scan * 1e3:.3f} ms, {scan / ours:.1f}x "
        f"| {loop * 1e3:.1f} ms, {loop / ours:.0f}x |"
    )


def normal_equations(hidden, rows, steps):
    network, signals = plant(hidden, LAGS + rows)
    origin = np.arange(LAGS, rows, 64)
    windows = Windows(0, origin, origin if steps > 1 else origin + 64, origin, origin + 64)
    weights, engine = network.weights, KernelEngine(network, signals)
    windows.blocks  # noqa: B018  (the windows are data, made before the memory is watched)
    tracemalloc.start()
    engine.normal_equations(weights, windows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    ours = seconds(lambda: engine.normal_equations(weights, windows))
    finished = np.random.default_rng(0).normal(size=(min(rows, 16_384), len(weights)))
    product = seconds(lambda: finished.T @ finished) * rows / len(finished)
    square = np.ones((1000, 1000))
    rate, best = rows * len(weights) ** 2 / ours / 1e9, 2 / seconds(lambda: square @ square)
    print(
        f"| {len(weights)} | {rows:,} | {'closed loop' if steps > 1 else 'one step'} | {rate:.1f} "
        f"| {100 * product / ours:.0f} % | {100 * rate / best:.0f} % | {peak / 2**20:.1f} MB |"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        print("| windows x steps | kernel | JAX `scan` | torch loop |\n|---|---|---|---|")
        gradients(64, 50)
        gradients(1, 1000)
        print("\n| weights | rows | task | GFLOP/s | of JᵀJ alone | of a large `dgemm` | scratch memory |")
        print("|---|---|---|---|---|---|---|")
        for shape in ((8, 16_384, 1), (8, 16_384, 64), (20, 16_384, 64), (40, 16_384, 64), (20, 262_144, 64)):
            normal_equations(*shape)
