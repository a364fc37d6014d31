"""One function per command: it turns flags into calls, and returns what to print."""

import dataclasses
import pathlib
from typing import Any

from absl.flags import FlagValues

import wx_jax as wx
from wx_jax.cli import inputs, options, settings
from wx_jax.data import capacity, regular
from wx_jax.datasets import simulator
from wx_jax.durations import format_time
from wx_jax.errors import InputError, warn
from wx_jax.io import atomic, readers, writers
from wx_jax.report import inspection, text
from wx_jax.report.page import document


def demo(flags: FlagValues) -> str:
    from wx_jax.cli.demo import run

    return run(pathlib.Path(flags.out))


def inspect(flags: FlagValues) -> str:
    if not flags.obs and not flags.nwp:
        raise InputError("inspect needs --obs or --nwp.")
    task = _task(flags, wx.Task())
    return inspection.of_inputs(*inputs.read(flags), task)


def convert(flags: FlagValues) -> str:
    if bool(flags.obs) == bool(flags.nwp):
        raise InputError("convert needs either --obs or --nwp.")
    out, task = pathlib.Path(flags.out), _task(flags, wx.Task())
    writers.check_output(out)
    inputs.check_not_among(out, flags)
    obs, nwp = inputs.read(flags)
    for read in nwp.values() if isinstance(nwp, dict) else [obs if nwp is None else nwp]:
        for fact in read.encoding["assumed"]:
            if fact.startswith(readers.NO_WIND) and not capacity.is_of_a_plant(read):
                warn(fact)
    data = regular.observations(obs, task) if nwp is None else regular.nwp(nwp, task)
    writers.write_data(data, out)
    unplaced = "latitude" in data.coords and out.suffix.lower() == ".csv" and not flags.stations
    hint = " The coordinates are left out, which a .nc file would keep." if unplaced else ""
    return f"Wrote {out}: {inspection.contents(data)}{hint}"


def train(flags: FlagValues) -> str:
    if not flags.process_id:
        atomic.check_folder(pathlib.Path(flags.out), "model")
    forecaster = wx.fit(
        flags.model, _task(flags, wx.Task()), *inputs.read(flags), out=flags.out, **_fitting(flags)
    )
    return f"Wrote {flags.out}: {forecaster}{text.learned(forecaster.explain())}"


def forecast(flags: FlagValues) -> str:
    from wx_jax.workflows.forecaster import trained_model

    out = pathlib.Path(flags.out)
    writers.check_output(out)
    report = (
        None if flags.report is None else pathlib.Path(flags.report or out.with_suffix(".html"))
    )
    if report:
        document.check(report)
    if not flags.obs and not flags.nwp:
        raise InputError("forecast needs --obs, --nwp or both. See wx-jax forecast --help.")
    inputs.check_not_among(out, flags)
    model = wx.load(flags.model_dir)
    obs, nwp = inputs.for_forecast(flags, trained_model(model).layout, model.task.outages)
    result = model.forecast(
        obs,
        nwp,
        issue_time=flags.issue_time,
        quantiles=flags.quantiles,
        calibrated=flags.calibrated,
        decisions=_decisions(flags),
        report=report,
        skip_unknown_stations=flags.skip_unknown_stations,
        new_stations=flags.new_stations,
        issue_zone=flags.issue_zone,
        window=flags.window,
        capacity=flags.capacity,
        **_display(flags),
    )
    writers.write_forecast(result, out)
    wrote = f"{out} and {report}" if report else out
    return f"Wrote {wrote}: {text.forecast(result)}"


def explain(flags: FlagValues) -> str:
    forecaster = wx.load(flags.model_dir)
    learned = forecaster.explain(communities=flags.communities)
    if not learned.variables:
        raise InputError(
            f"{forecaster} has nothing to show. explain works for blend, mhstn and the models that "
            "learn a graph."
        )
    if not flags.out:
        return f"{forecaster}{text.learned(learned)}"
    if flags.out.lower().endswith(".nc"):
        writers.write_netcdf(learned, pathlib.Path(flags.out))
    else:
        forecaster.draw(flags.out, communities=flags.communities)
    return f"Wrote {flags.out}."


def backtest(flags: FlagValues) -> str:
    task, obs, nwp, protocol = _data("backtest", flags)
    spans = {"test_span": flags.test_span, "train_span": flags.train_span}
    folds: dict[str, Any] = {"folds": flags.folds} if flags.folds else {}
    if protocol and not any(spans.values()):
        folds["folds"] = protocol.last(flags.folds) if flags.folds else protocol
    result = wx.backtest(
        [*(flags.models or ["baselines"]), flags.model] if flags.model else flags.models,
        task,
        obs,
        nwp,
        out=flags.out,
        quantiles=flags.quantiles,
        decisions=_decisions(flags),
        scheduler=flags.scheduler,
        live_obs=flags.live_obs,
        obs_delay=flags.obs_delay,
        hold_out_stations=flags.hold_out_stations,
        **_display(flags),
        **folds,
        **spans,
        **_fitting(flags),
    )
    return _scores(result, flags.out)


