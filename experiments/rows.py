"""The rows that an experiment may score: a data set's test folds, or blocks before all of them.

A fold's own validation block will not do for choosing settings: it is an earlier fold's test block.
"""

import dataclasses

import numpy as np

import wx_jax as wx
from wx_jax.datasets.benchmark import Benchmark, span
from wx_jax.verify.splits import Fold, Span

CHOICES = ("test", "validation")
# Blocks that end before each set's first test row. Each is forecast from all that precedes it.
VALIDATION_BLOCKS = {
    "airport": [
        ("2018-06-01", "2018-07-01"),
        ("2018-07-01", "2018-08-01"),
        ("2018-08-01", "2018-09-01"),
    ],
    "metar57": [("2000-07-10", "2000-09-07")],
    "cities-usa": [("2016-04-26", "2017-04-25")],
    "cities-israel": [("2016-04-26", "2017-04-25")],
    "beijing": [("2018-09-29", "2018-10-09"), ("2018-10-09", "2018-10-19")],
    "gefcom2012": [("2010-07-01", "2011-01-01")],
    "gefcom2014-solar": [
        ("2013-04-01T01:00", "2013-05-01T01:00"),
        ("2013-05-01T01:00", "2013-06-01T01:00"),
        ("2013-06-01T01:00", "2013-07-01T01:00"),
    ],
    "frankfurt": [("2012-01-01", "2014-12-28")],
    "uwme": [("2004-01-24", "2004-02-01")],
    "uwme:unseen": [("2004-01-24", "2004-02-01")],
    "molene": [("2014-01-15", "2014-01-20"), ("2014-01-20", "2014-01-25")],
}


def load(dataset: str, data_dir: str | None, rows: str) -> Benchmark:
    """Loads a public data set.

    Args:
        dataset: Its name, or `name:protocol`.
        data_dir: The folder that holds the data sets.
        rows: `test` or `validation`.

    Returns:
        The set. For `validation`, its observations end before its first test row, and its folds
        are the validation blocks.
    """
    name, _, protocol = dataset.partition(":")
    benchmark = wx.load_dataset(name, data_dir, protocol or None)
    if rows == "test":
        return benchmark
    first = benchmark.protocol.folds[0]
    blocks = (span(*block) for block in VALIDATION_BLOCKS[name])
    folds = tuple(Fold(Span(first.train.start, block.start), block) for block in blocks)
    return dataclasses.replace(
        benchmark,
        obs=benchmark.obs.sel(time=slice(np.datetime64(first.test.start - 1, "s"))),
        protocol=dataclasses.replace(benchmark.protocol, folds=folds),
    )
