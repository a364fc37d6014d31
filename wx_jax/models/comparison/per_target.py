"""What `convlstm` and `gcnlstm` share: one network of all stations for each target."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.models.comparison.mse_training import MSETrainer
from wx_jax.training.trainees import Trainee

Sequence = Float[Array, "batch step station"]  # The history, and then the NWP if there is one.


def output_head(
    layout: Layout, hidden: Float[Array, "batch hidden"]
) -> Float[Array, "batch lead station"]:
    """One dense layer, which joins the compact module that calls it."""
    horizon, stations = layout.horizon, len(layout.stations)
    return nn.Dense(horizon * stations, name="output")(hidden).reshape(-1, horizon, stations)


class PerTargetTrainer(MSETrainer):
    axis = "target"

    def read(self, panel: Any, trainee: Trainee, issues: Int[Array, " batch"]) -> Sequence:
        layout = self.layout
        column = jnp.asarray(layout.target_columns)[trainee["target"]]
        past = panel.obs[layout.past(issues), :, column]
        if (layout.nwp_columns < 0).all():
            return past
        nwp_column = jnp.asarray(layout.nwp_columns)[trainee["target"]]
        future = panel.nwp[layout.future(panel.nwp_row[issues]), :, nwp_column]
        return jnp.concatenate([past, future * (nwp_column >= 0)], 1)
