"""DPI and DL-STF in PyTorch: peers of the speed benchmark.

Each has PyTorch's own recurrent layers, windows that are gathered once ahead of training, and
the quickest form of its optimiser. A job is a seed.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from experiments.peers import set_ups
from wx_jax.training.schedule import Schedule


class Seq2Seq(nn.Module):
    def __init__(
        self, variables: int, guides: int, stations: int, horizon: int, targets: int
    ) -> None:
        super().__init__()
        self.encoder = nn.GRU(variables, 50, 2, batch_first=True)
        self.first, self.second = nn.GRUCell(guides + 4 + 2 * targets, 50), nn.GRUCell(50, 50)
        self.lead, self.station = nn.Embedding(horizon, 2), nn.Embedding(stations, 2)
        self.output = nn.Linear(50, 2 * targets)

    def forward(self, past: Tensor, nwp: Tensor, station: Tensor) -> tuple[Tensor, Tensor]:
        """Each step of the decoder reads the output of the step before, as in the paper."""
        embedded = torch.broadcast_tensors(self.lead.weight[None], self.station(station)[:, None])
        first, second = self.encoder(past)[1]
        mean = past[:, -1, : self.output.out_features // 2]
        variance = torch.zeros_like(mean)
        means, variances = [], []
        for inputs in torch.cat([nwp, *embedded], -1).unbind(1):
            first = self.first(torch.cat([inputs, mean, variance], 1), first)
            second = self.second(first, second)
            mean, raw = self.output(second).chunk(2, -1)
            variance = nn.functional.softplus(raw) + 1e-6
            means.append(mean)
            variances.append(variance)
        return torch.stack(means, 1), torch.stack(variances, 1)


class Stack(nn.Module):
    def __init__(self, series: int, widths: Sequence[int]) -> None:
        super().__init__()
        sizes = zip((series, *widths), widths, strict=False)
        self.layers = nn.ModuleList(nn.LSTM(a, b, batch_first=True) for a, b in sizes)
        self.output = nn.Linear(widths[-1], series)

    def forward(self, window: Tensor) -> Tensor:
        for layer in self.layers:
            window, _ = layer(window)
        return self.output(window[:, -1]).relu()


def fit_dpi(data: tuple[Schedule, Sequence[np.ndarray], int], seed: int) -> None:
    """The samples are the history, the NWP, the station, the truth and its mask."""
    config, samples, train = data
    past, nwp, station, truth, observed = map(torch.from_numpy, samples)
    torch.manual_seed(seed)
    net = Seq2Seq(past.shape[2], nwp.shape[2], int(station.max()) + 1, *truth.shape[1:])

    def loss(rows: Tensor | slice) -> Tensor:
        batch = (table[rows] for table in (past, nwp, station, truth, observed))
        return _in_training(_likelihood, rows)(net, *batch)

    optimizer = torch.optim.Adam(net.parameters(), config.learning_rate, fused=True)
    _train(net, optimizer, loss, config, train)


def fit_dlstf(data: tuple[Any, Sequence[np.ndarray], int], seed: int) -> None:
    config, samples, train = data
    window, truth = map(torch.from_numpy, samples)
    torch.manual_seed(seed)
    for lead, widths in enumerate(config.stacks):
        net = Stack(window.shape[2], widths)

        def loss(
            rows: Tensor | slice, net: nn.Module = net, window: Tensor = window, lead: int = lead
        ) -> Tensor:
            return _in_training(_absolute_error, rows)(net, window[rows], truth[rows, lead])

        optimizer = torch.optim.RMSprop(net.parameters(), config.learning_rate, 0.9, foreach=True)
        _train(net, optimizer, loss, config, train)
        if lead + 1 < len(config.stacks):
            with torch.no_grad():
                window = torch.cat([window[:, 1:], net(window)[:, None]], 1)


def _likelihood(
    net: nn.Module, past: Tensor, nwp: Tensor, station: Tensor, truth: Tensor, observed: Tensor
) -> Tensor:
    mean, variance = net(past, nwp, station)
    terms = variance.log() / 2 + (truth - mean).square() / (2 * variance)
    return (terms * observed).sum() / observed.sum()


def _absolute_error(net: nn.Module, window: Tensor, truth: Tensor) -> Tensor:
    return (net(window) - truth).abs().mean()


def _in_training(loss: Callable[..., Tensor], rows: Tensor | slice) -> Callable[..., Tensor]:
    """Validation, whose rows are a slice, is too rare to repay compiling."""
    return set_ups.for_step(loss) if isinstance(rows, Tensor) else loss


def _train(
    net: nn.Module,
    optimizer: torch.optim.Optimizer,
    loss: Callable[[Tensor | slice], Tensor],
    config: Schedule,
    train: int,
) -> None:
    best, best_weights = float("inf"), net.state_dict()
    for _ in range(config.max_epochs):
        for rows in torch.randperm(train).split(config.batch_size)[: config.epoch_steps]:
            optimizer.zero_grad()
            loss(rows).backward()
            optimizer.step()
        with torch.no_grad():
            if (validation := float(loss(slice(train, None)))) < best:
                best, best_weights = validation, copy.deepcopy(net.state_dict())
    net.load_state_dict(best_weights)
