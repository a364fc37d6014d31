"""MHSTN's three stages as learners. A member is one seed, target and station."""

import abc
import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Layout, Panel
from wx_jax.models.mhstn import network
from wx_jax.training.loop import Batch, Learner
from wx_jax.training.members import Member, Tree


class Data(NamedTuple):
    """What a stage reads. A batch's rows are places in `issues`."""

    panel: Panel
    chosen: dict[str, Any]  # The covariates' masks, and with `neighbours` each station's `nearest`.
    issues: Any  # Int[" sample"]
    # What the earlier stages made of each sample: `[seed, target, station, sample, value]`. A
    # spatial stage that reads every station has the station last.
    frozen: Any = None


@dataclasses.dataclass(frozen=True)
class Stage(Learner):
    config: network.Config
    layout: Layout

    @abc.abstractmethod
    def module(self) -> nn.Module: ...

    @abc.abstractmethod
    def inputs(self, batch: Batch) -> tuple[Array, ...]: ...

    def outputs(self, params: Tree, batch: Batch) -> tuple[Any, ...]:
        """The forecast, and then anything else that the next stage reads."""
        outputs = self.module().apply({"params": params}, *self.inputs(batch))
        return outputs if isinstance(outputs, tuple) else (outputs,)

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        return self.module().init(key, *self.inputs(batch))["params"]

    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """Equation 4, over the observed values."""
        panel, member = batch.data.panel, batch.member
        column = jnp.asarray(self.layout.target_columns)[member["target"]]
        cells = self.layout.future(batch.data.issues[batch.rows]), member["station"], column
        counts = panel.observed[cells] & batch.real[:, None]
        errors = jnp.where(counts, self.outputs(params, batch)[0] - panel.obs[cells], 0)
        return jnp.sum(errors**2), jnp.sum(counts, dtype=jnp.float32)


def apply(stage: Stage, trained: tuple[Member, Tree], data: Data) -> tuple[Array, ...]:
    """One member's outputs for all samples."""
    member, params = trained
    rows = jnp.arange(len(data.issues))
    return stage.outputs(params, Batch(member, data, rows, rows >= 0, None))


class Temporal(Stage):
    def module(self) -> nn.Module:
        return network.Temporal(self.config.lstm_size)

    def inputs(self, batch: Batch) -> tuple[Array, ...]:
        (panel, chosen, issues, _), station = batch.data, batch.member["station"]
        past = panel.obs[self.layout.past(issues[batch.rows]), station]
        nwp = panel.nwp[self.layout.future(panel.nwp_row[issues[batch.rows]]), station]
        return self.fed(chosen, batch.member["target"], past, nwp)

    def fed(
        self,
        chosen: dict[str, Any],
        target: Int[Array, ""],
        past: Float[Array, "batch history variable"],
        nwp: Float[Array, "batch lead nwp_variable"],
    ) -> tuple[Array, ...]:
        """What a target reads of its station's windows."""
        past *= chosen["mask"][target]
        if not self.layout.nwp_variables:
            return past, nwp
        if self.config.nwp_width(self.layout) == len(self.layout.nwp_variables):
            return past, nwp * chosen["nwp_mask"][target]
        return past, nwp[..., jnp.asarray(self.layout.nwp_columns)[target], None]


class Spatial(Stage):
    def module(self) -> nn.Module:
        config = self.config
        return network.Spatial(
            self.layout.horizon, config.filters, config.kernel_size, config.pool_size
        )

    def inputs(self, batch: Batch) -> tuple[Array, ...]:
        data, fit = batch.data, (batch.member["seed"], batch.member["target"])
        if "nearest" not in data.chosen:
            return (data.frozen[*fit, batch.rows],)
        nearest = data.chosen["nearest"][batch.member["station"]]
        return (data.frozen[*fit, nearest, batch.rows[:, None]].mT,)


class Ensemble(Stage):
    def module(self) -> nn.Module:
        return network.Ensemble()

    def inputs(self, batch: Batch) -> tuple[Array, ...]:
        member = batch.member
        return (batch.data.frozen[member["seed"], member["target"], member["station"], batch.rows],)
