import gc
import os
import pathlib
import tempfile

# Set before JAX loads, and inherited by the processes that tests start. With the platform fixed,
# JAX looks for no cluster or accelerator, so it asks no metadata server.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests' processes already fill the cores.
_CACHE = tempfile.TemporaryDirectory(prefix="wx_jax-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)

import hypothesis  # noqa: E402
import pytest  # noqa: E402

import tests.shapes  # noqa: E402, F401  The jaxtyping hook expects its checker to be imported.
import wx_jax as wx  # noqa: E402
from tests import cases  # noqa: E402
from wx_jax.verify import splits  # noqa: E402

hypothesis.settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
wx.configure()
gc.set_threshold(200_000)  # As the command line does.

# These files fit the same models on the same shapes, so one process traces each program once.
_SHARING_FITS = (
    "test_accelerators.py",
    "test_contract.py",
    "test_backtest.py",
    "test_blend.py",
    "test_checkpoints.py",
    "test_dlstf.py",
    "test_daily_use.py",
    "test_checks.py",
    "test_new_stations.py",
    "test_what_is_read.py",
    "test_issue_times.py",
    "test_buckets.py",
    "test_batching.py",
    "test_any_subset.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share fits, public data sets or a file's fixtures run in one process."""
    for item in items:
        group = item.path.stem
        if item.path.name in _SHARING_FITS:
            group = "fits"
        elif "data_dir" in item.fixturenames:
            group = "data_sets"
        item.add_marker(pytest.mark.xdist_group(group))


@pytest.fixture(autouse=True)
def _quick_collections(request):
    """Each region collects the garbage, which takes seconds among all that earlier tests traced."""
    if "regions" in request.node.nodeid:
        gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("WX_JAX_DATA")
    if not folder or not (pathlib.Path(folder) / "airport").is_dir():
        pytest.skip("WX_JAX_DATA does not point at the benchmark data")
    return folder


@pytest.fixture(scope="session")
def simulated():
    """Simulated observations and NWP. Tests copy them before they change them."""
    return cases.simulated()


@pytest.fixture
def usual_capacity(monkeypatch):
    """Pads a fit's issues as those of all the `simulated` data are, so that it compiles nothing new."""
    hold_out = splits.hold_out

    def padded(data, issues):
        usual = cases.issue_count(with_nwp=bool(data.layout.nwp_variables))
        return hold_out(data, issues)._replace(capacity=usual)

    monkeypatch.setattr(splits, "hold_out", padded)
