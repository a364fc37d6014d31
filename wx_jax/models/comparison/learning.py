"""What the comparison networks share: one network for each station or target, on the MSE."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Layout
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.members import Member, Members, Tree

_PLACES = {"station": 2, "target": 3}  # In `[issue, lead, station, target]`.


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    config: Any
    layout: Layout

    axis: ClassVar[str]  # What a member is one of. Its forecast has the other axis.
    network: ClassVar[type[nn.Module]]

    @abc.abstractmethod
    def read(self, panel: Any, member: Member, issues: Int[Array, " batch"]) -> Tree:
        """The network's input."""

    @property
    def axes(self) -> dict[str, int]:
        return {self.axis: len(getattr(self.layout, f"{self.axis}s"))}

    def forecast(self, params: Tree, panel: Any, member: Member, issues: Array) -> Any:
        module = self.network(self.config, self.layout)
        return module.apply({"params": params}, self.read(panel, member, issues))

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        module = self.network(self.config, self.layout)
        return module.init(key, self.read(batch.data, batch.member, batch.rows))["params"]

    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        own, columns = batch.member[self.axis], jnp.asarray(self.layout.target_columns)
        cells = (
            (own, columns)
            if self.axis == "station"
            else (jnp.arange(len(self.layout.stations)), columns[own])
        )
        truth, known = (
            t[self.layout.future(batch.rows)[..., None], *cells] for t in batch.data[:2]
        )
        counts = known & batch.real[:, None, None]
        errors = (self.forecast(params, batch.data, batch.member, batch.rows) - truth) ** 2
        return jnp.sum(jnp.where(counts, errors, 0)), jnp.sum(counts, dtype=jnp.float32)


def model(label: str, config: type, kind: type[Trainer], **more: Any) -> Model:
    fit, predict = functools.partial(_fit, label, kind), functools.partial(_predict, kind)
    return Model(config, fit, predict, stacked=RATES, **more)


def _fit(label: str, kind: type[Trainer], config: Any, problem: Problem) -> Fit:
    trainer = kind(config, problem.inputs.layout)
    shared = Shared(problem.inputs.panel, problem.train, problem.validation)
    trained = engine.train(trainer, config, problem.members(**trainer.axes), shared, label)
    return Fit(Weights({}, trained.params), trained.diverged_seeds)


def _predict(
    kind: type[Trainer], config: Any, weights: Weights, inputs: Inputs, issues: Issues
) -> Prediction:
    trainer, seeds = kind(config, inputs.layout), len(jax.tree.leaves(weights.by_seed)[0])
    members = Members(tuple(range(seeds)), trainer.axes)
    found = engine.apply(_apply, trainer, members, weights.by_seed, (inputs.panel, issues))
    return Prediction(np.moveaxis(found, 1, 1 + _PLACES[kind.axis]))


def _apply(trainer: Trainer, trained: tuple[Member, Tree], given: tuple[Any, Array]) -> Array:
    return trainer.forecast(trained[1], given[0], trained[0], given[1])
