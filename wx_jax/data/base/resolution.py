"""A forecast that is coarser than its observations: of clusters, or on a longer step."""

import dataclasses

import numpy as np
from jaxtyping import Float

from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError
from wx_jax.meteo import geography

_MAX_PARTS = 6


def coarsened(layout: Layout, clusters: int | None, report_step: int) -> Layout:
    """A layout of stations, with clusters in their place and a record of what lies behind it."""
    fitting = (
        parts for parts in range(_MAX_PARTS, 1, -1) if layout.step % (parts * report_step) == 0
    )
    sites = dataclasses.replace(layout.sites, parts=next(fitting, 1))
    if not clusters:
        return dataclasses.replace(layout, origin=sites) if sites.parts > 1 else layout
    require_coordinates(layout, "--clusters")
    places = len(np.unique(sites.points, axis=0))
    if clusters > places:
        raise InputError(
            f"clusters={clusters} is more than the stations' {places} places. Lower --clusters."
        )
    cluster = geography.clusters(sites.points, clusters)
    latitude, longitude = geography.degrees(geography.centres(sites.points, cluster))
    digits = len(str(clusters))
    return dataclasses.replace(
        layout,
        stations=tuple(f"cluster_{number + 1:0{digits}}" for number in range(len(latitude))),
        latitude=tuple(latitude.tolist()),
        longitude=tuple(longitude.tolist()),
        origin=dataclasses.replace(sites, cluster=tuple(cluster.tolist())),
    )


def require_coordinates(layout: Layout, purpose: str) -> None:
    """Raises InputError, naming `purpose`, unless every station has coordinates."""
    if not layout.latitude or not layout.longitude:
        raise InputError(
            f"{purpose} needs the coordinates of every station. Give --stations, a table of "
            "station,latitude,longitude."
        )


def of_sites(layout: Layout) -> Layout:
    """The same layout with the stations that report, where it has clusters."""
    sites = layout.sites
    return dataclasses.replace(
        layout, stations=sites.ids, latitude=sites.latitude, longitude=sites.longitude, origin=None
    )


def averaged(
    layout: Layout, values: Float[np.ndarray, "row site variable"]
) -> Float[np.ndarray, "row station variable"]:
    """The sites' values as those of the layout's clusters, if it has any."""
    if layout.stations == layout.sites.ids:
        return values
    return geography.cluster_means(values, np.array(layout.sites.cluster))


def sites_by_cluster(layout: Layout) -> dict[str, list[str]]:
    """Returns the stations of each cluster, or nothing if the layout has no clusters."""
    sites = layout.sites
    found: dict[str, list[str]] = {}
    for site, cluster in zip(sites.ids, sites.cluster, strict=True):
        found.setdefault(layout.stations[cluster], []).append(site)
    return {} if layout.stations == sites.ids else found
