"""One page that holds its data, its scripts and Plotly, and so opens offline."""

import base64
import html
import importlib.resources
import json
import pathlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

import wx_jax
from wx_jax.errors import InputError, warned
from wx_jax.io import atomic
from wx_jax.meteo import variables
from wx_jax.report import labels
from wx_jax.report.page.display import Display

# Plotly takes 5 MB, and a value under 3 bytes. This keeps a page under 15 MB.
MAX_VALUES = 2_000_000

_GAP = 2**16 - 1
_SCRIPTS = (
    "common.js",
    "plot.js",
    "series.js",
    "forecast.js",
    "learned.js",
    "curves.js",
    "backtest.js",
    "page.js",
)
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def check(path: pathlib.Path) -> None:
    """Raises InputError unless an HTML page can be written at `path`."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path}: a report's name must end in .html.")
    atomic.check_file(path)


def write(path: pathlib.Path, title: str, display: Display, **parts: dict[str, Any]) -> None:
    """Writes the report as one HTML file, with its data, its scripts and the warnings so far.

    Args:
        path: The file.
        title: The page's title and heading.
        display: Gives the zone that the times are shown in.
        **parts: `forecast`, `backtest` or `sweep`, each as that module's `gather` gave it.
    """
    check(path)
    assets = importlib.resources.files(__package__)
    plotly = importlib.resources.files("plotly")
    # No text of a user's can end the script element, and the scripts set it only as text.
    clock = display.clock()
    data = json.dumps(
        parts | {"clock": clock, "warnings": warned()}, allow_nan=False, separators=(",", ":")
    ).replace("<", "\\u003c")
    scripts = [
        (plotly / "package_data" / "plotly.min.js").read_text("utf-8"),
        f"const REPORT = {data};",
        *((assets / name).read_text("utf-8") for name in _SCRIPTS),
    ]
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<title>{html.escape(title)}</title><link rel="icon" href="data:,">',
        f"<style>{(assets / 'page.css').read_text('utf-8')}</style></head>",
        f"<body><h1>{html.escape(title)}</h1><noscript>This page needs JavaScript.</noscript>",
        f"<main></main><footer>Made by wx_jax {wx_jax.__version__}.",
        f"Times are {html.escape(clock['name'])}.</footer>",
        *(f"<script>{script}</script>" for script in scripts),
        "</body></html>\n",
    ]
    with atomic.new_file(path) as draft:
        draft.write_text("\n".join(lines), encoding="utf-8")


def packed(values: Float[np.ndarray, "..."]) -> dict[str, Any]:
    """In two bytes each, over their range. `unpack` in common.js reads them."""
    known = np.isfinite(values)
    low, high = (float(f(values[known])) if known.any() else 0.0 for f in (np.min, np.max))
    step = (high - low) / (_GAP - 1) or 1.0
    codes = np.where(known, np.rint((values.astype(float) - low) / step), _GAP).astype("<u2")
    encoded = base64.b64encode(codes.tobytes()).decode()
    return {"shape": values.shape, "low": low, "step": step, "codes": encoded}


def evenly(size: int, most: int) -> Int[np.ndarray, " place"]:
    """Returns up to `most` evenly spaced places among `size`, and at least the last."""
    count = int(np.clip(most, 1, size))
    return np.unique(np.linspace(size - 1, 0, count).round().astype(int))


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    return json.loads(table.to_json(orient="records"))


def seconds(times: np.ndarray) -> list[int]:
    """Times since 1970, or durations."""
    return times.astype(f"{times.dtype.kind}8[s]").astype(np.int64).tolist()


def units(data: xr.Dataset) -> dict[str, str]:
    return {str(name): labels.unit(str(name), array.attrs) for name, array in data.items()}


def main_variables(names: list[str]) -> list[str]:
    """u and v come last where direction stands for them."""
    vectors = [variables.U, variables.V] if variables.DIRECTION in names else []
    return sorted(names, key=lambda name: name in vectors)
