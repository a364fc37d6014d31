"""The papers' networks, losses and kernels as plain Flax. docs/guides/networks.md uses them."""

from wx_jax.networks.dlstf import DLSTF, LSTMStack
from wx_jax.networks.dpi import DPI
from wx_jax.networks.histgnn import HiSTGNN
from wx_jax.networks.layers.graph import Adjacency, GraphConv
from wx_jax.networks.layers.temporal import GatedInception
from wx_jax.networks.losses import dlstf_loss, dpi_loss, histgnn_loss, mhstn_loss, stdr_loss
from wx_jax.networks.mhstn import MHSTN, Ensemble, Spatial, Temporal
from wx_jax.networks.mrstk import mrstk_covariance, mrstk_variance
from wx_jax.networks.sparse_gp import Posterior, best_posterior, elbo, predictive, project
from wx_jax.networks.stdr import triggering_kernel

__all__ = [
    "DLSTF",
    "DPI",
    "MHSTN",
    "Adjacency",
    "Ensemble",
    "GatedInception",
    "GraphConv",
    "HiSTGNN",
    "LSTMStack",
    "Posterior",
    "Spatial",
    "Temporal",
    "best_posterior",
    "dlstf_loss",
    "dpi_loss",
    "elbo",
    "histgnn_loss",
    "mhstn_loss",
    "mrstk_covariance",
    "mrstk_variance",
    "predictive",
    "project",
    "stdr_loss",
    "triggering_kernel",
]
