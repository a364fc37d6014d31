"""MHSTN in eager PyTorch: the peer of the speed benchmark.

It is set up as a practised user would: oneDNN's LSTM, fused Adam, windows gathered once ahead of
training, frozen outputs computed once per stage, and all cores. Members train one after another,
since each has its own shuffle, learning rate and stopping epoch.
"""

import copy
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn


class Windows(NamedTuple):
    """One target's samples. The first `train` are for training, and the rest for validation."""

    past: Float[np.ndarray, "station sample history variable"]
    future: Float[np.ndarray, "station sample lead"]
    truth: Float[np.ndarray, "station sample lead"]
    observed: Float[np.ndarray, "station sample lead"]
    train: int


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


def fit(windows: Windows, epochs: int) -> float:
    """Trains the three stages at every station, and returns the mean validation loss."""
    past, future, truth, observed = (torch.tensor(x, dtype=torch.float32) for x in windows[:4])
    stations, _, horizon = truth.shape

    def train(net: nn.Module, station: int, *inputs: Tensor) -> float:
        return _train(net, inputs, truth[station], observed[station], windows.train, epochs)

    hidden, local, losses = [], [], []
    for station in range(stations):
        net = Temporal(past.shape[-1], horizon)
        train(net, station, past[station], future[station])
        with torch.no_grad():
            hidden.append(net.hidden(past[station], future[station]))
            local.append(net.output(hidden[-1]))
    field = torch.stack(hidden, 1)
    for station in range(stations):
        convolution = spatial(stations, field.shape[-1], horizon)
        train(convolution, station, field)
        with torch.no_grad():
            both = torch.cat([local[station], convolution(field)], 1)
        ensemble = nn.Linear(2 * horizon, horizon, bias=False)
        nn.init.constant_(ensemble.weight, 1 / (2 * horizon))
        losses.append(train(ensemble, station, both))
    return float(np.mean(losses))


def _train(
    net: nn.Module,
    inputs: tuple[Tensor, ...],
    truth: Tensor,
    observed: Tensor,
    train: int,
    epochs: int,
) -> float:
    def loss(rows: Tensor | slice) -> Tensor:
        errors = (net(*(x[rows] for x in inputs)) - truth[rows]) * (counts := observed[rows])
        return errors.square().sum() / counts.sum()

    optimizer = torch.optim.Adam(net.parameters(), 1e-3, eps=1e-7, fused=True)
    plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
        optimizer, factor=0.5, patience=2, threshold=1e-4, threshold_mode="abs", min_lr=1e-4
    )
    best, best_weights = float("inf"), net.state_dict()
    for _ in range(epochs):
        for rows in torch.randperm(train).split(32):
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
