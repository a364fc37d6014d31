"""`extend.variant`: a paper's model with another network, loss or optimiser."""

import warnings

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, slow_unless, trained
from wx_jax import extend, networks
from wx_jax.models import registry

LEADS, TARGETS = 4, 3


class GRUTemporal(networks.Temporal):
    def encode(self, history):
        return nn.RNN(nn.GRUCell(self.lstm_size))(history)[:, -1]


class LinearSpatial(networks.Spatial):
    @nn.compact
    def __call__(self, hidden, train=True):
        kept = nn.Dropout(0.1, deterministic=not train)(hidden.mean(-1))
        return nn.Dense(self.horizon, name="mine")(kept)


class LinearStack(nn.Module):
    @nn.compact
    def __call__(self, past, train):
        newest = nn.Dropout(0.1, deterministic=not train)(past[:, -1])
        return nn.Dense(past.shape[-1], name="mine")(newest)


class LinearGaussian(nn.Module):
    hidden: int = 2 * TARGETS  # DPI has a field of this name too.

    @nn.compact
    def __call__(self, past, ahead):
        mean, raw = jnp.split(nn.Dense(self.hidden, name="mine")(ahead), 2, -1)
        return mean, nn.softplus(raw)


class ShiftedGraphs(networks.HiSTGNN):
    @nn.compact
    def __call__(self, history, **keywords):
        return super().__call__(history, **keywords) + self.param("mine", nn.initializers.zeros, ())


class Normalised(nn.Module):
    @nn.compact
    def __call__(self, past):
        return nn.BatchNorm(use_running_average=True)(past[:, -1])


class Narrow(nn.Module):
    @nn.compact
    def __call__(self, past):
        return nn.Dense(1)(past[:, -1])


NETWORKS = {
    "gru": ("mhstn", GRUTemporal),
    "spatial": ("mhstn", LinearSpatial),
    "stack": ("dlstf", LinearStack),
    "gaussian": ("dpi", LinearGaussian),
    "instance": ("dpi", LinearGaussian()),
    "graphs": ("histgnn", ShiftedGraphs),
}


@pytest.fixture(autouse=True)
def no_added_models(monkeypatch):
    monkeypatch.setattr(registry, "_added", {})


def fit(model, data, settings=(), **parts):
    extend.register("mine", extend.variant(model, **parts))
    return wx.fit("mine", TASK, *data, seeds=2, settings=SMALL[model] | dict(settings))


def speed(forecaster, data, issues=ISSUE):
    return forecaster.forecast(*data, issue_time=issues)["wind_speed"].values


@pytest.mark.parametrize("case", slow_unless(["gaussian", "stack"], NETWORKS))
def test_another_network_is_trained_stored_and_given_back(case, simulated, tmp_path):
    model, network = NETWORKS[case]
    fit(model, simulated, network=network).save(tmp_path / "model")
    loaded = wx.load(tmp_path / "model")
    module, variables = loaded.network()
    paths = str([path for path, _ in jax.tree.leaves_with_path(variables)])
    assert ("GRUCell" in paths and "lstm" not in paths) if case == "gru" else "mine" in paths

    batches = loaded.batches(*simulated)
    batch = batches.at(batches.rows(ISSUE))
    inputs = (batch.history, batch.nwp) if model in ("mhstn", "dpi") else (batch.history,)
    clock = {"history_mask": batch.history_mask, "time_of_day": batch.time_of_day}
    keywords = clock if model == "histgnn" else {}
    outputs = jax.jit(jax.vmap(lambda seed: module.apply(seed, *inputs, **keywords)))(variables)
    mean = batches.physical(jax.tree.leaves(outputs)[0]).mean(0)[..., 0]
    np.testing.assert_allclose(mean.clip(0), speed(loaded, simulated), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("model", slow_unless(["dlstf"], ["dlstf", "mhstn", "histgnn", "dpi"]))
def test_another_loss_and_optimiser_take_effect(model, simulated):
    """The loss is lowest far above the truth. The papers' own rates would not get there."""

    def too_high(forecast, *rest):
        return networks.histgnn_loss(forecast - 3, *rest[-2:])

    slowest = {"learning_rate": 1, "max_epochs": 6}
    high = fit(model, simulated, slowest, loss=too_high, optimizer=optax.adamw(2e-2))
    issues = np.datetime64(ISSUE) - np.arange(16) * np.timedelta64(2, "D")
    assert (speed(high, simulated, issues) - speed(trained(model), simulated, issues)).mean() > 0.5
    with pytest.warns(wx.DataWarning, match=r"mine: .* no better than it began"):
        fit(model, simulated, slowest, optimizer=optax.sgd(0.0))


@pytest.mark.slow
def test_a_plain_masked_mean_and_a_wrapped_optimiser_get_through_gaps(simulated):
    obs, nwp = simulated
    gappy = obs.where(obs["time.hour"] % 3 != 0), nwp
    plateau = optax.contrib.reduce_on_plateau(patience=1000)
    model = fit(
        "dlstf",
        gappy,
        {"batch_size": 1},
        loss=lambda forecast, truth, mask: jnp.abs(forecast - truth).mean(where=mask),
        optimizer=lambda rate: optax.MultiSteps(optax.chain(optax.adam(rate), plateau), 2),
    )
    assert np.isfinite(speed(model, simulated)).all()


def test_the_paper_s_own_optimiser_in_either_form_gives_the_paper_s_model(simulated):
    def rmsprop(rate):
        return optax.rmsprop(rate, 0.9, 1e-7, eps_in_sqrt=False)

    expected = speed(trained("dlstf"), simulated)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*no better")
        by_rate = fit("dlstf", simulated, optimizer=rmsprop)
        np.testing.assert_allclose(speed(by_rate, simulated), expected, atol=1e-3)
        whole = fit("dlstf", simulated, {"learning_rate": 1}, optimizer=rmsprop(0.01))
        np.testing.assert_allclose(speed(whole, simulated), expected, atol=0.02)


@pytest.mark.parametrize(
    ("model", "parts", "message"),
    [
        ("blend", {}, "Unknown model to vary"),
        ("dpi", {"loss": lambda forecast, truth: 0}, "function of mean, variance, truth, mask"),
        ("dpi", {"network": LinearStack}, "takes 2 arrays"),
        ("mhstn", {"network": networks.MHSTN}, "networks.Temporal"),
        ("dlstf", {"network": Normalised}, "batch_stats"),
        ("dlstf", {"loss": lambda forecast, truth, mask: forecast - truth}, "one number"),
        ("dlstf", {"optimizer": optax.constant_schedule}, "like optax.adamw"),
        ("dlstf", {"optimizer": optax.adam(0.1)}, "has its own rate"),
        ("dlstf", {"optimizer": optax.lbfgs}, "and no more"),
        (
            "dlstf",
            {"network": Narrow, "loss": lambda f, t, m: (f - t).mean()},
            "where the truth has",
        ),
    ],
)
def test_a_mistake_is_named(model, parts, message, simulated):
    with pytest.raises(wx.InputError, match=message):
        fit(model, simulated, **parts)
