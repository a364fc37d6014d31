"""Every network, block and function of `wx_jax.networks` behaves as plain Flax and JAX do."""

import dataclasses
import re
from collections.abc import Callable

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import wx_jax as wx
from tests.cases import slow_unless
from tests.processes import fresh_python
from wx_jax import networks

SIZES = {"batch": 2, "time": 5, "lead": 3, "station": 4, "variable": 2, "nwp_variable": 1}
SIZES |= {"hidden": 7, "node": 3, "channel": 2, "lag": 3, "edge": 4, "row": 4, "column": 3}
SIZES |= {"coordinate": 5, "rate": 6, "point": 7, "inducing": 3}
HISTORY, NWP = "batch time station variable", "batch lead station nwp_variable"
KEY = jax.random.key(0)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A module or a function, and the axes of its arguments and of its first result."""

    thing: nn.Module | Callable
    arguments: dict[str, str]
    result: str
    has_shortcuts: bool = False
    convolves: bool = False

    def inputs(self, dtype=np.float32, **sizes):
        """Above zero, as variances and speeds must be."""
        random = np.random.default_rng(0)
        return {
            name: random.uniform(0.2, 1, shape(axes, **sizes)).astype(dtype)
            for name, axes in self.arguments.items()
        }

    def variables(self, dtype=np.float32):
        """With no zeros, so that every weight matters, and biases that open DL-STF's ReLU."""
        if not isinstance(self.thing, nn.Module):
            return {}
        random = np.random.default_rng(1)
        shapes = jax.eval_shape(self.thing.init, KEY, **self.inputs())

        def drawn(path, leaf):
            mean = 1 if [part.key for part in path[-2:]] == ["output", "bias"] else 0.1
            return random.normal(mean, 0.2, leaf.shape).astype(dtype)

        return jax.tree.map_with_path(drawn, shapes)

    def __call__(self, variables, inputs, **shortcuts):
        if isinstance(self.thing, nn.Module):
            return self.thing.clone(**shortcuts).apply(variables, **inputs)
        return self.thing(**inputs, **shortcuts)


def shape(axes, **sizes):
    return tuple((SIZES | sizes)[axis] for axis in axes.split())


def definite(matrix):
    return matrix @ matrix.T + jnp.eye(len(matrix)) if matrix.ndim == 2 else matrix


def project(inducing_covariance, cross_covariance):
    return networks.project(definite(inducing_covariance), cross_covariance)


def elbo(projection, variance, values, noise, shift, precision):
    posterior = networks.Posterior(shift, definite(precision))
    return networks.elbo(projection, variance, values, noise, posterior)


def predictive(projection, variance, shift, precision):
    posterior = networks.Posterior(shift, definite(precision))
    return networks.predictive(projection, variance + 3, posterior)


