"""Writes a small file, and reads it back."""

import warnings

import wx_jax as wx


def read(folder, content, name="obs.csv", reader=wx.read_observations, **hints):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return reader(folder / name, **hints)


def silently(function, *arguments, **options):
    """Fails on any warning about the data."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", wx.DataWarning)
        return function(*arguments, **options)


def times(data):
    return [str(time)[:16] for time in data["time"].values]
