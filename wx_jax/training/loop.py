"""One member's training, as pure functions that run on the device."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from wx_jax.data.panel import Samples
from wx_jax.training.members import Member, Tree, member_key
from wx_jax.training.schedule import Schedule, Standing, begin, review


class Batch(NamedTuple):
    member: Member
    data: Tree
    rows: Int[Array, " batch"]
    real: Bool[Array, " batch"]  # False for the padding that fills the last batch.
    key: PRNGKeyArray | None  # For noise and dropout. None when validating.


class Learner(abc.ABC):
    """What a model gives the engine. Make it a frozen dataclass: it keys the compiled program."""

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
        def mean_loss(params: Tree) -> Float[Array, ""]:
            total, count = self.loss(params, batch)
            return total / jnp.maximum(count, 1)

        updates, moments = self.optimizer().update(jax.grad(mean_loss)(params), moments, params)
        return jax.tree.map(lambda p, u: p - rate * u, params, updates), moments


class State(NamedTuple):
    member: Member
    params: Tree
    moments: Tree
    best_params: Tree
    standing: Standing


class Shared(NamedTuple):
    """What all members read."""

    data: Tree
    train: Samples
    validation: Samples


def start(learner: Learner, schedule: Schedule, member: Member, shared: Shared) -> State:
    batch = Batch(member, shared.data, jnp.asarray(shared.train.rows[:1]), jnp.ones(1, bool), None)
    params = learner.init(jax.random.fold_in(member_key(member), 0), batch)
    return State(member, params, learner.start_moments(params), params, begin(schedule))


def advance(
    learner: Learner, schedule: Schedule, state: State, given: tuple[Shared, Int[Array, ""]]
) -> State:
    """Trains until the member stops, or until the given epoch, when the host looks in."""
    shared, until = given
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
        return learner.step(*carry, state.standing.learning_rate, batch(train, number, key))

    def validate(number: Array, sums: Array) -> Array:
        return sums + jnp.stack(learner.loss(params, batch(shared.validation, number, None)))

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


def _shuffled(key: PRNGKeyArray, samples: Samples) -> Samples:
    """The real rows in a random order that does not depend on the amount of padding."""
    places = jnp.arange(len(samples.rows))
    draws = jax.vmap(lambda place: jax.random.bits(jax.random.fold_in(key, place)) >> 1)(places)
    order = jnp.argsort(jnp.where(places < samples.size, draws, jnp.uint32(2**31)))
    return samples._replace(rows=jnp.asarray(samples.rows)[order])  # type: ignore[arg-type]
