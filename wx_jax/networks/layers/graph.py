"""Learned adjacency, and graph convolution. Equation numbers are the HiSTGNN paper's."""

import typing
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.errors import InputError, unknown
from wx_jax.networks.layers import shapes
from wx_jax.networks.layers.shapes import Shapes
from wx_jax.networks.layers.temporal import KERNEL_INIT, Linear, Series

Graph = Float[Array, "node node"]  # A row is a node, and its columns are the nodes that it reads.
AdjacencyKind = Literal["unidirected", "directed", "undirected"]

_FEW_NODES = 8  # Up to this many, mixing nodes and channels in one product is the quicker way.


class Adjacency(nn.Module):
    """HiSTGNN's learned graph, equations 2 to 5.

    Example:
        edges, variables = networks.Adjacency(nodes=9).init_with_output(key)

    Attributes:
        nodes: How many there are.
        embedding_size: The width of the embeddings that the graph is learned from.
        kind: `unidirected`, or one of the softmax forms of section 5.4: `directed` or `undirected`.
        saturation: α of equation 2.
    """

    nodes: int
    embedding_size: int = 10
    kind: AdjacencyKind = "unidirected"
    saturation: float = 2.0

    @nn.compact
    def __call__(self) -> Graph:
        """Returns `[node, node]`. A row is a node, and its columns are the nodes that it reads."""
        if self.kind not in typing.get_args(AdjacencyKind):
            raise unknown("adjacency", self.kind, typing.get_args(AdjacencyKind))
        shape = (1 if self.kind == "undirected" else 2, self.nodes, self.embedding_size)
        embeddings = jnp.asarray(self.param("embeddings", nn.initializers.normal(1), shape))
        if self.kind != "unidirected":
            return nn.softmax(nn.relu(embeddings[0] @ embeddings[-1].T))
        first, second = (
            jnp.tanh(self.saturation * Linear(self.embedding_size, name=f"linear{at}")(embedding))
            for at, embedding in enumerate(embeddings)
        )
        product = first @ second.T  # Once, so that rounding cannot give an edge both directions.
        return nn.relu(jnp.tanh(self.saturation * (product - product.T)))


def strongest(graph: Graph, count: int) -> Graph:
    """Returns `graph` with only each node's `count` strongest edges, or with 0 all of them."""
    if not 0 < count < len(graph):
        return graph
    _, kept = jax.lax.top_k(graph, count)
    return graph * jnp.zeros_like(graph).at[jnp.arange(len(graph))[:, None], kept].set(1)


class GraphConv(nn.Module):
    """HiSTGNN's graph convolution, equations 9 to 11, along the edges and against them.

    Example:
        networks.GraphConv().init(key, batch.history, jnp.ones((3, 3)))

    Attributes:
        depth: K of equation 11.
        retained: β of equation 10.
        tied: Whether both directions have the same weights.
    """

    depth: int = 2
    retained: float = 0.05
    tied: bool = True

    @nn.compact
    def __call__(self, inputs: ArrayLike, graph: ArrayLike) -> Series:
        """Returns an array of the inputs' shape.

        Args:
            inputs: `[batch, time, node, channel]`. The first two axes may be either way round.
            graph: `[node, node]`, as `Adjacency` gives it.
        """
        if self.depth < 1:
            raise InputError(f"depth={self.depth} must be 1 or more.")
        sizes = Shapes(channel=shapes.of_weights(self, "bias", "channel").get("channel"))
        inputs = sizes.check("inputs", inputs, "batch time node channel")
        graph = sizes.check("graph", graph, "node node")
        nodes, size = inputs.shape[2:]
        # Every depth is a polynomial of the adjacency times the input, so that is read once.
        along, against = self._polynomials(graph), self._polynomials(graph.T)
        mixers = along + against if self.tied else jnp.concatenate([along, against])
        kernel = self.param("kernel", KERNEL_INIT, ((len(mixers) + 1) * size, size))
        bias = self.param("bias", nn.initializers.zeros, (size,))
        # Depth 0 is the input itself, in both directions.
        direct, kernels = 2 * kernel[:size], kernel[size:].reshape(-1, size, size)
        if nodes <= _FEW_NODES:
            whole = jnp.einsum("kmn,kcf->ncmf", mixers, kernels).reshape(nodes * size, -1)
            whole += jnp.kron(jnp.eye(nodes, dtype=direct.dtype), direct)
            return (inputs.reshape(-1, nodes * size) @ whole).reshape(inputs.shape) + bias
        by_node = jnp.moveaxis(inputs, 2, 0)
        # The channels are mixed first: a CPU is slow to transpose into any other shape of rows.
        rows = by_node.reshape(-1, size)
        outputs = rows @ direct
        for mixer, weights in zip(mixers, kernels, strict=True):
            outputs += (mixer @ (rows @ weights).reshape(nodes, -1)).reshape(-1, size)
        return jnp.moveaxis(outputs.reshape(by_node.shape), 0, 2) + bias

    def _polynomials(self, graph: Graph) -> Float[Array, "depth node node"]:
        identity = jnp.eye(len(graph), dtype=graph.dtype)
        spread = (1 - self.retained) * (graph + identity) / (graph.sum(1, keepdims=True) + 1)
        powers = [self.retained * identity + spread]
        for _ in range(self.depth - 1):
            powers.append(self.retained * identity + spread @ powers[-1])
        return jnp.stack(powers)
