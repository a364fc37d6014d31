import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wx_jax.data.panel.arrays import Samples
from wx_jax.training import engine, schedule
from wx_jax.training.loop import Learner, Shared
from wx_jax.training.placement import Placement
from wx_jax.training.trainees import Trainees

SCHEDULE = schedule.Schedule(learning_rate=0.05, batch_size=8, patience=5, max_epochs=80)
TRAINEES = Trainees((3, 7, 11), {"station": 3})


@dataclasses.dataclass(frozen=True)
class Line(Learner):
    """Each station's y is a multiple of x. NaN in y is missing truth."""

    def init(self, key, batch):
        return jax.random.normal(key, ())

    def loss(self, params, batch):
        x, y = batch.data[0][batch.rows], batch.data[1][batch.rows, batch.trainee["station"]]
        loss_mask = batch.real & ~jnp.isnan(y)
        return jnp.sum(
            loss_mask * (params * x - jnp.nan_to_num(y, posinf=jnp.inf)) ** 2
        ), loss_mask.sum().astype(float)


def problem(capacity=64, change=lambda y: None):
    rng = np.random.default_rng(0)
    x = rng.normal(size=64).astype(np.float32)
    y = (x[:, None] * [1, -2, 0.5] + rng.normal(0, 0.1, (64, 3))).astype(np.float32)
    change(y)
    return Shared(
        (x, y), Samples.padded(np.arange(45), capacity), Samples.padded(np.arange(45, 64), capacity)
    )


@pytest.fixture(scope="module")
def stacked():
    return engine.train(Line(), SCHEDULE, TRAINEES, problem(), "test")


def test_trainees_learn_stop_apart_and_keep_their_best_weights(stacked):
    np.testing.assert_allclose(stacked.params, [[1, -2, 0.5]] * 3, atol=0.1)
    assert len(np.unique(stacked.epochs)) > 3
    x, y = problem().data
    loss = ((stacked.params[:, None] * x[45:, None] - y[45:]) ** 2).mean(1)
    np.testing.assert_allclose(stacked.loss, loss, rtol=1e-4)


def test_a_trainee_alone_equals_itself_in_the_stack(stacked):
    alone = engine.train(Line(), SCHEDULE, Trainees((7,), {"station": 1}), problem(), "test")
    assert alone.epochs[0, 0] == stacked.epochs[1, 0]
    np.testing.assert_allclose(alone.params[0, 0], stacked.params[1, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("devices", "width", "stack_bytes", "capacity"),
    [
        (1, 1, 2**20, 64),
        (2, None, 2**20, 64),
        (2, 2, 2**20, 64),
        (2, 1, 250, 64),
        (2, 1, 2**20, 999),
    ],
    ids=["one device", "full vmap", "chunks", "in turns", "more padding"],
)
def test_placement_and_padding_do_not_matter(stacked, devices, width, stack_bytes, capacity):
    placement = Placement(tuple(jax.devices()[:devices]), width, stack_bytes)
    other = engine.train(Line(), SCHEDULE, TRAINEES, problem(capacity), "test", placement)
    np.testing.assert_array_equal(other.epochs, stacked.epochs)
    np.testing.assert_allclose(other.params, stacked.params, rtol=1e-5)


@pytest.mark.parametrize("batch_size", [8, 7])
def test_a_batch_that_is_summed_in_parts_trains_alike(batch_size):
    class Heavy(Line):
        samples_at_once = 2

    rules, one = (
        dataclasses.replace(SCHEDULE, batch_size=batch_size),
        Trainees((7,), {"station": 1}),
    )
    whole, summed = (engine.train(kind(), rules, one, problem(), "test") for kind in (Line, Heavy))
    assert whole.epochs == summed.epochs
    np.testing.assert_allclose([summed.params, summed.loss], [whole.params, whole.loss], rtol=1e-5)


def test_a_diverged_trainee_is_marked_and_spares_the_others(stacked):
    def overflow(y):
        y[0, 1] = np.inf

    result = engine.train(Line(), SCHEDULE, TRAINEES, problem(change=overflow), "test")
    np.testing.assert_array_equal(result.diverged, [[False, True, False]] * 3)
    np.testing.assert_array_equal(result.params[:, ::2], stacked.params[:, ::2])


def test_a_trainee_with_nothing_to_validate_on_still_learns_and_stops():
    def silence(y):
        y[45:, 2] = np.nan

    result = engine.train(Line(), SCHEDULE, TRAINEES, problem(change=silence), "test")
    assert (result.epochs[:, 2] == SCHEDULE.patience + 1).all()
    once = dataclasses.replace(SCHEDULE, max_epochs=1)
    early = engine.train(Line(), once, TRAINEES, problem(change=silence), "test")
    assert abs(result.params[:, 2] - 0.5).mean() < abs(early.params[:, 2] - 0.5).mean() / 2


@pytest.mark.parametrize("shift", [0, -5])
def test_the_plateau_rule_is_keras_s(shift):
    rules = schedule.Schedule(learning_rate=4e-4, patience=8)
    early_stopping, rates, stops = schedule.initial_state(rules), [], []
    for loss in [1, 0.5, 0.49995, *[0.6] * 8]:  # The third is a new best, but no progress.
        early_stopping = schedule.update(rules, early_stopping, jnp.float32(loss + shift))
        rates.append(float(early_stopping.learning_rate))
        stops.append(bool(early_stopping.stopped))
    np.testing.assert_allclose(rates, [4e-4] * 4 + [2e-4] * 3 + [1e-4] * 4, rtol=1e-6)
    assert stops == [False] * 10 + [True]


def test_a_fit_lowers_and_compiles_each_program_once(stacked):
    class Unseen(Line):
        pass

    def doubled(_, trained, __):
        return 2 * trained[1]

    def fit():
        trained = engine.train(Unseen(), SCHEDULE, TRAINEES, problem(), "test")
        return engine.apply(doubled, None, TRAINEES, trained.params, None)

    traced_and_compiled = []

    def listen(event, *_, fun_name="", **__):
        if event.endswith(("backend_compile_duration", "to_mlir_module_duration")):
            traced_and_compiled.append((event.rpartition("/")[2][:5], fun_name))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        np.testing.assert_allclose(fit(), 2 * stacked.params, rtol=1e-6)
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    assert len(traced_and_compiled) == len(set(traced_and_compiled)) == 6


def test_chunks_past_the_real_rows_are_not_computed():
    found = engine.in_chunks(lambda rows: rows + 1, jnp.arange(8), 2, jnp.int32(3))
    np.testing.assert_array_equal(found, [1, 2, 3, 4, 0, 0, 0, 0])
