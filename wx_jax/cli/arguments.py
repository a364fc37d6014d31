"""Flags as the arguments of the calls that train, and those calls' results as text."""

import dataclasses
import functools
import pathlib
from typing import Any, NamedTuple

from absl.flags import FlagValues

import wx_jax as wx
from wx_jax.cli import inputs, options, settings
from wx_jax.cli.station_files import StationFiles
from wx_jax.durations import format_time
from wx_jax.errors import InputError
from wx_jax.io import atomic
from wx_jax.report import text
from wx_jax.verify.splits import Protocol

_PASSED_ON = {
    "train": ("out", "tensorboard", "stations_per_region", "scheduler"),
    "backtest": (
        *("out", "tensorboard", "scheduler", "baseline", "quantiles", "test_span", "train_span"),
        *("live_obs", "obs_delay", "hold_out_stations", "test_start", "stations_per_region"),
    ),
    "sweep": (
        *("out", "tensorboard", "scheduler", "trials", "metric", "folds", "validation_span"),
        *("until", "stack"),
    ),
    "profile": ("out", "epochs"),
}


class _Data(NamedTuple):
    task: wx.Task
    obs: Any
    nwp: Any
    protocol: Protocol | None = None  # A public data set's folds.


class Arguments:
    """What the flags of `train`, `backtest`, `sweep`, `profile` or a loop of one's own ask for."""

    def __init__(self, command: str, flags: FlagValues) -> None:
        self._command, self._flags = command, flags

    def data(self) -> tuple[wx.Task, Any, Any]:
        """Returns the task, the observations and the NWP."""
        return self._data.task, self._data.obs, self._data.nwp

    def models(self) -> list[str] | None:
        """Returns those of a backtest."""
        flags = self._flags
        return [*(flags.models or ["baselines"]), flags.model] if flags.model else flags.models

    def options(self) -> dict[str, Any]:
        """Returns the keywords of the command's function."""
        flags = self._flags
        found = {name: flags[name].value for name in _PASSED_ON.get(self._command, ())}
        found["seeds"] = range(flags.seed, flags.seed + flags.seeds)
        if "set" in flags:
            pairs = settings.pairs("set", flags.set)
            found["settings"] = {key: settings.value(written) for key, written in pairs.items()}
        if self._command == "backtest":
            found |= {"decisions": decisions(flags), **display(flags), **self._folds()}
        if self._command == "sweep":
            found["vary"] = settings.space(flags.model, flags.vary)
            if self._data.protocol and not flags.until:
                found["until"] = format_time(self._data.protocol.folds[0].test.start)
        return found

    def summary(self, result: Any) -> str:
        """Returns what the command prints of its function's result."""
        flags, out = self._flags, pathlib.Path(self._flags.out)
        if self._command == "train":
            return f"Wrote {flags.out}: {result}{text.learned(result.explain())}"
        if self._command == "backtest":
            return scores(result, flags.out)
        if self._command == "sweep":
            best = out / "best.flags"
            return (
                f"{text.sweep(result)}\n\nWrote {flags.out}. Its report.html has the learning "
                f"curves. To use the winner, give train or backtest --flagfile={best}, "
                f"with your files{' and --plugins' * bool(flags.plugins)}."
            )
        source = "" if flags.obs or flags.dataset else "On simulated data, as none was given.\n\n"
        return (
            f"{source}{text.profile(*result)}\n\nWrote {out}. Open {out / 'trace'} in XProf, or "
            "the perfetto_trace.json.gz within it in Perfetto."
        )

    def _folds(self) -> dict[str, Any]:
        flags, protocol = self._flags, self._data.protocol
        if protocol and not (flags.test_start or flags.test_span or flags.train_span):
            return {"folds": protocol.last(flags.folds) if flags.folds else protocol}
        return {"folds": flags.folds} if flags.folds else {}

    def _check_before_reading(self) -> None:
        flags = self._flags
        if self._command == "train" and not flags.process_id:
            atomic.check_folder(pathlib.Path(flags.out), "model")
        if self._command == "sweep":
            settings.space(flags.model, flags.vary)
        if bool(flags.dataset) == bool(flags.obs):
            raise InputError(
                f"{self._command} needs either --obs (with --nwp, if you have one) or --dataset."
            )
        if flags.dataset and flags.nwp:
            raise InputError(
                "--nwp goes with --obs. A --dataset brings its own NWP, if it has one."
            )
        if flags.protocol and not flags.dataset:
            raise InputError(
                "--protocol goes with --dataset. On your own data, use --train_span for rolling "
                "folds."
            )

    @functools.cached_property
    def _data(self) -> _Data:
        flags = self._flags
        if self._command == "profile" and not (flags.obs or flags.nwp or flags.dataset):
            return _Data(task(flags, wx.Task()), *wx.simulate())
        self._check_before_reading()
        if not flags.dataset and getattr(flags, "stations_per_region", None):
            return _Data(task(flags, wx.Task()), StationFiles.for_regions(flags), None)
        if not flags.dataset:
            return _Data(task(flags, wx.Task()), *inputs.read(flags))
        public = wx.load_dataset(flags.dataset, flags.data_dir, flags.protocol)
        return _Data(task(flags, public.task), public.obs, public.nwp, public.protocol)


def scores(result: "wx.Backtest", out: str) -> str:
    """Returns what is printed of a backtest or a verification in the folder `out`."""
    summary = text.backtest(result.scores, result.comparison, result.run)
    return f"{summary}\n\nWrote {out}. Open its report.html. Every metric is in scores.csv."


def display(flags: FlagValues) -> dict[str, Any]:
    """Returns the keywords of a report's units and zone."""
    return {"report_units": flags.report_units or (), "report_timezone": flags.report_timezone}


def task(flags: FlagValues, base: wx.Task) -> wx.Task:
    """Returns `base` with what the flags change."""
    given: dict[str, Any] = {
        name: flags[name].value
        for name in options.TASK
        if name in flags and flags[name].value is not None
    }
    return dataclasses.replace(base, **given)


def decisions(flags: FlagValues) -> wx.Decisions:
    """Returns the thresholds, runways and turbine that the flags name."""
    given: dict[str, Any] = {
        name: flags[name].value
        for name in (*options.DECISIONS, "total")
        if name in flags and flags[name].present
    }
    for flag in ("exceed", "runways"):
        grouped: dict[str, list[str]] = {}
        for entry in given.pop(flag, ()):
            owner, _, value = entry.rpartition(":")
            grouped.setdefault(owner, []).append(value)
        if "" in grouped and (flag == "exceed" or len(grouped) > 1):
            form = (
                "VARIABLE:THRESHOLD" if flag == "exceed" else "all HEADING or all STATION:HEADING"
            )
            raise InputError(f"--{flag} has {grouped[''][0]!r}, but its entries must be {form}.")
        given[flag] = grouped.get("", grouped)
    return wx.Decisions(**given)
