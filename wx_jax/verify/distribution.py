"""The forecast distribution: its mean, quantiles and joint scenarios, within physical bounds."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from wx_jax.data import forecasts, wind
from wx_jax.data.panel import Layout
from wx_jax.data.variables import DIRECTION, U, V
from wx_jax.errors import InputError
from wx_jax.verify import calibration
from wx_jax.verify.calibration import Calibration, Outlook

DEFAULT_LEVELS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)
_ARC_DRAWS = 400


def checked_levels(levels: Sequence[float | str]) -> tuple[float, ...]:
    """Quantile levels in rising order."""
    low, high = calibration.LEVELS[[0, -1]]
    try:
        values = sorted({float(level) for level in levels})
    except (ValueError, TypeError):
        values = []
    if not values or not all(low <= value <= high for value in values):
        raise InputError(f"quantiles must be levels from {low} to {high}, such as 0.1,0.5,0.9.")
    return tuple(values)


@dataclasses.dataclass(frozen=True)
class Distribution:
    layout: Layout
    calibration: Calibration
    outlook: Outlook

    def mean(self) -> dict[str, Float[np.ndarray, "issue lead station"]]:
        return self.named(self.outlook.mean)

    def named(
        self, values: Float[np.ndarray, "*any station target"]
    ) -> dict[str, Float[np.ndarray, "*any station"]]:
        """Values of the targets by name, within their bounds and with direction added."""
        return forecasts.outputs(self.layout, np.maximum(values, self._floor))

    def quantile(self, name: str, level: float) -> Float[np.ndarray, "issue lead station"]:
        """One quantile of a target. It rises with the level, so quantiles never cross."""
        target = self.layout.targets.index(name)
        stored = self.calibration.quantiles[..., target]
        residual = np.array(
            [np.interp(level, calibration.LEVELS, lead) for lead in stored.T], np.float32
        )
        values = self.outlook.center[..., target] + self._width(target) * residual[:, None]
        return forecasts.bounded(name, np.maximum(values, self._floor[target]))

    def arc(self, levels: Sequence[float]) -> Float[np.ndarray, "issue lead station level"]:
        """Direction's quantiles as signed turns from its mean, from joint residuals of u and v.

        So the arc is wide where the wind is light beside its error, and narrow where it is strong.
        """
        pair = [self.layout.targets.index(name) for name in (U, V)]
        pooled = (
            self.calibration.residuals[..., pair]
            .transpose(3, 1, 2, 0)
            .reshape(2, self.layout.horizon, -1)
        )
        draws = pooled[
            ...,
            None,
            np.linspace(0, pooled.shape[-1] - 1, min(_ARC_DRAWS, pooled.shape[-1]), dtype=int),
        ]
        widths, arcs = [self._width(target) for target in pair], []
        for issue, mean in enumerate(self.mean()[DIRECTION]):
            u, v = (
                self.outlook.center[issue, ..., target, None] + width[issue, ..., None] * draw
                for target, width, draw in zip(pair, widths, draws, strict=True)
            )
            turns = np.sort(wind.turn(np.rad2deg(np.arctan2(-u, -v)), mean[..., None]))
            ranks = np.rint(np.array(levels) * (turns.shape[-1] + 1) - 1).astype(int)
            arcs.append(turns[..., ranks.clip(0, turns.shape[-1] - 1)])
        return np.array(arcs)

    def quantiles(
        self, levels: Sequence[float]
    ) -> dict[str, Float[np.ndarray, "issue lead station level"]]:
        found = {
            n: np.stack([self.quantile(n, q) for q in levels], -1) for n in self.layout.targets
        }
        if self.layout.with_direction:
            found[DIRECTION] = wind.wrap(self.mean()[DIRECTION][..., None] + self.arc(levels))
        return found

    def scenarios(
        self, count: int, seed: int
    ) -> dict[str, Float[np.ndarray, "scenario issue lead station"]]:
        """Whole residual vectors laid on the forecast. All come once before any repeats."""
        residuals = self.calibration.residuals
        chosen = np.resize(np.random.default_rng(seed).permutation(len(residuals)), count)
        width = self.outlook.spread * self.calibration.station_factor
        return self.named(self.outlook.center + width * residuals[chosen, None])

    @property
    def _floor(self) -> Float[np.ndarray, " target"]:
        return np.where(self.calibration.floored, 0, -np.inf).astype(np.float32)

    def _width(self, target: int) -> Float[np.ndarray, "issue lead station"]:
        return self.outlook.spread[..., target] * self.calibration.station_factor[:, target]
