"""A results file whose rows can be measured one at a time."""

import pathlib

import pandas as pd

from wx_jax.io import writers


def update(table: pd.DataFrame, path: pathlib.Path, *key: str) -> None:
    """Replaces the file's rows that `table` has anew, and keeps the others."""
    if key and path.exists():
        earlier = pd.read_csv(path, dtype=dict.fromkeys(key, str))
        old, new = (pd.MultiIndex.from_frame(rows[list(key)]) for rows in (earlier, table))
        table = pd.concat([earlier[~old.isin(new)], table])
    writers.write_csv(table, path)
