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
import time

_LIBRARIES = [
    "absl.app",
    "dask.array",  # xarray imports these two when it first reads and writes.
    "distributed",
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


class Child:
    """Python with `-m MODULE`, `-c CODE` or a script. It is killed at the end of a `with` block."""

    def __init__(self, *arguments, cwd=None, env=None):
        self._arguments = [str(argument) for argument in arguments]
        self._folder = tempfile.TemporaryDirectory()
        self._outputs = [pathlib.Path(self._folder.name, name) for name in ("stdout", "stderr")]
        for file in self._outputs:
            file.touch()
        given = self._arguments, cwd or os.getcwd(), dict(env or os.environ), self._outputs
        self._process = _context.Process(target=_main, args=given)
        self._process.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()
        self._folder.cleanup()

    def wait_for(self, text):
        """Returns once it has printed `text`."""
        deadline = time.monotonic() + _TIMEOUT_SECONDS
        while text not in "".join(self._printed()):
            assert self._process.is_alive() and time.monotonic() < deadline, self._printed()
            time.sleep(0.01)

    def send(self, signal_number):
        os.kill(self._process.pid, signal_number)

    def result(self):
        """What `subprocess.run` would give."""
        self._process.join(_TIMEOUT_SECONDS)
        return subprocess.CompletedProcess(
            self._arguments, self._process.exitcode, *self._printed()
        )

    def _printed(self):
        return [file.read_text(encoding="utf-8", errors="replace") for file in self._outputs]


def python(*arguments, cwd=None):
    with Child(*arguments, cwd=cwd) as child:
        return child.result()


def fresh_python(*arguments, stdout=subprocess.PIPE, **options):
    """A whole new interpreter, for a test of what is imported or of how the program ends."""
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command,
        stdout=stdout,
        stderr=subprocess.PIPE,
        text=True,
        timeout=_TIMEOUT_SECONDS,
        **options,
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
