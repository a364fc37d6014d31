"""An absl program with the flags and the messages of a `wx-jax` command."""

import functools
import sys
from collections.abc import Callable
from typing import Any

from absl import app, flags, logging

from wx_jax.cli import main, options, streams
from wx_jax.errors import unknown

_COMMANDS = ("train", "backtest", "sweep", "profile")


class Script:
    """Defines a command's flags for an absl program, and turns them into arguments.

    The programs in `launch/` are written with it.

    Example:
        script = wx.Script("train")

    Args:
        command: `train`, `backtest`, `sweep` or `profile`. Without one, there are only the flags of
            the data, the task and the seeds.
    """

    def __init__(self, command: str | None = None) -> None:
        if command is not None and command not in _COMMANDS:
            raise unknown("command for a script", command, _COMMANDS)
        self._name = command or options.OWN_SCRIPT
        options.define(self._name, flags.FLAGS)
        for flag in flags.FLAGS.get_flags_for_module(options.__name__):
            flags.FLAGS.register_key_flag_for_module(sys.argv[0], flag)  # For --help.

    def run(self, work: Callable[[], None]) -> None:
        """Parses the flags, sets JAX up, imports `--plugins`, calls `work` and exits.

        Libraries log only their warnings, unless `--verbosity` asks for more.
        """

        def parsed(arguments: list[str]) -> int:
            if not flags.FLAGS["verbosity"].present:
                logging.set_verbosity(logging.WARNING)
            return main.run(self._name, flags.FLAGS, functools.partial(_alone, work, arguments[1:]))

        app.run(parsed)

    def data(self) -> tuple[Any, Any, Any]:
        """Returns the `Task`, the observations and the NWP: from the files, or from `--dataset`.

        With `--stations_per_region` nothing is read yet. In place of the observations it gives the
        files, for `fit` or `backtest` to read by regions, and in place of the NWP None.
        """
        return self._arguments.data()

    def models(self) -> list[str] | None:
        """Returns the models of a backtest, from `--models` and `--model`."""
        return self._arguments.models()

    def options(self) -> dict[str, Any]:
        """Returns the other flags as keywords of the command's function, such as `seeds`."""
        return self._arguments.options()

    def show(self, result: Any) -> None:
        """Prints the result of the command's function as `wx-jax` does, in process 0 alone."""
        if not getattr(flags.FLAGS, "process_id", None):
            streams.show(self._arguments.summary(result), is_all_there_is=False)

    @functools.cached_property
    def _arguments(self) -> Any:
        from wx_jax.cli.arguments import Arguments  # --help answers without the libraries.

        return Arguments(self._name, flags.FLAGS)


def _alone(work: Callable[[], None], stray: list[str]) -> None:
    if stray:
        raise main.unexpected(stray[0])
    work()
