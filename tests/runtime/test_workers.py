"""A real Dask scheduler with two worker processes, on loopback."""

import os
import signal
import threading
import time

import distributed
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import SMALL, TASK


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


@pytest.mark.slow
def test_a_backtest_loses_nothing_to_a_killed_worker(cluster, simulated, tmp_path):
    pids, killed = cluster.run(os.getpid), []

    def kill_one_at_work():
        deadline = time.monotonic() + 300
        while not killed and time.monotonic() < deadline:
            time.sleep(0.05)
            for worker, tasks in cluster.processing().items():
                if tasks and not killed and any(tmp_path.glob("run.partial/*.npz")):
                    os.kill(pids[worker], signal.SIGKILL)
                    killed.append(worker)

    def run(**options):
        models, settings = ["nwp", "mlp"], SMALL["mlp"]
        return wx.backtest(models, TASK, *simulated, folds=4, seeds=2, settings=settings, **options)

    (killer := threading.Thread(target=kill_one_at_work, daemon=True)).start()
    shared = run(scheduler=cluster.scheduler.address, out=tmp_path / "run")
    killer.join()
    assert killed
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
