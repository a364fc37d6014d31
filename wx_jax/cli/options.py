"""Every flag, defined once, and the flags of each command."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from absl import flags

from wx_jax.models import registry
from wx_jax.task import WINDOWS, Task

_DATASETS = (
    "airport, metar57, cities-usa, cities-israel, beijing, molene, gefcom2012, "
    "gefcom2014-solar, frankfurt, uwme"
)


def _flag(
    define: Callable[..., object], text: str, default: object = None, **more: object
) -> Callable[..., object]:
    return functools.partial(define, default=default, help=text, **more)


_text = functools.partial(_flag, flags.DEFINE_string)
_list = functools.partial(_flag, flags.DEFINE_list)
_switch = functools.partial(_flag, flags.DEFINE_boolean)
_choice = functools.partial(_flag, flags.DEFINE_enum)
_number = functools.partial(_flag, flags.DEFINE_float)
_count = functools.partial(_flag, flags.DEFINE_integer, lower_bound=1)

# A task's flags default to None, which leaves the choice to the Task or to the data set.
_FLAGS = {
    "obs": _text("Observations: files, folders and globs, separated by commas."),
    "nwp": _text(
        "NWP: files, folders and globs, separated by commas. Name several models as in "
        "gfs=PATH,ifs=PATH."
    ),
    "stations": _text(
        "A table of station,latitude,longitude[,elevation][,capacity], or of station,capacity. A "
        "grid is read at these."
    ),
    "columns": _flag(
        flags.DEFINE_multi_string,
        "What headers mean, such as Ws_avg=wind_speed:kt,Turbine=station. HEADER=- leaves a "
        "column out, and *=- all that are not named. *=wind_speed says that they are stations. "
        "A lead is given as F6=wind_speed+6h, and a time's format as When=time:%d.%m.%Y",
    ),
    "nwp_columns": _flag(
        flags.DEFINE_multi_string, "What the NWP's headers mean, in place of --columns"
    ),
    "month": _text(
        "For METARs that state only their day: the oldest one's month, such as 2024-05."
    ),
    "timezone": _text(
        "The zone of the observations' times that state none, such as Europe/Paris or +05:30."
    ),
    "nwp_timezone": _text(
        "The zone of the NWP's times that state none. Default: UTC, or without --obs, --timezone."
    ),
    "stamps": _choice(
        "Which end of its period an observation's time marks. Default: what the file says, or end.",
        enum_values=["start", "end"],
    ),
    "nwp_stamps": _choice(
        "Which end of its period an NWP's valid time marks.", enum_values=["start", "end"]
    ),
    "date_order": _choice(
        "The order of day, month and year, where a date fits several.",
        enum_values=["dmy", "mdy", "ymd"],
    ),
    "decimal": _choice(
        "The decimal mark, where a number such as 1,234 leaves it open.",
        enum_values=["point", "comma"],
    ),
    "encoding": _text(
        "The encoding of text that is not Unicode, such as cp1250. Default: Windows-1252."
    ),
    "missing": _list(
        "Further marks of a missing value in observations and tables, such as 99,ERR."
    ),
    "file_station": _text(
        "The station of files that name none, or a regular expression whose group finds it in a "
        "file's name. Default: the file's name."
    ),
    "start": _text(
        "The time of a bare matrix's first row, or that which numbered times count from."
    ),
    "interval": _text("For a matrix without times: the time between its rows, such as 1h."),
    "grid_winds": _choice(
        "The axes of u and v on a projected grid, if it does not say.",
        enum_values=["grid", "earth"],
    ),
    "targets": _list("The variables to forecast. Default: the data's wind speed and direction."),
    "history": _text("How far back a forecast looks, such as 24h. Default: 24 steps."),
    "horizon": _text("How far ahead a forecast reaches, such as 24h. Default: 24 steps."),
    "issue_hours": _list(
        "The hours at which forecasts are issued, in UTC or --issue_zone. Default: every step."
    ),
    "issue_zone": _text(
        "The zone of --issue_hours and --window, such as Europe/Berlin. Default: a model's own, "
        "or UTC."
    ),
    "window": _choice(
        "Keep only the day after the issue time, in --issue_zone. The default --horizon then "
        "reaches its end.",
        enum_values=list(WINDOWS),
    ),
    "capacity": _text(
        "The most that each plant can give, in the target's unit, or by station T1=2000,T2=3600. "
        "Default: a column capacity in the observations or in --stations."
    ),
    "adapt": _text(
        "Correct forecasts from the model's errors of this long, such as 30d, or 0 for none. "
        "Default: 30d for blend, and 0 for other models. A trained model keeps its own."
    ),
    "step": _text("Put the observations on this step, such as 1h. Default: their own."),
    "clusters": _count("Forecast the means of this many k-means clusters, not the stations."),
    "aggregate": _text(
        "How variables are put on the step, such as rain:sum,peak:max. The methods are mean, sum, "
        "max, min and vector. Default: by their kinds, which inspect shows."
    ),
    "day_zone": _text(
        "The zone whose midnight ends a --step of days. Default: that of --window, or --timezone, "
        "or UTC."
    ),
    "outages": _text(
        "A column of the observations that marks outages and curtailment with anything but 0. "
        "Those reports are left out."
    ),
    "nwp_delay": _text(
        "The time from an NWP run's start to its publication, or by source gfs=4h,ifs=7h. "
        "Default: what download recorded, or 6h."
    ),
    "nwp_gap": _text("The longest gap within an NWP run that is interpolated. Default: 6h."),
    "quality_control": _switch(
        "Mask impossible values, spikes and stuck sensors. Default: on, but off with --dataset."
    ),
    "model": _text(f"One of: {', '.join(registry.NAMES)}.", registry.DEFAULT),
    "models": _list(
        f"Any of: {', '.join(registry.NAMES)}. `baselines` is those that apply."
        f" Default: baselines,{registry.DEFAULT}."
    ),
    "set": _flag(
        flags.DEFINE_multi_string, "Override a config field: field=VALUE or model.field=VALUE"
    ),
    "seeds": _count("How many seeds to train. The forecast is their mean.", 1),
    "seed": _count("The first random seed.", 0, lower_bound=0),
    "model_dir": _text("A folder that train wrote."),
    "issue_time": _text(
        "Like 2019-08-30T23:00, in UTC unless it has an offset, or several separated by commas. "
        "Default: the newest issue hour in the data."
    ),
    "skip_unknown_stations": _switch("Ignore stations that the model does not know.", False),
    "new_stations": _switch(
        "Forecast stations that the model does not know, from their NWP and coordinates.", False
    ),
    "live_obs": _switch(
        "--nolive_obs is for forecasts from the NWP alone. The --obs of such a forecast only show "
        "the model its errors.",
        True,
    ),
    "obs_delay": _text("Test with observations that come this much later, such as 3h."),
    "hold_out_stations": _number(
        "Leave this share of the stations out of training, such as 0.2, and score only those."
    ),
    "forecasts": _text("Issued forecasts: files, folders and globs, separated by commas."),
    "report_units": _list("Units for the report to show, such as kt,degF. Files keep theirs."),
    "report_timezone": _text("The zone of the report's times, such as Europe/Paris. Default: UTC."),
    "crosswind_gusts": _switch("Add the crosswind in gusts, and apply the limit to that.", False),
    "total": _list("Variables to sum over the stations, such as power, as the station `total`."),
    "quantiles": _list("The quantile levels to write.", "0.05,0.1,0.25,0.5,0.75,0.9,0.95"),
    "calibrated": _switch(
        "With --nocalibrated, dpi and mrstk give their own Gaussian quantiles.", True
    ),
    "communities": _switch("Find the Leiden communities in the stations' graph.", False),
    "report": _text("An HTML page to write. A bare --report puts it beside --out."),
    "exceed": _list("Thresholds to give probabilities of, such as wind_speed:12,wind_speed:25kt."),
    "runways": _list("Runway headings from true north, such as 044,134 or JFK:044,EWR:026."),
    "crosswind_limit": _text(
        "A limit such as 20kt. Each runway gets the probability that its crosswind is above it."
    ),
    "power_curve": _text("A table of wind_speed,power. Its last speed is the cut-out."),
    "hub_height": _number("The hub's height in metres. Default: the speed is taken as the hub's."),
    "measured_height": _number(
        "The height of the observed speed, in metres. --hub_height needs it."
    ),
    "shear": _number(
        "The exponent of the power law from --measured_height to --hub_height. Default: 1/7."
    ),
    "folds": _count("How many test blocks. Default: 3. With --dataset, keeps the last ones."),
    "test_start": _text("The date on which the first test block begins, such as 2024-01-01."),
    "test_span": _text("The length of a test block. Default: together, the data's last third."),
    "train_span": _text("Train on this much before each block (rolling). Default: all before it."),
    "dataset": _text(f"In place of --obs, a public set with its task and folds: {_DATASETS}."),
    "data_dir": _text("Where the data sets are. Default: $WX_JAX_DATA, then the cache folder."),
    "protocol": _text(
        "Which of the data set's protocols. airport: incremental (default), rolling."
    ),
    "vary": _flag(
        flags.DEFINE_multi_string,
        "A config field to search: field=A,B,C, field=LOW..HIGH or field=log:LOW..HIGH",
    ),
    "trials": _count("How many settings to draw at random. Default: every combination."),
    "metric": _choice("The error to rank by.", "rmse", enum_values=["rmse", "mae"]),
    "validation_span": _text("The length of a block. Default: together, the data's last third."),
    "until": _text("Read no observation from this time on. With --dataset: its first test row."),
    "stack": _count("The most trials × seeds in one program. Default: what suits the devices."),
    "baseline": _text(
        "The model that the others are tested against, such as dpi. Default: the best baseline."
    ),
    "tensorboard": _text("A folder to write the learning curves to as they come, for TensorBoard."),
    "stations_per_region": _count(
        "Work on regions of at most this many stations, such as 500, so that the memory is that of "
        "one region. Default: all stations at once, or as the model was trained."
    ),
    "scheduler": _text("A Dask scheduler's address, whose workers then do the fits."),
    "coordinator": _text("HOST:PORT of process 0, for one job in several processes."),
    "processes": _count("How many processes the job has."),
    "process_id": _count("This process's number, from 0. Process 0 alone writes.", lower_bound=0),
    "epochs": _count("Each stage of training stops after this many.", 10),
    "plugins": _list("Python files or modules to import first, which register your own models."),
    "span": _text("How long the observations run.", "180d"),
    "gaps": _number("The share of reports that are lost.", 0.02),
    "nwp_every": _text("The time between NWP runs.", "12h"),
    "nwp_reach": _text("The longest lead of a run.", "48h"),
    "format": _flag(flags.DEFINE_enum, "The files' format.", "csv", enum_values=["csv", "nc"]),
    "cpu_devices": _count("The devices that a CPU is split into. Default: one per allowed core."),
    "compilation_cache": _switch("Keep compiled programs between runs.", True),
    "quiet": _switch("Show warnings and errors, but no progress.", False),
}

TASK = tuple(field.name for field in dataclasses.fields(Task))
DECISIONS = (
    "exceed",
    "runways",
    "crosswind_limit",
    "power_curve",
    "hub_height",
    "measured_height",
    "shear",
    "crosswind_gusts",
)
REPORT = ("report_units", "report_timezone")
HINTS = ("date_order", "decimal", "encoding", "missing", "start", "interval", "grid_winds", "month")
_FILES = (
    "obs",
    "nwp",
    "stations",
    "columns",
    "nwp_columns",
    "timezone",
    "nwp_timezone",
    "stamps",
    "nwp_stamps",
    "file_station",
    *HINTS,
)
_FITTING = (*TASK, "plugins", "set", "seeds", "seed")
_RUNTIME = ("cpu_devices", "compilation_cache", "quiet")
_REGIONS = ("stations_per_region", "scheduler")
HOSTS = ("coordinator", "processes", "process_id")
_DATASET = ("dataset", "data_dir", "protocol")


DOWNLOAD = {
    "icao": _list("Airports' codes, such as KJFK,KLGA."),
    "stations": _text("A table of station,latitude,longitude[,elevation], which get NWP alone."),
    "start": _text("The first day, such as 2025-01-01, or so many days ago, such as 90d."),
    "end": _text("The time to stop before. Default: none."),
    "models": _list("Open-Meteo's names of models. Default: ecmwf_ifs."),
    "run_hours": _list("The UTC hours of the runs. Default: 0,12."),
    "variables": _list(
        "Open-Meteo's names of hourly variables. Default: the wind at 10 and 100 m, gusts, "
        "temperature, humidity and pressure."
    ),
    "reach": _text("How far each run is kept. Default: 72h."),
    "open_meteo_url": _text("An Open-Meteo server of your own. A key goes in $OPEN_METEO_API_KEY."),
    "mesonet_url": _text("A server to ask in place of the Iowa Environmental Mesonet."),
}


class Command(NamedTuple):
    summary: str
    flags: tuple[str, ...]
    required: tuple[str, ...] = ()
    # Flags whose meaning or default differs from that in the other commands.
    redefined: dict[str, Callable[..., object]] = {}  # noqa: RUF012


COMMANDS = {
    "demo": Command(
        "Backtest, train, forecast and plot on real data from three New York airports.",
        _RUNTIME,
        redefined={"out": _text("The folder to write.", "out/demo")},
    ),
    "download": Command(
        "Download airports' reports and past NWP runs. With just --out, bring a folder up to date.",
        ("quiet",),
        ("out",),
        {"out": _text("The folder to fill."), **DOWNLOAD},
    ),
    "inspect": Command(
        "Show what is understood and assumed of your files, with their gaps and suspect values.",
        (*_FILES, "step", "aggregate"),
    ),
    "convert": Command(
        "Write observations, or NWP, in the canonical form.",
        (*_FILES, "step", "aggregate", "day_zone", "nwp_gap", "quality_control"),
        ("out",),
        {"out": _text("The file to write: .csv or .nc.")},
    ),
    "train": Command(
        "Train a model on observations and, if you have one, an NWP.",
        (*_FILES, *_DATASET, "model", *_FITTING, "tensorboard", *_RUNTIME, *_REGIONS, *HOSTS),
        ("out",),
        {"out": _text("The model folder to write.")},
    ),
    "forecast": Command(
        "Forecast every station with a trained model.",
        (
            "model_dir",
            *_FILES,
            "issue_time",
            "issue_zone",
            "window",
            "capacity",
            "adapt",
            "live_obs",
            "quantiles",
            "calibrated",
            *DECISIONS,
            "total",
            "report",
            *REPORT,
            "skip_unknown_stations",
            "new_stations",
            "plugins",
            *_RUNTIME,
        ),
        ("model_dir", "out"),
        {"out": _text("The file to write: .csv or .nc.")},
    ),
    "explain": Command(
        "Show what a trained model learned, and draw its graphs.",
        ("model_dir", "communities", "plugins", "quiet"),
        ("model_dir",),
        {"out": _text("A file to write: .nc for the numbers, or .png, .svg or .pdf for graphs.")},
    ),
    "backtest": Command(
        "Train and score models on successive folds. Run it again to resume after an interruption.",
        (
            *_FILES,
            *_DATASET,
            "models",
            "baseline",
            "folds",
            "test_start",
            "test_span",
            "train_span",
            "live_obs",
            "obs_delay",
            "hold_out_stations",
            "quantiles",
            *DECISIONS,
            *REPORT,
            *_FITTING,
            "tensorboard",
            *_RUNTIME,
            *_REGIONS,
            *HOSTS,
        ),
        ("out",),
        {
            "out": _text("The backtest folder to write."),
            "model": _text("One more model beside --models, or alone beside the baselines."),
        },
    ),
    "verify": Command(
        "Score issued forecasts against the observations that came later.",
        (
            "forecasts",
            *_FILES,
            "step",
            "aggregate",
            "day_zone",
            "outages",
            "issue_zone",
            "window",
            "nwp_delay",
            "quality_control",
            "live_obs",
            *REPORT,
            "stations_per_region",
            "plugins",
            "quiet",
        ),
        ("forecasts", "obs", "out"),
        {
            "out": _text("The folder to write, which is like a backtest's."),
            "model_dir": _text("The model that issued them, whose task and errors are then used."),
        },
    ),
    "sweep": Command(
        "Rank settings of a model on validation data. Run it again to resume.",
        (
            *_FILES,
            *_DATASET,
            "model",
            "vary",
            "trials",
            "metric",
            "validation_span",
            "until",
            "stack",
            *_FITTING,
            "tensorboard",
            *_RUNTIME,
            "scheduler",
            *HOSTS,
        ),
        ("vary", "out"),
        {
            "out": _text("The sweep folder to write."),
            "folds": _count("How many validation blocks.", 1),
        },
    ),
    "profile": Command(
        "Time a model's compiling and training, count its arithmetic, and write a trace.",
        (*_FILES, *_DATASET, "model", "epochs", *_FITTING, "cpu_devices", "quiet"),
        ("out",),
        {
            "out": _text("The profile folder to write."),
            "compilation_cache": _switch("Read compiled programs from earlier runs.", False),
        },
    ),
    "fetch": Command(
        "Download a public data set (wx-jax fetch NAME), and show its source and terms.",
        ("data_dir", "quiet"),
        ("dataset",),
        {"dataset": _text(f"One of: {_DATASETS}.")},
    ),
    "simulate": Command(
        "Write simulated stations with a biased NWP.",
        ("span", "seed", "gaps", "nwp_every", "nwp_reach", "format"),
        ("out",),
        {
            "out": _text("The folder to write."),
            "stations": _count("How many stations.", 5),
            "step": _text("The time between observations.", "1h"),
        },
    ),
}


OWN_SCRIPT = "This script"  # In place of a command's name.
_OF_OWN_SCRIPT = Command("", (*_FILES, *_DATASET, *TASK, "seeds", "seed", *_RUNTIME))


def command(name: str) -> Command:
    """Returns one of the `COMMANDS`, or what a user's own script has."""
    return _OF_OWN_SCRIPT if name == OWN_SCRIPT else COMMANDS[name]


def define(name: str, values: flags.FlagValues) -> None:
    """Defines a command's flags in `values`."""
    shared = {flag: _FLAGS[flag] for flag in command(name).flags}
    for flag, define_flag in (command(name).redefined | shared).items():
        define_flag(flag, flag_values=values, module_name=__name__)
