"""The names that variables and stations have in their files, beside those that the readers give.

A flag or a stored model may use such a name, from when a reader did not yet know better.
"""

import json
from collections.abc import Iterable, Mapping

import xarray as xr

# In a dataset's attributes, as JSON: from the name in the file to the reader's.
VARIABLES, STATIONS = "variables_in_the_files", "stations_by_file_name"


def recorded(variables: Mapping[str, str], stations: Mapping[str, str]) -> dict[str, str]:
    """Returns the attributes that hold some aliases."""
    both = {VARIABLES: variables, STATIONS: stations}
    return {key: json.dumps(dict(names)) for key, names in both.items() if names}


def with_variables(data: xr.Dataset, wanted: Iterable[str]) -> xr.Dataset:
    """Returns `data` with those of `wanted` that it has under another name."""
    known = json.loads(data.attrs.get(VARIABLES, "{}"))
    found = {name: known[name] for name in wanted if name not in data and known.get(name) in data}
    if not found:
        return data
    return data.assign({name: data[other] for name, other in found.items()})


def with_stations(data: xr.Dataset, wanted: Iterable[str]) -> xr.Dataset:
    """Returns `data` with the ids of `wanted` in place of those that the files gave them."""
    known = json.loads(data.attrs.get(STATIONS, "{}"))
    ids = {known[name]: name for name in wanted if name in known}
    if not ids:
        return data
    renamed = data.indexes["station"].map(lambda station: ids.get(station, station))
    return data.assign_coords(station=renamed)
