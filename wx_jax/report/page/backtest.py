"""A backtest's part of the page."""

import functools
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data.forecasts import in_blocks, joined
from wx_jax.models.registry import is_baseline
from wx_jax.report import edges, labels, verdict
from wx_jax.report.page import curves, document, forecast
from wx_jax.report.page.display import Display
from wx_jax.report.page.document import packed

_PLOTTED = (*verdict.MAIN, "mae", "bias", "crps", "coverage90")
_SCORE_TABLES = ("scores", "comparison", "by_lead", "by_station", "by_fold")
_MAX_PLACES = 5000  # Of the scores by station, and by lead.
_MAX_ISSUES, _MAX_EDGES, _MAX_LABELS, _MAX_ROWS = 500, 400, 40, 15


def gather(parts: Mapping[str, Any], display: Display) -> dict[str, Any]:
    """Returns the data of the report's backtest section, from the fields of a `Backtest`."""
    units_in_files = document.units(parts["truth"])
    parts = {
        **parts,
        **{name: display.scores(parts[name], parts["truth"]) for name in _SCORE_TABLES},
    }
    scores, run, truth = parts["scores"], parts["run"], parts["truth"]
    models = list(run["models"])
    names = document.main_variables(scores["variable"].unique().tolist())
    units = document.units(display.converted(truth.isel(station=[0])))
    sentences = verdict.sentences(
        scores, parts["comparison"], run.get("baseline"), units, parts["diagnostics"]
    )
    return {
        "verdict": [(labels.title(name, units_in_files), words) for name, words in sentences],
        "conditions": verdict.conditions(run),
        "issued": "health" in run,
        "models": models,
        "baselines": [name for name in models if is_baseline(name)],
        "seeds": len(run["seeds"]),
        "variables": [
            {"name": name, "title": labels.title(name, units_in_files), "unit": units.get(name, "")}
            for name in names
        ],
        "scores": document.records(scores),
        "comparison": document.records(parts["comparison"]),
        "diagnostics": document.records(parts["diagnostics"]),
        "leads": document.seconds(truth["lead"].values),
        "step": _step(truth, parts["by_lead"]),
        "by": {
            axis: _by(parts[f"by_{axis}"], axis, models) for axis in ("lead", "station", "fold")
        },
        "browser": _browser(parts["forecasts"], truth, display),
        "curves": curves.gather(parts["curves"]),
        "quality": _quality(truth, parts["forecasts"], run),
        "learned": [
            _learned(model, str(name), table.isel(seed=0, missing_dims="ignore"))
            for model, tables in parts["learned"].items()
            for name, table in tables.items()
            if table.ndim - ("seed" in table.dims) > 1
        ],
    }


def _step(truth: xr.Dataset, by_lead: pd.DataFrame) -> int:
    """In seconds. With a window, the first of the leads is a later one."""
    leads = document.seconds(truth["lead"].values)
    return int(np.gcd.reduce(leads) if len(leads) > 1 else leads[0] // by_lead["lead"].max())


def _by(table: pd.DataFrame, axis: str, models: list[str]) -> dict[str, Any]:
    """`[model, label]` for each variable and metric."""
    all_places = sorted(table[axis].unique().tolist())
    places = [all_places[at] for at in document.evenly(len(all_places), _MAX_PLACES)]
    values: dict[str, dict[str, Any]] = {}
    for (name, metric), rows in table[table["metric"].isin(_PLOTTED)].groupby(
        ["variable", "metric"]
    ):
        wide = rows.pivot(index="model", columns=axis, values="value")
        values.setdefault(name, {})[metric] = packed(
            wide.reindex(models, columns=places).to_numpy()
        )
    return {"labels": places, "all": len(all_places), "values": values}


def _browser(forecasts: xr.Dataset, truth: xr.Dataset, display: Display) -> dict[str, Any]:
    """An even sample of the stations and issue times, which fits the page."""
    bands, sizes = forecast.bands_of(forecasts["quantile"].values.tolist())[:1], truth.sizes
    each = len(truth) * sizes["lead"] * (1 + forecasts.sizes["model"] * (1 + 2 * len(bands)))
    stations = document.evenly(sizes["station"], document.MAX_VALUES // each)
    room = min(document.MAX_VALUES // (each * len(stations)), _MAX_ISSUES)
    issues = document.evenly(sizes["issue_time"], room)

    def shown(dataset: xr.Dataset) -> xr.Dataset:
        chosen = dataset.isel(issue_time=issues, station=stations).compute()
        return display.converted(chosen).transpose(..., "issue_time", "station", "lead")

    forecasts, truth = shown(forecasts), shown(truth)

    def series(name: str) -> dict[str, Any]:
        found = {"truth": truth[name], "mean": forecasts[name]}
        for low, high in bands:
            quantiles = forecasts[f"{name}_quantiles"]
            found |= {"low": quantiles.sel(quantile=low), "high": quantiles.sel(quantile=high)}
        return {kind: packed(array.values) for kind, array in found.items()}

    return {
        "issues": document.seconds(truth["issue_time"].values),
        "starts": document.seconds((truth["time"] - truth["lead"]).isel(lead=0).values),
        "allIssues": sizes["issue_time"],
        "stations": truth["station"].values.tolist(),
        "allStations": sizes["station"],
        "band": [round(100 * (high - low), 1) for low, high in bands],
        "series": {name: series(str(name)) for name in truth},
    }


def _quality(truth: xr.Dataset, forecasts: xr.Dataset, run: Mapping[str, Any]) -> dict[str, Any]:
    first = next(iter(truth))
    blocks = (
        block[first].notnull().any(["model", "station"]) for block in in_blocks(forecasts[[first]])
    )
    in_window = functools.reduce(operator.or_, blocks)
    gaps = joined(
        [block.isnull().where(in_window).mean(["issue_time", "lead"]) for block in in_blocks(truth)]
    )
    missing = gaps.reset_coords(drop=True).to_pandas()
    worst = missing.loc[missing.mean(axis=1).nlargest(_MAX_ROWS).index]
    return {
        "controlled": run["task"]["quality_control"],
        "masked": run["masked_truth"],
        "variables": list(missing),
        "overall": missing.mean().tolist(),
        "worst": [
            [station, *row] for station, row in zip(worst.index, worst.values.tolist(), strict=True)
        ],
        "folds": [
            [number, fold["train"], fold["test"]] for number, fold in enumerate(run["folds"], 1)
        ],
    }


def _learned(model: str, name: str, table: xr.DataArray) -> dict[str, Any]:
    found: dict[str, Any] = {"model": model, "name": name.replace("_", " ")}
    if str(table.dims[-1]).startswith("from_"):
        found["directed"] = edges.directed(table)
        places = forecast.places(table.to_dataset(name=name)) if name == "station_graph" else None
        if places:
            stations = table["station"].values.tolist()
            strongest = edges.strongest(table, _MAX_EDGES)
            return found | {"places": places, "stations": stations, "edges": strongest}
        table = edges.shown(table)
    table = table.mean(table.dims[:-2])
    found["whole"] = max(table.shape) <= _MAX_LABELS
    table = table[:_MAX_LABELS, :_MAX_LABELS]
    rows, columns = (table[axis].values.tolist() for axis in table.dims)
    return found | {
        "axes": table.dims,
        "rows": rows,
        "columns": columns,
        "values": packed(table.values),
    }
