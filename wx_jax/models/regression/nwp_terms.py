"""The NWP in the target's terms: speed and direction at every height, shear, and nearby hours.

The functions work on NumPy and on JAX arrays.
"""

import dataclasses
import functools
import itertools
import re

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.runs import AnyArray, namespace, stand_in_columns
from wx_jax.data.panel.scaling import Scale
from wx_jax.durations import DAY, HOUR
from wx_jax.meteo import column_names, kinds
from wx_jax.meteo.variables import SPEED, U, V

EXTREME = 6.0  # Inputs are held within this many standard deviations.

_SPANS = ((1,), (2, 3), (4, 5, 6))  # Hours, or longer steps, to each side of a valid time.
_SURFACE_HEIGHT = 10.0
_LIGHT_WIND = 0.5  # m/s. It keeps a calm's direction and shear finite.
_MAX_KEYS = 3
# What brings each derived predictor to about zero mean and unit size.
_MEAN_SPEED, _SPEED_GAIN = 0.9, 2.0  # In the deviations of u and v together.
_MEAN_ROOT, _ROOT_GAIN = 0.5, 1.6
_DIRECTION_GAIN, _SHEAR_GAIN = 1.4, 4.0


@dataclasses.dataclass(frozen=True)
class Predictors:
    """Which columns of the NWP become which predictors.

    Attributes:
        means: The variables, which are read at nearby hours too.
        details: The single sources and the ensembles' statistics, read at the valid time.
        roots: The amounts of rain, which are read as square roots.
        winds: Each height's u and v.
        derived: Those of `winds` that have no speed of their own.
        speeds: Each height's speed, from the ground up, as its column or its u and v.
        keys: Places among the series: what says most about the targets.
        sunshine: The sun's irradiances.
    """

    means: tuple[int, ...]
    details: tuple[int, ...]
    roots: tuple[int, ...]
    winds: tuple[tuple[int, int], ...]
    derived: tuple[tuple[int, int], ...]
    speeds: tuple[tuple[int, ...], ...]
    keys: tuple[int, ...]
    sunshine: tuple[int, ...]


@functools.lru_cache(maxsize=64)
def of(layout: Layout) -> Predictors:
    """Returns the predictors of a layout's NWP."""
    names = layout.nwp_variables
    kind_of = {rule.column: rule.kind for source in layout.nwp_sources for rule in source.rules}
    means = [at for at, name in enumerate(names) if name in kind_of]
    parsed = {at: column_names.parse(names[at]) for at in means}

    def height(column: int) -> float:
        return parsed[column].height or _SURFACE_HEIGHT

    def rest(column: int) -> str:
        """What is left of a name without its component, which is the same for a u and its v."""
        return re.sub("east|north|[uvxy]", "", names[column].lower())

    eastward = [at for at in means if parsed[at].kind == U]
    northward = [at for at in means if parsed[at].kind == V]
    winds = [(u, v) for u, v in itertools.product(eastward, northward) if rest(u) == rest(v)]
    stated = [at for at in means if parsed[at].kind == SPEED and kind_of[names[at]] == kinds.OTHER]
    derived = [wind for wind in winds if height(wind[0]) not in map(height, stated)]
    # A speed or a series is told by its columns: one, or a u and a v.
    speeds = [*((at,) for at in stated), *derived]
    series = [*((at,) for at in means), *derived]
    by_height = {height(columns[0]): columns for columns in speeds}
    from_the_ground = [by_height[metres] for metres in sorted(by_height)]

    irradiances = [at for at in means if kind_of[names[at]] == kinds.IRRADIANCE]
    keys: list[tuple[int, ...]] = [(at,) for at in layout.nwp_columns.tolist() if at >= 0]
    if len(keys) < len(layout.targets):  # Power, say, which the sun or the highest wind drives.
        highest_wind = max(winds, key=lambda wind: height(wind[0]), default=())
        keys += [(at,) for at in irradiances[:1]]
        keys += from_the_ground[-1:]
        keys += [(at,) for at in highest_wind]
    distinct_keys = list(dict.fromkeys(keys))[:_MAX_KEYS]

    rain = [name for name, kind in kind_of.items() if kind in (kinds.PRECIPITATION, kinds.RATE)]

    def is_amount_of_rain(name: str) -> bool:
        variable = re.split("[@:]", name)[0]  # A column is named `variable@source:statistic`.
        return variable in rain and not name.endswith(":zero_share")

    return Predictors(
        means=tuple(means),
        details=tuple(at for at in range(len(names)) if at not in means),
        roots=tuple(at for at, name in enumerate(names) if is_amount_of_rain(name)),
        winds=tuple(winds),
        derived=tuple(derived),
        speeds=tuple(from_the_ground),
        keys=tuple(map(series.index, distinct_keys)) or (0,),
        sunshine=tuple(at for at in irradiances if not kinds.says_thermal(names[at])),
    )


