"""The values that CF rules out: those beyond a valid range, default fills, and bad flags."""

import re
from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from jaxtyping import Shaped

from wx_jax.io.context import ReadContext

_RANGE, _FILL = "unpacked_valid_range", "unpacked_default_fill"  # In a field's attributes.
_BAD = re.compile(r"(?i)(^|_)(bad|fail(ed)?|invalid|erroneous|missing)(_|$)")
_ROUNDING = 1e-6


def described(array: xr.DataArray) -> xr.DataArray:
    """Returns a lazy array with the attributes that `masked` reads."""
    attrs, encoding = array.attrs, array.encoding
    stored = np.dtype(encoding.get("dtype", array.dtype))
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    ends: Any = np.ravel(attrs.get("valid_range", ()))
    if len(ends) != 2:
        ends = (attrs.get("valid_min"), attrs.get("valid_max"))
    found: dict[str, Any] = {}
    limits = []
    for end, unlimited in zip(ends, (-np.inf, np.inf), strict=True):
        kind = np.asarray(end).dtype.kind
        is_packed = kind in "iu" or stored.kind == "f"  # Else it is in the unpacked values' type.
        if kind not in "fiu":
            limits.append(unlimited)
        elif is_packed:
            limits.append(end * scale + offset)
        else:
            limits.append(end)
    if np.isfinite(limits).any() and limits[0] < limits[1]:
        found[_RANGE] = [float(limit) for limit in limits]
    if stored.kind in "iu" and stored.itemsize > 1 and "_FillValue" not in encoding:
        packed_fill = netCDF4.default_fillvals[stored.str[1:]]
        found[_FILL] = float(packed_fill) * float(scale) + float(offset)
    return array.assign_attrs(found)


def masked(
    values: Shaped[np.ndarray, "*any"], attrs: Mapping[Any, Any]
) -> Shaped[np.ndarray, "*any"]:
    """Returns a field's values with NaN for those that its attributes rule out."""
    if _RANGE in attrs:
        low, high = attrs[_RANGE]
        inside = (values >= low - _ROUNDING * abs(low)) & (values <= high + _ROUNDING * abs(high))
        values = np.where(inside, values, np.nan)
    if _FILL in attrs:
        values = np.where(np.isclose(values, attrs[_FILL], _ROUNDING, 0), np.nan, values)
    return values


def with_flags_applied(
    arrays: dict[str, xr.DataArray], context: ReadContext
) -> dict[str, xr.DataArray]:
    """Returns station series without their ancillary flags, nor the values that those call bad."""
    found = dict(arrays)
    for header, array in arrays.items():
        for name in str(array.attrs.get("ancillary_variables", "")).split():
            flags = arrays.get(name)
            if flags is None or "flag_values" not in flags.attrs or context.meaning(name):
                continue
            meanings = str(flags.attrs.get("flag_meanings", "")).split()
            codes = zip(np.ravel(flags.attrs["flag_values"]), meanings, strict=False)
            bad = flags.isin([code for code, meaning in codes if _BAD.search(meaning)])
            found.pop(name, None)
            if bad.any() and header in found:
                context.assume(f"Values of {header} that {name} flags as bad are not used.")
                found[header] = found[header].copy(data=found[header].where(~bad).values)
    return found
