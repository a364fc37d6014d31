"""What a model of your own is made of. docs/guides/researcher.md builds one."""

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.arrays import Panel
from wx_jax.models.contract import Fit, Inputs, Model, Prediction, Problem, Weights
from wx_jax.models.registry import register
from wx_jax.models.variants import variant
from wx_jax.training.engine import apply, train
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.schedule import Schedule
from wx_jax.training.trainees import Trainees

Members = Trainees  # Its name in earlier releases.

__all__ = [
    "Batch",
    "Fit",
    "Inputs",
    "Layout",
    "Learner",
    "Members",
    "Model",
    "Panel",
    "Prediction",
    "Problem",
    "Schedule",
    "Shared",
    "Trainees",
    "Weights",
    "apply",
    "register",
    "train",
    "variant",
]
