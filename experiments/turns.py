"""What follows from the timed turns of two sides."""

import math
from typing import NamedTuple

import pandas as pd


class Turn(NamedTuple):
    """The seconds of a first fit, and of one that has nothing to compile."""

    cold: float
    steady: float


def with_range(name: str, ratios: pd.Series) -> dict[str, float]:
    """Returns the columns of some pairs' median ratio, their lowest and their highest."""
    figures = {name: ratios.median(), f"{name}_low": ratios.min(), f"{name}_high": ratios.max()}
    return {column: round(figure, 2) for column, figure in figures.items()}


def overtaking_seconds(theirs: Turn, ours: Turn) -> float:
    """Returns when both have done equally much, if each first compiles and then trains evenly."""
    their_start, our_start = (max(turn.cold - turn.steady, 0) for turn in (theirs, ours))
    if ours.steady >= theirs.steady:
        return math.inf
    lead = our_start * theirs.steady - their_start * ours.steady
    return max(lead / (theirs.steady - ours.steady), 0)
