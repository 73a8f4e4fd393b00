"""The delay graph as a torch module, for GPUs, wide networks and users' own training loops."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from narxsearch.models.engines.windows import CLOSED_FROM, FIRST, SCORE_FROM, START, STOP, Signals, Windows
from narxsearch.models.graph import LOG_FLOOR, SQRT_FLAT, Network

_ACTIVATE: dict[str, Callable[[Tensor], Tensor]] = {
    "linear": torch.clone,
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "squareplus": lambda x: (x + (x * x + 1).sqrt()) / 2,
    "square": torch.square,
    "abs": torch.abs,
    "sign": lambda x: torch.where(x.isnan(), x, x.sign()),
    "sqrt": lambda x: torch.where(x > SQRT_FLAT, x.clamp(min=SQRT_FLAT).sqrt(), x.detach().clamp(min=0).sqrt()),
    "sin": torch.sin,
    "saturation": lambda x: x.clamp(-1, 1),
    "deadzone": lambda x: x - x.clamp(-1, 1),
    "exp": torch.exp,
    "log": lambda x: x.clamp(min=LOG_FLOOR).log(),
    "reciprocal": torch.reciprocal,
}
# Numbers in the tangents of one pass of forward differentiation.
_TANGENT_SIZE = 2**24


class DelayNetwork(nn.Module):
    """Runs a network on scaled signals. Neighbouring units that do not feed each other share one matrix product."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.depth, self.channels, self.first_unit = network.depth, network.channels, network.first_unit
        self.weights = nn.Parameter(torch.tensor(network.weights))
        links = network.links()
        # A row's regressors: the delayed reads, then the bias and the inputs, then the units as they are computed.
        self.delayed = sorted({(delay, source) for _, source, delay, *_ in links if delay})
        present = [*range(network.first_target), *range(network.first_unit, network.channels)]
        column = {read: index for index, read in enumerate([*self.delayed, *((0, source) for source in present)])}
        self.shape = (len(column), len(network.units))
        self.delays = sorted({delay for delay, _ in self.delayed})
        self.layers = _layers(network)
        products = [index for index, unit in enumerate(network.units) if unit.activation == "product"]
        factors = {unit: [link for link in links if link[0] == unit] for unit in products}
        self.first_factor = {unit: 2 * place for place, unit in enumerate(products)}
        picked = [self.delays.index(delay) * self.channels + source for delay, source in self.delayed]
        for name, values in {
            "picked": picked,
            "outputs": list(network.outputs),
            "factor_column": [column[delay, source] for unit in products for _, source, delay, *_ in factors[unit]],
            "link_cell": [column[delay, source] * len(network.units) + unit for unit, source, delay, *_ in links],
            "link_parameter": [link[3] for link in links],
        }.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.int64))
        self.register_buffer("link_share", torch.tensor([link[4] for link in links], dtype=torch.float64))
        shares = [link[4] for unit in products for link in factors[unit]]
        self.register_buffer("factor_weight", torch.tensor(shares, dtype=torch.float64))

    def forward(self, inputs: Tensor, measured: Tensor, history: Tensor | None = None) -> Tensor:
        """Estimates [window, step, target] from inputs [window, step, input] and targets, NaN where unknown.

        `history` [window, depth, channel] holds the rows before the first; without it they are 0.
        """
        count, steps, _ = inputs.shape
        factors = torch.cat([self.weights, self.weights.new_ones(1)])[self.get_buffer("link_parameter")]
        matrix = self.weights.new_zeros(self.shape[0] * self.shape[1])
        matrix = matrix.index_add(0, self.get_buffer("link_cell"), factors * self.get_buffer("link_share"))
        matrix = matrix.view(self.shape)
        past = inputs.new_zeros(count, self.depth, self.channels) if history is None else history
        frames, estimates = list(past.unbind(1)), []
        given = torch.cat([inputs.new_ones(count, steps, 1), inputs], dim=2)
        known, measured = ~measured.isnan(), measured.nan_to_num()
        picked, outputs = self.get_buffer("picked"), self.get_buffer("outputs")
        for step in range(steps):
            values = given[:, step]
            if self.delays:
                delayed = torch.cat([frames[-delay] for delay in self.delays], dim=1)[:, picked]
                values = torch.cat([delayed, values], dim=1)
            for start, stop, activation in self.layers:
                if activation == "product":
                    pairs = slice(self.first_factor[start], self.first_factor[start] + 2 * (stop - start))
                    sides = values[:, self.get_buffer("factor_column")[pairs]] * self.get_buffer("factor_weight")[pairs]
                    layer = sides[:, ::2] * sides[:, 1::2]
                else:
                    layer = _ACTIVATE[activation](values @ matrix[: values.shape[1], start:stop])
                values = torch.cat([values, layer], dim=1)
            units = values[:, -self.shape[1] :]
            estimates.append(units[:, outputs])
            targets = torch.where(known[:, step], measured[:, step], estimates[-1])
            frames.append(torch.cat([given[:, step], targets, units], dim=1))
        return torch.stack(estimates, dim=1)


