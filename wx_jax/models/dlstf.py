"""DL-STF, of Ghaderi et al.: one LSTM stack per lead, each over all stations at once."""

import dataclasses
import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Layout, Samples
from wx_jax.errors import InputError
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.nn.lstm import LSTM
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.members import Member, Members, Tree
from wx_jax.training.schedule import Schedule

# One seed's forecasts are held for the later leads to train on, which limits the issues.
_MOST_VALUES, _FEWEST_ISSUES = 2**26, 4096
_MOST_VALIDATION, _CHUNK = 1024, 256


@dataclasses.dataclass(frozen=True)
class Config(Schedule):
    """The authors' stacks.

    Attributes:
        stacks: The widths of each lead's LSTM layers. A longer horizon goes through them again.
        alone: Whether each station has its own networks, which read that station only.
    """

    learning_rate: float = 3e-3
    batch_size: int = 16
    epoch_steps: int = 200
    max_epochs: int = 40
    patience: int = 4
    plateau_patience: int = 2
    stacks: tuple[tuple[int, ...], ...] = ((114,), (10,), (57,), (57, 114), (30,), (114, 114))
    alone: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if min((min(stack, default=0) for stack in self.stacks), default=0) < 1:
            raise InputError("stacks must list each lead's widths, such as [[114],[57,114]].")


class Stack(nn.Module):
    """LSTM layers (equation 1), and one dense ReLU layer that gives every series' next value."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, window: Float[Array, "batch step series"]) -> Float[Array, "batch series"]:
        hidden = window
        for number, width in enumerate(self.widths):
            hidden = LSTM(width, number + 1 < len(self.widths), name=f"lstm{number}")(hidden)
        start = nn.initializers.zeros, nn.initializers.constant(0.25)
        output = nn.Dense(window.shape[-1], kernel_init=start[0], bias_init=start[1], name="output")
        # The gradient passes the ReLU, or a series whose output fell below zero would stay there.
        raw = output(hidden)
        return raw + jax.lax.stop_gradient(nn.relu(raw) - raw)


class Data(NamedTuple):
    """A group is all stations, or with `alone` one. A batch's rows are places in `issues`."""

    series: Float[np.ndarray, "group time series"]
    observed: Bool[np.ndarray, "group time series"]
    issues: Int[np.ndarray, " sample"]
    made: Float[np.ndarray, "seed group sample lead series"]  # By the earlier leads' stacks.
    lead: Int[np.ndarray, ""]  # From 0. As data, so that equal stacks share their program.


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    layout: Layout
    widths: tuple[int, ...]

    def window(self, data: Any, member: Member, rows: Array) -> Float[Array, "batch step series"]:
        """Observations up to the issue time, and the earlier stacks' forecasts after it."""
        after = jnp.arange(1 - self.layout.history, 1) + data.lead
        real = data.series[member["group"], data.issues[rows][:, None] + jnp.minimum(after, 0)]
        made = data.made[member["seed"], member["group"], rows[:, None], jnp.maximum(after - 1, 0)]
        return jnp.where(after[:, None] > 0, made, real)

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        key = jax.random.fold_in(key, batch.data.lead)
        return Stack(self.widths).init(key, self.window(batch.data, batch.member, batch.rows))[
            "params"
        ]

    def forecast(self, params: Tree, data: Any, member: Member, rows: Array) -> Any:
        return Stack(self.widths).apply({"params": params}, self.window(data, member, rows))

    def optimizer(self) -> optax.GradientTransformation:
        return optax.scale_by_rms(decay=0.9, eps=1e-7, eps_in_sqrt=False)

    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        data, member = batch.data, batch.member
        cells = member["group"], data.issues[batch.rows] + 1 + data.lead
        counts = data.observed[cells] & batch.real[:, None]
        errors = jnp.abs(self.forecast(params, data, member, batch.rows) - data.series[cells])
        return jnp.sum(jnp.where(counts, errors, 0)), jnp.sum(counts, dtype=jnp.float32)


