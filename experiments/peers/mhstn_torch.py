"""MHSTN in PyTorch: the peer of the speed benchmark.

It is set up as a practised user would: oneDNN's LSTM, fused Adam, windows gathered once ahead of
training, and frozen outputs computed once per stage. Each trainee trains on its own, since it has
its own shuffle, learning rate and stopping epoch.
"""

import copy
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from experiments.peers import set_ups
from experiments.peers.mhstn_stages import Field, Local, Trainee, Windows

_BATCH = 32


class Temporal(nn.Module):
    def __init__(self, variables: int, horizon: int) -> None:
        super().__init__()
        hidden = 64 + 2 * horizon
        self.lstm = nn.LSTM(variables, 32, batch_first=True)
        self.history, self.future = nn.Linear(32, 64), nn.Linear(horizon, 2 * horizon)
        self.fusion, self.output = nn.Linear(hidden, hidden), nn.Linear(hidden, horizon)

    def hidden(self, past: Tensor, future: Tensor) -> Tensor:
        state = self.lstm(past)[1][0][0]
        return self.fusion(torch.cat([self.history(state), self.future(future)], 1).relu()).relu()

    def forward(self, past: Tensor, future: Tensor) -> Tensor:
        return self.output(self.hidden(past, future))


def spatial(stations: int, hidden: int, horizon: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv1d(stations, 64, 5),
        nn.MaxPool1d(2),
        nn.ReLU(inplace=True),
        nn.Flatten(),
        nn.Linear(64 * ((hidden - 4) // 2), horizon),
    )


def ensemble(horizon: int) -> nn.Module:
    layer = nn.Linear(2 * horizon, horizon, bias=False)
    nn.init.constant_(layer.weight, 1 / (2 * horizon))
    return layer


def fit_temporal(windows: Windows, trainee: Trainee) -> tuple[Local, np.ndarray]:
    past, future = torch.tensor(windows.past[trainee[1]]), torch.tensor(windows.future[trainee])
    _train(net := Temporal(past.shape[-1], future.shape[-1]), (past, future), windows, trainee)
    with torch.no_grad():
        hidden = net.hidden(past, future)
        return net.output(hidden).numpy(), hidden.numpy()


def fit_the_rest(windows: Windows, job: tuple[Trainee, Local, Field]) -> float:
    trainee, local, field = job[0], torch.tensor(job[1]), torch.tensor(job[2])
    horizon = local.shape[1]
    _train(
        convolution := spatial(field.shape[1], field.shape[2], horizon), (field,), windows, trainee
    )
    with torch.no_grad():
        both = torch.cat([local, convolution(field)], 1)
    return _train(ensemble(horizon), (both,), windows, trainee)


def forecaster(targets: int, past: np.ndarray, future: np.ndarray) -> Callable[[], list[Tensor]]:
    """The loop over stations that makes one forecast, from windows that lead with the station."""
    (stations, *_, variables), horizon = past.shape, future.shape[-1]
    nets = [
        [
            (
                Temporal(variables, horizon),
                spatial(stations, 64 + 2 * horizon, horizon),
                ensemble(horizon),
            )
            for _ in range(stations)
        ]
        for _ in range(targets)
    ]

    @torch.inference_mode()
    def forecast() -> list[Tensor]:
        windows, found = list(zip(torch.tensor(past), torch.tensor(future), strict=True)), []
        for of_target in nets:
            hidden = [
                own[0].hidden(*window) for own, window in zip(of_target, windows, strict=True)
            ]
            field = torch.stack(hidden, 1)
            for (temporal, convolution, last), own in zip(of_target, hidden, strict=True):
                found.append(last(torch.cat([temporal.output(own), convolution(field)], 1)))
        return found

    return forecast


def _loss(net: nn.Module, inputs: list[Tensor], truth: Tensor, observed: Tensor) -> Tensor:
    return ((net(*inputs) - truth) * observed).square().sum() / observed.sum()


def _train(net: nn.Module, inputs: tuple[Tensor, ...], windows: Windows, trainee: Trainee) -> float:
    truth, observed = torch.tensor(windows.truth[trainee]), torch.tensor(windows.observed[trainee])
    train = windows.train

    def loss(rows: Tensor | slice) -> Tensor:
        batch = [x[rows] for x in inputs], truth[rows], observed[rows]
        is_whole = isinstance(rows, Tensor) and len(rows) == _BATCH
        gains = isinstance(net, nn.Sequential)  # Compiling slows all but the spatial module.
        return (set_ups.for_step(_loss) if is_whole and gains else _loss)(net, *batch)

    optimizer = torch.optim.Adam(net.parameters(), 1e-3, eps=1e-7, fused=True)
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
        optimizer, factor=0.5, patience=2, threshold=1e-4, threshold_mode="abs", min_lr=1e-4
    )
    best, best_weights = float("inf"), net.state_dict()
    for _ in range(windows.epochs):
        for rows in torch.randperm(train).split(_BATCH):
            optimizer.zero_grad()
            loss(rows).backward()
            optimizer.step()
        with torch.no_grad():
            validation = float(loss(slice(train, None)))
        plateau.step(validation)
        if validation < best:
            best, best_weights = validation, copy.deepcopy(net.state_dict())
    net.load_state_dict(best_weights)
    return best
