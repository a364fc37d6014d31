"""VAR, and the plain networks."""

import numpy as np
import pytest

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK, hourly


@pytest.mark.parametrize("alone", [False, True])
def test_var_continues_the_process_that_made_the_data(alone):
    rng, series = np.random.default_rng(0), np.zeros((20_000, 2))
    first, second = np.array([[0.5, 0.3], [-0.2, 0.6]]), np.array([[0.2, 0], [0.1, -0.3]])
    first, second = (np.diag(np.diag(one)) if alone else one for one in (first, second))

    def following(older, newer):
        return 1 + first @ newer + second @ older

    for t in range(2, len(series)):
        series[t] = following(*series[t - 2 : t]) + rng.normal(size=2)
    obs, task = hourly(a=series[:, 0], b=series[:, 1]), wx.Task(["a", "b"], 2, 2)
    forecast = wx.fit("var", task, obs, settings={"alone": alone}).forecast(obs)
    expected = [one := following(*series[-2:]), following(series[-1], one)]
    np.testing.assert_allclose(np.hstack([forecast[name][0] for name in "ab"]), expected, atol=0.08)


@pytest.mark.parametrize(("name", "reads"), [("mlp", "history"), ("lstm", "nwp")])
def test_a_network_reads_what_it_is_told_to(name, reads, network):
    (obs, nwp), settings = network, SMALL[name] | {"reads": reads}
    model = wx.fit(name, TASK, obs, nwp, settings=settings)
    usual, *changed = (
        model.forecast(*data, issue_time=ISSUE)
        for data in (network, (obs * 0.9, nwp), (obs, nwp * 0.9))
    )
    assert [not one.equals(usual) for one in changed] == [reads == "history", reads == "nwp"]
    with pytest.raises(wx.InputError, match="needs --nwp"):
        wx.fit(name, TASK, obs, settings={"reads": "nwp"})