def fit(config: Config, problem: Problem) -> Fit:
    """As in the paper, any step of the training block is an issue time to learn from."""
    layout, panel, _ = problem.inputs
    per_issue = layout.horizon * len(layout.stations) * len(layout.targets)
    capacity = min(len(panel.obs), max(_MOST_VALUES // per_issue, _FEWEST_ISSUES))
    validation = _every_step(
        problem.inputs, problem.validation, min(capacity // 2, _MOST_VALIDATION)
    )
    train = _every_step(problem.inputs, problem.train, capacity - len(validation))
    issues = Samples.padded(np.concatenate([train, validation]), capacity).rows
    places = np.arange(len(train)), len(train) + np.arange(len(validation))
    members = problem.members(group=_groups(config, layout))
    data, params, diverged = (
        _data(members, problem.inputs, issues),
        {},
        np.zeros(len(problem.seeds), bool),
    )
    for lead, trainer in enumerate(_trainers(config, layout)):
        data = data._replace(lead=np.array(lead, np.int32))
        shared = Shared(data, *(Samples.padded(rows, capacity) for rows in places))
        trained = engine.train(trainer, config, members, shared, f"dlstf lead {lead + 1}")
        params[f"lead{lead + 1}"], diverged = trained.params, diverged | trained.diverged_seeds
        data.made[:, :, :, lead] = engine.apply(_apply, trainer, members, trained.params, data)
    return Fit(Weights({}, params), diverged)


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    layout, seeds = inputs.layout, len(jax.tree.leaves(weights.by_seed)[0])
    members = Members(tuple(range(seeds)), {"group": _groups(config, layout)})
    rows = layout.past(issues).ravel()  # Only these go to the devices, once for every lead.
    windows = inputs.panel._replace(
        obs=inputs.panel.obs[rows], observed=inputs.panel.observed[rows]
    )
    ends = np.arange(layout.history - 1, len(rows), layout.history, dtype=np.int32)
    data = _data(members, inputs._replace(panel=windows), ends)
    for lead, trainer in enumerate(_trainers(config, layout)):
        data, params = (
            data._replace(lead=np.array(lead, np.int32)),
            weights.by_seed[f"lead{lead + 1}"],
        )
        data.made[:, :, :, lead] = engine.apply(_apply, trainer, members, params, data)
    shape = seeds, len(issues), layout.horizon, len(layout.stations), len(layout.targets)
    return Prediction(np.moveaxis(data.made, 1, 3).reshape(shape))


def _groups(config: Config, layout: Layout) -> int:
    return len(layout.stations) if config.alone else 1


def _trainers(config: Config, layout: Layout) -> list[Trainer]:
    return [Trainer(layout, config.stacks[at % len(config.stacks)]) for at in range(layout.horizon)]


def _every_step(inputs: Inputs, issues: Samples, most: int) -> Int[np.ndarray, " issue"]:
    """The rows from the first issue to the last that have an observation, or `most` of them."""
    rows = np.arange(issues.real.min(), issues.real.max() + 1)
    seen = inputs.panel.observed[rows][..., inputs.layout.target_columns].any((1, 2))
    return np.random.default_rng(0).permutation(rows[seen] if seen.any() else rows)[:most]


def _data(members: Members, inputs: Inputs, issues: Int[np.ndarray, " sample"]) -> Data:
    layout, panel, _ = inputs
    series, observed = (
        table[..., layout.target_columns].reshape(len(table), members.shape[1], -1).swapaxes(0, 1)
        for table in (panel.obs, panel.observed)
    )
    made = np.zeros((*members.shape, len(issues), layout.horizon, series.shape[-1]), np.float32)
    return Data(series, observed, issues, made, np.array(0, np.int32))


def _apply(
    trainer: Trainer, trained: tuple[Member, Tree], data: Any
) -> Float[Array, "sample series"]:
    forecast = functools.partial(trainer.forecast, trained[1], data, trained[0])
    return engine.in_chunks(forecast, jnp.arange(len(data.issues)), _CHUNK)


DLSTF = Model(Config, fit, predict, scaling="shared", nwp="unused", stacked=RATES)
