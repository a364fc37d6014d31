"""HiSTGNN in plain PyTorch, with a loop over the stations: a peer for speed, and for equality.

Tensors are (batch, channel, node, time), and the layers are PyTorch's own.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from wx_jax.data.panel import Layout
from wx_jax.models.histgnn.config import Config


def _parameter(values: Any) -> nn.Parameter:
    return nn.Parameter(torch.tensor(np.ascontiguousarray(values)))


def _conv(kernel: np.ndarray, bias: np.ndarray, dilation: int = 1) -> nn.Conv2d:
    """Along time, from a kernel of (size, input, output)."""
    size, inputs, outputs = kernel.shape
    conv = nn.Conv2d(inputs, outputs, (1, size), dilation=(1, dilation))
    conv.weight, conv.bias = _parameter(kernel.T[:, :, None]), _parameter(bias)
    return conv


def _spanning(weights: Any, channels: int) -> nn.Conv2d:
    return _conv(weights["kernel"].reshape(-1, channels, len(weights["bias"])), weights["bias"])


def _station(weights: Any, at: int) -> Any:
    if isinstance(weights, dict):
        return {name: _station(part, at) for name, part in weights.items()}
    return weights[at]


class Adjacency(nn.Module):
    def __init__(self, config: Config, weights: Any) -> None:
        super().__init__()
        self.config, self.embeddings = config, _parameter(weights["embeddings"])
        linears = [weights[name] for name in ("linear0", "linear1") if name in weights]
        self.kernels = nn.ParameterList(_parameter(one["kernel"]) for one in linears)
        self.biases = nn.ParameterList(_parameter(one["bias"]) for one in linears)

    def forward(self) -> Tensor:
        if self.config.adjacency != "unidirected":
            return (self.embeddings[0] @ self.embeddings[-1].T).relu().softmax(1)
        alpha = self.config.saturation
        first, second = (
            (alpha * (self.embeddings[at] @ self.kernels[at] + self.biases[at])).tanh()
            for at in range(2)
        )
        return (alpha * (first @ second.T - second @ first.T)).tanh().relu()


class Block(nn.Module):
    def __init__(self, config: Config, weights: Any, layer: int, is_global: bool) -> None:
        super().__init__()
        self.config, dilation = config, config.dilation**layer
        self.padding = (max(config.kernels) - 1) * dilation * is_global
        biases = weights["temporal"]["bias"].reshape(2, len(config.kernels), -1)
        self.filters, self.gates = (
            nn.ModuleList(
                _conv(np.split(weights["temporal"][f"size{size}"], 2, -1)[half], bias, dilation)
                for size, bias in zip(config.kernels, biases[half], strict=True)
            )
            for half in range(2)
        )
        self.scale, self.bias = (_parameter(weights["norm"][n][:, 0].T) for n in ("scale", "bias"))
        if spatial := weights.get("spatial"):  # Its bias is added in both directions.
            self.mix = _conv(spatial["kernel"][None], spatial["bias"] / 2)

    def _inception(self, convs: nn.ModuleList, inputs: Tensor) -> Tensor:
        parts = [conv(inputs) for conv in convs]
        length = min(part.shape[-1] for part in parts)
        return torch.cat([part[..., -length:] for part in parts], 1)

    def _propagated(self, inputs: Tensor, edges: Tensor) -> Tensor:
        edges, beta = edges + torch.eye(len(edges)), self.config.retained
        edges, depths = edges / edges.sum(1, keepdim=True), [inputs]
        for _ in range(self.config.depth):
            spread = torch.einsum("mn,bcnt->bcmt", edges, depths[-1])
            depths.append(beta * inputs + (1 - beta) * spread)
        return self.mix(torch.cat(depths, 1))

    def _norm(self, inputs: Tensor) -> Tensor:
        return functional.layer_norm(inputs, self.scale.shape, self.scale, self.bias)

    def forward(self, inputs: Tensor, edges: Tensor | None) -> tuple[Tensor, Tensor]:
        padded = functional.pad(inputs, (self.padding, 0)) if self.padding else inputs
        signal, gate = self._inception(self.filters, padded), self._inception(self.gates, padded)
        hidden = self._norm(signal.tanh() * gate.sigmoid())
        mixed = hidden = functional.dropout(hidden, self.config.dropout, self.training)
        if edges is not None:
            mixed = self._propagated(hidden, edges) + self._propagated(hidden, edges.T)
        return hidden, self._norm(mixed + inputs[..., -mixed.shape[-1] :])


class HiSTGNN(nn.Module):
    """With the weights of wx_jax's network. It has learned graphs, and always the global one."""

    def __init__(self, config: Config, layout: Layout, weights: Any) -> None:
        super().__init__()
        self.config, self.targets = config, list(layout.target_columns)
        stations, layers = range(len(layout.stations)), range(config.layers)
        self.variable_graphs = nn.ModuleList(
            Adjacency(config, _station(weights["variable_graph"], at))
            for at in stations
            if config.local_graph
        )
        self.locals = nn.ModuleList(
            Block(config, own if config.shared_weights else _station(own, at), layer, False)
            for layer in layers
            for own in [weights[f"local{layer}"]]
            for at in stations
        )
        if config.interaction != "none":
            self.station_graph = Adjacency(config, weights["station_graph"])
            self.globals = nn.ModuleList(
                Block(config, weights[f"global{layer}"], layer, True) for layer in layers
            )
        self.start = _conv(weights["start"][None, :-1], weights["start"][-1])
        self.skip_start = _spanning(weights["skip_start"]["span"], len(weights["start"]) - 1)
        self.skips = nn.ModuleList(
            _spanning(weights[f"skip{name}"]["span"], config.channels) for name in (*layers, "_end")
        )
        self.end = _spanning(weights["end"], config.skip_channels)
        self.output = _spanning(weights["output"], config.end_channels)

    def _fused(self, local: Sequence[Tensor]) -> Tensor:
        mean = self.config.fusion == "mean"
        return torch.stack([one.mean(2) if mean else one.amax(2) for one in local], 2)

    def _diffused(self, stations: Tensor, local: Sequence[Tensor]) -> list[Tensor]:
        factor = stations[..., -local[0].shape[-1] :]
        factor = factor.tanh() * factor.sigmoid() if self.config.diffusion == "gated" else factor
        length = factor.shape[-1]
        pairs = zip(factor.split(1, 2), local, strict=True)
        return [own * one[..., -length:] for own, one in pairs]

    def forward(self, window: Tensor) -> Tensor:
        """From (batch, feature, station, variable, time) to (batch, lead, station, target)."""
        config, count = self.config, window.shape[2]
        window = functional.pad(window, (max(config.receptive_field - window.shape[-1], 0), 0))
        graphs = [graph() for graph in self.variable_graphs] or [None] * count
        dropped = functional.dropout(window, config.dropout, self.training)
        skip = self.skip_start(dropped.flatten(2, 3))
        local = self.start(window.flatten(2, 3)).chunk(count, 2)
        stations = self._fused(local)
        for layer in range(config.layers):
            before = local
            hidden, local = zip(
                *(self.locals[layer * count + at](local[at], graphs[at]) for at in range(count)),
                strict=True,
            )
            skip = skip + self.skips[layer](torch.cat(hidden, 2))
            if config.interaction == "dynamic":
                _, stations = self.globals[layer](self._fused(local), self.station_graph())
                local = self._diffused(stations, before)
            elif config.interaction == "one_shot":
                _, stations = self.globals[layer](stations, self.station_graph())
        if config.interaction == "one_shot":
            local = self._diffused(stations, local)
        skip = skip + self.skips[-1](torch.cat(local, 2))
        outputs = self.output(self.end(skip.relu()).relu())
        return outputs.unflatten(2, (count, -1))[..., self.targets, 0]


def fit(data: tuple[Config, Layout, Any, Sequence[np.ndarray]], seed: int) -> None:
    """One pass over the samples, from the given weights."""
    config, layout, weights, arrays = data
    net, (window, truth, units) = HiSTGNN(config, layout, weights), map(torch.from_numpy, arrays)
    torch.manual_seed(seed)
    optimizer = torch.optim.Adam(
        net.parameters(), config.learning_rate, weight_decay=config.weight_decay, fused=True
    )
    for rows in torch.randperm(len(window)).split(config.batch_size):
        optimizer.zero_grad()
        ((net(window[rows]) - truth[rows]).abs() * units).mean().backward()
        nn.utils.clip_grad_norm_(net.parameters(), config.clip)
        optimizer.step()
