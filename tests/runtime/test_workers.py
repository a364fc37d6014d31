"""A real Dask scheduler with two worker processes, on loopback."""

import contextlib
import os
import signal
import threading
import time

import distributed
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK
from tests.regions import network
from wx_jax.cli.main import main


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """A killed worker is started again, as `dask worker` does."""
    loopback = {
        "host": "127.0.0.1",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    folder = str(tmp_path_factory.mktemp("dask"))
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            dashboard_address=None,
            local_directory=folder,
            **loopback,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextlib.contextmanager
def losing_a_worker(cluster, has_begun):
    """Kills a worker that is at a job, once `has_begun()`."""
    cluster.wait_for_workers(2)
    pids, killed = cluster.run(os.getpid), []

    def kill_one_at_work():
        deadline = time.monotonic() + 300
        while not killed and time.monotonic() < deadline:
            time.sleep(0.05)
            for worker, tasks in cluster.processing().items():
                if tasks and not killed and has_begun():
                    os.kill(pids[worker], signal.SIGKILL)
                    killed.append(worker)

    (killer := threading.Thread(target=kill_one_at_work, daemon=True)).start()
    yield
    killer.join()
    assert killed


@pytest.mark.slow
def test_regions_lose_nothing_to_a_killed_worker(cluster, tmp_path, monkeypatch):
    """The workers read the files themselves, from another working folder."""
    monkeypatch.chdir(tmp_path)
    obs, nwp = network.simulated()
    obs.to_zarr("obs.zarr")
    nwp.to_netcdf("nwp.nc")
    train = "train --obs=obs.zarr --nwp=nwp.nc --history=6 --horizon=4 --stations_per_region=2"
    train = [*train.split(), "--model=mlp", "--set=max_epochs=3", "--seeds=2"]
    with losing_a_worker(cluster, lambda: any(tmp_path.glob("shared.partial/region*"))):
        assert main([*train, f"--scheduler={cluster.scheduler.address}", "--out=shared"]) == 0
    assert main([*train, "--out=alone"]) == 0
    shared, alone = wx.load("shared"), wx.load("alone")
    xr.testing.assert_identical(*(m.scenarios(obs, nwp, issue_time=ISSUE) for m in (shared, alone)))
    pd.testing.assert_frame_equal(shared._curves, alone._curves)


@pytest.mark.slow
def test_a_backtest_by_regions_is_the_same_on_workers(cluster):
    shared, alone = (
        wx.backtest(
            ["nwp"], TASK, *network.simulated(), folds=1, stations_per_region=4, scheduler=at
        )
        for at in (cluster.scheduler.address, None)
    )
    pd.testing.assert_frame_equal(shared.scores, alone.scores, check_exact=True)
    xr.testing.assert_identical(shared.forecasts, alone.forecasts)


@pytest.mark.slow
def test_a_backtest_loses_nothing_to_a_killed_worker(cluster, simulated, tmp_path):
    def run(**options):
        models, settings = ["nwp", "mlp"], SMALL["mlp"]
        return wx.backtest(models, TASK, *simulated, folds=4, seeds=2, settings=settings, **options)

    with losing_a_worker(cluster, lambda: any(tmp_path.glob("run.partial/*.npz"))):
        shared = run(scheduler=cluster.scheduler.address, out=tmp_path / "run")
    alone = run()
    pd.testing.assert_frame_equal(shared.scores, alone.scores, rtol=1e-4)
    pd.testing.assert_frame_equal(shared.curves, alone.curves, rtol=1e-3)
    xr.testing.assert_allclose(shared.forecasts, alone.forecasts, atol=1e-3)


@pytest.mark.slow
def test_a_sweep_is_the_same_on_workers(cluster, simulated):
    options = {
        "vary": {"learning_rate": [1e-3, 1e-2]},
        "seeds": 2,
        "stack": 2,
        "settings": SMALL["mlp"],
    }
    shared = wx.sweep("mlp", TASK, *simulated, **options, scheduler=cluster.scheduler.address)
    pd.testing.assert_frame_equal(shared, wx.sweep("mlp", TASK, *simulated, **options), rtol=1e-4)


def test_a_worker_s_warning_reaches_the_user(cluster, simulated):
    obs = simulated[0].where(simulated[0]["station"] != "simulated_1")
    with pytest.warns(wx.DataWarning, match="no observation to train on"):
        wx.backtest(
            ["mlp"],
            TASK,
            obs,
            simulated[1],
            folds=1,
            seeds=2,
            settings=SMALL["mlp"],
            scheduler=cluster.scheduler.address,
        )
