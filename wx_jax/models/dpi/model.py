"""DPI's `fit` and `predict`. A sample is one station at one issue time, and a trainee is a seed."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Panel, Samples
from wx_jax.errors import unknown
from wx_jax.meteo.variables import STANDARD
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.models.dpi import network
from wx_jax.models.dpi.config import Config
from wx_jax.models.dpi.network import MID_RANGE, Values
from wx_jax.runtime import keys
from wx_jax.training import engine, rehearsal
from wx_jax.training.loop import Batch, Learner, Shared
from wx_jax.training.losses import SumAndCount, masked_sum
from wx_jax.training.trainees import Trainee, Tree, trainees_for

_MAX_TRAINING, _MAX_VALIDATION = 2**17, 2**11  # More samples than these are drawn from.
_CHUNK = 256


@dataclasses.dataclass(frozen=True)
class Trainer(Learner):
    """A batch's rows are issue × stations + station."""

    config: Config
    layout: Layout
    hidden: tuple[int, ...]

    @property
    def module(self) -> network.Seq2Seq:
        config = self.config
        return network.Seq2Seq(self.layout, self.hidden, config.embedding_size, config.feedback)

    def inputs(self, panel: Any, samples: Int[Array, " batch"]) -> tuple[tuple[Array, ...], Array]:
        """What the network reads, and by how much its targets were shifted to mid-range."""
        layout = self.layout
        issue, station = jnp.divmod(samples, len(layout.stations))
        cells = layout.past(issue), station[:, None]
        past = interpolated(panel.obs[cells], panel.observed[cells])
        nwp = panel.nwp[layout.future(panel.nwp_row[issue]), station[:, None]]
        levelled = np.isin(layout.variables, self.config.levelled) & past.any(1, keepdims=True)
        level = (past.mean(1, keepdims=True) - MID_RANGE) * levelled
        nwp -= jnp.matmul(level, layout.same.astype(np.float32), precision="highest")
        return (past - level, nwp, station), level[..., layout.target_columns]

    def outputs(
        self,
        params: Tree,
        panel: Any,
        samples: Int[Array, " batch"],
        key: PRNGKeyArray | None = None,
    ) -> Tree:
        (past, nwp, station), level = self.inputs(panel, samples)
        if key is not None and self.config.noise:
            past, nwp = (
                x + self.config.noise * jax.random.normal(own, x[:, :1].shape)
                for x, own in zip((past, nwp), jax.random.split(keys.hashed(key)), strict=True)
            )
        mean, variance = self.module.apply({"params": params}, past, nwp, station)
        return mean + level, variance

    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        inputs, _ = self.inputs(batch.data, batch.rows)
        return self.module.init(keys.hashed(key), *inputs)["params"]

    def optimizer(self) -> optax.GradientTransformation:
        """On one vector, or each array of weights would compile its own kernels."""
        return optax.flatten(super().optimizer())

    def loss(self, params: Tree, batch: Batch) -> SumAndCount:
        panel, layout = batch.data, self.layout
        mean, variance = self.outputs(params, panel, batch.rows, batch.key)
        issue, station = jnp.divmod(batch.rows, len(layout.stations))
        cells = layout.future(issue), station[:, None]
        truth = panel.obs[cells][..., layout.target_columns]
        observed = panel.observed[cells][..., layout.target_columns]
        losses = network.losses(self.config.loss, mean, variance, truth)
        return masked_sum(losses, observed & batch.real[:, None, None])


def interpolated(
    filled: Float[Array, "batch step variable"], observed: Bool[Array, "batch step variable"]
) -> Float[Array, "batch step variable"]:
    """The paper's local gaps, within the window alone. One at either end stays as it was filled."""
    length = filled.shape[1]
    steps = jnp.arange(length)[:, None]
    before = jax.lax.cummax(jnp.where(observed, steps, -1), 1)
    after = jax.lax.cummin(jnp.where(observed, steps, length), 1, reverse=True)
    low, high = (jnp.take_along_axis(filled, at.clip(0, length - 1), 1) for at in (before, after))
    between = low + (high - low) * (steps - before) / jnp.maximum(after - before, 1)
    return jnp.where((before >= 0) & (after < length), between, filled)