def verify(flags: FlagValues) -> str:
    model = wx.load(flags.model_dir) if flags.model_dir else None
    result = wx.verify_forecasts(
        flags.forecasts,
        *inputs.read(flags, outages=model.task.outages if model else None),
        model=model,
        task=_task(flags, model.task if model else wx.Task()),
        live_obs=flags.live_obs,
        out=flags.out,
        **_display(flags),
    )
    return _scores(result, flags.out)


def sweep(flags: FlagValues) -> str:
    vary = settings.space(flags.model, flags.vary)
    task, obs, nwp, protocol = _data("sweep", flags)
    names = "trials", "metric", "folds", "validation_span", "until", "stack", "out", "scheduler"
    given: dict[str, Any] = {name: flags[name].value for name in names}
    if protocol and not flags.until:
        given["until"] = format_time(protocol.folds[0].test.start)
    trials = wx.sweep(flags.model, task, obs, nwp, vary=vary, **given, **_fitting(flags))
    best = pathlib.Path(flags.out) / "best.flags"
    return (
        f"{text.sweep(trials)}\n\nWrote {flags.out}. To use the winner, give train or backtest "
        f"--flagfile={best}, with your files{' and --plugins' * bool(flags.plugins)}."
    )


def profile(flags: FlagValues) -> str:
    from wx_jax.workflows.profile import run

    if flags.obs or flags.nwp or flags.dataset:
        task, obs, nwp, _ = _data("profile", flags)
    else:
        task, (obs, nwp) = _task(flags, wx.Task()), wx.simulate()
    out = pathlib.Path(flags.out)
    found = run(flags.model, task, obs, nwp, epochs=flags.epochs, out=out, **_fitting(flags))
    source = "" if flags.obs or flags.dataset else "On simulated data, as none was given.\n\n"
    return (
        f"{source}{text.profile(*found)}\n\nWrote {out}. Open {out / 'trace'} in XProf, or the "
        "perfetto_trace.json.gz within it in Perfetto."
    )


def simulate(flags: FlagValues) -> str:
    named: dict[str, Any] = {
        name: flags[name].value for name in ("seed", "gaps", "nwp_every", "nwp_reach")
    }
    with atomic.new_folder(pathlib.Path(flags.out), "simulation") as folder:
        obs, nwp = wx.simulate(flags.stations, flags.span, flags.step, **named)
        writers.write_data(obs, folder / f"obs.{flags.format}")
        writers.write_data(nwp, folder / f"nwp.{flags.format}")
        writers.write_csv(
            obs.drop_dims("time").to_dataframe().reset_index(), folder / "stations.csv"
        )
        (folder / "README.txt").write_text(f"{simulator.LABEL}\n", encoding="utf-8")
    return f"Wrote {flags.out}: simulated obs.{flags.format}, nwp.{flags.format} and stations.csv."


def download(flags: FlagValues) -> str:
    asked: dict[str, Any] = {name: flags[name].value for name in options.DOWNLOAD}
    data = wx.download(flags.out, **asked)
    paths = f"--obs={data.obs} " * bool(data.obs) + f"--nwp={data.nwp} --stations={data.stations}"
    return f"{data.terms}\n\n{flags.out} is up to date, with {data.new_runs} new runs. Use {paths}"


def fetch(flags: FlagValues) -> str:
    from wx_jax.datasets import catalog

    return catalog.fetch(flags.dataset, flags.data_dir)


def _data(command: str, flags: FlagValues) -> tuple[wx.Task, Any, Any, Any]:
    """The task, the observations, the NWP, and a data set's protocol."""
    if bool(flags.dataset) == bool(flags.obs):
        raise InputError(
            f"{command} needs either --obs (with --nwp, if you have one) or --dataset."
        )
    if flags.dataset and flags.nwp:
        raise InputError("--nwp goes with --obs. A --dataset brings its own NWP, if it has one.")
    if flags.dataset:
        benchmark = wx.load_dataset(flags.dataset, flags.data_dir, flags.protocol)
        return _task(flags, benchmark.task), benchmark.obs, benchmark.nwp, benchmark.protocol
    if flags.protocol:
        raise InputError(
            "--protocol goes with --dataset. On your own data, use --train_span for rolling folds."
        )
    return _task(flags, wx.Task()), *inputs.read(flags), None


def _scores(result: "wx.Backtest", out: str) -> str:
    summary = text.backtest(result.scores, result.comparison, result.run)
    return f"{summary}\n\nWrote {out}. Open its report.html. Every metric is in scores.csv."


def _display(flags: FlagValues) -> dict[str, Any]:
    return {"report_units": flags.report_units or (), "report_timezone": flags.report_timezone}


def _task(flags: FlagValues, base: wx.Task) -> wx.Task:
    given: dict[str, Any] = {
        name: flags[name].value
        for name in options.TASK
        if name in flags and flags[name].value is not None
    }
    return dataclasses.replace(base, **given)


def _decisions(flags: FlagValues) -> wx.Decisions:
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


def _fitting(flags: FlagValues) -> dict[str, Any]:
    given = {key: settings.value(text) for key, text in settings.pairs("set", flags.set).items()}
    return {"seeds": range(flags.seed, flags.seed + flags.seeds), "settings": given}