def offsets(layout: Layout) -> Int[np.ndarray, " offset"]:
    """Returns the steps around a valid time at which the series are read."""
    reach = 1 if layout.step >= DAY else _SPANS[-1][-1]
    return np.arange(-reach, reach + 1, dtype=np.int32) * max(HOUR // layout.step, 1)


def filters(layout: Layout) -> Float[np.ndarray, "offset filter"]:
    """Returns what makes a value, then its curvatures, then its tendencies, of those steps."""
    count = len(offsets(layout))
    offset = np.arange(count) - count // 2
    spans = [span for span in _SPANS if span[-1] <= offset[-1]]
    means = [np.isin(abs(offset), span) / (2 * len(span)) for span in spans]
    centre = offset == 0
    curvatures = [mean - centre for mean in means]
    tendencies = [mean * np.sign(offset) for mean in means]
    return np.array([centre, *curvatures, *tendencies], np.float32).T


def series(layout: Layout, nwp: AnyArray, scale: Scale) -> AnyArray:
    """Returns the scaled means and the derived speeds, with NaN for gaps.

    Args:
        layout: Names the NWP's columns.
        nwp: `[..., nwp_variable]` in physical units.
        scale: The NWP's scale, which broadcasts to that.
    """
    xp = namespace(nwp)
    predictors = of(layout)
    found = [_scaled(predictors, nwp, scale)[..., np.array(predictors.means)]]
    for u, v in predictors.derived:
        size = xp.hypot(scale.spread[..., u], scale.spread[..., v])
        found.append(
            _SPEED_GAIN * (xp.hypot(nwp[..., u], nwp[..., v]) / size - _MEAN_SPEED)[..., None]
        )
    return xp.clip(xp.concatenate(found, -1), -EXTREME, EXTREME)


def at_valid_time(layout: Layout, nwp: AnyArray, scale: Scale) -> AnyArray:
    """As `series`, but returns the details, the unit directions and the shear, without NaN."""
    xp = namespace(nwp)
    predictors = of(layout)
    scaled = _scaled(predictors, nwp, scale)
    stand_ins = scaled[..., stand_in_columns(layout.sources, layout.nwp_variables)]
    found = [xp.where(xp.isnan(scaled), stand_ins, scaled)[..., np.array(predictors.details, int)]]

    def speed(columns: tuple[int, ...]) -> AnyArray:
        return xp.sqrt((nwp[..., np.array(columns)] ** 2).sum(-1, keepdims=True)) + _LIGHT_WIND

    found += [_DIRECTION_GAIN * nwp[..., np.array(wind)] / speed(wind) for wind in predictors.winds]
    for lower, upper in itertools.pairwise(predictors.speeds):
        found.append(_SHEAR_GAIN * xp.log(speed(upper) / speed(lower)))
    return xp.clip(xp.nan_to_num(xp.concatenate(found, -1)), -EXTREME, EXTREME)


def filtered(layout: Layout, around: AnyArray, kept: tuple[int, ...] = ()) -> AnyArray:
    """Returns `[..., series, filter]` of `[..., offset, series]`, for all filters or those `kept`.

    The valid time's own value stands in for a missing one nearby, and the mean for that.
    """
    xp = namespace(around)
    matrix = filters(layout)
    centre = xp.nan_to_num(around[..., around.shape[-2] // 2, None, :])
    around = xp.where(xp.isnan(around), centre, around).mT
    matrix = matrix[:, list(kept)] if kept else matrix
    return (around.reshape(-1, len(matrix)) @ matrix).reshape(*around.shape[:-1], matrix.shape[1])


def _scaled(predictors: Predictors, nwp: AnyArray, scale: Scale) -> AnyArray:
    xp = namespace(nwp)
    scaled = (nwp - scale.center) / scale.spread
    if not predictors.roots:
        return scaled
    roots = _ROOT_GAIN * (xp.sqrt(xp.maximum(nwp, 0) / scale.spread) - _MEAN_ROOT)
    return xp.where(np.isin(np.arange(nwp.shape[-1]), predictors.roots), roots, scaled)
