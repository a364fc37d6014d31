"""HiSTGNN and its rivals."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK
from tests.networks.layers import reference
from tests.processes import python
from wx_jax.data import alignment
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.arrays import Samples
from wx_jax.models import registry
from wx_jax.models.comparison import agcrn, wavenet
from wx_jax.models.comparison.graph_rival import as_channels
from wx_jax.models.contract import Inputs, Problem
from wx_jax.models.histgnn import model as histgnn
from wx_jax.networks.histgnn import window
from wx_jax.training.loop import Batch

NETWORKS = {
    histgnn.Config: histgnn.module,
    agcrn.Config: agcrn.AGCRN,
    wavenet.Config: wavenet.WaveNet,
}


def layout(stations=3, history=14):
    names = tuple(map(str, range(stations)))
    return Layout(3600, 0, history, 5, names, ("a", "b", "c"), ("a", "c"))


def built(config, given):
    """The network as a function of its history, its random weights, and a history."""
    history = jax.random.normal(jax.random.key(1), (2, given.history, len(given.stations), 3))
    module = NETWORKS[type(config)](config, given)
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(module.init, jax.random.key(0), history, **beside(history))["params"]
    params = jax.tree.map(lambda leaf: rng.normal(0, 0.3, leaf.shape).astype("f"), shapes)
    return jax.jit(lambda x: module.apply({"params": params}, x, **beside(x))), params, history


def beside(history):
    rng = np.random.default_rng(0)
    clock = rng.random(history.shape[:2], np.float32)
    return jax.device_put({"history_mask": rng.random(history.shape) < 0.8, "time_of_day": clock})


def small(**settings):
    return histgnn.Config(channels=4, skip_channels=6, end_channels=8, **settings)


@pytest.mark.parametrize(
    ("settings", "given"),
    [
        ({}, layout(9)),
        ({"interaction": "one_shot", "adjacency": "directed", "dilation": 2}, layout()),
        ({"fusion": "max", "diffusion": "plain", "shared_weights": True}, layout(history=7)),
        ({"interaction": "none", "adjacency": "undirected", "depth": 3}, layout()),
        ({"local_graph": False}, layout()),
    ],
)
def test_histgnn_equals_pytorch(settings, given):
    torch = pytest.importorskip("torch")
    from experiments.peers import histgnn_torch

    network, params, history = built(config := small(**settings), given)
    peer = histgnn_torch.HiSTGNN(config, given, params).eval()
    features = np.transpose(window(history, **beside(history)), (1, 4, 2, 3, 0))
    expected = peer(torch.tensor(features.copy())).detach()
    assert expected.std() > 0.1
    np.testing.assert_allclose(network(history), expected, atol=1e-4)


def test_the_papers_size():
    names = ("a", "b", "c", "d")
    cities = Layout(3600, 0, 48, 24, tuple(map(str, range(13))), names, names)
    module, history = histgnn.module(histgnn.Config(), cities), jnp.zeros((1, 48, 13, 4))
    assert module == wx.networks.HiSTGNN(targets=(0, 1, 2, 3))
    shapes = jax.eval_shape(module.init, jax.random.key(0), history, **beside(history))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) == pytest.approx(0.95e6, rel=0.01)


@pytest.mark.parametrize(
    ("config", "reads_others"),
    [
        (small(), True),
        (small(global_graph=False), False),
        (small(interaction="none"), False),
        (wavenet.Config(layers=2, channels=4), False),
    ],
)
def test_which_networks_read_other_stations(config, reads_others):
    network, _, history = built(config, layout())
    change = abs(network(history.at[:, :, 0].multiply(-1)) - network(history)).max((0, 1, 3))
    assert (change > 1e-6).tolist() == [True, reads_others, reads_others]


def test_agcrn_equals_plain_loops():
    network, p, history = built(agcrn.Config(layers=1, channels=3), layout(history=4))
    embedding, own = p["embedding"], p["layer0"]
    series = np.asarray(as_channels(window(history, **beside(history))))
    edges = np.exp(np.maximum(embedding @ embedding.T, 0))
    edges /= edges.sum(1, keepdims=True)

    def convolved(values, pool):
        both = np.concatenate([values, edges @ values], -1)
        return np.stack([both[:, s] @ np.tensordot(embedding[s], pool, 1) for s in range(3)], 1)

    state = np.zeros((2, 3, 3))
    for x in series:
        x = convolved(x, own["input"]) + embedding @ own["bias"]
        reset, update = np.split(
            reference.sigmoid(x[..., :6] + convolved(state, own["gates"])), 2, -1
        )
        new = np.tanh(x[..., 6:] + convolved(reset * state, own["candidate"]))
        state = update * state + (1 - update) * new
    expected = (state @ p["output"]["kernel"] + p["output"]["bias"]).reshape(2, 3, 5, 2)
    np.testing.assert_allclose(network(history), expected.swapaxes(1, 2), atol=1e-4)


@pytest.fixture(scope="module")
def problem(simulated):
    data = alignment.for_training(TASK, simulated[0], None)
    scaling = data.scaling("zscore", rows := np.arange(10, 1000))
    samples = Samples.padded(rows, len(rows))
    return Problem(Inputs(data.layout, data.panel(scaling), scaling), samples, samples, (0,))


def test_the_predefined_graphs_are_correlations(problem):
    graphs = histgnn.predefined_graphs(small(adjacency="predefined"), problem)
    series = problem.inputs.panel.obs[11:1004]
    expected = abs(np.corrcoef(series[:, 1].T)) - np.eye(series.shape[2])
    np.testing.assert_allclose(graphs["variable_graph"][1], expected, atol=0.04)  # It has gaps.
    pairs = [abs(np.corrcoef(one)[0, 2]) for one in series.T]
    assert graphs["station_graph"][0, 2] == pytest.approx(np.mean(pairs), abs=0.04)


def test_a_batch_in_parts_takes_the_same_step(problem):
    @dataclasses.dataclass(frozen=True)
    class InParts(histgnn.Trainer):
        samples_at_once = 2

    config = wavenet.Config(layers=1, channels=4, dropout=0.3)
    given, panel, _ = problem.inputs
    data = jax.device_put(histgnn.GraphData(panel, {}, np.ones((3, 3), "f")))
    batch = Batch({}, data, jnp.arange(20, 37), jnp.arange(17) < 15, jax.random.key(0))

    def moments(trainer):
        params = trainer.init(batch.key, batch)
        return trainer.step(params, trainer.start_moments(params), 0.1, batch)[1][-1].mu

    whole, parts = (
        jax.jit(moments, static_argnums=0)(kind(config, given, wavenet.WaveNet(config, given)))
        for kind in (histgnn.Trainer, InParts)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), whole, parts)


@pytest.mark.slow
def test_the_learned_graphs_are_labelled_one_directional_and_drawn(simulated, tmp_path):
    model = wx.fit("histgnn", TASK, simulated[0], seeds=[3, 5], settings=SMALL["histgnn"])
    learned = model.explain()
    assert learned["variable_graph"].dims == ("seed", "station", "variable", "from_variable")
    assert learned["seed"].values.tolist() == [3, 5]
    xr.testing.assert_equal(learned["latitude"].variable, simulated[0]["latitude"].variable)
    for graph in learned.values():
        assert graph.min() == 0 < graph.max()
        assert not (graph.values * graph.values.swapaxes(-1, -2)).any()  # The diagonal too.

    model.save(tmp_path / "model")
    for out in ("graphs.png", "graphs.nc"):
        done = python("-m", "wx_jax", "explain", "--model_dir=model", f"--out={out}", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert (tmp_path / "graphs.png").read_bytes().startswith(b"\x89PNG")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "graphs.nc"), learned)
    with pytest.raises(wx.InputError, match=r"must end in \.png"):
        model.draw(tmp_path / "graphs.csv")
    with pytest.raises(wx.InputError, match="no graph"):
        wx.fit("persistence", TASK, simulated[0]).draw(tmp_path / "none.png")


@pytest.mark.slow
def test_predefined_graphs_and_neighbours_survive_saving(simulated, tmp_path):
    settings = SMALL["histgnn"] | {"adjacency": "predefined", "neighbours": 1}
    (model := wx.fit("histgnn", TASK, simulated[0], settings=settings)).save(tmp_path / "model")
    assert ((model.explain()["station_graph"] > 0).sum("from_station") == 1).all()
    forecasts = (
        one.forecast(simulated[0], issue_time=ISSUE) for one in (model, wx.load(tmp_path / "model"))
    )
    xr.testing.assert_identical(*forecasts)


@pytest.mark.parametrize(
    "settings", [{"kernels": [2, 3, 4]}, {"kernels": []}, {"dropout": 1}, {"neighbours": -1}]
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(wx.InputError, match=next(iter(settings))):
        registry.configs(["histgnn"], settings)
