"""What `fit`, `backtest` and `sweep` keep of each seed: its curves and its scores."""

import struct
import sys

import numpy as np
import pandas as pd
import pytest
from tensorboardX.proto.event_pb2 import Event

import wx_jax as wx
from tests.cases import SMALL, TASK, trained
from wx_jax.report import text, verdict
from wx_jax.storage import curve_log
from wx_jax.training import engine

MLP = {"seeds": 2, "settings": SMALL["mlp"]}
BACKTEST = {"folds": 2, "test_span": "5d", **MLP}


def scalars(run):
    """The `(tag, step, value)` in a TensorBoard run's files, whose records are as in TFRecord."""
    found = []
    for file in run.iterdir():
        content = file.read_bytes()
        while content:
            (length,) = struct.unpack("<Q", content[:8])
            event, content = Event.FromString(content[12 : 12 + length]), content[16 + length :]
            found += [(one.tag, event.step, one.simple_value) for one in event.summary.value]
    return sorted(found)


def test_a_model_keeps_its_curves_through_loading_and_outlives_their_damage(tmp_path):
    trained("mhstn").save(tmp_path / "first")
    wx.load(tmp_path / "first").save(tmp_path / "second")
    curves = pd.read_csv(tmp_path / "second/curves.csv")
    assert curves["stage"].unique().tolist() == [
        f"mhstn {s}" for s in ("temporal", "spatial", "ensemble")
    ]
    assert curves["epoch"].tolist() == [*range(13)] * 6
    losses = curves.groupby(["seed", "stage"])["validation_loss"]
    assert (losses.last() < losses.first()).all()
    (tmp_path / "first/curves.csv").write_bytes(b"\xff,\n1\n")
    assert wx.load(tmp_path / "first").stations == trained("mhstn").stations


@pytest.fixture(scope="module")
def whole(simulated):
    return wx.backtest(["nwp", "persistence"], TASK, *simulated, baseline="mlp", **BACKTEST)


def test_an_interrupted_backtest_keeps_its_curves_and_ends_with_the_same(
    simulated, whole, tmp_path, monkeypatch
):
    def interrupting(self, key, points):
        add(self, key, points)
        if key.fold == 2:
            raise KeyboardInterrupt

    def run():
        folders = {"out": tmp_path / "run", "tensorboard": tmp_path / "board"}
        return wx.backtest(["mlp"], TASK, *simulated, **folders, **BACKTEST)

    add = curve_log.CurveLog.add
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(curve_log.CurveLog, "add", interrupting)
        run()
    file = tmp_path / "run.partial/curves.csv"
    assert pd.read_csv(file).groupby(["fold", "seed"]).size().tolist() == [4, 4, 2]
    file.write_bytes(file.read_bytes() + b"mlp,0,2,0,mlp,2,0.")  # As a kill may leave it.
    run()
    stored = wx.load_backtest(tmp_path / "run")
    pd.testing.assert_frame_equal(stored.curves, whole.curves, check_dtype=False, rtol=1e-6)
    pd.testing.assert_frame_equal(stored.by_seed, whole.by_seed, check_dtype=False, rtol=1e-6)
    found = [
        one[1:] for one in scalars(tmp_path / "board/mlp/trial0/fold2/seed0") if "valid" in one[0]
    ]
    expected = whole.curves.query("fold == 2 and seed == 0")[["epoch", "validation_loss"]]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("fault", [KeyboardInterrupt, wx.InputError])
def test_curves_alone_outlast_a_failure_and_hold_up_no_other_run(
    fault, simulated, tmp_path, monkeypatch
):
    def interrupt(*_):
        raise fault

    with monkeypatch.context() as patch, pytest.raises(fault):
        patch.setattr(engine.no_gain, "check", interrupt)
        wx.fit("mlp", TASK, *simulated, out=tmp_path / "model", **MLP)
    assert len(pd.read_csv(tmp_path / "model.partial/curves.csv")) == 8
    wx.fit("mlp", TASK, *simulated, out=tmp_path / "model", **MLP | {"seeds": [5, 6]})
    assert set(pd.read_csv(tmp_path / "model/curves.csv")["seed"]) == {5, 6}


def test_a_seed_s_scores_are_those_of_a_backtest_of_it_alone(simulated, whole):
    alone = wx.backtest(["mlp"], TASK, *simulated, **BACKTEST | {"seeds": [1]})
    rmse = "model == 'mlp' and metric == 'rmse'"
    expected = alone.scores.query(rmse)["value"]
    for result in (whole, alone):
        np.testing.assert_allclose(
            result.by_seed.query(f"{rmse} and seed == 1")["value"], expected, rtol=1e-4
        )
    assert set(whole.by_seed["model"]) == {"mlp"}


def test_the_chosen_baseline_runs_and_the_others_are_tested_against_it(whole):
    rows = "variable == 'wind_speed' and metric == 'rmse'"
    value = whole.scores.query(rows).set_index("model")["value"]
    tests = whole.comparison.query(rows).set_index("model")
    assert set(whole.comparison["baseline"]) == {"mlp"}
    np.testing.assert_allclose(tests["difference"], value[["nwp", "persistence"]] - value["mlp"])
    assert "leave out how much the seeds vary" in text.backtest(
        whole.scores, whole.comparison, whole.run
    )


def test_the_verdict_on_a_variant_names_its_original():
    shared = {"variable": "power", "metric": "rmse"}
    scores = pd.DataFrame(
        {"model": ["nwp", "dpi", "mine"], "value": [2, 1, 1.1], "seed_std": [0, 0.2, 0], **shared}
    )
    comparison = pd.DataFrame(
        {
            "model": ["nwp", "mine"],
            "baseline": "dpi",
            "difference": [1, 0.1],
            "low": [0.5, 0.05],
            "high": [1.5, 0.2],
            **shared,
        }
    )
    ((_, words),) = verdict.sentences(scores, comparison, "dpi")
    assert words == (
        "dpi has the lowest error (RMSE 1). The error of mine is 10.0% above that of dpi. The difference "
        "from dpi is significant (95% interval: from 5.0% above to 20.0% above). Their single seeds vary "
        "by more than that."
    )


def test_a_sweep_s_curves_and_seeds_belong_to_their_trials(simulated, tmp_path):
    vary = {"learning_rate": [0.001, 0.03]}
    trials = wx.sweep("mlp", TASK, *simulated, vary=vary, folds=2, out=tmp_path / "sweep", **MLP)
    curves, by_seed = (
        pd.read_csv(tmp_path / f"sweep/{name}.csv") for name in ("curves", "by_seed")
    )
    rates = curves.groupby(["trial", "fold", "seed"])["learning_rate"].first()
    np.testing.assert_allclose(rates, np.repeat(vary["learning_rate"], 4), rtol=1e-6)
    assert by_seed[["trial", "seed"]].values.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    scores = trials.sort_values("trial")["score"]
    np.testing.assert_allclose(by_seed.groupby("trial")["score"].mean(), scores, rtol=1e-6)


def test_tensorboard_s_faults_are_named_before_any_training(simulated, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(wx.InputError, match="cannot hold TensorBoard's files"):
        wx.fit("nwp", TASK, *simulated, tensorboard=tmp_path / "file")
    monkeypatch.setitem(sys.modules, "tensorboardX", None)
    with pytest.raises(wx.InputError, match="the tensorboard extra"):
        wx.fit("nwp", TASK, *simulated, tensorboard=tmp_path)
