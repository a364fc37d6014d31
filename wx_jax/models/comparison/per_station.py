"""What `mlp` and `lstm` share: a network for each station, on its history, its NWP or both."""

import dataclasses
from typing import Any, Literal

import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError
from wx_jax.models.comparison.mse_training import MSETrainer
from wx_jax.training.schedule import Schedule
from wx_jax.training.trainees import Trainee

Sequences = list[Float[Array, "batch _step _channel"]]


@dataclasses.dataclass(frozen=True)
class PerStationConfig(Schedule):
    """The MHSTN paper's training.

    Attributes:
        reads: Of the targets: their `history`, their `nwp`, or `both` if there is an NWP.
        lags: The steps of the history that are read. 0 is all.
        hidden: The layers' widths.
    """

    reads: Literal["history", "nwp", "both"] = "both"
    lags: int = dataclasses.field(default=0, metadata={"least": 0})
    hidden: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.hidden, default=1) < 1:
            raise InputError("hidden must list widths of 1 or more, such as [32].")


class PerStationTrainer(MSETrainer):
    axis = "station"

    def read(self, panel: Any, trainee: Trainee, issues: Int[Array, " batch"]) -> Sequences:
        layout, station, found = self.layout, trainee["station"], []
        if self.config.reads != "nwp":
            rows = layout.past(issues)[:, -self.config.lags :]
            found.append(panel.obs[rows, station][..., layout.target_columns])
        if self.config.reads != "history" and layout.nwp_variables:
            forecast = layout.nwp_columns[layout.nwp_columns >= 0]
            columns = forecast if len(forecast) else np.arange(len(layout.nwp_variables))
            found.append(panel.nwp[layout.future(panel.nwp_row[issues]), station][..., columns])
        return found


def check(config: PerStationConfig, layout: Layout) -> None:
    if config.reads == "nwp" and not layout.nwp_variables:
        raise InputError("reads=nwp needs --nwp.")
