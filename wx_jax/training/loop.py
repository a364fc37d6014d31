"""One member's training, as pure functions that run on the device."""

import abc
import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Samples
from wx_jax.training.members import Member, Tree, as_set, member_key
from wx_jax.training.placement import HELPER
from wx_jax.training.schedule import Schedule, Standing, begin, review


class Batch(NamedTuple):
    """One member's samples in one step. `data` is that of `Shared`.

    Example:
        batch.data.obs[layout.past(batch.rows), batch.member["station"]]
    """

    member: Member
    data: Tree
    rows: Int[Array, " batch"]
    real: Bool[Array, " batch"]  # False for the padding that fills the last batch.
    key: PRNGKeyArray | None  # For noise and dropout. None when validating.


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
        """One member's first weights."""

    @abc.abstractmethod
    def loss(self, params: Tree, batch: Batch) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The summed loss of a batch, and the number of terms in the sum."""

    def optimizer(self) -> optax.GradientTransformation:
        """The direction of a step. The engine applies the sign and the learning rate."""
        return optax.scale_by_adam(eps=1e-7)

    def start_moments(self, params: Tree) -> Tree:
        return self.optimizer().init(params)

    def step(
        self, params: Tree, moments: Tree, rate: Float[Array, ""], batch: Batch
    ) -> tuple[Tree, Tree]:
        gradient = functools.partial(jax.grad(self.loss, has_aux=True), params)
        with jax.named_scope("gradient"):
            total, count = _summed(gradient, batch, self.samples_at_once)
        with jax.named_scope("update"):
            mean = jax.tree.map(lambda leaf: leaf * (1 / jnp.maximum(count, 1)), total)
            updates, moments = self.optimizer().update(mean, moments, params)
            return jax.tree.map(lambda p, u: p - rate * u, params, updates), moments


class State(NamedTuple):
    member: Member
    params: Tree
    moments: Tree
    best_params: Tree
    standing: Standing


class Shared(NamedTuple):
    """What all members read.

    Example:
        Shared(problem.inputs.panel, problem.train, problem.validation)
    """

    data: Tree
    train: Samples
    validation: Samples


def start(learner: Learner, schedule: Schedule, member: Member, shared: Shared) -> State:
    learner, schedule = as_set(learner, member), as_set(schedule, member)
    batch = Batch(member, shared.data, jnp.asarray(shared.train.rows[:1]), jnp.ones(1, bool), None)
    params = learner.init(jax.random.fold_in(member_key(member), 0), batch)
    return State(member, params, learner.start_moments(params), params, begin(schedule))


def advance(
    learner: Learner, schedule: Schedule, state: State, given: tuple[Shared, Int[Array, ""]]
) -> State:
    """Trains until the member stops, or until the given epoch, when the host looks in."""
    shared, until = given
    learner, schedule = as_set(learner, state.member), as_set(schedule, state.member)
    return jax.lax.while_loop(
        lambda state: ~state.standing.stopped & (state.standing.epoch < until),
        lambda state: _epoch(learner, schedule, state, shared),
        state,
    )


def _epoch(learner: Learner, schedule: Schedule, state: State, shared: Shared) -> State:
    size, member = schedule.batch_size, state.member
    order_key, step_key = jax.random.split(
        jax.random.fold_in(member_key(member), state.standing.epoch + 1)
    )

    def batch(samples: Samples, number: Array, key: PRNGKeyArray | None) -> Batch:
        places = number * size + jnp.arange(size)
        rows = jnp.asarray(samples.rows)[jnp.minimum(places, samples.size - 1)]
        return Batch(member, shared.data, rows, places < samples.size, key)

    def step(number: Array, carry: tuple[Tree, Tree]) -> tuple[Tree, Tree]:
        key = jax.random.fold_in(step_key, number)
        products = jax.default_matmul_precision("BF16_BF16_F32")
        with products if schedule.bfloat16 else contextlib.nullcontext():
            return learner.step(*carry, state.standing.learning_rate, batch(train, number, key))

    @jax.named_scope("validation")
    def validate(number: Array, sums: Array) -> Array:
        loss, given = (
            functools.partial(learner.loss, params),
            batch(shared.validation, number, None),
        )
        return sums + jnp.stack(_summed(loss, given, learner.samples_at_once))

    train = _shuffled(order_key, shared.train)
    steps = jnp.minimum(-(-train.size // size), schedule.epoch_steps)
    params, moments = jax.lax.fori_loop(0, steps, step, (state.params, state.moments))
    total, count = jax.lax.fori_loop(0, -(-shared.validation.size // size), validate, jnp.zeros(2))
    standing = review(schedule, state.standing, total / jnp.maximum(count, 1))
    # With no truth to validate on, the loss stays 0: the member trains for `patience` more
    # epochs and keeps its last weights.
    keep = (standing.best_epoch == standing.epoch) | (count == 0)
    best_params = jax.tree.map(
        lambda new, old: jnp.where(keep, new, old), params, state.best_params
    )
    return State(member, params, moments, best_params, standing)


def _summed(function: Callable[[Batch], Tree], batch: Batch, most: int | None) -> Tree:
    """A function that is a sum over a batch's rows, of which each helping device takes a share."""
    helpers = jax.sharding.get_abstract_mesh().shape.get(HELPER, 1)
    if helpers == 1:
        return _in_parts(function, batch, most)
    shares = _parts(batch, -(-len(batch.rows) // helpers), helpers)
    rows, real = (share[jax.lax.axis_index(HELPER)] for share in shares)
    return jax.lax.psum(_in_parts(function, batch._replace(rows=rows, real=real), most), HELPER)


def _parts(batch: Batch, size: int, count: int) -> tuple[Array, Array]:
    real = jnp.pad(batch.real, (0, count * size - len(batch.real)))
    return jnp.resize(batch.rows, (count, size)), real.reshape(count, size)


def _in_parts(function: Callable[[Batch], Tree], batch: Batch, most: int | None) -> Tree:
    """In turn, in equal parts of up to `most` rows."""
    count = len(batch.rows)
    if most is None or count <= most:
        return function(batch)
    size = next(size for size in range(most, 0, -1) if -count % size <= count // 16)
    parts = _parts(batch, size, -(-count // size))
    # Traced once, though it is called for its shapes first.
    of_part = jax.jit(lambda rows, real: function(batch._replace(rows=rows, real=real)))
    zeros = jax.tree.map(jnp.zeros_like, of_part.eval_shape(parts[0][0], parts[1][0]))
    return jax.lax.scan(
        lambda sums, part: (jax.tree.map(jnp.add, sums, of_part(*part)), None), zeros, parts
    )[0]


@jax.named_scope("shuffle")
def _shuffled(key: PRNGKeyArray, samples: Samples) -> Samples:
    """The real rows in a random order that does not depend on the amount of padding."""
    places = jnp.arange(len(samples.rows))
    draws = jax.vmap(lambda place: jax.random.bits(jax.random.fold_in(key, place)) >> 1)(places)
    order = jnp.argsort(jnp.where(places < samples.size, draws, jnp.uint32(2**31)))
    return samples._replace(rows=jnp.asarray(samples.rows)[order])  # type: ignore[arg-type]
