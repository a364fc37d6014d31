"""One trainee's training, as pure functions that run on the device."""

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.arithmetic import ceil_div
from wx_jax.data.panel.arrays import Samples
from wx_jax.runtime import keys
from wx_jax.training import curves, mixed_precision
from wx_jax.training.schedule import EarlyStoppingState, Schedule, initial_state, update
from wx_jax.training.trainees import Trainee, Tree, trainee_key, with_trainee_settings

# Optax is imported where a step is taken, since a forecast takes none.
if TYPE_CHECKING:
    from optax import GradientTransformation
else:
    GradientTransformation = Any

_ADAM_EPSILON = 1e-7  # As in Keras.
_SAMPLES_PER_PADDING = 16  # Splitting a batch adds at most one padded sample for this many.
_AFTER_EVERY_DRAW = 2**31  # Sorts the padding last, since a draw has 31 bits.

Sums = Float[Array, "2"]  # A summed loss, and the number of its terms.
ScoredStep = tuple[Tree, Tree, Sums]  # The weights and the optimiser's state come first.


class Batch(NamedTuple):
    """One trainee's samples in one step. `data` is that of `Shared`.

    Example:
        batch.data.obs[layout.past(batch.rows), batch.trainee["station"]]
    """

    member: Trainee  # `trainee`, by its name in earlier releases.
    data: Tree
    rows: Int[Array, " batch"]
    real: Bool[Array, " batch"]  # False for the padding that fills the last batch.
    key: PRNGKeyArray | None  # For noise and dropout. None when validating.

    @property
    def trainee(self) -> Trainee:
        """Whose samples they are."""
        return self.member


class Learner(abc.ABC):
    """What a model gives the engine. Make it a frozen dataclass: it keys the compiled program.

    Example:
        @dataclasses.dataclass(frozen=True)
        class Trainer(Learner):
            config: Config
    """

    @property
    def samples_at_once(self) -> int | None:
        """A larger batch is summed over parts, which bounds its memory. None is no limit."""
        return None

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, batch: Batch) -> Tree:
        """One trainee's first weights."""

    @abc.abstractmethod
    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The summed loss of a batch, and the number of terms in the sum."""

    def optimizer(self) -> GradientTransformation:
        """The direction of a step. The engine applies the sign and the learning rate."""
        import optax

        return optax.scale_by_adam(eps=_ADAM_EPSILON)

    def start_moments(self, params: Tree) -> Tree:
        return self.optimizer().init(params)

    def step(
        self, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
    ) -> tuple[Tree, Tree]:
        """The weights and the optimiser's state after one batch."""
        params, moments, _ = self._scored_step(params, moments, rate, batch)
        return params, moments

    def _scored_step(
        self, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
    ) -> ScoredStep:
        """`step`, with the loss that its gradient came from."""
        import optax

        gradient = functools.partial(jax.value_and_grad(self.loss, has_aux=True), params)
        with jax.named_scope("gradient"):
            (loss, count), total = _summed(gradient, batch, self.samples_at_once)
        with jax.named_scope("update"):
            share = 1 / jnp.maximum(count, 1)
            mean = jax.tree.map(lambda leaf: leaf * share, total)
            optimizer = optax.with_extra_args_support(self.optimizer())
            updates, moments = optimizer.update(mean, moments, params, value=loss * share)
            params = jax.tree.map(lambda p, u: p - rate * u, params, updates)
        return params, moments, jnp.array([loss, count], jnp.float32)


class TrainState(NamedTuple):
    trainee: Trainee
    params: Tree
    opt_state: Tree
    best_params: Tree
    early_stopping: EarlyStoppingState
    curve: Float[Array, "epoch measure"]  # As `curves.Points`.
    has_begun: Bool[Array, ""]  # Whether the first weights have been validated.


class Shared(NamedTuple):
    """What all trainees read.

    Example:
        Shared(problem.inputs.panel, problem.train, problem.validation)
    """

    data: Tree
    train: Samples
    validation: Samples


def start(learner: Learner, schedule: Schedule, trainee: Trainee, shared: Shared) -> TrainState:
    """Returns one trainee's state before training, with its first weights.

    Args:
        learner: Makes the first weights and the optimiser's moments.
        schedule: Gives the first state of early stopping.
        trainee: Gives the key of the weights, and any settings that a sweep varies.
        shared: The data. The weights are shaped on its first training sample.
    """
    learner, schedule = (
        with_trainee_settings(learner, trainee),
        with_trainee_settings(schedule, trainee),
    )
    batch = Batch(trainee, shared.data, jnp.asarray(shared.train.rows[:1]), jnp.ones(1, bool), None)
    params = learner.init(keys.threefry(jax.random.fold_in(trainee_key(trainee), 0)), batch)
    moments, early_stopping = learner.start_moments(params), initial_state(schedule)
    shape = min(schedule.max_epochs, curves.MAX_EPOCHS) + 1, len(curves.MEASURES)
    curve = jnp.full(shape, jnp.nan, jnp.float32)
    return TrainState(trainee, params, moments, params, early_stopping, curve, jnp.bool_(False))


