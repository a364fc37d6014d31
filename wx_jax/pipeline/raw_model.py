"""Runs a model's own `predict`, and takes its output to physical units."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from wx_jax.arithmetic import ceil_div, next_power_of_two
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.panel.scaling import Scaling
from wx_jax.distributions import knots
from wx_jax.distributions.calibration import LocationScale
from wx_jax.models import conformance
from wx_jax.models.contract import Inputs, Prediction, Weights
from wx_jax.models.registry import ModelId
from wx_jax.pipeline import leak_check
from wx_jax.storage.fitted import Fitted
from wx_jax.verify.splits import Rows

_MAX_ISSUES_AT_ONCE = 256
_MAX_SAMPLES_AT_ONCE = 2**14  # Issues × stations.


class RawModel(NamedTuple):
    """A trained model before calibration."""

    model_id: ModelId
    config: Any
    weights: Weights
    seed_count: int  # 0 for a model without seeds.
    scaling: Scaling
    untrained: Bool[np.ndarray, "station target"]  # No truth to learn from.

    @classmethod
    def of(cls, fitted: Fitted) -> "RawModel":
        return cls(
            fitted.model_id,
            fitted.config,
            fitted.weights,
            len(fitted.seeds),
            fitted.scaling,
            fitted.untrained,
        )

    @property
    def gaussian(self) -> bool:
        """Whether its spread is a normal distribution's deviation."""
        return self.model_id.model().gaussian(self.config)

    def predict(self, data: Aligned, issues: Rows) -> Prediction:
        """Returns its prediction from the rows `issues` of `data`, in the panel's scale."""
        model = self.model_id.model()
        panel = data.panel(self.scaling, sites=model.reads_sites, runs=model.reads_runs)
        return self.predict_from(Inputs(data.layout, panel, self.scaling), issues)

    def predict_from(self, inputs: Inputs, issues: Rows) -> Prediction:
        """As `predict`, from `inputs` that are at hand. It takes a few of `issues` at a time."""
        model, layout = self.model_id.model(), inputs.layout
        size = _chunk_size(len(issues), layout)
        # The last chunk is filled up with repeats, which are cut off again at the end.
        chunks = np.resize(issues, (ceil_div(len(issues), size), size)).astype(np.int32)
        parts = [model.predict(self.config, self.weights, inputs, chunk) for chunk in chunks]
        seed_axis = max(self.seed_count, 1)
        conformance.check_prediction(str(self.model_id), parts[0], layout, seed_axis, size)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces, 1)[:, : len(issues)], *parts)

    def check_for_leaks(self, data: Aligned, issues: Rows) -> None:
        """Raises InputError if its forecasts from `issues` depend on later rows of `data`."""
        # Forecasting these alone needs no program that forecasting all of `issues` does not.
        first_chunk = issues[: _chunk_size(len(issues), data.layout)]
        leak_check.check(str(self.model_id), self.predict, data, first_chunk)

    def physical(
        self, prediction: Prediction, data: Aligned, issues: Rows
    ) -> tuple[LocationScale, Float[np.ndarray, "seed issue lead station target"]]:
        """Undoes the scaling and joins the seeds, Gaussian ones as a mixture.

        Args:
            prediction: In the panel's scale.
            data: Its NWP stands in where nothing was learned.
            issues: The rows that `prediction` is from.

        Returns:
            The forecast of the seeds together, and each seed's own mean.
        """
        targets = data.layout.target_columns
        offset, factor, mean = (figure[:, targets] for figure in self.scaling.obs)

        def unscaled(values: np.ndarray) -> np.ndarray:
            values = values * factor + offset
            if not self.untrained.any():
                return values
            nwp_forecast = data.nwp_forecast(issues)
            stand_in = np.where(np.isnan(nwp_forecast), mean, nwp_forecast)
            return np.where(self.untrained, stand_in, values)

        by_seed = unscaled(prediction.mean)
        if prediction.quantiles is not None:
            quantiles = prediction.quantiles.mean(0)
            median = unscaled(quantiles[..., knots.MEDIAN])
            quantiles -= quantiles[..., knots.MEDIAN, None].copy()
            quantiles *= factor[..., None]
            quantiles += median[..., None]
            spread = (quantiles[..., -1] - quantiles[..., 0]) / np.ptp(knots.SCORES)
            return LocationScale(by_seed.mean(0), median, spread, quantiles), by_seed
        centers = by_seed if prediction.center is None else unscaled(prediction.center)
        spreads = np.ones_like(by_seed[:1])
        if prediction.spread is not None:
            spreads = prediction.spread * factor
        if self.gaussian:
            spread = np.sqrt((spreads**2).mean(0) + by_seed.var(0))
        else:
            spread = spreads.mean(0)
        return LocationScale(by_seed.mean(0), centers.mean(0), spread), by_seed


def _chunk_size(issue_count: int, layout: Layout) -> int:
    """A power of two, so that few shapes are compiled."""
    limit = np.clip(_MAX_SAMPLES_AT_ONCE // len(layout.stations), 1, _MAX_ISSUES_AT_ONCE)
    return next_power_of_two(min(issue_count, int(limit)))
