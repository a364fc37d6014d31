"""MRSTK's kernel and sparse Gaussian process, and what its resolutions may read."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import wx_jax as wx
from tests.cases import SMALL
from wx_jax import networks
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.models import registry
from wx_jax.models.mrstk import process
from wx_jax.networks import sparse_gp
from wx_jax.pipeline import fitting, predicting
from wx_jax.verify import splits

elbo = jax.jit(process.elbo, static_argnums=3)
project, gram = jax.jit(process.project), jax.jit(process.covariance)


def problem(seed=0, inducing=12, count=40):
    """Parameters, points, and a q that is not the best."""
    rng = np.random.default_rng(seed)
    x, z = (rng.uniform(0, 1, (n, 5)) * [3, 3, 6, 1, 1] for n in (count, inducing))
    shape = {"variance": rng.normal(-1, 0.5, ()), "rates": rng.normal(0, 1, 6)}
    params = {"kernel": shape, "inducing": z, "noise": np.log([0.3, 0.3])}
    points = process.Points(x, np.arange(count) % 2, rng.normal(size=count), np.ones(count, bool))
    half = rng.normal(0, 0.4, (inducing, inducing))
    q = sparse_gp.Posterior(rng.normal(size=inducing), np.eye(inducing) + half @ half.T)
    return jax.tree.map(jnp.asarray, (params, points, q))


def best(params, points):
    return process.optimum(params, project(params, points.coordinates), points)


def exact(params, points):
    """The covariance of the values, and their log marginal likelihood."""
    x, noise = points.coordinates, process.noise(params, points.resolution)
    covariance = np.array(gram(params, x, x), float) + np.diag(noise)
    return covariance, stats.multivariate_normal(cov=covariance).logpdf(points.value)


def moments(q):
    covariance = np.linalg.inv(np.array(q.precision, float))
    return covariance @ np.array(q.shift), covariance


def test_the_kernel_by_hand():
    rates = np.array([0.5, 0.1, 2, 3, 4, 5])
    params = {"variance": jnp.log(2.0), "rates": jnp.log(rates)}
    found = gram(
        {"kernel": params}, jnp.array([[0, 0, 0, 1, 0.5]]), jnp.array([[1, 1, 3, 0.5, 0.5]])
    ).item()
    expected = 2 * np.exp(-1 - 0.9) * (np.exp(-0.5) + np.exp(-1)) * (1 + np.exp(-2.5))
    assert found == pytest.approx(expected, rel=1e-5)


@given(st.integers(0, 999))
def test_the_kernel_is_positive_semi_definite_and_the_elbo_is_a_bound(seed):
    params, points, q = problem(seed)
    x = points.coordinates.at[:, :3].multiply(0.01)  # So that the resolutions' kernels matter.
    eigenvalues = np.linalg.eigvalsh(np.array(gram(params, x, x), float))
    assert eigenvalues[0] > -1e-6 * eigenvalues[-1]
    bounds = [float(elbo(params, one, points)[0]) for one in (q, best(params, points))]
    assert bounds[0] < bounds[1] < exact(params, points)[1]


def test_with_the_data_as_inducing_points_it_is_the_exact_process():
    params, points, _ = problem()
    params["inducing"], new = points.coordinates, problem(1)[1].coordinates
    (covariance, likelihood), q = exact(params, points), best(params, points)
    assert elbo(params, q, points)[0] == pytest.approx(likelihood, abs=0.05)
    cross, own = (np.array(gram(params, new, x)) for x in (points.coordinates, new))
    mean, variance = process.predict(params, q, new, project(params, new))
    np.testing.assert_allclose(mean, cross @ np.linalg.solve(covariance, points.value), atol=1e-3)
    expected = np.diag(own - cross @ np.linalg.solve(covariance, cross.T))
    np.testing.assert_allclose(variance, expected, atol=1e-3)


def test_one_full_natural_step_reaches_the_closed_form_optimum():
    params, points, q = problem()
    z, x, noise = params["inducing"], points.coordinates, 0.301
    zz, zx = (np.array(gram(params, z, other), float) for other in (z, x))
    inner = np.linalg.inv(zz + zx @ zx.T / noise)  # Titsias (2009).
    mean, covariance = moments(process.natural_step(q, best(params, points), 1.0))
    root = np.linalg.cholesky(zz)
    np.testing.assert_allclose(root @ mean, zz @ inner @ zx @ points.value / noise, atol=1e-3)
    np.testing.assert_allclose(root @ covariance @ root.T, zz @ inner @ zz, atol=1e-3)


def test_the_closed_form_equals_quadrature_and_gaps_add_nothing():
    params, points, q = problem()
    points = points._replace(known=jnp.arange(40) < 30)
    mean, variance = process.predict(
        params, q, points.coordinates, project(params, points.coordinates)
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    draws = np.array(mean)[:, None] + np.sqrt(np.array(variance))[:, None] * nodes
    expected = (
        stats.norm(draws, 0.301**0.5).logpdf(np.array(points.value)[:, None])
        @ weights
        / weights.sum()
    )
    m, s = moments(q)
    divergence = (np.trace(s) + m @ m - len(m) - np.linalg.slogdet(s)[1]) / 2
    assert float(elbo(params, q, points, 2.0)[0]) == pytest.approx(
        2 * expected[:30].sum() - divergence, rel=1e-5
    )


def test_the_hand_written_gradient_equals_differences():
    with jax.enable_x64():
        params, points, q = problem()
        slopes = jax.jit(jax.grad(process.elbo, has_aux=True))(params, q, points)[0]
        way = problem(1)[0]
        up, down = (
            elbo(jax.tree.map(lambda p, d, by=by: p + by * d, params, way), q, points)[0]
            for by in (1e-6, -1e-6)
        )
        along = sum(map(jnp.vdot, jax.tree.leaves(slopes), jax.tree.leaves(way)))
        assert float(along) == pytest.approx(float(up - down) / 2e-6, rel=1e-5)


def test_the_public_elbo_is_the_trainer_s_and_has_its_hessian_and_its_slope_in_q():
    with jax.enable_x64():
        params, points, q = problem()

        def bound(rates, precision):
            z, x = params["inducing"], points.coordinates
            kernel = jnp.exp(params["kernel"]["variance"]), jnp.exp(rates)
            zz, xz = (networks.mrstk_covariance(one, z, *kernel) for one in (z, x))
            variance = networks.mrstk_variance(x, *kernel)
            posterior = q._replace(precision=precision)
            return networks.elbo(networks.project(zz, xz), variance, points.value, 0.301, posterior)

        rates, way = params["kernel"]["rates"], np.linspace(-1, 1, 6)
        assert float(bound(rates, q.precision)) == pytest.approx(elbo(params, q, points)[0])
        slope = jax.jit(jax.grad(bound))
        up, down = (slope(rates + by * way, q.precision) for by in (1e-5, -1e-5))
        hessian = jax.jit(jax.hessian(bound))(rates, q.precision)
        np.testing.assert_allclose(hessian @ way, (up - down) / 2e-5, rtol=1e-5)
        assert abs(jax.jit(jax.grad(bound, 1))(rates, q.precision)).min() > 0


def test_cholesky_survives_a_singular_matrix_in_float32():
    half = np.random.default_rng(0).normal(size=(200, 3)).astype("f")
    matrix = jnp.asarray(half @ half.T)
    assert np.isnan(jnp.linalg.cholesky(matrix)).any()
    root = sparse_gp.cholesky(matrix, 0.0)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-2)


def test_elbo_predictions_and_natural_steps_agree_with_gpytorch():
    gpytorch, torch = map(pytest.importorskip, ("gpytorch", "torch"))
    from experiments.peers import mrstk_gpytorch

    params, points, q = problem()
    peer = mrstk_gpytorch.Process(params, q)
    x, y = (torch.tensor(np.array(part)) for part in (points.coordinates, points.value))
    with mrstk_gpytorch.in_float32():
        theirs = peer(x)
        bound = 120 * gpytorch.mlls.VariationalELBO(peer.likelihood, peer, 120)(theirs, y)
        (-bound / 120).backward()
    gpytorch.optim.NGD(peer.variational_parameters(), 120, 0.3).step()

    (ours, projection), slopes = jax.value_and_grad(elbo, has_aux=True)(params, q, points, 3.0)
    mean, variance = process.predict(params, q, points.coordinates, projection)
    assert ours == pytest.approx(bound.item(), rel=1e-4)
    np.testing.assert_allclose(mean, theirs.mean.detach(), atol=1e-4)
    np.testing.assert_allclose(variance, theirs.variance.detach(), atol=3e-4)  # It adds its jitter.
    np.testing.assert_allclose(
        slopes["inducing"], -120 * peer.variational_strategy.inducing_points.grad, atol=1e-2
    )
    stepped = process.natural_step(q, process.optimum(params, projection, points, 3.0), 0.3)
    shift, precision = (p.detach() for p in peer.variational_parameters())
    np.testing.assert_allclose(stepped.shift, shift, atol=1e-3)
    np.testing.assert_allclose(stepped.precision, -2 * precision, atol=1e-3)


@pytest.mark.slow
def test_no_resolution_leaks_the_future_and_a_backtest_equals_a_live_forecast():
    obs, _ = wx.simulate(8, "20d")
    task = wx.Task(["wind_speed"], 4, 2, step="3h", clusters=3, quality_control=False)
    settings = SMALL["mrstk"] | {"resolutions": [[8, 1], [2, 7]]}
    config, data = (
        registry.configs(["mrstk"], settings)["mrstk"],
        alignment.for_training(task, obs, None),
    )
    fitted = fitting.fit(
        "mrstk", config, data, splits.hold_out(data, windows.issue_rows(data)), (0,)
    )
    issued = np.datetime64(int(data.times[140]), "s")

    def forecast(obs):
        whole = alignment.for_training(task, obs, None)  # With the future in it, as in a backtest.
        return predicting.predict(fitted, whole, np.array([140])).distribution.location_scale

    later, ended = (
        obs.where(obs["time"] < issued + np.timedelta64(h, "h"), obs * 2) for h in (1, 0)
    )
    np.testing.assert_array_equal(forecast(later)[:3], forecast(obs)[:3])
    assert not np.allclose(forecast(ended).mean, forecast(obs).mean, atol=0.1)
    live = wx.Forecaster(task, fitted, {}).forecast(obs, issue_time=issued)
    np.testing.assert_allclose(live["wind_speed"], forecast(obs).mean[..., 0], atol=1e-4)


@pytest.mark.slow
def test_it_corrects_errors_that_stations_share(tmp_path):
    obs, _ = wx.simulate(12, "30d")
    task = wx.Task(["wind_speed"], 4, 1)
    settings = {"delta": 0, "inducing": 100, "look_back": 12}
    scores = wx.backtest(["stdr", "mrstk"], task, obs, folds=1, settings=settings).scores
    score = scores.set_index(["metric", "model"])["value"]
    assert score["mae", "mrstk"] < 0.97 * score["mae", "stdr"]
    assert 0.9 < score["own_coverage_2sigma", "mrstk"] < 0.99
