import jax
import numpy as np
import pytest
from scipy import stats

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, hourly
from tests.networks.layers import reference
from wx_jax.data import alignment
from wx_jax.data.panel.arrays import Samples
from wx_jax.models.contract import Inputs, Problem
from wx_jax.models.dpi import model
from wx_jax.networks import dpi


def plain(p, past, nwp, station, depth, feedback):
    codes, states = past, []
    for layer in range(depth):
        weights = p[f"encoder{layer}"]
        codes = reference.gru(weights, codes, np.zeros((3, len(weights["recurrent"]))))
        states.append(codes[:, -1])
    last, outputs = np.c_[past[:, -1, [0, 2]], np.zeros((3, 2))], []
    for lead in range(4):
        x = np.c_[nwp[:, lead], np.tile(p["lead"][lead], (3, 1)), p["station"][station]]
        x = np.c_[x, last] if feedback else x
        for layer in range(depth):
            x = states[layer] = reference.gru(p[f"decoder{layer}"], x[:, None], states[layer])[:, 0]
        raw = x @ p["kernel"] + p["bias"]
        outputs.append(last := np.c_[raw[:, :2], np.log1p(np.exp(raw[:, 2:])) + 1e-6])
    return np.split(np.stack(outputs, 1), 2, -1)


@pytest.mark.parametrize(
    ("hidden", "feedback", "guides"), [((6, 4), False, 1), ((6, 4), True, 1), ((5,), False, 0)]
)
def test_the_network_equals_plain_loops(hidden, feedback, guides):
    keys = jax.random.split(jax.random.key(0))
    inputs = (
        jax.random.normal(keys[0], (3, 5, 3)),
        jax.random.normal(keys[1], (3, 4, guides)),
        jax.numpy.array([1, 0, 1]),
    )
    module = dpi.Seq2Seq((0, 2), 2, hidden, 2, feedback, shortcuts=False)
    params = reference.randomised(module, *inputs)
    expected = plain(params, *map(np.asarray, inputs), len(hidden), feedback)
    np.testing.assert_allclose(
        jax.jit(module.apply)({"params": params}, *inputs), expected, atol=1e-5
    )


def test_a_local_gap_is_interpolated_unless_it_reaches_the_issue_time():
    filled, observed = [7.0, 1, 1, 1, 4, 4], [False, True, False, False, True, False]
    found = dpi.interpolated(*(jax.numpy.array(v)[None, :, None] for v in (filled, observed)))
    np.testing.assert_allclose(found.ravel(), [7, 1, 2, 3, 4, 4])


def test_samples_with_a_block_gap_are_left_out():
    power = np.where(np.isin(np.arange(20), [3, 9, 10, 11]), np.nan, 1)
    data = alignment.for_training(
        wx.Task(("power",), history=4, horizon=2), hourly(power=power), None
    )
    issues = np.arange(3, 18)
    scaling = data.scaling("shared", issues)
    rows = Samples.padded(issues, 20)
    kept, _ = model.samples(
        Problem(Inputs(data.layout, data.panel(scaling), scaling), rows, rows, (0,))
    )
    assert sorted(set(issues) - set(kept.real)) == [8, 9, 11, 12]


@pytest.mark.slow
def test_the_ensemble_is_the_mixture_of_its_networks(simulated):
    def own(**settings):
        fitted = wx.fit("dpi", TASK, *simulated, settings=SMALL["dpi"] | settings)
        forecast = fitted.forecast(*simulated, issue_time=ISSUE, quantiles=[0.9], calibrated=False)
        return forecast["wind_u"].values, (
            forecast["wind_u_quantiles"][..., 0] - forecast["wind_u"]
        ).values / stats.norm.ppf(0.9)

    means, deviations = np.swapaxes([own(), own(hidden=[3])], 0, 1)
    mixture = means.mean(0), np.sqrt((deviations**2).mean(0) + means.var(0))
    np.testing.assert_allclose(own(ensemble=[[3]]), mixture, atol=1e-3)


@pytest.mark.slow
def test_only_the_likelihood_gives_intervals_of_its_own(simulated):
    obs = simulated[0]
    for loss, has in (("likelihood", True), ("mae", False)):
        scores = wx.backtest(
            "dpi", TASK, obs, folds=1, settings=SMALL["dpi"] | {"loss": loss}
        ).scores
        assert ("own_coverage90" in set(scores["metric"])) == has
    with pytest.raises(wx.InputError, match="no intervals but the calibrated"):
        wx.fit("persistence", TASK, obs).forecast(obs, calibrated=False)


def test_a_warmer_season_shifts_the_forecast_and_nothing_else(simulated):
    task = wx.Task(("wind_speed", "temperature"), TASK.history, TASK.horizon, TASK.issue_hours)
    fitted = wx.fit("dpi", task, *simulated, settings=SMALL["dpi"])
    warmer = [data.assign(temperature=data["temperature"] + 20) for data in simulated]
    change = fitted.forecast(*warmer, issue_time=ISSUE) - fitted.forecast(
        *simulated, issue_time=ISSUE
    )
    np.testing.assert_allclose([change["temperature"] - 20, change["wind_speed"]], 0, atol=1e-3)
