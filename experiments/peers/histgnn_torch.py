"""HiSTGNN in plain PyTorch: a peer for speed, and for equality.

Tensors are (batch, channel, node, time), and the layers are PyTorch's own. The stations' local
blocks run as one, as the groups of grouped convolutions.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from experiments.peers import set_ups
from wx_jax.data.base.layout import Layout
from wx_jax.models.histgnn.config import Config
from wx_jax.networks.layers.temporal import receptive_field


def _parameter(values: Any) -> nn.Parameter:
    return nn.Parameter(torch.tensor(np.ascontiguousarray(values)))


def _conv(kernel: np.ndarray, bias: np.ndarray, dilation: int = 1) -> nn.Conv2d:
    """Along time, from a kernel of (size, input, output), or one of those for each group."""
    kernel = kernel.reshape(-1, *kernel.shape[-3:])
    groups, size, inputs, outputs = kernel.shape
    conv = nn.Conv2d(
        groups * inputs, groups * outputs, (1, size), dilation=(1, dilation), groups=groups
    )
    conv.weight = _parameter(kernel.transpose(0, 3, 2, 1).reshape(-1, inputs, 1, size))
    conv.bias = _parameter(bias.ravel())
    return conv


def _spanning(weights: Any, channels: int) -> nn.Conv2d:
    return _conv(weights["kernel"].reshape(-1, channels, len(weights["bias"])), weights["bias"])


def _repeated(weights: Any, count: int) -> Any:
    if isinstance(weights, dict):
        return {name: _repeated(part, count) for name, part in weights.items()}
    return np.stack([weights] * count)


class Adjacency(nn.Module):
    """One graph for each group. The group leads every array of weights."""

    def __init__(self, config: Config, weights: Any) -> None:
        super().__init__()
        self.config, self.embeddings = config, _parameter(weights["embeddings"].swapaxes(0, 1))
        linears = [weights[name] for name in ("linear0", "linear1") if name in weights]
        self.kernels = nn.ParameterList(_parameter(one["kernel"]) for one in linears)
        self.biases = nn.ParameterList(_parameter(one["bias"][:, None]) for one in linears)

    def forward(self) -> Tensor:
        if self.config.adjacency != "unidirected":
            return (self.embeddings[0] @ self.embeddings[-1].mT).relu().softmax(-1)
        alpha = self.config.saturation
        first, second = (
            (alpha * (self.embeddings[at] @ self.kernels[at] + self.biases[at])).tanh()
            for at in range(2)
        )
        return (alpha * (first @ second.mT - second @ first.mT)).tanh().relu()


class Block(nn.Module):
    """One block for each group, on tensors of (batch, group, channel, node, time)."""

    def __init__(self, config: Config, weights: Any, layer: int, is_global: bool) -> None:
        super().__init__()
        self.config, dilation = config, config.dilation**layer
        self.padding = (max(config.kernels) - 1) * dilation * is_global
        temporal = weights["temporal"]
        biases = temporal["bias"].reshape(len(temporal["bias"]), 2, len(config.kernels), -1)
        self.convs = nn.ModuleList(  # Each gives its share of the signal and of the gate.
            _conv(temporal[f"size{size}"], biases[:, :, at], dilation)
            for at, size in enumerate(config.kernels)
        )
        self.scale, self.bias = (
            _parameter(weights["norm"][name][:, :, 0].transpose(0, 3, 2, 1))
            for name in ("scale", "bias")
        )
        if spatial := weights.get("spatial"):  # Its bias is added in both directions.
            self.mix = _conv(spatial["kernel"][:, None], spatial["bias"])

    def _gated_inception(self, inputs: Tensor) -> Tensor:
        parts = [_grouped(conv, inputs).unflatten(2, (2, -1)) for conv in self.convs]
        length = min(part.shape[-1] for part in parts)
        signal, gate = torch.cat([part[..., -length:] for part in parts], 3).unbind(2)
        return signal.tanh() * gate.sigmoid()

    def _propagated(self, inputs: Tensor, edges: Tensor) -> Tensor:
        edges, beta = edges + torch.eye(edges.shape[-1]), self.config.retained
        edges, depths = edges / edges.sum(-1, keepdim=True), [inputs]
        for _ in range(self.config.depth):
            spread = torch.einsum("gmn,bgcnt->bgcmt", edges, depths[-1])
            depths.append(beta * inputs + (1 - beta) * spread)
        return torch.cat(depths, 2)

    def _norm(self, inputs: Tensor) -> Tensor:
        return functional.layer_norm(inputs, inputs.shape[2:]) * self.scale + self.bias

    def forward(self, inputs: Tensor, edges: Tensor | None) -> tuple[Tensor, Tensor]:
        padded = functional.pad(inputs, (self.padding, 0)) if self.padding else inputs
        hidden = self._norm(self._gated_inception(padded))
        mixed = hidden = functional.dropout(hidden, self.config.dropout, self.training)
        if edges is not None:
            both_ways = self._propagated(hidden, edges) + self._propagated(hidden, edges.mT)
            mixed = _grouped(self.mix, both_ways)
        return hidden, self._norm(mixed + inputs[..., -mixed.shape[-1] :])


def _grouped(conv: nn.Module, inputs: Tensor) -> Tensor:
    return conv(inputs.flatten(1, 2)).unflatten(1, (inputs.shape[1], -1))


def _as_nodes(local: Tensor) -> Tensor:
    """From the stations as groups to all of their variables as nodes."""
    return local.transpose(1, 2).flatten(2, 3)


class HiSTGNN(nn.Module):
    """With the weights of wx_jax's network. It has learned graphs, and always the global one."""

    def __init__(self, config: Config, layout: Layout, weights: Any) -> None:
        super().__init__()
        self.config, self.targets = config, layout.target_columns.tolist()
        count, layers = len(layout.stations), range(config.layers)
        if config.local_graph:
            self.variable_graphs = Adjacency(config, weights["variable_graph"])
        self.locals = nn.ModuleList(
            Block(config, _repeated(own, count) if config.shared_weights else own, layer, False)
            for layer in layers
            for own in [weights[f"local{layer}"]]
        )
        if config.interaction != "none":
            self.station_graph = Adjacency(config, _repeated(weights["station_graph"], 1))
            self.globals = nn.ModuleList(
                Block(config, _repeated(weights[f"global{layer}"], 1), layer, True)
                for layer in layers
            )
        self.start = _conv(weights["start"][None, :-1], weights["start"][-1])
        self.skip_start = _spanning(weights["skip_start"]["span"], len(weights["start"]) - 1)
        self.skips = nn.ModuleList(
            _spanning(weights[f"skip{name}"]["span"], config.channels) for name in (*layers, "_end")
        )
        self.end = _spanning(weights["end"], config.skip_channels)
        self.output = _spanning(weights["output"], config.end_channels)

    def _fused(self, local: Tensor) -> Tensor:
        """One group, whose nodes are the stations."""
        pooled = local.mean(3) if self.config.fusion == "mean" else local.amax(3)
        return pooled.transpose(1, 2)[:, None]

    def _diffused(self, stations: Tensor, local: Tensor) -> Tensor:
        factor = stations[..., -local.shape[-1] :].transpose(1, 3)
        factor = factor.tanh() * factor.sigmoid() if self.config.diffusion == "gated" else factor
        return factor * local[..., -factor.shape[-1] :]

    def forward(self, window: Tensor) -> Tensor:
        """From (batch, feature, station, variable, time) to (batch, lead, station, target)."""
        config, count = self.config, window.shape[2]
        reach = receptive_field(config.kernels, config.dilation, config.layers)
        window = functional.pad(window, (max(reach - window.shape[-1], 0), 0))
        graphs = self.variable_graphs() if config.local_graph else None
        dropped = functional.dropout(window, config.dropout, self.training)
        skip = self.skip_start(dropped.flatten(2, 3))
        local = self.start(window.flatten(2, 3)).unflatten(2, (count, -1)).transpose(1, 2)
        stations = self._fused(local)
        for layer in range(config.layers):
            before = local
            hidden, local = self.locals[layer](local, graphs)
            skip = skip + self.skips[layer](_as_nodes(hidden))
            if config.interaction == "dynamic":
                _, stations = self.globals[layer](self._fused(local), self.station_graph())
                local = self._diffused(stations, before)
            elif config.interaction == "one_shot":
                _, stations = self.globals[layer](stations, self.station_graph())
        if config.interaction == "one_shot":
            local = self._diffused(stations, local)
        skip = skip + self.skips[-1](_as_nodes(local))
        outputs = self.output(self.end(skip.relu()).relu())
        return outputs.unflatten(2, (count, -1))[..., self.targets, 0]


