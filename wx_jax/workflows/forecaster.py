"""A trained model: forecast with it, save it and load it."""

import dataclasses
import functools
import os
import pathlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.data import forecasts
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.live import issue_times, task_changes
from wx_jax.data.live.forecast_data import Request
from wx_jax.data.live.issue_times import Time
from wx_jax.distributions.distribution import DEFAULT_LEVELS, checked_levels
from wx_jax.errors import InputError, listing, remembering, warn
from wx_jax.models import registry
from wx_jax.pipeline import adapting, assembling, issuing
from wx_jax.regions import issuing as regional
from wx_jax.regions import supply
from wx_jax.regions.supply import Supply
from wx_jax.report.page import document
from wx_jax.report.page import forecast as forecast_page
from wx_jax.report.page.display import Display
from wx_jax.storage import curve_log, model_folder, provenance, regional_folder
from wx_jax.storage.by_region import ByRegion
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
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
        fitted: Fitted | ByRegion,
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
        if isinstance(self._fitted, ByRegion):
            facts.append(f"regions: {len(self._fitted.regions)}")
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
        obs: TableOrDataset | Supply | None,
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
        asked, layout, name = (
            issue_times.instants(issue_time),
            self._fitted.layout,
            self._fitted.name,
        )
        if capacity is not None:
            task = task_changes.with_capacity(task, capacity, layout, new_stations)
        request = Request(None, nwp, asked, skip_unknown_stations, new_stations, live_obs)
        stations, by_region = self._issue(task, obs, request, adapt)
        plan = plan_decisions(decisions, dataclasses.replace(layout, stations=tuple(stations)))
        piece_of = functools.partial(assembling.with_decisions, plan, stations, levels, calibrated)
        passes = assembling.by_pass(by_region, piece_of)
        forecast = assembling.finished(passes, stations, asked).assign_attrs(
            source=f"wx_jax {name}"
        )
        newest = assembling.newest(passes)
        days = [piece.adapted_days for piece in newest if piece.adapted_days is not None]
        if days:
            forecast = forecast.assign_attrs(adapted_days=max(days))
        if report is not None:
            known = forecasts.joined([piece.known for piece in newest])
            page = forecast_page.gather(forecast, known, layout, name, display, plan.events)
            document.write(pathlib.Path(report), "Weather at the stations", display, forecast=page)
        return forecast

    def scenarios(
        self,
        obs: TableOrDataset | Supply | None,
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
        asked = issue_times.instants(issue_time)
        request = Request(None, nwp, asked, skip_unknown_stations, new_stations)
        stations, by_region = self._issue(self._task, obs, request)
        passes = assembling.by_pass(
            by_region, functools.partial(assembling.of_scenarios, count, seed)
        )
        drawn = assembling.finished(passes, stations, asked)
        return drawn.assign_attrs(source=f"wx_jax {self._fitted.name}")

    def _issue(
        self,
        task: Task,
        obs: TableOrDataset | Supply | None,
        request: Request,
        adapt: str | None = None,
    ) -> tuple[pd.Index, Iterable[regional.Passes]]:
        """The stations that may be forecast, and the forecast of each region or else of all."""

        def issue(fitted: Fitted, request: Request) -> regional.Passes:
            self._compare_units(request)
            fitted = fitted if adapt is None else adapting.changed(fitted, task, adapt)
            return issuing.issue(task, fitted, request)

        if isinstance(self._fitted, ByRegion):
            work = regional.Forecasting.of(self._fitted, supply.of(obs, request.nwp), request)
            return pd.Index(work.stations), work.by_region(issue)
        assert not isinstance(obs, Supply)
        passes = issue(self._fitted, request._replace(obs=obs))
        stations = [name for part in passes[0] for name in part.data.layout.stations]
        return pd.Index(stations), [passes]

    def _compare_units(self, request: Request) -> None:
        for column, unit in provenance.stated_units(request.obs, request.nwp).items():
            trained = self._stated_units.get(column, unit)
            if trained != unit:
                word = "" if column.startswith("--") else "in "
                now = f"{word}{unit}" if unit else "none is stated"
                warn(
                    f"{column} was {word}{trained} in training, but now {now}. Give the same flags."
                )

    def _whole(self, method: str) -> Fitted:
        if isinstance(self._fitted, ByRegion):
            raise InputError(
                f"Each region of this model has its own {method}. Save the model, and load one of "
                f"the folders under its {regional_folder.REGIONS}/."
            )
        return self._fitted

    def network(self) -> tuple[Any, dict[str, Any]]:
        """The model as a module of `wx_jax.networks`, and its variables.

        The seeds are the first axis of every array. The module's output has a last axis of targets.
        `mhstn`, `histgnn`, `dpi` and `dlstf` have one.

        Example:
            module, variables = wx.fit("mhstn", task, obs, nwp).network()
        """
        fitted = self._whole("network")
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
        return batching.as_trained(self._task, self._whole("batches"), obs, nwp)

    def explain(self, *, communities: bool = False) -> xr.Dataset:
        """What the model learned, such as MHSTN's covariate importances or HiSTGNN's graphs.

        Example:
            forecaster.explain()["weight"].to_pandas()

        Args:
            communities: Adds each station's Leiden `community` in the learned `station_graph`.
        """
        learned = (self._whole("graph") if communities else self._fitted).learned()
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

        self._whole("graph")
        graphs.draw(self.explain(communities=communities), pathlib.Path(path))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes a model folder. One that is already there stays whole until the new one is.

        Example:
            forecaster.save("model")
        """
        path, model = pathlib.Path(folder), self._fitted
        if isinstance(model, ByRegion):
            regional_folder.write(path, self._task, model, self._stated_units, self._curves)
        else:
            model_folder.write(path, self._task, model, self._stated_units, self._curves)


def load(folder: str | os.PathLike[str]) -> Forecaster:
    """Reads a model folder.

    Example:
        wx.load("model").forecast(obs, nwp)
    """
    path = pathlib.Path(folder)
    return Forecaster(*model_folder.steadily(_read, path), curve_log.read(path))


def _read(folder: pathlib.Path) -> tuple[Task, Fitted | ByRegion, dict[str, str]]:
    record = model_folder.record_of(folder)
    if regional_folder.REGIONS in record:
        return regional_folder.read(folder, record)
    return model_folder.read(folder, record)


def trained_model(forecaster: Forecaster) -> Fitted | ByRegion:
    """Returns what a forecaster holds, for the other workflows."""
    return forecaster._fitted
