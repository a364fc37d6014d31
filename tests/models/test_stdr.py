"""STDR, its graph and its resolutions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK
from tests.processes import python
from wx_jax.data.base.layout import Layout
from wx_jax.meteo import wind
from wx_jax.models.stdr import graph
from wx_jax.models.stdr.config import Config
from wx_jax.models.stdr.network import Regression, WindFrames

# A, B and C lie from west to east, about 30 km apart. D is north of A, and E is out of reach.
NORTH, EAST = (50.0, 50.0, 50.0, 50.4, 53.0), (0.0, 0.42, 0.84, 0.0, 0.0)
LAYOUT = Layout(3600, 0, 6, 3, tuple("ABCDE"), (), (), latitude=NORTH, longitude=EAST)


def data(speed, direction, cluster=range(5), frame=1):
    network = graph.build(LAYOUT.sites, [graph.Resolution(np.array(cluster), frame)], 100.0)
    values = np.stack([speed, *wind.components(speed, direction)], -1).astype("f")
    frames = graph.frames(network, values)
    given = WindFrames(
        network, frames.mean(0), np.array(1, "f"), frames, *np.ones((2, *frames.shape[:2]), bool)
    )
    return jax.device_put(given)


def km_and_bearing(j, i):
    """The haversine and initial-bearing formulas."""
    a, b, turn = map(math.radians, (NORTH[j], NORTH[i], EAST[i] - EAST[j]))
    half = math.sin((b - a) / 2) ** 2 + math.cos(a) * math.cos(b) * math.sin(turn / 2) ** 2
    north = math.cos(a) * math.sin(b) - math.sin(a) * math.cos(b) * math.cos(turn)
    return 2 * 6371 * math.asin(half**0.5), math.degrees(
        math.atan2(math.sin(turn) * math.cos(b), north)
    )


def papers_sum(mu, alpha, beta, speed, direction, t, i):
    total = mu[i]
    for tau in range(t - 4, t):
        for j in range(5):
            (km, bearing), y = km_and_bearing(j, i), speed[tau, j]
            off = abs((direction[tau, j] + 180 - bearing + 180) % 360 - 180)
            if y > 0 and (i == j or (km <= 100 and off <= 15)):
                travel = km * 1000 / y / 3600
                if t - tau >= travel:
                    total += alpha[j, i] * beta[j] * math.exp(-beta[j] * (t - tau - travel)) * y
    return total


@pytest.mark.parametrize("learn_self", [True, False])
def test_it_equals_the_papers_sums_and_loss(learn_self):
    rng = np.random.default_rng(0)
    speed, direction = rng.uniform(-1, 15, (40, 5)).clip(0), rng.choice([90, 180, 270, 0], (40, 5))
    direction = direction + rng.normal(0, 12, (40, 5))
    mu, alpha, beta = rng.uniform(0.2, 1, 5), rng.uniform(0.2, 1, (5, 5)), rng.uniform(0.3, 2, 5)
    given, model = data(speed, direction), Regression(Config(learn_self=learn_self), LAYOUT)
    edges = np.array(given.graph.source), np.array(given.graph.target)
    params = jax.device_put({"background": mu, "weight": alpha[edges], "decay": beta})
    if not learn_self:
        np.fill_diagonal(alpha, 1)
    expected = [
        [papers_sum(mu, alpha, beta, speed, direction, t, i) for i in range(5)]
        for t in range(4, 40)
    ]
    errors, found, mask = jax.jit(jax.vmap(lambda t: model.errors(params, given, t)))(
        jnp.arange(4, 40)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    squared = (speed[4:] - expected) ** 2
    loss = (squared + 0.8 * (speed[4:] <= expected) * squared).sum()
    assert model.summed_loss(given, errors, mask)[0] == pytest.approx(loss, rel=1e-4)

    # Further leads read the forecasts before them, in the last direction.
    speed[-1] = 9
    ahead = model.ahead(params, data(speed, direction), jnp.array(39), jnp.zeros((3, 1)))
    for t in range(40, 43):
        new = [papers_sum(mu, alpha, beta, speed, direction, t, i) for i in range(5)]
        speed, direction = np.vstack([speed, new]), np.vstack([direction, direction[-1]])
    np.testing.assert_allclose(ahead[..., 0], speed[40:], rtol=1e-4)


@pytest.mark.parametrize(
    ("direction", "speed", "expected"),
    [(270, 8, {"AB", "AC", "BC"}), (359, 8, {"DA"}), (250, 8, set()), (270, 0, set())],
)
def test_edges_point_where_the_wind_blows(direction, speed, expected):
    given = data(np.full((4, 5), float(speed)), np.full((4, 5), float(direction)))
    model = Regression(Config(), LAYOUT)
    on = np.array(model.blowing(given.graph, model.window(given, jnp.array([3])))[0])
    pairs = {
        "ABCDE"[j] + "ABCDE"[i]
        for j, i in zip(given.graph.source[on], given.graph.target[on], strict=True)
    }
    assert pairs == expected | {name * 2 for name in "ABCDE"}
    assert len(on) == 5 + 4 * 3  # E has no neighbours.


def test_a_frame_averages_its_sites_and_its_past_steps_as_vectors():
    speed = np.arange(20.0).reshape(4, 5) * np.array([1, 1, 0, 0, 0]) + 1
    direction = np.tile([350.0, 10, 0, 0, 0], (4, 1))
    frames = data(speed, direction, [0, 0, 1, 1, 1], 2).wind
    assert frames[2, 0, 0] == pytest.approx(np.mean([6, 7, 11, 12]))
    assert wind.direction(*np.array(frames[2, 0, 1:, None])) == pytest.approx(0.56, abs=0.01)


def test_a_refit_scores_each_frame_as_a_forecast_would():
    rng = np.random.default_rng(0)
    given = data(rng.uniform(2, 12, (60, 5)), np.full((60, 5), 270.0), frame=3)
    params = {"background": jnp.ones(5), "weight": jnp.ones(17) / 2, "decay": jnp.ones(5)}
    _, (replayed, *_) = Regression(Config(look_back=12), LAYOUT).replay(
        params, given, jnp.array(59)
    )
    earlier = Regression(Config(look_back=9), LAYOUT)
    refitted, _ = earlier.replay(params, given, jnp.array(56))
    np.testing.assert_allclose(
        replayed[-1], earlier.errors(refitted, given, jnp.array(59))[0], atol=1e-5
    )


def observations(speed, direction):
    cells, times = ("time", "station"), pd.date_range("2020-01-01", periods=len(speed), freq="h")
    places = {"latitude": ("station", list(NORTH)), "longitude": ("station", list(EAST))}
    arrays = {"wind_speed": (cells, speed), "wind_direction": (cells, direction)}
    return xr.Dataset(arrays, {"time": times, "station": list("ABCDE"), **places})


@pytest.mark.slow
def test_it_recovers_the_parameters_that_made_the_data():
    rng, count = np.random.default_rng(0), 6000
    mu, alpha, beta = np.full(5, 4.0), np.eye(5) * 0.8, np.array([1, 0.7, 1, 1.2, 1])
    alpha[0, 1], alpha[1, 2], alpha[1, 0], alpha[0, 3] = 0.4, 0.25, 0.15, 0.3
    direction = np.repeat(rng.choice([90.0, 180, 270], (count // 3, 1)), 3, 0).repeat(5, 1)
    speed = np.full((count, 5), 8.0)
    for t in range(4, count):
        made = [papers_sum(mu, alpha, beta, speed, direction, t, i) for i in range(5)]
        speed[t] = np.maximum(made + rng.normal(0, 1, 5), 0.1)
    task = wx.Task(["wind_speed"], 4, 1, quality_control=False)
    settings = {"delta": 0, "batch_size": 256, "learning_rate": 0.03}
    # To convergence: μ and α trade against each other, and the defaults stop along that valley.
    settings |= {"plateau_patience": 40, "patience": 100}
    learned = wx.fit("stdr", task, observations(speed, direction), settings=settings).explain()
    found, decay = learned["station_graph"].values[0].T, learned["decay"].values[0]
    others = ~np.eye(5, dtype=bool)
    np.testing.assert_allclose(found[others], alpha[others], atol=0.05)
    # A station's own α and β trade against each other, so it is their kernel that the data fixes.
    for lag in (1, 2, 3):
        kernels = (np.diag(a) * b * np.exp(-b * lag) for a, b in ((found, decay), (alpha, beta)))
        np.testing.assert_allclose(*kernels, atol=0.05)
    np.testing.assert_allclose(learned["background"][0], mu, atol=0.5)
    np.testing.assert_allclose(learned["decay"][0, :2], beta[:2], atol=0.1)  # Those that send wind.
    assert all((table >= 0).all() for table in learned.values())


@pytest.mark.slow
def test_delta_lowers_the_forecast_and_refits_follow_a_change(simulated):
    def speed(obs=simulated[0], **settings):
        model = wx.fit("stdr", TASK, simulated[0], settings={"max_epochs": 20} | settings)
        return float(model.forecast(obs, issue_time=ISSUE)["wind_speed"][0, 0].mean())

    assert speed(delta=5) < speed(delta=0) - 0.2
    steady = simulated[0][["wind_speed", "wind_direction"]].copy(deep=True)
    steady["wind_speed"][:] = 14 + np.sin(np.arange(steady.sizes["time"]))[:, None] / 10
    assert abs(speed(steady, delta=0) - 14) < abs(speed(steady, delta=0, refit_rate=0) - 14) - 0.3


@pytest.mark.parametrize("name", ["stdr", "mrstk"])
def test_what_is_missing_is_named(name, simulated):
    obs = simulated[0]
    for data, targets, message in [
        (obs[["temperature"]], "temperature", "needs wind_speed"),
        (obs[["wind_speed"]], (), "needs wind_direction"),
        (obs.drop_vars(["latitude", "longitude"]), (), "needs the coordinates"),
        (obs, "temperature", "Leave temperature out"),
    ]:
        with pytest.raises(wx.InputError, match=f"{name} .*{message}"):
            wx.fit(name, wx.Task(targets), data)
    with pytest.raises(wx.InputError, match="Lower look_back"):
        wx.fit(name, TASK, obs, settings={"look_back": 1000})


def test_alpha_is_drawn_with_its_communities(simulated, tmp_path):
    wx.fit("stdr", TASK, simulated[0], settings=SMALL["stdr"]).save(tmp_path / "model")
    flags = "--model_dir=model", "--communities"
    for out, expected in (([], "community"), (["--out=alpha.png"], "Wrote alpha.png")):
        done = python("-m", "wx_jax", "explain", *flags, *out, cwd=tmp_path)
        assert expected in done.stdout, done.stderr


def test_communities_are_the_groups_that_hang_together():
    from wx_jax.report.communities import leiden

    group = np.array([0, 1, 0, 1, 0, 1, 0])
    edges = np.triu(np.where(group[:, None] == group, 1, 0.02))[None]
    found = leiden(xr.Dataset({"station_graph": (("seed", "station", "from_station"), edges)}))
    assert found.values.tolist() == [group.tolist()]