def _loss(net: nn.Module, window: Tensor, truth: Tensor, units: Tensor) -> Tensor:
    return ((net(window) - truth).abs() * units).mean()


def fit(data: tuple[Config, Layout, Any, Sequence[np.ndarray], int], seed: int) -> None:
    """From the given weights. The last of `data` is how many samples come before validation's."""
    config, layout, weights, arrays, train = data
    net, (window, truth, units) = HiSTGNN(config, layout, weights), map(torch.from_numpy, arrays)
    torch.manual_seed(seed)
    optimizer = torch.optim.Adam(
        net.parameters(), config.learning_rate, weight_decay=config.weight_decay, fused=True
    )
    best, best_weights = float("inf"), net.state_dict()
    for _ in range(config.max_epochs):
        net.train()
        for rows in torch.randperm(train).split(config.batch_size)[: config.epoch_steps]:
            optimizer.zero_grad()
            loss = set_ups.for_step(_loss) if len(rows) == config.batch_size else _loss
            loss(net, window[rows], truth[rows], units).backward()
            nn.utils.clip_grad_norm_(net.parameters(), config.clip)
            optimizer.step()
        net.eval()
        with torch.no_grad():
            batches = torch.arange(train, len(window)).split(config.batch_size)
            validation = sum(float(_loss(net, window[at], truth[at], units)) for at in batches)
        if validation < best:
            best, best_weights = validation, copy.deepcopy(net.state_dict())
    net.load_state_dict(best_weights)
