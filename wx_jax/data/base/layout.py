"""What each axis of the arrays means, and how a window is gathered from them by index."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.rules import NwpSource, Rule
from wx_jax.durations import DAY, HOUR
from wx_jax.meteo import geography
from wx_jax.meteo.variables import DIRECTION

# NumPy or JAX indices: the row arithmetic below serves both.
Index = TypeVar("Index")
MIN_LOOKAHEAD = 2  # Steps.
MIN_SUBDAILY_LOOKAHEAD = 6  # As far as `nwp_terms.offsets` goes.
_LOOKAHEAD_SECONDS = 8 * HOUR
_REACH_SECONDS, _MIN_REACH_STEPS = 30 * DAY, 128
_SIMILARITY_COMPONENTS = 12


@dataclasses.dataclass(frozen=True)
class Sites:
    """The stations that report, which a layout may average into clusters and longer steps."""

    ids: tuple[str, ...]
    latitude: tuple[float, ...]
    longitude: tuple[float, ...]
    cluster: tuple[int, ...]  # Each one's place among the layout's stations.
    parts: int  # How many of their steps make one of the layout's.

    @property
    def points(self) -> geography.Points:
        return geography.on_sphere(np.array(self.latitude, float), np.array(self.longitude, float))


@dataclasses.dataclass(frozen=True)
class Layout:
    """What each axis of the arrays means. Direction is never an axis: u and v stand for it.

    Example:
        panel.obs[layout.past(issues)][..., layout.target_columns]
    """

    step: int  # Seconds.
    phase: int  # Seconds by which the times lie past a multiple of the step.
    history: int
    horizon: int
    stations: tuple[str, ...]
    variables: tuple[str, ...]
    targets: tuple[str, ...]
    nwp_variables: tuple[str, ...] = ()
    with_direction: bool = False
    latitude: tuple[float, ...] = ()
    longitude: tuple[float, ...] = ()
    origin: Sites | None = None  # Where they differ from the stations and the step.
    # How the observed variables and the NWP are read. A model of format 1 has neither.
    rules: tuple[Rule, ...] = ()
    sources: tuple[NwpSource, ...] = ()
    elevation: tuple[float | None, ...] = ()  # In metres, if any station's is known.
    # Such a model keeps its forecasts: it reads an NWP without run times past the horizon, is
    # issued on its steps unless told otherwise, and lets the dew point pass the temperature.
    before_format_4: bool = False
    min_lookahead: int = MIN_LOOKAHEAD  # A model that was stored without it had this one.

    def rule(self, name: str) -> Rule:
        """How an observed variable is read."""
        return next((rule for rule in self.rules if rule.name == name), Rule(name))

    @property
    def nwp_sources(self) -> tuple[NwpSource, ...]:
        """`sources`, or for a model of format 1 one source whose variables are all averaged."""
        if self.sources or not self.nwp_variables:
            return self.sources
        return (NwpSource("", tuple(map(Rule, self.nwp_variables))),)

    @property
    def lookahead(self) -> int:
        """The steps beyond the horizon at which `Panel.runs` has an NWP with run times."""
        return max(_LOOKAHEAD_SECONDS // self.step, self.min_lookahead)

    @property
    def sites(self) -> Sites:
        cluster = tuple(range(len(self.stations)))  # Each station is a cluster of its own.
        return self.origin or Sites(self.stations, self.latitude, self.longitude, cluster, parts=1)

    @property
    def reach(self) -> int:
        """The steps before its issue time that a forecast is given. No model reads further."""
        return self.history + max(_REACH_SECONDS // self.step, 2 * self.horizon, _MIN_REACH_STEPS)

    @property
    def day(self) -> int:
        """The steps in a day, and at least 1."""
        return max(DAY // self.step, 1)

    @property
    def outputs(self) -> tuple[str, ...]:
        """The variables of a forecast."""
        return (*self.targets, DIRECTION) if self.with_direction else self.targets

    @property
    def target_columns(self) -> Int[np.ndarray, " target"]:
        """Where each target lies among the observed variables."""
        return np.array([self.variables.index(name) for name in self.targets])

    @property
    def nwp_columns(self) -> Int[np.ndarray, " target"]:
        """Where each target lies among the NWP's variables, or -1."""
        names = self.nwp_variables
        return np.array([names.index(name) if name in names else -1 for name in self.targets])

    @property
    def same(self) -> Bool[np.ndarray, "variable nwp_variable"]:
        """Which of the NWP's variables, if any, forecasts each observed one."""
        return np.array(self.variables)[:, None] == np.array(self.nwp_variables, str)

    def nwp_present(
        self, known: Bool[np.ndarray, "row station nwp_variable"]
    ) -> Bool[np.ndarray, "row station"]:
        """Where the NWP has all the targets that it forecasts, or anything if it has no target."""
        columns = self.nwp_columns[self.nwp_columns >= 0]
        if self.nwp_variables and not len(columns):
            return known.sum(-1) > 0
        return known[..., columns].sum(-1) == len(columns)

    def nearest(
        self, count: int, series: Float[np.ndarray, "station sample"]
    ) -> Int[np.ndarray, "station other"]:
        """Other stations: on the globe, or without coordinates by how their `series` vary."""
        if self.latitude and self.longitude:
            points = geography.on_sphere(np.array(self.latitude), np.array(self.longitude))
        else:
            series = series / (np.linalg.norm(series, axis=1, keepdims=True) + 1e-9)
            points = series @ _principal_components(series)
        return geography.nearest(points, count)

    def past(self, issues: Index) -> Index:
        """The observation rows `[issue, history]` that end at each issue row."""
        return _shifted(issues, 1 - self.history, self.history)

    def future(self, issues: Index) -> Index:
        """The observation rows `[issue, lead]` that follow each issue row."""
        return _shifted(issues, 1, self.horizon)