def samples(problem: Problem) -> tuple[Samples, Samples]:
    """To train on, and to validate on."""
    return (
        _without_block_gaps(problem.inputs, problem.train, _MAX_TRAINING),
        _without_block_gaps(problem.inputs, problem.validation, _MAX_VALIDATION),
    )


def _without_block_gaps(inputs: Inputs, issues: Samples, max_samples: int) -> Samples:
    """Without the paper's block gaps, which take half of a station's usual history or horizon."""
    layout, panel, _ = inputs
    count, rows = len(layout.stations), issues.real
    seen = np.pad(panel.observed[..., layout.target_columns].any(-1), ((1, layout.horizon), (0, 0)))
    seen = np.cumsum(seen, 0, dtype=np.int32)
    past = seen[rows + 1] - seen[np.maximum(rows + 1 - layout.history, 0)]
    future = seen[rows + 1 + layout.horizon] - seen[rows + 1]
    whole = (2 * past >= np.median(past, 0)) & (2 * future >= np.maximum(np.median(future, 0), 1))
    every = rows[:, None] * count + np.arange(count)
    kept = np.random.default_rng(0).permutation(every[whole] if whole.any() else every.ravel())
    capacity = min(len(issues.rows) * count, max_samples)
    return Samples.padded(kept[:capacity], capacity)


def fit(config: Config, problem: Problem) -> Fit:
    layout, trainees = problem.inputs.layout, problem.trainees()
    shared = Shared(_panel(problem.inputs), *samples(problem))

    @rehearsal.rehearsed
    def train_networks() -> list[engine.Trained]:
        return [
            engine.train(
                Trainer(config, layout, layers), config, trainees, shared, f"dpi {list(layers)}"
            )
            for layers in config.networks
        ]

    trained = train_networks()
    weights = Weights({}, {f"network{at}": one.params for at, one in enumerate(trained)})
    return Fit(weights, np.any([one.diverged_seeds for one in trained], 0))


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    """The networks as a mixture, whose variance includes the spread of their means."""
    layout, stations = inputs.layout, len(inputs.layout.stations)
    trainees = trainees_for(weights.by_seed)
    rows = (issues[:, None] * stations + np.arange(stations, dtype=np.int32)).ravel()
    shared = _panel(inputs), rows

    def of_network(number: int, layers: tuple[int, ...]) -> list[np.ndarray]:
        """Its mean and its variance, each `[seed, issue, lead, station, target]`."""
        params = weights.by_seed[f"network{number}"]
        outputs = engine.apply(_apply, Trainer(config, layout, layers), trainees, params, shared)
        shape = len(trainees), len(issues), stations, layout.horizon, -1
        return [values.reshape(shape).swapaxes(2, 3) for values in outputs]

    outputs = [of_network(number, layers) for number, layers in enumerate(config.networks)]
    means, variances = np.stack(outputs, 1)
    spread = np.sqrt(variances.mean(0) + means.var(0)) if is_gaussian(config) else None
    return Prediction(means.mean(0), spread=spread)


def check(config: Config, layout: Layout) -> None:
    for name in set(config.levelled) - {*STANDARD, *layout.variables}:
        raise unknown("variable in levelled", name, layout.variables)


def is_gaussian(config: Config) -> bool:
    return config.loss == "likelihood"


def _panel(inputs: Inputs) -> Panel:
    """With the NWP of an observed variable in the observations' scale, so that they compare."""
    layout, panel, (obs, nwp) = inputs
    same = layout.same
    shared = (same & ~obs.unseen[:, None]).any(0)
    center = np.where(shared, obs.center @ same, nwp.center)
    spread = np.where(shared, obs.spread @ same, nwp.spread)
    rescaled = (panel.nwp * nwp.spread + nwp.center - center) / spread
    return buckets.padded_panel(panel._replace(nwp=rescaled))


def _apply(
    trainer: Trainer, trained: tuple[Trainee, Tree], given: tuple[Any, Array]
) -> tuple[Values, Values]:
    panel, samples = given
    return engine.in_chunks(functools.partial(trainer.outputs, trained[1], panel), samples, _CHUNK)


MODEL = Model(
    Config, fit, predict, scaling="shared", stacked=RATES, gaussian=is_gaussian, check=check
)