POINTS = {"projection": "point inducing", "variance": "point"}
POSTERIOR = {"shift": "inducing", "precision": "inducing inducing"}
ERRORS = {"forecast": "batch lead", "truth": "batch lead"}
SMALL_GRAPHS = {"layers": 1, "channels": 2, "skip_channels": 3, "end_channels": 3, "kernels": (2,)}
CASES = {
    "MHSTN": Case(
        networks.MHSTN(3, lstm_size=2, filters=2, kernel_size=3),
        {"history": HISTORY, "nwp": NWP},
        "batch lead station",
        has_shortcuts=True,
        convolves=True,
    ),
    "HiSTGNN": Case(
        networks.HiSTGNN(3, **SMALL_GRAPHS),
        {"history": HISTORY},
        "batch lead station variable",
        convolves=True,
    ),
    "DPI": Case(
        networks.DPI(2, hidden=(3,), levelled=((1, 0),)),
        {"history": HISTORY, "nwp": NWP},
        "batch lead station variable",
        has_shortcuts=True,
    ),
    "DLSTF": Case(
        networks.DLSTF(3, stacks=((2,), (17, 2))),
        {"history": "batch time station"},
        "batch lead station",
        has_shortcuts=True,
    ),
    "Temporal": Case(
        networks.Temporal(3, 2),
        {"history": "batch time variable", "nwp": "batch lead nwp_variable"},
        "batch lead",
        has_shortcuts=True,
    ),
    "Spatial": Case(
        networks.Spatial(3, 2, 3), {"hidden": "batch hidden station"}, "batch lead", convolves=True
    ),
    "Ensemble": Case(
        networks.Ensemble(), {"temporal": "batch lead", "spatial": "batch lead"}, "batch lead"
    ),
    "LSTMStack": Case(
        networks.LSTMStack((2,)), {"history": "batch time station"}, "batch station", True
    ),
    "GatedInception": Case(
        networks.GatedInception(2, (2, 3), padded=True),
        {"inputs": "batch time node channel"},
        "batch time node channel",
        convolves=True,
    ),
    "GraphConv": Case(
        networks.GraphConv(),
        {"inputs": "batch time node channel", "graph": "node node"},
        "batch time node channel",
    ),
    "triggering_kernel": Case(
        networks.triggering_kernel,
        {"speed": "batch lag edge", "travel": "batch lag edge", "weight": "edge", "decay": "edge"},
        "batch edge",
    ),
    "mrstk_covariance": Case(
        networks.mrstk_covariance,
        {"first": "row coordinate", "second": "column coordinate", "variance": "", "rates": "rate"},
        "row column",
        has_shortcuts=True,
    ),
    "mrstk_variance": Case(
        networks.mrstk_variance,
        {"points": "point coordinate", "variance": "", "rates": "rate"},
        "point",
    ),
    "project": Case(
        project,
        {"inducing_covariance": "inducing inducing", "cross_covariance": "point inducing"},
        "point inducing",
    ),
    "elbo": Case(elbo, POINTS | {"values": "point", "noise": "point"} | POSTERIOR, ""),
    "best_posterior": Case(
        networks.best_posterior,
        {"projection": "point inducing", "values": "point", "noise": "point"},
        "inducing",
    ),
    "predictive": Case(predictive, POINTS | POSTERIOR, "point"),
    "mhstn_loss": Case(networks.mhstn_loss, ERRORS, ""),
    "histgnn_loss": Case(networks.histgnn_loss, ERRORS, ""),
    "dlstf_loss": Case(networks.dlstf_loss, ERRORS, ""),
    "stdr_loss": Case(networks.stdr_loss, ERRORS, ""),
    "dpi_loss": Case(
        networks.dpi_loss, dict.fromkeys(("mean", "variance", "truth"), "batch lead"), ""
    ),
}
WHOLE = ["MHSTN", "HiSTGNN", "DPI", "DLSTF"]


def having(condition):
    return [name for name, case in CASES.items() if condition(case)]


def first(result):
    return jax.tree.leaves(result)[0]


def test_the_table_has_every_public_name():
    assert set(networks.__all__) - set(CASES) == {"Adjacency", "Posterior"}  # They take no array.


@pytest.mark.parametrize("name", slow_unless(["Temporal", "elbo", "mrstk_covariance"], CASES))
def test_derivatives_are_right_in_both_modes_to_second_order(name):
    case = CASES[name]
    with jax.enable_x64():
        given = case.variables(np.float64), case.inputs(np.float64)
        assert np.ptp(first(jax.jit(case)(*given))) > 0 or not case.result
        check_grads(jax.jit(case), given, order=2, modes=("fwd", "rev"), eps=1e-6)


@pytest.mark.parametrize(
    "name", slow_unless(["DPI", "mrstk_covariance"], having(lambda case: case.has_shortcuts))
)
def test_the_shortcuts_give_the_gradient_of_autodiff(name):
    case = CASES[name]

    def gradients(shortcuts):
        def total(*given):
            results = jax.tree.leaves(case(*given, shortcuts=shortcuts))
            return sum(jnp.sin(3 * result).sum() for result in results)

        given = case.variables(np.float64), case.inputs(np.float64)
        return jax.tree.leaves(jax.jit(jax.grad(total, (0, 1)))(*given))

    with jax.enable_x64():
        for quick, plain in zip(gradients(True), gradients(False), strict=True):
            np.testing.assert_allclose(quick, plain, rtol=1e-7, atol=1e-9)


