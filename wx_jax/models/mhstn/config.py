"""MHSTN's settings."""

import dataclasses
from typing import Literal

from wx_jax.data.base.layout import Layout
from wx_jax.training.schedule import Schedule


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The paper's settings.

    Attributes:
        output: The module that forecasts (MHSTN-T, -S or -E). Later stages are not trained.
        covariates: What is fed beside the target's own history and NWP: the observed variables
            whose importance passes `threshold`, all observed and NWP variables, or none.
        select_nwp: With `covariates=selected`, also feed the NWP variables that pass.
        threshold: The importance, from 0 to 1, above which a covariate is selected.
        lstm_size: The historical encoder's hidden states.
        filters: The spatial convolution's output channels.
        kernel_size: Its length.
        pool_size: The length of the max pooling after it.
        neighbours: How many other stations the spatial module reads. 0 is all, as in the paper.
        frozen_samples: The most issue times whose hidden vectors are held for the spatial and
            ensemble stages. Longer data is thinned evenly for those two.
    """

    output: Literal["temporal", "spatial", "ensemble"] = "ensemble"
    covariates: Literal["selected", "all", "none"] = "selected"
    select_nwp: bool = False
    threshold: float = 0.2
    lstm_size: int = 32
    filters: int = 64
    kernel_size: int = 5
    pool_size: int = 2
    neighbours: int = dataclasses.field(default=0, metadata={"least": 0})
    frozen_samples: int = 4096

    def nwp_width(self, layout: Layout) -> int:
        """The NWP variables that are fed: each target's own, or for all targets all, masked."""
        selects = self.select_nwp and self.covariates == "selected"
        masked = selects or self.covariates == "all" or (layout.nwp_columns < 0).any()
        return len(layout.nwp_variables) if masked else 1

    def hidden_size(self, layout: Layout) -> int:
        return 2 * (self.lstm_size + layout.horizon * self.nwp_width(layout))
