"""A results file whose rows can be measured one at a time."""

import pathlib

import pandas as pd

from wx_jax.io import writers


def update(table: pd.DataFrame, path: pathlib.Path, key: str) -> None:
    """Replaces the file's rows that `table` has anew, and keeps the others."""
    if path.exists():
        earlier = pd.read_csv(path)
        table = pd.concat([earlier[~earlier[key].isin(table[key])], table])
    writers.write_csv(table, path)