def at_stations(layout: Layout, chosen: Int[np.ndarray, " chosen"]) -> Layout:
    """Returns the layout of some of the stations, which are no clusters."""
    by_station: dict[str, Any] = {}
    for name in ("stations", "latitude", "longitude", "elevation"):
        of_all = getattr(layout, name)  # Empty if it is unknown.
        by_station[name] = tuple(of_all[at] for at in chosen) if of_all else ()
    return dataclasses.replace(layout, origin=None, **by_station)


def anonymous(layout: Layout) -> Layout:
    """Returns `layout` without its stations' names and places, to key a compiled program with.

    Any equally many stations then share that program.
    """

    def numbers(ids: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(map(str, range(len(ids))))

    origin = layout.origin and dataclasses.replace(
        layout.origin, ids=numbers(layout.origin.ids), latitude=(), longitude=()
    )
    return dataclasses.replace(
        layout,
        stations=numbers(layout.stations),
        latitude=(),
        longitude=(),
        elevation=(),
        origin=origin,
        rules=tuple(dataclasses.replace(rule, gusts_only=()) for rule in layout.rules),
    )


def lead_nearness(horizon: int, width: float) -> Float[np.ndarray, "lead lead"]:
    """Returns how alike each two leads are, from 0 to 1.

    It is a Gaussian of `width` in the logarithm of the lead, since errors grow that way.
    """
    position = np.log1p(np.arange(1, horizon + 1))
    return np.exp(-0.5 * ((position[:, None] - position) / width) ** 2)


def _principal_components(
    series: Float[np.ndarray, "station sample"],
) -> Float[np.ndarray, "sample component"]:
    """The few patterns over the samples that explain most of the stations' series."""
    _, eigenvectors = np.linalg.eigh(series.T @ series)  # The largest come last.
    return eigenvectors[:, -_SIMILARITY_COMPONENTS:]


def _shifted(rows: Index, first: int, count: int) -> Index:
    return rows[..., None] + np.arange(first, first + count, dtype=np.int32)  # type: ignore[index]
