"""Every example in the reference runs as it is written, with each training cut to one epoch."""

import dataclasses
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from absl import flags

import wx_jax as wx
from docs.reference import generate
from tests import cases
from tests.services import imitation
from wx_jax import extend, networks
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.io import writers
from wx_jax.models import registry
from wx_jax.pipeline import fitting
from wx_jax.training import callbacks, engine
from wx_jax.verify import splits

pytestmark = pytest.mark.slow
EXAMPLES = generate.examples()


class OneEpoch(callbacks.Callback):
    max_epochs = 1


@dataclasses.dataclass(frozen=True)
class Trainer(extend.Learner):
    config: extend.Schedule

    def init(self, key, batch):
        return jnp.zeros(())

    def loss(self, params, batch):
        return jnp.sum((params - batch.data.obs[batch.rows]) ** 2), jnp.float32(1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, simulated):
    """The files that the examples name."""
    folder, (obs, nwp) = tmp_path_factory.mktemp("examples"), simulated
    for name in ("obs", "archive", "runs/gfs", "runs/ifs"):
        (folder / name).mkdir(parents=True)
    (folder / "obs/mast.csv").write_text("time,Ws\n2020-01-01 00:00,5\n2020-01-01 01:00,6\n")
    obs[["latitude", "longitude"]].to_dataframe().to_csv(folder / "sites.csv")
    for source in ("gfs", "ifs"):
        writers.write_data(nwp, folder / "runs" / source / "runs.csv")
    model = cases.trained("blend")
    model.save(folder / "model")
    writers.write_forecast(
        model.forecast(obs, nwp, issue_time=cases.ISSUE), folder / "archive/a.csv"
    )
    wx.backtest(["nwp"], cases.TASK, obs, nwp, folds=1, out=folder / "run")
    return folder


@pytest.fixture(scope="module")
def names(simulated):
    """The variables that the examples take as given."""
    obs, nwp = simulated
    data = alignment.for_training(cases.TASK, obs, nwp)
    split = splits.hold_out(data, windows.issue_rows(data))
    problem = fitting.build_problem(registry.model("mlp"), data, split, (0, 1))
    (layout, panel, _), issues = problem.inputs, split.validation
    params = np.zeros(2, np.float32)
    return {name: getattr(extend, name) for name in extend.__all__} | {
        "optax": optax,
        "wx": wx,
        "np": np,
        "dataclasses": dataclasses,
        "warnings": warnings,
        "obs": obs,
        "nwp": nwp,
        "task": cases.TASK,
        "forecaster": cases.trained("blend"),
        "problem": problem,
        "inputs": problem.inputs,
        "layout": layout,
        "panel": panel,
        "issues": issues,
        "seeds": 2,
        "stations": len(layout.stations),
        "targets": len(layout.targets),
        "mean": panel.obs.mean(0),
        "batch": extend.Batch({"station": 0}, panel, issues, np.ones(len(issues), bool), None),
        "Config": extend.Schedule,
        "config": extend.Schedule(),
        "Trainer": Trainer,
        "trained": engine.Trained(params, params, params, params > 0),
        "fit": lambda config, problem: None,
        "predict": lambda config, weights, inputs, issues: None,
        "forecast": lambda config, trainee_and_params, given: trainee_and_params[1],
    }


@pytest.fixture(scope="module")
def names_for_networks(simulated):
    batches = wx.batches(cases.TASK, *simulated)
    batch = batches.at(batches.train[:2])
    return {
        "jax": jax,
        "jnp": jnp,
        "networks": networks,
        "key": jax.random.key(0),
        "batches": batches,
        "batch": batch,
        "forecast": batch.truth + 1,
        "points": jnp.ones((40, 5)),
        "values": jnp.ones(40),
        "projection": jnp.ones((40, 8)) / 8,
        "posterior": networks.Posterior(jnp.zeros(8), jnp.eye(8)),
    }


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_example_runs(name, names, folder, monkeypatch, request, tmp_path):
    if name.startswith(("networks.", "wx.Batches", "Batches.")):
        names = names | request.getfixturevalue("names_for_networks")
    monkeypatch.chdir(tmp_path if name in ("wx.download", "wx.load_dataset") else folder)
    monkeypatch.setattr(registry, "_added", {})
    monkeypatch.setattr(flags, "FLAGS", flags.FlagValues())
    if name == "wx.load_dataset":
        (tmp_path / "data").symlink_to(request.getfixturevalue("data_dir"))
    with (
        imitation.running() as services,
        warnings.catch_warnings(),
        callbacks.installed(OneEpoch()),
    ):
        urls = {"open_meteo_url": services.url, "mesonet_url": services.url}
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(
            wx, "download", functools.partial(wx.download, end="2024-04-03", **urls)
        )
        exec(EXAMPLES[name], names | {"__name__": __name__})


def test_every_public_function_has_one():
    assert {f"wx.{name}" for name in wx.__all__} <= set(EXAMPLES)
