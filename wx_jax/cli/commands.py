"""One function per command: it turns flags into calls, and returns what to print."""

import pathlib
from typing import Any

from absl.flags import FlagValues

import wx_jax as wx
from wx_jax.arithmetic import ceil_div
from wx_jax.cli import arguments, inputs, options
from wx_jax.cli.station_files import StationFiles
from wx_jax.datasets import simulator
from wx_jax.errors import InputError, counted
from wx_jax.io import atomic, contents, writers
from wx_jax.regions.supply import Loaded
from wx_jax.report import inspection, text
from wx_jax.report.page import document
from wx_jax.workflows import converting


def demo(flags: FlagValues) -> str:
    from wx_jax.cli.demo import run

    return run(pathlib.Path(flags.out))


def inspect(flags: FlagValues) -> str:
    if not flags.obs and not flags.nwp:
        raise InputError("inspect needs --obs or --nwp.")
    task = arguments.task(flags, wx.Task())
    return inspection.of_inputs(*inputs.read(flags), task)


def convert(flags: FlagValues) -> str:
    if bool(flags.obs) == bool(flags.nwp):
        raise InputError("convert needs either --obs or --nwp.")
    out, task = pathlib.Path(flags.out), arguments.task(flags, wx.Task())
    writers.check_output(out)
    inputs.check_not_among(out, flags)
    text_bytes = sum(contents.text_bytes(inputs.paths_of(flags)).values())
    if text_bytes > contents.MAX_TEXT_BYTES:
        parts = ceil_div(text_bytes, contents.MAX_TEXT_BYTES)
        data = converting.in_parts(StationFiles(flags), task, parts, out)
    else:
        data = converting.at_once(Loaded(*inputs.read(flags)), task, out)
    unplaced = "latitude" in data.coords and out.suffix.lower() == ".csv" and not flags.stations
    hint = " The coordinates are left out, which a .nc file would keep." if unplaced else ""
    return f"Wrote {out}: {inspection.contents(data)}{hint}"


def train(flags: FlagValues) -> str:
    given = arguments.Arguments("train", flags)
    return given.summary(wx.fit(flags.model, *given.data(), **given.options()))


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
    layout, outages = trained_model(model).layout, model.task.outages
    if _is_by_regions(model):
        obs, nwp = StationFiles.for_regions(flags, layout, outages), None
    else:
        obs, nwp = inputs.for_forecast(flags, layout, outages)
    result = model.forecast(
        obs,
        nwp,
        issue_time=flags.issue_time,
        quantiles=flags.quantiles,
        calibrated=flags.calibrated,
        decisions=arguments.decisions(flags),
        report=report,
        skip_unknown_stations=flags.skip_unknown_stations,
        new_stations=flags.new_stations,
        issue_zone=flags.issue_zone,
        window=flags.window,
        capacity=flags.capacity,
        adapt=flags.adapt,
        live_obs=flags.live_obs,
        **arguments.display(flags),
    )
    writers.write_forecast(result, out)
    wrote = f"{out} and {report}" if report else out
    return f"Wrote {wrote}: {text.forecast(result, has_total=bool(flags.total))}"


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
    given = arguments.Arguments("backtest", flags)
    return given.summary(wx.backtest(given.models(), *given.data(), **given.options()))


def verify(flags: FlagValues) -> str:
    model = wx.load(flags.model_dir) if flags.model_dir else None
    outages = model.task.outages if model else None
    if flags.stations_per_region or (model and _is_by_regions(model)):
        obs, nwp = StationFiles.for_regions(flags, outages=outages), None
    else:
        obs, nwp = inputs.read(flags, outages=outages)
    result = wx.verify_forecasts(
        flags.forecasts,
        obs,
        nwp,
        stations_per_region=flags.stations_per_region,
        model=model,
        task=arguments.task(flags, model.task if model else wx.Task()),
        live_obs=flags.live_obs,
        out=flags.out,
        **arguments.display(flags),
    )
    return arguments.scores(result, flags.out)


def _is_by_regions(model: "wx.Forecaster") -> bool:
    from wx_jax.storage.by_region import ByRegion
    from wx_jax.workflows.forecaster import trained_model

    return isinstance(trained_model(model), ByRegion)


def sweep(flags: FlagValues) -> str:
    given = arguments.Arguments("sweep", flags)
    return given.summary(wx.sweep(flags.model, *given.data(), **given.options()))


def profile(flags: FlagValues) -> str:
    given = arguments.Arguments("profile", flags)
    return given.summary(wx.profile(flags.model, *given.data(), **given.options()))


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
    runs = counted(data.new_runs, "new run")
    return f"{data.terms}\n\n{flags.out} is up to date, with {runs}. Use {paths}"


def fetch(flags: FlagValues) -> str:
    from wx_jax.datasets import catalog

    return catalog.fetch(flags.dataset, flags.data_dir)