def _layers(network: Network) -> list[tuple[int, int, str]]:
    """Runs of units with one activation that need only what was computed before the run."""
    latest = [-1] * len(network.units)
    for edge in network.edges:
        if edge.delay < 1:
            latest[edge.unit] = max(latest[edge.unit], edge.source - network.first_unit)
    layers: list[tuple[int, int, str]] = []
    for index, unit in enumerate(network.units):
        if layers and layers[-1][2] == unit.activation and latest[index] < layers[-1][0]:
            layers[-1] = (layers[-1][0], index + 1, unit.activation)
        else:
            layers.append((index, index + 1, unit.activation))
    return layers


class TorchEngine:
    """The engine's questions, answered by differentiating the module on its device."""

    def __init__(self, network: Network, signals: Signals, device: str = "cpu") -> None:
        self.network, self.signals, self.device = network, signals, device
        self.module = DelayNetwork(network).to(device)

    def batch(self, windows: Windows) -> tuple[Tensor, ...]:
        """The module's inputs, measured targets and history, then the wanted values and the errors' scale."""
        network, (history, actual, scale, _) = self.network, self.signals
        first, start, stop = (windows.rows[field, :, None] for field in (FIRST, START, STOP))
        rows = start + np.arange(windows.steps)
        at = np.minimum(rows, stop - 1)
        wanted = actual.T[at]
        measured = np.where((rows < windows.rows[CLOSED_FROM, :, None])[..., None], wanted, np.nan)
        # A window that has ended reads its last row again, so that it cannot overflow or divide by zero.
        measured[rows >= stop] = history[network.first_target : network.first_unit].T[at][rows >= stop]
        counted = (rows >= windows.rows[SCORE_FROM, :, None]) & (rows < stop)
        earlier = start + np.arange(-network.depth, 0)
        past = np.zeros((len(windows), network.depth, network.channels))
        past[:, :, : len(history)] = history.T[np.maximum(earlier, first)]
        outputs, targets = np.array(list(network.estimated.items())).T
        if len(history) < network.channels:
            past[:, :, outputs] = past[:, :, targets]
        padding = np.zeros_like(past[:, :1])
        padding[:, :, targets] = padding[:, :, outputs] = np.nan_to_num(actual.T[first]) * (start > first)[..., None]
        padding[:, :, : network.first_target] = history.T[first][:, :, : network.first_target]
        past = np.where((earlier < first)[..., None], padding, past)
        factor = (counted * scale[at])[..., None] * ~np.isnan(wanted)
        inputs = history[1 : network.first_target].T[at]
        inputs[..., [channel - 1 for channel in network.past]] *= (rows < windows.rows[CLOSED_FROM, :, None])[..., None]
        arrays = (inputs, measured, past, np.nan_to_num(wanted), factor)
        return tuple(torch.as_tensor(array, device=self.device) for array in arrays)

    def residuals(self, weights: Tensor, batch: tuple[Tensor, ...]) -> Tensor:
        estimates = torch.func.functional_call(self.module, {"weights": weights}, batch[:3])
        errors = torch.where(batch[4] > 0, (estimates - batch[3]) * batch[4], 0.0).flatten()
        knee = float(self.signals.knee[0])
        return errors / (errors**2 + knee**2) ** 0.25 if knee else errors

    def loss(self, weights: np.ndarray, windows: Windows) -> float:
        with torch.no_grad():
            return float(self.residuals(torch.tensor(weights, device=self.device), self.batch(windows)).square().sum())

    def gradient(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray]:
        tensor = torch.tensor(weights, device=self.device, requires_grad=True)
        loss = self.residuals(tensor, self.batch(windows)).square().sum()
        return loss.item(), torch.autograd.grad(loss / 2, tensor)[0].cpu().numpy()

    def normal_equations(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray, np.ndarray]:
        tensor = torch.tensor(weights, device=self.device)
        products = tensor.new_zeros(len(weights) + 1, len(weights) + 1)
        together = max(1, _TANGENT_SIZE // (len(products) * windows.steps * self.network.channels))
        for start in range(0, len(windows), together):
            batch = self.batch(windows.take(slice(start, start + together)))
            derivatives = torch.func.jacfwd(self.residuals)(tensor, batch)
            rows = torch.cat([derivatives, self.residuals(tensor, batch)[:, None]], dim=1)
            products += rows.T @ rows
        found = products.cpu().numpy()
        return float(found[-1, -1]), found[-1, :-1], found[:-1, :-1]