def test_only_the_shortcut_passes_a_gradient_through_dlstf_s_shut_relu():
    case = CASES["LSTMStack"]
    shut = case.variables()
    shut["params"]["output"]["bias"] -= 9
    for shortcuts in (False, True):
        slopes = jax.grad(lambda v, on=shortcuts: case(v, case.inputs(), shortcuts=on).sum())(shut)
        assert slopes["params"]["output"]["bias"].tolist() == [SIZES["batch"] * shortcuts] * 4


@pytest.mark.parametrize("name", CASES)
def test_bfloat16_is_promoted_as_flax_does(name):
    case = CASES[name]
    for weights in (np.float32, jnp.bfloat16):
        result = first(jax.eval_shape(case, case.variables(weights), case.inputs(jnp.bfloat16)))
        assert result.shape == shape(case.result)
        if isinstance(case.thing, nn.Module):
            assert result.dtype == weights


@pytest.mark.parametrize("name", slow_unless(["DPI", "elbo"], CASES))
def test_bfloat16_inputs_give_nearly_the_same(name):
    case = CASES[name]
    rounded, exact = (
        first(jax.jit(case)(case.variables(), case.inputs(dtype)))
        for dtype in (jnp.bfloat16, np.float32)
    )
    np.testing.assert_allclose(rounded.astype(np.float32), exact, rtol=0.03, atol=0.02)


