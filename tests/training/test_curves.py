"""What the engine tells of a training: its curves, and that it gained nothing."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import wx_jax as wx
from tests.training.test_engine import SCHEDULE, TRAINEES, Line, problem
from wx_jax.training import curves, engine
from wx_jax.training.placement import Placement
from wx_jax.training.trainees import Trainees

ONE_STEP = dataclasses.replace(SCHEDULE, batch_size=45, max_epochs=4)


class Descent(Line):
    def init(self, key, batch):
        return jnp.zeros(())

    def optimizer(self):
        return optax.identity()


class OwnStep(Descent):
    def step(self, params, moments, rate, batch):
        return super().step(params, moments, rate, batch)


def reports(*arguments, **options):
    with curves.recorded((found := []).append):
        trained = engine.train(*arguments, problem(), "test", **options)
    return trained, found


@pytest.mark.parametrize("learner", [Descent, OwnStep])
def test_a_curve_is_that_of_gradient_descent_by_hand(learner):
    (x, y), slope, expected = problem().data, np.zeros(3), []

    def loss(rows):
        return ((slope * x[rows, None] - y[rows]) ** 2).mean()

    expected.append([np.nan, loss(slice(45, 64)), 0.05])
    for _ in range(4):
        before = loss(slice(45))
        slope -= 0.05 * (2 * (slope * x[:45, None] - y[:45]) * x[:45, None]).mean(0)
        expected.append([before, loss(slice(45, 64)), 0.05])
    _, found = reports(learner(), ONE_STEP, Trainees((7,), {"station": 3}))
    (curve,) = found[-1]
    assert (curve.stage, curve.seed) == ("test", 7)
    np.testing.assert_allclose(curve.points, expected, rtol=1e-5)


def test_what_is_reported_on_the_way_never_changes(monkeypatch):
    """The trainees stop apart, and train in groups that cut across the seeds."""
    monkeypatch.setattr(engine, "_SECONDS_BETWEEN_UPDATES", 0)
    in_pairs = Placement(tuple(jax.devices()[:2]), 1, 250)
    trained, found = reports(Line(), SCHEDULE, TRAINEES, placement=in_pairs)
    whole = {curve.seed: curve.points for curve in found[-1]}
    assert [len(points) - 1 for points in whole.values()] == trained.epochs.max(1).tolist()
    assert len({len(curve.points) for report in found for curve in report}) > 3
    for curve in (curve for report in found for curve in report):
        np.testing.assert_array_equal(curve.points, whole[curve.seed][: len(curve.points)])
    assert all(np.isfinite(points[1:]).all() for points in whole.values())
    assert all(points[-1, curves.RATE] < points[0, curves.RATE] for points in whole.values())


def test_a_label_that_is_used_twice_is_numbered():
    with curves.recorded((found := []).extend):
        for _ in range(2):
            engine.train(Line(), SCHEDULE, TRAINEES, problem(), "test")
    assert {curve.stage for curve in found} == {"test", "test (2)"}


@pytest.mark.parametrize(
    "optimizer", [optax.adamw(3e-3), optax.sgd(optax.linear_schedule(0, 1e30, 1))]
)
def test_a_whole_optimiser_in_place_of_a_direction_is_named(optimizer):
    class Backwards(Line):
        def optimizer(self):
            return optimizer

    with pytest.warns(wx.DataWarning, match=r"no better .* seed 3, 7, 11.*scale_by_adam"):
        engine.train(Backwards(), SCHEDULE, TRAINEES, problem(), "test")


def test_only_the_trial_that_learned_nothing_draws_a_warning():
    trainees = Trainees((3, 3), {"station": 3}, {"learning_rate": (0.05, 0.0)})
    with pytest.warns(wx.DataWarning, match=r"seed 3 at learning_rate=0: .* too high or too low"):
        engine.train(Line(), SCHEDULE, trainees, problem(), "test")


def test_a_sound_training_draws_none_even_without_validation_truth():
    def silence(y):
        y[45:] = np.nan

    with warnings.catch_warnings():
        warnings.simplefilter("error", wx.DataWarning)
        for shared in (problem(), problem(change=silence)):
            engine.train(Line(), SCHEDULE, TRAINEES, shared, "test")


def test_a_trainee_without_truth_does_not_lower_the_curve():
    def silence(y):
        y[45:, 2] = np.nan

    once = dataclasses.replace(SCHEDULE, max_epochs=1)
    with curves.recorded((found := []).extend):
        trained = engine.train(Line(), once, TRAINEES, problem(change=silence), "test")
    assert found[-1].points[1, curves.VALIDATION] == pytest.approx(trained.loss[-1, :2].mean())
