"""Python in another process, without importing the libraries again each time.

The processes are forked from a server that has imported JAX, pandas and the rest, and has done
nothing with them. Each imports wx_jax and starts JAX for itself.
"""

import contextlib
import multiprocessing
import os
import pathlib
import runpy
import subprocess
import sys
import tempfile

_LIBRARIES = [
    "absl.app",
    "flax.linen",
    "jax",
    "netCDF4",
    "optax",
    "orbax.checkpoint",
    "pandas",
    "scipy.io",
    "scipy.optimize",
    "scipy.spatial",
    "xarray",
]
_TIMEOUT_SECONDS = 900
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(_LIBRARIES)


def python(*arguments, cwd=None):
    """As `subprocess.run` of Python with `-m MODULE`, `-c CODE` or a script."""
    arguments = [str(argument) for argument in arguments]
    with tempfile.TemporaryDirectory() as folder:
        outputs = [pathlib.Path(folder, name) for name in ("stdout", "stderr")]
        given = arguments, cwd or os.getcwd(), dict(os.environ), outputs
        process = _context.Process(target=_main, args=given)
        process.start()
        process.join(_TIMEOUT_SECONDS)
        process.kill()
        said = [file.read_text(encoding="utf-8") for file in outputs]
        return subprocess.CompletedProcess(arguments, process.exitcode, *said)


def fresh_python(*arguments, **options):
    """A whole new interpreter, for a test of what is imported."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=_TIMEOUT_SECONDS, **options
    )


@contextlib.contextmanager
def _redirected(outputs):
    with open(outputs[0], "wb") as stdout, open(outputs[1], "wb") as stderr:
        os.dup2(stdout.fileno(), 1)
        os.dup2(stderr.fileno(), 2)
        yield


def _main(arguments, cwd, environment, outputs):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.path.insert(0, str(cwd))
    first, *rest = arguments
    with _redirected(outputs):
        if first == "-m":
            sys.argv = rest
            runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
        elif first == "-c":
            sys.argv = [first, *rest[1:]]
            exec(rest[0], {"__name__": "__main__"})
        else:
            sys.argv = arguments
            runpy.run_path(first, run_name="__main__")
