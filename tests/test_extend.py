"""A NumPy model from outside the package, and the usual mistakes in one."""

import dataclasses
import pathlib

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.cases import TASK
from tests.processes import python
from wx_jax import extend
from wx_jax.models import registry

PLUGIN = """
import dataclasses, numpy as np
from wx_jax import extend

@dataclasses.dataclass(frozen=True)
class Config:
    damping: float = 1.0

def predict(config, weights, inputs, issues):
    last = inputs.panel.obs[issues][None, :, None][..., inputs.layout.target_columns]
    return extend.Prediction(config.damping * np.repeat(last, inputs.layout.horizon, 2))

MODEL = extend.Model(Config, lambda *_: extend.Fit(extend.Weights({}, {})), predict, learns=False)
extend.register("mine", MODEL)
"""


@pytest.fixture
def mine(monkeypatch):
    monkeypatch.setattr(registry, "_added", {})
    exec(PLUGIN, names := {"__name__": __name__})
    return names["MODEL"]


def returning(change):
    return lambda model: {"predict": lambda *given: change(model.predict(*given).mean)}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (returning(lambda mean: mean), "must return a Prediction"),
        (returning(lambda mean: extend.Prediction(mean[0])), "seed, issue, lead"),
        (returning(lambda mean: extend.Prediction(mean[..., :1])), "seed, issue, lead"),
        (returning(lambda mean: extend.Prediction(mean * np.nan)), "no finite forecast"),
        (lambda _: {"fit": lambda *_: {}}, "must return a Fit"),
        (
            lambda _: {"fit": lambda *_: extend.Fit(extend.Weights({1: np.ones(1)}, {}))},
            "text for keys",
        ),
        (lambda _: {"fit": lambda *_: extend.Fit(extend.Weights({"a": [1]}, {}))}, "of arrays"),
        (lambda _: {"stacked": ("damping",)}, "can stack only"),
        (lambda _: {"config": dataclasses.make_dataclass("C", [("a", int)])}, "needs a default"),
        (
            lambda _: {"config": dataclasses.make_dataclass("C", [("a", int | None, None)])},
            "the type",
        ),
    ],
)
def test_a_mistake_in_a_model_is_named(mine, simulated, mistake, message):
    with pytest.raises(wx.InputError, match=message):
        extend.register("mine", dataclasses.replace(mine, **mistake(mine)))
        wx.fit("mine", TASK, simulated[0])


def test_a_built_in_model_cannot_be_replaced(mine):
    with pytest.raises(wx.InputError, match="name of its own"):
        extend.register("blend", mine)


@pytest.mark.slow
def test_a_plugin_is_swept_and_backtested_and_a_changed_one_resumes_nothing(
    simulated, tmp_path, monkeypatch
):
    def run(line):
        return python("-m", "wx_jax", *f"{line} --plugins=mine.py --obs=obs.nc".split())

    monkeypatch.chdir(tmp_path)
    simulated[0].to_netcdf("obs.nc")
    pathlib.Path("mine.py").write_text(
        PLUGIN.replace(
            "    last =", "    assert issues.max() < 1400 or config.damping < 9\n    last ="
        )
    )
    assert run("sweep --model=mine --vary=damping=-1,1 --horizon=2 --out=sweep").returncode == 0
    assert run("backtest --flagfile=sweep/best.flags --out=run").returncode == 0
    rmse = pd.read_csv("run/scores.csv").query("variable == 'wind_u' and metric == 'rmse'")
    assert rmse["value"].iloc[-1] == pytest.approx(rmse["value"].iloc[0], rel=0.01)  # Persistence.
    crashing = "backtest --models=mine --set=damping=9 --out=run"
    assert "AssertionError" in run(crashing).stderr
    pathlib.Path("mine.py").write_text(PLUGIN)
    assert "with other code" in run(crashing).stderr


def test_a_count_is_checked_though_its_annotation_is_a_string():
    fields = [("width", "int", 4)]
    config = dataclasses.make_dataclass("Config", fields, bases=(extend.Schedule,), frozen=True)
    with pytest.raises(wx.InputError, match="width=0 must be 1 or more"):
        config(width=0)
