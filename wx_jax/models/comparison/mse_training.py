"""What the comparison networks share: one network for each station or target, on the MSE."""

import abc
import dataclasses
import functools
from typing import Any, ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.data.panel import buckets
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.runtime import keys
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.losses import SumAndCount, masked_sum
from wx_jax.training.trainees import Trainee, Tree, trainees_for

_PLACES = {"station": 2, "target": 3}  # In `[issue, lead, station, target]`.


@dataclasses.dataclass(frozen=True)
class MSETrainer(Learner):
    config: Any
    layout: Layout

    axis: ClassVar[str]  # What a trainee is one of. Its forecast has the other axis.
    network: ClassVar[type[nn.Module]]

    @abc.abstractmethod
    def read(self, panel: Any, trainee: Trainee, issues: Int[Array, " batch"]) -> Tree:
        """The network's input."""

    @property
    def axes(self) -> dict[str, int]:
        return {self.axis: len(getattr(self.layout, f"{self.axis}s"))}

    def forecast(self, params: Tree, panel: Any, trainee: Trainee, issues: Array) -> Any:
        module = self.network(self.config, self.layout)
        return module.apply({"params": params}, self.read(panel, trainee, issues))

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        module = self.network(self.config, self.layout)
        inputs = self.read(batch.data, batch.trainee, batch.rows)
        return module.init(keys.hashed(key), inputs)["params"]

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        panel, own = batch.data, batch.trainee[self.axis]
        rows = self.layout.future(batch.rows)[..., None]
        columns = jnp.asarray(self.layout.target_columns)
        if self.axis == "station":
            cells = rows, own, columns
        else:
            cells = rows, jnp.arange(len(self.layout.stations)), columns[own]
        errors = self.forecast(params, panel, batch.trainee, batch.rows) - panel.obs[cells]
        return masked_sum(errors**2, panel.observed[cells] & batch.real[:, None, None])


def mse_model(label: str, config: type, trainer_class: type[MSETrainer], **more: Any) -> Model:
    """The registry's entry for one of these networks. `more` goes to `Model`."""
    fit = functools.partial(_fit, label, trainer_class)
    predict = functools.partial(_predict, trainer_class)
    return Model(config, fit, predict, stacked=RATES, **more)


def _fit(label: str, trainer_class: type[MSETrainer], config: Any, problem: Problem) -> Fit:
    trainer = trainer_class(config, anonymous(problem.inputs.layout))
    shared = Shared(buckets.padded_panel(problem.inputs.panel), problem.train, problem.validation)
    trained = engine.train(trainer, config, problem.trainees(**trainer.axes), shared, label)
    return Fit(Weights({}, trained.params), trained.diverged_seeds)


def _predict(
    trainer_class: type[MSETrainer], config: Any, weights: Weights, inputs: Inputs, issues: Issues
) -> Prediction:
    trainer = trainer_class(config, anonymous(inputs.layout))
    trainees = trainees_for(weights.by_seed, **trainer.axes)
    shared = buckets.padded_panel(inputs.panel), issues
    found = engine.apply(_apply, trainer, trainees, weights.by_seed, shared)
    return Prediction(np.moveaxis(found, 1, 1 + _PLACES[trainer_class.axis]))


def _apply(trainer: MSETrainer, trained: tuple[Trainee, Tree], given: tuple[Any, Array]) -> Array:
    return trainer.forecast(trained[1], given[0], trained[0], given[1])