def advance(
    learner: Learner, schedule: Schedule, state: TrainState, given: tuple[Shared, Int[Array, ""]]
) -> TrainState:
    """Trains until the trainee stops, or until the given epoch."""
    shared, until = given
    learner, schedule = (
        with_trainee_settings(learner, state.trainee),
        with_trainee_settings(schedule, state.trainee),
    )
    return jax.lax.while_loop(
        lambda state: ~state.early_stopping.stopped & (state.early_stopping.epoch < until),
        lambda state: _epoch(learner, schedule, state, shared),
        state,
    )


def _epoch(learner: Learner, schedule: Schedule, state: TrainState, shared: Shared) -> TrainState:
    """One epoch. The first takes no steps, so the same program validates the first weights."""
    size, trainee, rate = schedule.batch_size, state.trainee, state.early_stopping.learning_rate
    epoch_key = jax.random.fold_in(trainee_key(trainee), state.early_stopping.epoch + 1)
    order_key, step_key = jax.random.split(epoch_key)
    train = _shuffled(order_key, shared.train)

    def batch(samples: Samples, number: Array, key: PRNGKeyArray | None) -> Batch:
        places = number * size + jnp.arange(size)
        rows = jnp.asarray(samples.rows)[jnp.minimum(places, samples.size - 1)]
        return Batch(trainee, shared.data, rows, places < samples.size, key)

    def step(number: Array, carry: ScoredStep) -> ScoredStep:
        params, moments, sums = carry
        key = keys.threefry(jax.random.fold_in(step_key, number))
        take: Callable[..., ScoredStep] = functools.partial(scored_step, learner)
        if schedule.bfloat16:
            take = mixed_precision.in_bfloat16(take)
        params, moments, more = take(params, moments, rate, batch(train, number, key))
        return params, moments, sums + more

    steps = state.has_begun * jnp.minimum(ceil_div(train.size, size), schedule.epoch_steps)
    untrained = state.params, state.opt_state, jnp.zeros(2, jnp.float32)
    params, opt_state, (trained_total, trained_count) = jax.lax.fori_loop(0, steps, step, untrained)

    @jax.named_scope("validation")
    def validate(number: Array, sums: Array) -> Array:
        loss = functools.partial(learner.loss, params)
        samples = batch(shared.validation, number, None)
        return sums + jnp.stack(_summed(loss, samples, learner.samples_at_once))

    batches = ceil_div(shared.validation.size, size)
    total, count = jax.lax.fori_loop(0, batches, validate, jnp.zeros(2))
    loss = total / jnp.maximum(count, 1)
    updated = update(schedule, state.early_stopping, loss)
    early_stopping = jax.lax.cond(state.has_begun, lambda: updated, lambda: state.early_stopping)
    training_loss = jnp.where(steps > 0, trained_total / jnp.maximum(trained_count, 1), jnp.nan)
    point = jnp.array([training_loss, loss, rate], jnp.float32)
    curve = state.curve.at[early_stopping.epoch].set(point, mode="drop")
    # With no truth to validate on, the loss stays 0: the trainee trains for `patience` more
    # epochs and keeps its last weights.
    keep = (early_stopping.best_epoch == early_stopping.epoch) | (count == 0)
    best_params = jax.lax.cond(keep, lambda: params, lambda: state.best_params)
    has_begun = jnp.bool_(True)
    return TrainState(trainee, params, opt_state, best_params, early_stopping, curve, has_begun)


def scored_step(
    learner: Learner, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
) -> ScoredStep:
    """Returns what `learner.step` does with the other arguments, and the batch's loss before it."""
    if type(learner).step is Learner.step:
        return learner._scored_step(params, moments, rate, batch)
    # A user's own `step` gives no loss, so the batch is scored as in validation.
    loss = functools.partial(learner.loss, params)
    sums = _summed(loss, batch._replace(key=None), learner.samples_at_once)
    return *learner.step(params, moments, rate, batch), jnp.array(sums, jnp.float32)


def _summed(function: Callable[[Batch], Tree], batch: Batch, max_rows: int | None) -> Tree:
    """Accumulates `function` over equal parts of the batch, of up to `max_rows` rows each."""
    count = len(batch.rows)
    if max_rows is None or count <= max_rows:
        return function(batch)
    max_padding = count // _SAMPLES_PER_PADDING
    size = next(size for size in range(max_rows, 0, -1) if -count % size <= max_padding)
    parts = ceil_div(count, size)
    rows = jnp.resize(batch.rows, (parts, size))
    real = jnp.pad(batch.real, (0, parts * size - count)).reshape(parts, size)
    # Traced once, though it is called for its shapes first.
    of_part = jax.jit(lambda rows, real: function(batch._replace(rows=rows, real=real)))

    def add(sums: Tree, part: tuple[Array, Array]) -> tuple[Tree, None]:
        return jax.tree.map(jnp.add, sums, of_part(*part)), None

    zeros = jax.tree.map(jnp.zeros_like, of_part.eval_shape(rows[0], real[0]))
    return jax.lax.scan(add, zeros, (rows, real))[0]


@jax.named_scope("shuffle")
def _shuffled(key: PRNGKeyArray, samples: Samples) -> Samples:
    """The real rows in a random order that does not depend on the amount of padding."""
    places = jnp.arange(len(samples.rows))
    draws = jax.random.bits(key, places.shape) >> 1  # A hashed key's draw depends on its place.
    order = jnp.argsort(jnp.where(places < samples.size, draws, jnp.uint32(_AFTER_EVERY_DRAW)))
    return samples._replace(rows=jnp.asarray(samples.rows)[order])  # type: ignore[arg-type]