@pytest.mark.parametrize("name", slow_unless(WHOLE, having(lambda case: "batch" in case.result)))
def test_it_exports_for_any_batch_and_with_each_platform_s_convolutions(name):
    case, (batch,) = CASES[name], jax.export.symbolic_shape("batch")
    variables = case.variables()
    inputs = {
        argument: jax.ShapeDtypeStruct(shape(axes, batch=batch), np.float32)
        for argument, axes in case.arguments.items()
    }
    function = jax.jit(lambda inputs: first(case(variables, inputs)))
    for platform in ("cuda", "tpu", "cpu"):
        exported = jax.export.export(function, platforms=[platform])(inputs)
        has_convolution = "stablehlo.convolution" in exported.mlir_module()
        assert has_convolution == (case.convolves and platform != "cpu")
    three = case.inputs(batch=3)
    np.testing.assert_allclose(exported.call(three), function(three), atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_a_wrong_shape_is_named_with_the_expected_axes(name):
    case = CASES[name]
    for argument, axes in case.arguments.items():
        inputs = case.inputs()
        inputs[argument] = inputs[argument][..., None]
        with pytest.raises(wx.InputError, match=rf"\b{argument}\b.* \(.*1,?\)") as raised:
            jax.eval_shape(case, case.variables(), inputs)
        if not name.endswith("_loss"):  # Those take any axes.
            assert f"{argument} must have the axes" in str(raised.value)
            assert re.findall(r"(\w+)(?:=\d+)?[,\]]", str(raised.value))[: len(axes.split())] == (
                axes.split()
            )


@pytest.mark.parametrize("name", WHOLE)
def test_a_size_that_the_weights_were_not_made_for_is_named(name):
    case = CASES[name]
    variables = case.variables()
    fixed = {"station", "variable", "nwp_variable", "lead", "time" if name == "HiSTGNN" else ""}
    for axis in fixed & set(" ".join(case.arguments.values()).split()):
        with pytest.raises(wx.InputError, match=rf"must have the axes .*\b{axis}={SIZES[axis]}"):
            jax.eval_shape(case, variables, case.inputs(**{axis: SIZES[axis] + 1}))
    with pytest.raises(wx.InputError, match=r"seeds, apply the module under jax\.vmap"):
        case(jax.tree.map(lambda leaf: leaf[None], variables), case.inputs())


@pytest.mark.parametrize("name", WHOLE)
@pytest.mark.parametrize("nested", [False, True])
def test_ordinary_keys_are_drawn_from_only_once(name, nested):
    """On a CPU, each use of one compiles for half a second."""
    case = CASES[name]
    module = nn.Sequential([case.thing]) if nested else case.thing
    init = jax.vmap(lambda key: module.init(key, *case.inputs().values()))
    program = str(jax.make_jaxpr(init)(jax.random.split(KEY, 10)))
    assert len(re.findall(r"key<fry>\[\d*\] = random_", program)) == 1


@pytest.mark.parametrize("name", ["MHSTN", "DPI", "DLSTF", "project", "elbo", "predictive"])
def test_a_cpu_gets_no_batch_of_factorisations(name):
    """Two of those at once hang a program on two cores."""
    case = CASES[name]

    def total(inputs, key):
        variables = case.thing.init(key, **case.inputs()) if name in WHOLE else {}
        return first(case(variables, inputs)).sum()

    stacked = {argument: np.stack([values] * 11) for argument, values in case.inputs().items()}
    program = jax.jit(jax.vmap(jax.value_and_grad(total))).lower(stacked, jax.random.split(KEY, 11))
    calls = re.findall(r"custom_call @lapack.*", program.as_text())
    assert calls
    assert not [call for call in calls if "tensor<11x" in call]


@pytest.mark.parametrize("name", slow_unless([], WHOLE))
def test_seeds_differ_and_do_not_depend_on_each_other(name):
    case, keys = CASES[name], jax.random.split(KEY, 3)
    stacked = jax.jit(jax.vmap(lambda key: case.thing.init(key, **case.inputs())))(keys)
    alone = jax.jit(case.thing.init)(jax.random.key_data(keys[1]), **case.inputs())
    for of_all, of_one in zip(*map(jax.tree.leaves, (stacked, alone)), strict=True):
        np.testing.assert_allclose(of_all[1], of_one, atol=1e-5)
    assert any((leaf[0] != leaf[1]).all() for leaf in jax.tree.leaves(stacked))


@pytest.mark.parametrize(("name", "fields"), [("HiSTGNN", {}), ("DPI", {"noise": 0.1})])
def test_train_draws_from_the_dropout_stream(name, fields):
    case = CASES[name]
    module, variables = case.thing.clone(**fields), case.variables()
    twins = {name: np.repeat(values[:1], 2, 0) for name, values in case.inputs().items()}
    train = jax.jit(
        lambda key: first(module.apply(variables, **twins, train=True, rngs={"dropout": key}))
    )
    one, other = train(KEY), train(jax.random.key(1))
    np.testing.assert_array_equal(one, train(KEY))
    assert not np.allclose(one, other)
    assert not np.allclose(one[0], one[1])


def test_the_papers_defaults_give_the_shapes_of_the_papers():
    history, nwp = jnp.zeros((8, 24, 9, 5)), jnp.zeros((8, 24, 9, 4))

    def result(module, *inputs):
        return jax.tree.map(jnp.shape, jax.eval_shape(module.init_with_output, KEY, *inputs)[0])

    assert result(networks.MHSTN(), history, nwp) == (8, 24, 9)
    assert result(networks.MHSTN(targets=2, output="temporal"), history) == (8, 24, 9, 2)
    assert result(networks.HiSTGNN(), history) == (8, 24, 9, 5)
    assert result(networks.DPI(), history, nwp) == ((8, 24, 9, 3),) * 2
    assert result(networks.DPI(1, horizon=2), history) == ((8, 2, 9, 1),) * 2
    assert result(networks.DLSTF(), history[..., 0]) == (8, 6, 9)
    assert result(networks.DLSTF(2, targets=(4, 1), alone=True), history) == (8, 2, 9, 2)


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (networks.DPI(3, horizon=2), "targets=3 must choose from the variables"),
        (networks.DPI(1), "Give nwp, or set horizon"),
        (networks.DLSTF(targets=(2,)), r"targets=\(2,\) must choose"),
        (networks.MHSTN(output="final"), "Unknown output 'final'"),
        (networks.HiSTGNN(fusion="sum"), "Unknown fusion 'sum'"),
        (networks.HiSTGNN(adjacency="predefined"), "give variable_graph"),
    ],
)
def test_a_field_that_cannot_be_meant_is_refused(module, message):
    with pytest.raises(wx.InputError, match=message):
        jax.eval_shape(module.init, KEY, np.zeros(shape(HISTORY), np.float32))


