"""Learned graphs as a picture: the stations on a map, and the variables as a heat map."""

import pathlib
from typing import Any

import numpy as np
import xarray as xr

from wx_jax.errors import InputError, missing_extra
from wx_jax.io import atomic
from wx_jax.meteo import geography
from wx_jax.report import edges

try:
    from matplotlib import cm, colormaps, colors, figure
except ImportError:
    raise missing_extra("Plotting", "plots") from None

_MAX_EDGES, _MAX_LABELS, _MAX_KEYS = 300, 40, 8
_SHADES = colors.ListedColormap(colormaps["Blues"](np.linspace(0.25, 1)))


def draw(learned: xr.Dataset, path: pathlib.Path) -> None:
    """Draws the first seed's graphs in `learned`, which `Forecaster.explain` gives, to `path`."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a picture's name must end in .png, .svg or .pdf.")
    names = [name for name in ("station_graph", "variable_graph") if name in learned]
    if not names:
        raise InputError("This model has learned no graph, so there is nothing to draw.")
    page = figure.Figure(figsize=(7 * len(names), 6), layout="constrained")
    if "seed" in learned.dims:
        learned = learned.isel(seed=0)
        page.suptitle(f"Learned graphs, seed {learned['seed'].item()}")
    for name, axes in zip(names, page.subplots(1, len(names), squeeze=False)[0], strict=True):
        if name == "variable_graph":
            shown = _heat_map(axes, learned[name], "Variables, mean over stations")
        elif "latitude" in learned.coords:
            shown = _map(axes, learned)
        else:
            shown = _heat_map(axes, learned[name], "Stations, which have no coordinates")
        page.colorbar(shown, ax=axes, label="edge weight", shrink=0.7)
    with atomic.new_file(path) as draft:
        page.savefig(draft, dpi=110, format=path.suffix[1:].lower())


def _heat_map(axes: Any, graph: xr.DataArray, title: str) -> Any:
    graph = edges.shown(graph)
    if len(graph) <= _MAX_LABELS:
        labels = list(graph[graph.dims[0]].values)
        axes.set_xticks(range(len(graph)), labels, rotation=45, ha="right", parse_math=False)
        axes.set_yticks(range(len(graph)), labels, parse_math=False)
    axes.set(title=title, **({"xlabel": "from", "ylabel": "to"} if edges.directed(graph) else {}))
    return axes.imshow(graph, cmap="Blues", vmin=0)


def _map(axes: Any, learned: xr.Dataset) -> Any:
    graph, north = learned["station_graph"], learned["latitude"].values
    east = geography.unwrapped(learned["longitude"].values)
    strongest = edges.strongest(graph, _MAX_EDGES)
    shades = cm.ScalarMappable(
        colors.Normalize(0, strongest[0].weight if strongest else 1), _SHADES
    )
    line = {
        "arrowstyle": "-|>" if edges.directed(graph) else "-",
        "connectionstyle": "arc3,rad=0.1",
    }
    for weight, to, of in reversed(strongest):
        style = line | {"shrinkB": 5, "color": shades.to_rgba(np.array(weight))}
        axes.annotate("", (east[to], north[to]), (east[of], north[of]), arrowprops=style)
    grouped = "community" in learned
    fill = colormaps["tab20"]((learned["community"].values * 7 + 2) % 20) if grouped else "C1"
    axes.scatter(east, north, 60 if len(east) <= _MAX_LABELS else 15, fill, zorder=4, ec="0.2")
    if grouped:
        _, firsts = np.unique(learned["community"], return_index=True)
        if len(firsts) <= _MAX_KEYS:
            for at in firsts:
                axes.scatter([], [], 60, [fill[at]], ec="0.2", label=learned["community"].item(at))
            axes.figure.legend(loc="outside lower center", ncols=len(firsts), title="community")
    if len(east) <= _MAX_LABELS:
        for name, *place in zip(learned["station"].values, east, north, strict=True):
            offset = {"xytext": (5, 5), "textcoords": "offset points"}
            axes.annotate(name, place, **offset, fontsize=8, parse_math=False, zorder=5)
    axes.margins(0.2)
    axes.set_aspect(1 / max(np.cos(np.deg2rad(north.mean())), 0.05), "datalim")
    title = f"Each station's {edges.PER_NODE} strongest edges"
    axes.set(title=title + ", and its community" * grouped, xlabel="longitude", ylabel="latitude")
    return shades
