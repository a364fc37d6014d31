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
    """

    means: tuple[int, ...]
    details: tuple[int, ...]
    roots: tuple[int, ...]
    winds: tuple[tuple[int, int], ...]
    derived: tuple[tuple[int, int], ...]
    speeds: tuple[tuple[int, ...], ...]
    keys: tuple[int, ...]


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
        return re.sub("east|north|[uvxy]", "", names[column].lower())

    pairs = itertools.product(*([at for at in means if parsed[at].kind == part] for part in (U, V)))
    winds = [(u, v) for u, v in pairs if rest(u) == rest(v)]
    stated = [at for at in means if parsed[at].kind == SPEED and kind_of[names[at]] == kinds.OTHER]
    derived = [wind for wind in winds if height(wind[0]) not in map(height, stated)]
    by_height = {height(own[0]): own for own in (*((at,) for at in stated), *derived)}
    series = [*((at,) for at in means), *derived]
    rain = tuple(
        name for name, kind in kind_of.items() if kind in (kinds.PRECIPITATION, kinds.RATE)
    )
    keys: list[tuple[int, ...]] = [(at,) for at in layout.nwp_columns.tolist() if at >= 0]
    if len(keys) < len(layout.targets):  # Power, say, which the sun or the highest wind drives.
        keys += [(at,) for at in means if kind_of[names[at]] == kinds.IRRADIANCE][:1]
        keys += [by_height[at] for at in sorted(by_height, reverse=True)][:1]
        keys += [(at,) for at in max(winds, key=lambda wind: height(wind[0]), default=())]
    return Predictors(
        means=tuple(means),
        details=tuple(at for at in range(len(names)) if at not in means),
        roots=tuple(
            at
            for at, name in enumerate(names)
            if re.split("[@:]", name)[0] in rain and not name.endswith(":zero_share")
        ),
        winds=tuple(winds),
        derived=tuple(derived),
        speeds=tuple(by_height[at] for at in sorted(by_height)),
        keys=tuple(map(series.index, list(dict.fromkeys(keys))[:_MAX_KEYS])) or (0,),
    )


def offsets(layout: Layout) -> Int[np.ndarray, " offset"]:
    """Returns the steps around a valid time at which the series are read."""
    reach = 1 if layout.step >= DAY else _SPANS[-1][-1]
    return np.arange(-reach, reach + 1, dtype=np.int32) * max(HOUR // layout.step, 1)


def filters(layout: Layout) -> Float[np.ndarray, "offset filter"]:
    """Returns what makes a value, then its curvatures, then its tendencies, of those steps."""
    offset = np.arange(len(offsets(layout))) - len(offsets(layout)) // 2
    spans = [span for span in _SPANS if span[-1] <= offset[-1]]
    means = [np.isin(abs(offset), span) / (2 * len(span)) for span in spans]
    centre = offset == 0
    found = [
        centre,
        *(mean - centre for mean in means),
        *(mean * np.sign(offset) for mean in means),
    ]
    return np.array(found, np.float32).T


def series(layout: Layout, nwp: AnyArray, scale: Scale) -> AnyArray:
    """Returns the scaled means and the derived speeds, with NaN for gaps.

    Args:
        layout: Names the NWP's columns.
        nwp: `[..., nwp_variable]` in physical units.
        scale: The NWP's scale, which broadcasts to that.
    """
    xp, own = namespace(nwp), of(layout)
    found = [_scaled(own, nwp, scale)[..., np.array(own.means)]]
    for u, v in own.derived:
        size = xp.hypot(scale.spread[..., u], scale.spread[..., v])
        found.append(
            _SPEED_GAIN * (xp.hypot(nwp[..., u], nwp[..., v]) / size - _MEAN_SPEED)[..., None]
        )
    return xp.clip(xp.concatenate(found, -1), -EXTREME, EXTREME)


def at_valid_time(layout: Layout, nwp: AnyArray, scale: Scale) -> AnyArray:
    """As `series`, but returns the details, the unit directions and the shear, without NaN."""
    xp, own = namespace(nwp), of(layout)
    scaled = _scaled(own, nwp, scale)
    stand_ins = scaled[..., stand_in_columns(layout.sources, layout.nwp_variables)]
    found = [xp.where(xp.isnan(scaled), stand_ins, scaled)[..., np.array(own.details, int)]]

    def speed(columns: tuple[int, ...]) -> AnyArray:
        return xp.sqrt((nwp[..., np.array(columns)] ** 2).sum(-1, keepdims=True)) + _LIGHT_WIND

    found += [_DIRECTION_GAIN * nwp[..., np.array(wind)] / speed(wind) for wind in own.winds]
    for lower, upper in itertools.pairwise(own.speeds):
        found.append(_SHEAR_GAIN * xp.log(speed(upper) / speed(lower)))
    return xp.clip(xp.nan_to_num(xp.concatenate(found, -1)), -EXTREME, EXTREME)


def filtered(layout: Layout, around: AnyArray, kept: tuple[int, ...] = ()) -> AnyArray:
    """Returns `[..., series, filter]` of `[..., offset, series]`, for all filters or those `kept`.

    The valid time's own value stands in for a missing one nearby, and the mean for that.
    """
    xp, matrix = namespace(around), filters(layout)
    centre = xp.nan_to_num(around[..., around.shape[-2] // 2, None, :])
    around = xp.where(xp.isnan(around), centre, around).mT
    matrix = matrix[:, list(kept)] if kept else matrix
    return (around.reshape(-1, len(matrix)) @ matrix).reshape(*around.shape[:-1], matrix.shape[1])


def _scaled(own: Predictors, nwp: AnyArray, scale: Scale) -> AnyArray:
    xp, scaled = namespace(nwp), (nwp - scale.center) / scale.spread
    if not own.roots:
        return scaled
    roots = _ROOT_GAIN * (xp.sqrt(xp.maximum(nwp, 0) / scale.spread) - _MEAN_ROOT)
    return xp.where(np.isin(np.arange(nwp.shape[-1]), own.roots), roots, scaled)
