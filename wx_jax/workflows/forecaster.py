"""Train a model, forecast with it, save it and load it."""

import dataclasses
import os
import pathlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.data import alignment
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.live import issue_times, task_changes
from wx_jax.data.live.forecast_data import Request
from wx_jax.data.live.issue_times import Time
from wx_jax.data.panel import windows
from wx_jax.distributions.distribution import DEFAULT_LEVELS, checked_levels
from wx_jax.errors import InputError, listing, remembering, warn
from wx_jax.models import registry
from wx_jax.monitoring import summary
from wx_jax.pipeline import adapting, fitting, issuing
from wx_jax.pipeline import new_stations as transfer
from wx_jax.report.page import document
from wx_jax.report.page import forecast as forecast_page
from wx_jax.report.page.display import Display
from wx_jax.storage import checkpoints, curve_log, model_folder, provenance, resume
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
from wx_jax.verify import splits
from wx_jax.workflows import batching
from wx_jax.workflows.decisions import Decisions
from wx_jax.workflows.decisions import plan as plan_decisions


class Forecaster:
    """A trained model with its task. Get one from `fit` or `load`.

    Example:
        wx.load("model").forecast(obs, nwp)
    """

    def __init__(
        self,
        task: Task,
        fitted: Fitted,
        stated_units: dict[str, str],
        learning_curves: pd.DataFrame | None = None,
    ) -> None:
        self._task, self._fitted, self._stated_units = task, fitted, stated_units
        self._curves = curve_log.empty() if learning_curves is None else learning_curves

    def __repr__(self) -> str:
        layout, seeds = self._fitted.layout, self._fitted.seeds
        facts = [
            f"{self._fitted.name}: {', '.join(layout.outputs)}",
            f"stations: {len(layout.stations)}",
            f"horizon: {durations.format_duration(layout.horizon * layout.step)}",
        ]
        if seeds:
            facts.append(f"seeds: {len(seeds)}")
        return f"<Forecaster {'; '.join(facts)}>"

    @property
    def task(self) -> Task:
        """What it forecasts. Example: `forecaster.task.horizon`."""
        return self._task

    @property
    def stations(self) -> tuple[str, ...]:
        """The ids that it knows. Example: `obs.sel(station=list(forecaster.stations))`."""
        return self._fitted.layout.stations

    @remembering()
    def forecast(
        self,
        obs: TableOrDataset | None,
        nwp: NwpData | None = None,
        *,
        issue_time: Time | Iterable[Time] | None = None,
        quantiles: Sequence[float] = DEFAULT_LEVELS,
        calibrated: bool = True,
        decisions: Decisions | None = None,
        report: str | os.PathLike[str] | None = None,
        skip_unknown_stations: bool = False,
        new_stations: bool = False,
        report_units: Sequence[str] = (),
        report_timezone: str | None = None,
        issue_zone: str | None = None,
        window: str | None = None,
        capacity: float | Mapping[str, float] | None = None,
        adapt: str | None = None,
        live_obs: bool = True,
    ) -> xr.Dataset:
        """Forecasts every station: `<variable>(issue_time, lead, station)` and its `_quantiles`.

        Example:
            forecaster.forecast(obs, nwp)["wind_speed_quantiles"].sel(quantile=0.95)

        Args:
            obs: Observations. Any that are later than the issue time are ignored. With None,
                a model that was trained with an NWP forecasts from that alone.
            nwp: NWP, if the model was trained with it. Runs published later are ignored.
            issue_time: A time, or a list of them, which are forecast in one pass. It may lie
                between steps, and the leads then count from the step before it. By default, the
                newest observed time at one of the task's issue hours. Without observations, the
                newest whose horizon the NWP covers.
            quantiles: The levels, from 0.001 to 0.999.
            calibrated: False gives a Gaussian model's own quantiles, which `dpi` and `mrstk` have.
            decisions: Probabilities, runway winds and turbine power to add.
            report: An HTML page to write, with a meteogram of each station's newest forecast.
            skip_unknown_stations: Ignore stations that the model does not know, in place of
                refusing them.
            new_stations: Forecast those too, from their NWP. They need `latitude` and `longitude`
                on `station`, in either dataset, and may have an `elevation`.
            report_units: Units for the report to show, such as `("kt", "degF")`.
            report_timezone: The zone of the report's times, such as `Europe/Paris`.
            issue_zone: In place of the task's, for a model that is issued at every step.
            window: In place of the task's, if the horizon reaches that far.
            capacity: In place of the task's, such as while turbines are down. It caps the forecast.
                A `blend` that was trained with a capacity is scaled to it too.
            adapt: In place of the task's. If the model adapts, the forecast's attribute
                `adapted_days` says how many days of errors its newest issue learned from.
            live_obs: False forecasts from the NWP alone, and `obs` only shows the model its errors.
        """
        levels = checked_levels(quantiles)
        display = Display(report_units, report_timezone)
        if not (calibrated or self._fitted.gaussian):
            raise InputError(
                f"This {self._fitted.name} has no intervals but the calibrated ones. Leave "
                "--nocalibrated out."
            )
        task = task_changes.with_clock(self._task, issue_zone, window)
        fitted = self._fitted if adapt is None else adapting.changed(self._fitted, task, adapt)
        asked = issue_times.instants(issue_time)
        if capacity is not None:
            task = task_changes.with_capacity(task, capacity, self._fitted.layout, new_stations)
        request = Request(obs, nwp, asked, skip_unknown_stations, new_stations, live_obs)
        passes = self._issue(task, fitted, request)
        stations = tuple(name for part in passes[0] for name in part.data.layout.stations)
        plan = plan_decisions(
            decisions, dataclasses.replace(self._fitted.layout, stations=stations)
        )
        datasets = [issuing.with_decisions(parts, plan, levels, calibrated) for parts in passes]
        forecast = issuing.finished(passes, datasets, asked)
        forecast = forecast.assign_attrs(source=f"wx_jax {self._fitted.name}")
        parts = issuing.newest(passes)
        if fitted.adaptation.seconds:
            forecast = forecast.assign_attrs(adapted_days=parts[0].adapted_days)
        if report is not None:
            known, row = [part.data for part in parts], int(parts[0].rows[-1])
            page = forecast_page.gather(
                forecast, known, row, self._fitted.name, display, plan.events
            )
            document.write(pathlib.Path(report), "Weather at the stations", display, forecast=page)
        return forecast

    def scenarios(
        self,
        obs: TableOrDataset | None,
        nwp: NwpData | None = None,
        *,
        count: int = 100,
        seed: int = 0,
        issue_time: Time | Iterable[Time] | None = None,
        skip_unknown_stations: bool = False,
        new_stations: bool = False,
    ) -> xr.Dataset:
        """Draws equally likely futures, `(scenario, issue_time, lead, station)`.

        Each is the forecast plus one past issue's whole error, so its variables, leads and stations
        vary together as they really did. The model keeps up to 512 of those, and beyond its own
        number they repeat. The other arguments are those of `forecast`.

        Example:
            (forecaster.scenarios(obs, nwp)["wind_speed"].max("lead") > 12).mean("scenario")
        """
        if count < 1:
            raise InputError(f"count={count} must be 1 or more.")

        def futures(part: issuing.StationGroup) -> xr.Dataset:
            like = part.labelled(part.distribution.mean()).expand_dims(scenario=range(count))
            return like.copy(data=part.distribution.scenarios(count, seed))

        asked = issue_times.instants(issue_time)
        request = Request(obs, nwp, asked, skip_unknown_stations, new_stations)
        passes = self._issue(self._task, self._fitted, request)
        datasets = [issuing.joined(list(map(futures, parts))) for parts in passes]
        drawn = issuing.finished(passes, datasets, asked)
        return drawn.assign_attrs(source=f"wx_jax {self._fitted.name}")

    def _issue(
        self, task: Task, fitted: Fitted, request: Request
    ) -> list[list[issuing.StationGroup]]:
        for column, unit in _stated_units(request.obs, request.nwp).items():
            trained = self._stated_units.get(column, unit)
            if trained != unit:
                word = "" if column.startswith("--") else "in "
                now = f"{word}{unit}" if unit else "none is stated"
                warn(
                    f"{column} was {word}{trained} in training, but now {now}. Give the same flags."
                )
        return issuing.issue(task, fitted, request)

    def network(self) -> tuple[Any, dict[str, Any]]:
        """The model as a module of `wx_jax.networks`, and its variables.

        The seeds are the first axis of every array. The module's output has a last axis of targets.
        `mhstn`, `histgnn`, `dpi` and `dlstf` have one.

        Example:
            module, variables = wx.fit("mhstn", task, obs, nwp).network()
        """
        fitted = self._fitted
        network = fitted.model_id.model().network
        if network is None:
            having = listing(name for name in registry.NAMES if registry.model(name).network)
            raise InputError(f"{fitted.name} is no module of wx_jax.networks. These are: {having}.")
        return network(fitted.config, fitted.weights, fitted.layout)

    def batches(self, obs: TableOrDataset, nwp: NwpData | None = None) -> batching.Batches:
        """Data of any period as its `network` reads it, in training's scale and order of variables.

        Example:
            batches = forecaster.batches(obs, nwp)
        """
        return batching.as_trained(self._task, self._fitted, obs, nwp)

    def explain(self, *, communities: bool = False) -> xr.Dataset:
        """What the model learned, such as MHSTN's covariate importances or HiSTGNN's graphs.

        Example:
            forecaster.explain()["weight"].to_pandas()

        Args:
            communities: Adds each station's Leiden `community` in the learned `station_graph`.
        """
        learned = self._fitted.learned()
        if communities:
            from wx_jax.report.communities import leiden

            learned["community"] = leiden(learned)
        return learned

    def draw(self, path: str | os.PathLike[str], *, communities: bool = False) -> None:
        """Draws the graphs that the model learned, as a .png, .svg or .pdf file.

        Example:
            wx.fit("stdr", task, obs).draw("graphs.png")
        """
        from wx_jax.report import graphs

        graphs.draw(self.explain(communities=communities), pathlib.Path(path))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes a model folder. One that is already there stays whole until the new one is.

        Example:
            forecaster.save("model")
        """
        model_folder.write(
            pathlib.Path(folder), self._task, self._fitted, self._stated_units, self._curves
        )


def fit(
    model: str,
    task: Task,
    obs: TableOrDataset,
    nwp: NwpData | None = None,
    *,
    seeds: int | Sequence[int] = 1,
    settings: registry.Settings | None = None,
    out: str | os.PathLike[str] | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
) -> Forecaster:
    """Trains a model, and calibrates its intervals on forecasts of rows that it did not train on.

    Example:
        forecaster = wx.fit("blend", wx.Task(horizon="24h"), obs, nwp)

    Args:
        model: The model's name.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one. It may have a `member` and a `source`, or be a dict of sources.
        seeds: How many seeds to train, or the seeds themselves.
        settings: Config fields to override, such as `{"output": "temporal"}`.
        out: A model folder to write. With it, the same call resumes an interrupted fit.
        tensorboard: A folder to write the learning curves to as they come, for TensorBoard.
    """
    if not registry.model(model).storable:
        raise InputError(f"{model} cannot be saved without pickle, so it is for backtests only.")
    config = registry.configs([model], settings)[model]
    seeds = fitting.seed_values(seeds)
    data = alignment.for_training(task, obs, None if registry.model(model).nwp == "unused" else nwp)
    issues = windows.issue_rows(data)
    split = splits.hold_out(data, issues)
    fitting.check(model, config, data, split)
    units = {column: unit for column, unit in _stated_units(obs, nwp).items() if unit}
    run = provenance.describe(
        model_folder.FORMAT_VERSION, task, {model: config}, data, (), seeds=seeds
    )
    folder = None if out is None else pathlib.Path(out)
    with (
        resume.opened(folder, "model", run) as partial,
        checkpoints.saving(partial, model),
        curve_log.CurveLog(partial, tensorboard) as log,
        curve_log.recorded(log.add, model),
    ):
        fitted = dataclasses.replace(
            fitting.fit(model, config, data, split, seeds, bool(data.runs)),
            at_new_stations=transfer.fit(model, config, data, split, seeds),
            inputs=summary.summarize(data, issues),
        )
        fitted = adapting.as_asked(fitted, task, data, split.visible)
        fitting.warn_of_a_low_sun(fitted, data)
        forecaster = Forecaster(task, fitted, units, log.table())
        if folder:
            forecaster.save(folder)
    return forecaster


def load(folder: str | os.PathLike[str]) -> Forecaster:
    """Reads a model folder.

    Example:
        wx.load("model").forecast(obs, nwp)
    """
    path = pathlib.Path(folder)
    return Forecaster(*model_folder.read(path), curve_log.read(path))


def trained_model(forecaster: Forecaster) -> Fitted:
    """Returns what a forecaster holds, for the other workflows."""
    return forecaster._fitted


def _stated_units(obs: TableOrDataset | None, nwp: NwpData | None) -> dict[str, str]:
    """The units, zones and stamps that hints gave, if the data was read from files."""
    given = [("observations", obs), *(("NWP", data) for data in provenance.datasets([nwp]))]
    return {
        f"{header} of the {source}": unit
        for source, data in given
        if isinstance(data, xr.Dataset)
        for header, unit in data.encoding.get("stated", {}).items()
    }