def test_weights_that_read_the_clock_ask_for_it():
    module, history = CASES["HiSTGNN"].thing, np.zeros(shape(HISTORY), np.float32)
    clock = np.zeros(shape("batch time"), np.float32)
    variables = jax.eval_shape(module.init, KEY, history, time_of_day=clock)
    with pytest.raises(wx.InputError, match="need time_of_day"):
        jax.eval_shape(module.apply, variables, history)


def test_the_losses_by_hand_with_a_truth_that_is_missing():
    forecast, truth, mask = [1.0, 5.0, 0.0], [3.0, 4.0, np.nan], [True, True, False]
    assert networks.mhstn_loss(forecast, truth, mask) == (4 + 1) / 2
    assert networks.histgnn_loss(forecast, truth, mask) == (2 + 1) / 2
    assert networks.stdr_loss(forecast, truth, mask, delta=0.5) == (4 + 1.5) / 2
    expected = np.log(4) / 2 + (4 + 1) / 16
    assert networks.dpi_loss(forecast, [4.0] * 3, truth, mask) == pytest.approx(expected)
    slope = jax.grad(networks.mhstn_loss)(jnp.array(forecast), truth, mask)
    assert slope.tolist() == [-2, 1, 0]
    assert networks.mhstn_loss(forecast, truth, [False] * 3) == 0


def test_importing_them_loads_no_pandas_or_xarray():
    code = "import sys, wx_jax.networks; print({'pandas', 'xarray'} & set(sys.modules))"
    assert fresh_python("-c", code).stdout == "set()\n"


@pytest.mark.parametrize(
    ("name", "sizes", "keywords", "message"),
    [
        ("MHSTN", {"batch": 0}, {}, "has no samples"),
        ("MHSTN", {}, {"neighbours": np.zeros((4, 2), int)}, "neighbour=4"),
        ("HiSTGNN", {}, {"train": True, "sample_keys": jax.random.split(KEY, 5)}, "batch=2"),
        ("Temporal", {"variable": 3}, {}, "variable=2"),
        ("Temporal", {"nwp_variable": 3}, {}, "nwp_variable=1"),
        ("Spatial", {"station": 5}, {}, "station=4"),
        ("Ensemble", {"lead": 5}, {}, "lead=3"),
        ("LSTMStack", {"station": 5}, {}, "station=4"),
        ("GraphConv", {"channel": 5}, {}, "channel=2"),
    ],
)
def test_inputs_that_the_weights_were_not_made_for_are_named(name, sizes, keywords, message):
    case = CASES[name]
    with pytest.raises(wx.InputError, match=message):
        jax.eval_shape(lambda: case(case.variables(), case.inputs(**sizes) | keywords))


def test_a_history_past_the_reach_of_short_weights_is_named():
    module = networks.HiSTGNN(horizon=2)
    variables = jax.eval_shape(module.init, KEY, jnp.ones((2, 6, 3, 2)))
    with pytest.raises(wx.InputError, match="time=11"):
        jax.eval_shape(module.apply, variables, jnp.ones((2, 20, 3, 2)))


def test_a_station_that_dpi_lacks_is_not_taken_for_another():
    case = CASES["DPI"]
    ids = np.array([[0, 3, 4, -1]] * 2)
    apply = jax.jit(case.thing.clone(stations=4).apply)
    mean, _ = apply(case.variables(), **case.inputs(), station_ids=ids)
    assert np.isnan(mean).any((0, 1, 3)).tolist() == [False, False, True, True]
