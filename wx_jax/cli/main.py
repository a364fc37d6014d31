"""The `wx-jax` program: parsing, help, messages and exit codes."""

import contextlib
import functools
import gc
import logging
import os
import re
import sys
import textwrap
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from absl import flags

import wx_jax
from wx_jax.cli import interrupts, options, plugins, streams
from wx_jax.errors import DataWarning, InputError, remembering, unknown

_HELP = {"-h", "--help", "-help", "--helpfull", "--helpshort", "help"}
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
_RESUME = ("train", "backtest", "sweep", "download")


def program() -> int:
    """`main` as a whole process, where the collector need not walk the libraries so often."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    streams.replace_closed()
    code = main()
    gc.freeze()
    return code


def main(arguments: Sequence[str] | None = None) -> int:
    """Runs a command. The exit code is 2 for a user's mistake and 1 for a failed read or write."""
    name, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name == "--version":
        streams.show(f"wx-jax {wx_jax.__version__}")
        return 0
    if name in _HELP:
        streams.show(_overview())
        return 0
    try:
        if name not in options.COMMANDS:
            raise unknown("command", name, options.COMMANDS)
        values = flags.FlagValues()
        options.define(name, values)
        if (_HELP - {"help"}) & set(rest):
            streams.show(_help(name, values))
            return 0
        _parse(name, values, rest)
    except InputError as error:
        return _fail(error, 2)
    return run(name, values)


def run(name: str, values: flags.FlagValues, work: Callable[[], None] | None = None) -> int:
    """Runs a command on parsed flags, or a script's `work` in its place. Returns the exit code."""
    work = work or functools.partial(_command, name, values)
    if not getattr(values, "coordinator", None):
        return _run(name, values, work)
    from wx_jax.runtime import hosts

    try:
        code = _run(name, values, work)
    except Exception:
        code = 1
        traceback.print_exc()
    if code and hosts.count() > 1:
        sys.stderr.flush()
        os._exit(code)  # An orderly exit would wait for the processes that wait for this one.
    return code


def _command(name: str, values: flags.FlagValues) -> None:
    from wx_jax.cli import commands

    result = getattr(commands, name)(values)
    if not getattr(values, "process_id", None):
        streams.show(result, is_all_there_is=not getattr(values, "out", None))


def _run(name: str, values: flags.FlagValues, work: Callable[[], None]) -> int:
    try:
        absent = [flag for flag in options.command(name).required if not values[flag].value]
        if absent:
            raise InputError(f"{name} needs --{' and --'.join(absent)}. See wx-jax {name} --help.")
        with interrupts.never_lost(), _messages(quiet="quiet" in values and values.quiet):
            if "cpu_devices" in values:
                job = {flag: values[flag].value for flag in options.HOSTS if flag in values}
                wx_jax.configure(values.cpu_devices, values.compilation_cache, **job)
            plugins.load(getattr(values, "plugins", None) or ())
            work()
    except InputError as error:
        return _fail(error, 2)
    except OSError as error:
        return _fail(error, 1)
    except KeyboardInterrupt:
        return _fail("Interrupted." + " The same command resumes it." * (name in _RESUME), 130)
    return 0


def _parse(name: str, values: flags.FlagValues, arguments: Sequence[str]) -> None:
    try:
        given = values.read_flags_from_files([*arguments])
        for at, argument in enumerate(given):  # Its value may be left out.
            if argument == "--report" and [*given, "-"][at + 1].startswith("-"):
                given[at] = "--report="
        _, *stray = values([name, *given])
    except flags.UnrecognizedFlagError as error:
        raise unknown("flag", f"--{error.flagname}", (f"--{flag}" for flag in values)) from None
    except flags.Error as error:
        raise InputError(
            f"{str(error).removeprefix('ERROR:: ')}. See wx-jax {name} --help."
        ) from None
    if name == "fetch" and len(stray) == 1 and not values.dataset:
        values["dataset"].parse(stray.pop())
    if stray:
        raise unexpected(stray[0])


def unexpected(argument: str) -> InputError:
    """Returns the error for an argument that belongs to no flag."""
    return InputError(
        f"Unexpected argument {argument!r}. Write --flag=value, with quotes around a glob."
    )


def _fail(message: object, code: int) -> int:
    streams.tell(f"error: {message}")
    return code


@contextlib.contextmanager
def _messages(quiet: bool) -> Iterator[None]:
    """Sends progress, and each different warning of our own once, to stderr."""
    log, handler, seen = logging.getLogger("wx_jax"), streams.LogHandler(), set()
    level, propagate = log.level, log.propagate

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, DataWarning) and str(message) not in seen:
            seen.add(str(message))
            streams.tell(f"warning: {message}")

    log.addHandler(handler)
    log.setLevel(logging.WARNING if quiet else logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings(), remembering():
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = show
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate


def _overview() -> str:
    rows = (f"  {name:9} {command.summary}" for name, command in options.COMMANDS.items())
    return "\n".join(
        [
            f"{wx_jax.__doc__}\n\nusage: wx-jax COMMAND [--flag=value ...]\n",
            *rows,
            "\nwx-jax COMMAND --help lists its flags.",
        ]
    )


def _help(name: str, values: flags.FlagValues) -> str:
    command = options.COMMANDS[name]
    required = "".join(f" --{flag}=..." for flag in command.required)
    lines = [f"{command.summary}\n\nusage: wx-jax {name}{required} [--flag=value ...]\n"]
    for flag in map(values.__getitem__, values):
        text = re.sub(r";\s+repeat this option.*", ". Repeatable.", flag.help)
        text += "" if flag.default is None else f" Default: {flag.default_unparsed}."
        label = f"  --{'[no]' * flag.boolean}{flag.name}"
        lines.append(
            textwrap.fill(text, 100, initial_indent=f"{label:29} ", subsequent_indent=" " * 30)
        )
    return "\n".join([*lines, f"{'  --flagfile':30}A file of further flags, one on each line."])
