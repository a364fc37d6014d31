"""MHSTN's three stages: what each module reads, and its loss.

A trainee is one seed, target and station, and its weights are those of one module of
`networks.MHSTN`.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from wx_jax import networks
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.arrays import Panel
from wx_jax.errors import InputError
from wx_jax.models.mhstn.config import Config
from wx_jax.models.parts import PAPER, ModuleInputs, Parts
from wx_jax.training.loop import Batch, Learner
from wx_jax.training.losses import SumAndCount
from wx_jax.training.trainees import Tree


class StageData(NamedTuple):
    """What a stage reads. A batch's rows are places in `issues`."""

    panel: Panel
    selection: dict[str, Any]  # The covariates' masks, and with `neighbours` the `nearest`.
    issues: Any  # Int[" sample"]
    frozen: Any = None  # What `next_input` made of the earlier stages' outputs.


class StageOutput(NamedTuple):
    """Of one trainee, or of all of them under the axes `[seed, target, station]`."""

    forecast: Any  # Float["sample lead"]
    hidden: Any = None  # Float["sample hidden"], from the temporal module.


@dataclasses.dataclass(frozen=True)
class Stage(Learner):
    config: Config
    layout: Layout
    parts: Parts = PAPER

    @abc.abstractmethod
    def module(self) -> nn.Module: ...

    @abc.abstractmethod
    def inputs(self, batch: Batch) -> tuple[Array, ...]: ...

    def outputs(self, params: Tree, batch: Batch) -> StageOutput:
        module = self.parts.swapped(self.module())
        outputs = ModuleInputs(self.inputs(batch)).applied(module, params, batch.key)
        return StageOutput(*outputs) if isinstance(outputs, tuple) else StageOutput(outputs)

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        return ModuleInputs(self.inputs(batch)).first_params(self.parts.swapped(self.module()), key)

    def optimizer(self) -> optax.GradientTransformation:
        return self.parts.direction or super().optimizer()

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        panel, trainee = batch.data.panel, batch.trainee
        column = jnp.asarray(self.layout.target_columns)[trainee["target"]]
        cells = self.layout.future(batch.data.issues[batch.rows]), trainee["station"], column
        forecast = self.outputs(params, batch).forecast
        loss_mask = panel.observed[cells] & batch.real[:, None]
        return self.parts.summed_loss(networks.mhstn_loss, forecast, panel.obs[cells], loss_mask)


class TemporalStage(Stage):
    def module(self) -> nn.Module:
        return networks.Temporal(self.layout.horizon, self.config.lstm_size, shortcuts=True)

    def outputs(self, params: Tree, batch: Batch) -> StageOutput:
        found = super().outputs(params, batch)
        if found.hidden is None:
            raise InputError("A temporal module must return its forecast and its hidden vector.")
        return found

    def inputs(self, batch: Batch) -> tuple[Array, ...]:
        """The station's history and NWP, with the target's covariates selected."""
        layout, panel, selection = self.layout, batch.data.panel, batch.data.selection
        station, target = batch.trainee["station"], batch.trainee["target"]
        issues = batch.data.issues[batch.rows]
        past = panel.obs[layout.past(issues), station] * selection["mask"][target]
        nwp = panel.nwp[layout.future(panel.nwp_row[issues]), station]
        if not layout.nwp_variables:
            return past, nwp
        if self.config.nwp_width(layout) == len(layout.nwp_variables):
            return past, nwp * selection["nwp_mask"][target]
        return past, nwp[..., jnp.asarray(layout.nwp_columns)[target], None]


class SpatialStage(Stage):
    def module(self) -> nn.Module:
        config = self.config
        return networks.Spatial(
            self.layout.horizon, config.filters, config.kernel_size, config.pool_size
        )

    def inputs(self, batch: Batch) -> tuple[Array, ...]:
        """The hidden vectors of all stations, or of the nearest."""
        data, seed, target = batch.data, batch.trainee["seed"], batch.trainee["target"]
        if "nearest" not in data.selection:
            return (data.frozen[seed, target, batch.rows],)
        nearest = data.selection["nearest"][batch.trainee["station"]]
        return (data.frozen[seed, target, nearest, batch.rows[:, None]].mT,)


class EnsembleStage(Stage):
    def module(self) -> nn.Module:
        return networks.Ensemble()

    def inputs(self, batch: Batch) -> tuple[Array, ...]:
        """The temporal and the spatial forecast."""
        trainee = batch.trainee
        both = batch.data.frozen[trainee["seed"], trainee["target"], trainee["station"], batch.rows]
        return tuple(jnp.split(both, 2, -1))


def stages(config: Config, layout: Layout, parts: Parts = PAPER) -> dict[str, Stage]:
    """The stages by name, in order, up to the one that gives the forecast."""
    found: dict[str, Stage] = {"temporal": TemporalStage(config, layout, parts)}
    if config.output != "temporal":
        found["spatial"] = SpatialStage(config, layout, parts)
    if config.output == "ensemble":
        found["ensemble"] = EnsembleStage(config, layout, parts)
    return found


def next_input(outputs: dict[str, StageOutput], selection: dict[str, Any]) -> Any:
    """The input of the stage after those in `outputs`: `[seed, target, station, sample, value]`.

    For a spatial stage that reads every station, the station comes last.
    """
    if not outputs:
        return None
    temporal = outputs["temporal"]
    if "spatial" in outputs:
        return np.concatenate([temporal.forecast, outputs["spatial"].forecast], -1)
    return temporal.hidden if "nearest" in selection else np.moveaxis(temporal.hidden, 2, -1)
