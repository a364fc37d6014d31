"""The simulated stations of the scale and speed benchmarks."""

from typing import Any, NamedTuple

import wx_jax as wx


class Case(NamedTuple):
    model: str
    stations: int
    span: str
    task: wx.Task
    settings: dict[str, Any]
    step: str = "1h"
    nwp_every: str | None = None
    nwp_reach: str = "54h"
    nwp_variables: tuple[str, ...] = ()  # By default, all.

    def simulated(self) -> Any:
        every = self.nwp_every or self.span
        obs, nwp = wx.simulate(
            self.stations, self.span, self.step, nwp_every=every, nwp_reach=self.nwp_reach
        )
        if self.nwp_variables:
            nwp = nwp[list(self.nwp_variables)].copy(deep=True)
        return obs, nwp if self.nwp_every else None


# The STDR paper's size: one look-back of 750 steps lies in the training block, and its eleven
# resolutions hold 95,000 points.
_RESOLUTIONS = [[506, 15], [200, 10], [100, 6], [50, 3], [40, 3], [30, 3], [20, 3], [20, 4]]
PAPER_SIZED = Case(
    "mrstk",
    506,
    "225h",
    wx.Task(["wind_speed"], history=4, horizon=1, step="45min", clusters=10),
    {"look_back": 250, "resolutions": [*_RESOLUTIONS, [50, 24], [10, 12]]},
    "15min",
)
_WIND = ("wind_u", "wind_v")
_LARGE_GRAPH = {"neighbours": 20, "shared_weights": True, "max_epochs": 1, "epoch_steps": 3}
# The airport's size, and ten times its stations or its length.
_SIZES = {"airport": (9, "550d"), "wide": (90, "550d"), "long": (9, "5500d")}
_GROWN: dict[str, dict[str, Any]] = {"blend": {}, "mhstn": {"neighbours": 8, "max_epochs": 5}}
CASES = {
    **{
        f"{model}_{size}": Case(
            model, stations, span, wx.Task(issue_hours=[23]), settings, nwp_every="24h"
        )
        for model, settings in _GROWN.items()
        for size, (stations, span) in _SIZES.items()
    },
    "blend_2000": Case("blend", 2000, "365d", wx.Task(), {}),
    "blend_2000_runs": Case(
        "blend", 2000, "365d", wx.Task(), {}, nwp_every="6h", nwp_reach="36h", nwp_variables=_WIND
    ),
    "blend_hourly_runs": Case(
        "blend", 30, "365d", wx.Task(horizon=48), {}, nwp_every="1h", nwp_variables=_WIND
    ),
    "histgnn": Case("histgnn", 500, "60d", wx.Task(history=48, issue_hours=[23]), _LARGE_GRAPH),
    "mrstk": PAPER_SIZED,
}
