import dataclasses

import jax
import numpy as np
import pytest

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, load_dataset
from tests.networks.layers import reference
from wx_jax import networks
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.data.panel.arrays import Samples
from wx_jax.models import registry
from wx_jax.models.contract import Inputs, Problem
from wx_jax.models.mhstn import covariates
from wx_jax.models.mhstn.config import Config
from wx_jax.pipeline import fitting, predicting
from wx_jax.verify import splits


def dense(p, x):
    return x @ p["kernel"] + p.get("bias", 0)


def temporal(p, past, future):
    history = np.maximum(dense(p["history"], reference.lstm(p["lstm"], past)), 0)
    ahead = np.maximum(dense(p["future"], future), 0)
    hidden = np.maximum(dense(p["fusion"], np.concatenate([history, ahead], 1)), 0)
    return dense(p["output"], hidden), hidden


def prepared(task, obs, nwp):
    data = alignment.for_training(task, obs, nwp)
    return data, splits.hold_out(data, windows.issue_rows(data))


def selection(data, split, **settings):
    scaling = data.scaling("zscore", split.train)
    samples = [Samples.padded(rows, split.capacity) for rows in split[:2]]
    problem = Problem(Inputs(data.layout, data.panel(scaling), scaling), *samples, seeds=(0,))
    return covariates.select(Config(**settings), problem)


@pytest.mark.parametrize("neighbours", [0, 1])
def test_all_three_stages_equal_plain_numpy(simulated, neighbours):
    data, split = prepared(TASK, *simulated)
    config = registry.configs(["mhstn"], SMALL["mhstn"] | {"neighbours": neighbours})["mhstn"]
    fitted = fitting.fit("mhstn", config, data, split, (0, 1))
    points = data.layout.sites.points
    by_distance = np.linalg.norm(points - points[:, None], axis=-1).argsort(1)
    row, seed, target = int(split.validation[0]), 1, 2
    panel, (center, spread, _) = data.panel(fitted.scaling), fitted.scaling.obs

    def weights(stage, station):
        return jax.tree.map(lambda leaf: leaf[seed, target, station], fitted.weights.by_seed[stage])

    past = panel.obs[None, row - 5 : row + 1] * fitted.weights.common["mask"][target]
    future = panel.nwp[None, panel.nwp_row[row] + 1 : panel.nwp_row[row] + 5, :, target]
    local, hidden = zip(
        *(temporal(weights("temporal", s), past[:, :, s], future[..., s]) for s in range(3)),
        strict=True,
    )
    ours = predicting.predict(fitted, data, np.array([row])).by_seed[seed, 0, :, :, target]
    for s in range(3):
        p = weights("spatial", s)
        read = np.stack(hidden, -1)[..., by_distance[s, :2] if neighbours else slice(None)]
        spatial = (
            reference.pooled_conv(p["conv"], read, 2).reshape(1, -1) @ p["kernel"].T + p["bias"]
        )
        both = dense(weights("ensemble", s)["output"], np.concatenate([local[s], spatial], 1))
        np.testing.assert_allclose(
            ours[:, s], both[0] * spread[s, target] + center[s, target], atol=1e-4
        )


def test_the_paper_s_sizes_and_equal_first_ensemble_weights():
    key, config = jax.random.key(0), Config()
    past = jax.numpy.zeros((1, 24, 5))
    (_, hidden), _ = jax.eval_shape(
        networks.Temporal(24, config.lstm_size).init_with_output, key, past, past[..., :1]
    )
    assert hidden.shape == (1, 112)
    spatial = networks.Spatial(24, config.filters, config.kernel_size, config.pool_size)
    shapes = jax.eval_shape(spatial.init, key, jax.numpy.zeros((1, 112, 9)))["params"]
    assert shapes["kernel"].shape == (24, 54 * 64)
    ensemble = networks.Ensemble().init(key, *jax.numpy.zeros((2, 1, 24)))["params"]["output"]
    assert list(ensemble) == ["kernel"]
    np.testing.assert_allclose(ensemble["kernel"], np.full((48, 24), 1 / 48))


def test_selection_finds_a_leading_covariate_and_skips_noise(simulated):
    speed = simulated[0]["wind_speed"]
    noise = speed.copy(data=np.random.default_rng(0).normal(0, 2, speed.shape))
    obs = speed.to_dataset().assign(lead_3=speed.shift(time=-3), noise=noise).drop_attrs()
    data, split = prepared(TASK, obs, simulated[1])
    for kind, mask, nwp_inputs in [
        ("selected", [1, 1, 0], 1),
        ("all", [1, 1, 1], 6),
        ("none", [1, 0, 0], 1),
    ]:
        chosen = selection(data, split, covariates=kind)
        assert chosen["mask"].tolist() == [mask]
        assert chosen["nwp_mask"].sum() == nwp_inputs
    assert selection(data, split, select_nwp=True, threshold=0.0)["nwp_mask"].sum() >= 5


def test_selection_on_the_airport_is_the_authors(data_dir):
    airport = load_dataset("airport", data_dir, None)
    data = alignment.for_training(airport.task, airport.obs, airport.nwp)
    chosen = selection(
        data, splits.split(data, windows.issue_rows(data), airport.protocol.folds[-1])
    )
    # Speed, u, v, temperature, humidity, pressure and direction, against the paper's Table 7.
    np.testing.assert_allclose(
        chosen["importance"][0], [0.944, 0.349, 0.448, 0.310, 0.004, 0.371, 0.133], atol=0.08
    )
    assert chosen["mask"][0].tolist() == [1, 1, 1, 1, 0, 1]


@pytest.mark.parametrize(
    ("output", "neighbours", "stages"), [("temporal", 0, 1), ("spatial", 0, 2), ("spatial", 1, 2)]
)
def test_an_earlier_output_trains_fewer_stages_and_beats_climatology(
    simulated, output, neighbours, stages, caplog
):
    settings = SMALL["mhstn"] | {
        "output": output,
        "covariates": "all",
        "frozen_samples": 100,
        "neighbours": neighbours,
    }
    task = dataclasses.replace(TASK, targets=("wind_u",))
    with caplog.at_level("INFO", "wx_jax"):
        scores = wx.backtest(
            ["climatology", "mhstn"], task, *simulated, folds=1, settings=settings
        ).scores
    assert caplog.text.count(" epochs") == stages
    rmse = scores.query("metric == 'rmse'").set_index("model")["value"]
    assert rmse["mhstn"] < 0.7 * rmse["climatology"]


@pytest.mark.slow
def test_one_station_without_nwp(simulated):
    obs = simulated[0].isel(station=[0])
    with pytest.warns(wx.DataWarning, match="history alone"):
        model = wx.fit("mhstn", TASK, obs, settings=SMALL["mhstn"])
    assert np.isfinite(model.forecast(obs, issue_time=ISSUE)["wind_speed"]).all()
    assert list(model.explain()) == ["importance"]


def test_a_target_that_the_nwp_lacks_is_fed_its_best_covariates(simulated):
    data, split = prepared(
        wx.Task(["power"]),
        (100 * simulated[0][["wind_speed"]]).rename(wind_speed="power"),
        simulated[1],
    )
    assert selection(data, split)["nwp_mask"][0, 0] == 1
