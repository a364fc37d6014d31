"""Learned adjacency, and graph convolution. Equation numbers are the HiSTGNN paper's."""

from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from wx_jax.networks.layers.temporal import KERNEL_INIT, Linear, Series

Graph = Float[Array, "node node"]  # A row is a node, and its columns are the nodes that it reads.
AdjacencyKind = Literal["unidirected", "directed", "undirected"]

_FEW_NODES = 8  # Up to this many, mixing nodes and channels in one product is the quicker way.


class Adjacency(nn.Module):
    """Equations 2 to 5, or one of the softmax forms of section 5.4."""

    nodes: int
    embedding_size: int
    kind: AdjacencyKind
    saturation: float

    @nn.compact
    def __call__(self) -> Graph:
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
    kept = jax.lax.top_k(jax.lax.stop_gradient(graph), count)[1]
    return graph * jnp.zeros(graph.shape).at[jnp.arange(len(graph))[:, None], kept].set(1)


class GraphConv(nn.Module):
    """Equations 9 to 11, along the edges and against them. `tied` gives both the same weights.

    Every depth is a polynomial of the adjacency times the input, so the series is read once.
    """

    depth: int
    retained: float
    tied: bool = True

    @nn.compact
    def __call__(self, inputs: Series, graph: Graph) -> Series:
        nodes, size = inputs.shape[2:]
        along, against = self._polynomials(graph), self._polynomials(graph.T)
        mixers = along + against if self.tied else jnp.concatenate([along, against])
        kernel = self.param("kernel", KERNEL_INIT, ((len(mixers) + 1) * size, size))
        bias = self.param("bias", nn.initializers.zeros, (size,))
        # Depth 0 is the input itself, in both directions.
        own, kernels = 2 * kernel[:size], kernel[size:].reshape(-1, size, size)
        if nodes <= _FEW_NODES:
            whole = jnp.einsum("kmn,kcf->ncmf", mixers, kernels).reshape(nodes * size, -1)
            whole += jnp.kron(jnp.eye(nodes), own)
            return (inputs.reshape(-1, nodes * size) @ whole).reshape(inputs.shape) + bias
        by_node = jnp.moveaxis(inputs, 2, 0)
        outputs = by_node.reshape(-1, size) @ own
        for mixer, weights in zip(mixers, kernels, strict=True):
            outputs += (mixer @ by_node.reshape(nodes, -1)).reshape(-1, size) @ weights
        return jnp.moveaxis(outputs.reshape(by_node.shape), 0, 2) + bias

    def _polynomials(self, graph: Graph) -> Float[Array, "depth node node"]:
        identity = jnp.eye(len(graph))
        spread = (1 - self.retained) * (graph + identity) / (graph.sum(1, keepdims=True) + 1)
        powers = [self.retained * identity + spread]
        for _ in range(self.depth - 1):
            powers.append(self.retained * identity + spread @ powers[-1])
        return jnp.stack(powers)
