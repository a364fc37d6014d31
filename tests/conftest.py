import os
import pathlib
import tempfile

# Set before JAX loads, and inherited by the processes that tests start. With the platform fixed,
# JAX looks for no cluster or accelerator, so it asks no metadata server.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TPU_SKIP_MDS_QUERY"] = "1"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
_CACHE = tempfile.TemporaryDirectory(prefix="wx_jax-tests-")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", _CACHE.name)

import hypothesis  # noqa: E402
import pytest  # noqa: E402

import tests.shapes  # noqa: E402, F401  The jaxtyping hook expects its checker to be imported.
import wx_jax as wx  # noqa: E402

hypothesis.settings.register_profile(
    "quick", max_examples=40, deadline=None, derandomize=True, database=None
)
hypothesis.settings.load_profile("quick")
wx.configure()


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("WX_JAX_DATA")
    if not folder or not (pathlib.Path(folder) / "airport").is_dir():
        pytest.skip("WX_JAX_DATA does not point at the benchmark data")
    return folder


@pytest.fixture(scope="session")
def network():
    """Simulated observations and NWP. Tests copy them before they change them."""
    return wx.simulate(stations=3, span="60d", seed=1)
