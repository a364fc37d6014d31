"""A trained model: all that a model folder keeps, beside the task."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from wx_jax.adaptation.window import Adaptation
from wx_jax.data import forecasts
from wx_jax.data.base import resolution
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.preparation import Preparation
from wx_jax.data.panel.scaling import Scaling
from wx_jax.distributions.calibration import Calibration
from wx_jax.distributions.limits import Basis
from wx_jax.distributions.nights import Nights
from wx_jax.models import registry
from wx_jax.models.contract import Weights
from wx_jax.monitoring.summary import InputSummary


@dataclasses.dataclass(frozen=True)
class Fitted:
    model_id: registry.ModelId
    config: Any
    layout: Layout
    scaling: Scaling
    weights: Weights
    seeds: tuple[int, ...]  # Empty for a model without seeds.
    untrained: Bool[np.ndarray, "station target"]  # No truth to learn from.
    calibration: Calibration
    # Formats 1 and 2 store none of the rest.
    widening: Float[np.ndarray, "lead target"] | None = None  # Of a silent station's spread.
    without_obs: Calibration | None = None
    # Its held-out mean squared errors, `with_obs` and `without_obs`, by lead, station and target.
    squared_errors: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    at_new_stations: "Fitted | None" = None
    inputs: InputSummary | None = None
    limit_basis: Basis | None = None
    nights: Nights | None = None  # Of a solar target, from format 4 on.
    preparation: Preparation | None = None  # Of a model that `pools`, from format 5 on.
    adaptation: Adaptation = Adaptation()  # noqa: RUF009

    @property
    def name(self) -> str:
        """The model's name in the registry."""
        return self.model_id.name

    @property
    def gaussian(self) -> bool:
        """Whether the model has intervals of its own, before calibration."""
        return self.model_id.model().gaussian(self.config)

    @property
    def follows_capacity(self) -> Bool[np.ndarray, "station target"]:
        """Marks the forecasts that are scaled to the capacity, where others are only capped."""
        if self.preparation:
            return self.preparation.follows_capacity
        return np.zeros(self.untrained.shape, bool)

    def learned(self) -> xr.Dataset:
        """Returns the model's own account of its weights, with labelled axes."""
        learned = xr.Dataset()
        for name, table in self.model_id.model().explain(self.weights, self.layout).items():
            seeds = {"seed": list(self.seeds)} if table.by_seed else {}
            labels = {axis: list(values) for axis, values in table.axes.items()}
            attributes = {} if table.directed else {"edges": "read both ways"}
            learned[name] = xr.DataArray(table.values, seeds | labels, attrs=attributes)
        if "station" in learned.dims or resolution.sites_by_cluster(self.layout):
            stations = list(self.layout.stations)
            learned = forecasts.located(learned.assign_coords(station=stations), self.layout)
        return learned
