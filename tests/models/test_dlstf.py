import jax
import numpy as np
import pytest

import wx_jax as wx
from tests.cases import ISSUE, train
from tests.networks.layers import reference
from wx_jax.data import alignment
from wx_jax.models.contract import Inputs, Weights
from wx_jax.models.dlstf import model as dlstf


def plain(p, window):
    for layer in range(len(p) - 1):
        window = reference.lstm(p[f"lstm{layer}"], window, sequence=True)
    return np.maximum(window[:, -1] @ p["output"]["kernel"] + p["output"]["bias"], 0)


def test_each_lead_s_stack_reads_the_earlier_forecasts_even_past_the_history(simulated):
    task, config = (
        wx.Task(("wind_speed", "temperature"), history=3, horizon=5),
        dlstf.Config(stacks=((4,), (20, 3))),
    )
    data, issues = alignment.for_training(task, simulated[0], None), np.array([40, 50], np.int32)
    scaling = data.scaling("shared", np.arange(10, 500))
    panel = data.panel(scaling)
    window = panel.obs[data.layout.past(issues)][..., data.layout.target_columns].reshape(2, 3, -1)
    params = {
        f"lead{at + 1}": jax.tree.map(
            lambda leaf, at=at: leaf + 0.05 * at,
            reference.randomised(dlstf.LSTMStack(config.stacks[at % 2]), jax.numpy.asarray(window)),
        )
        for at in range(5)
    }
    weights = Weights({}, jax.tree.map(lambda leaf: leaf[None, None], params))
    found = dlstf.predict(config, weights, Inputs(data.layout, panel, scaling), issues).mean[0]
    for lead, own in enumerate(params.values()):
        made = plain(own, window)
        assert made.any()
        np.testing.assert_allclose(found[:, lead].reshape(2, -1), made, atol=1e-5)
        window = np.concatenate([window[:, 1:], made[:, None]], 1)


@pytest.mark.parametrize("alone", [True, False])
def test_a_station_alone_reads_no_other(simulated, alone):
    obs = simulated[0]
    model = train("dlstf", obs, None, alone=alone)
    calmer = obs.where(obs["station"] != "simulated_1", obs / 2)
    first, second = (model.forecast(o, issue_time=ISSUE)["wind_u"] for o in (obs, calmer))
    assert (first != second).any(["issue_time", "lead"]).values.tolist() == [
        True,
        not alone,
        not alone,
    ]
