"""A long text parsed in pieces, on several cores."""

import concurrent.futures
import itertools
from collections.abc import Callable, Collection

import pandas as pd

from wx_jax.runtime import environment

_PIECE_BYTES, _MAX_THREADS = 2**24, 4


def parsed(
    parse: Callable[[bytes], pd.DataFrame], content: bytes, start: int, labels: Collection[int]
) -> pd.DataFrame:
    """What `parse` makes of the content from `start` on.

    Pieces will not do if one fails, as it does where a cut falls within quotes, or if they disagree
    on the type of a column of `labels`. Then the whole is parsed, which also names an error's line.
    """

    def parse_between(begin: int, end: int) -> pd.DataFrame:
        return parse(content[begin:end])

    rough_cuts = range(start + _PIECE_BYTES, len(content), _PIECE_BYTES)
    line_ends = (content.find(b"\n", at) for at in rough_cuts)
    cuts = {line_end + 1 for line_end in line_ends if line_end >= 0}
    edges = sorted({start, len(content)} | cuts)
    if len(edges) > 2:
        with concurrent.futures.ThreadPoolExecutor(min(environment.cores(), _MAX_THREADS)) as pool:
            work = [pool.submit(parse_between, *span) for span in itertools.pairwise(edges)]
        if not any(piece.exception() for piece in work):
            frames = [piece.result() for piece in work]
            if all(len({_type(frame[at]) for frame in frames}) == 1 for at in labels):
                return joined(frames)
    return parse(content[start:])


def joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Returns the pieces' rows in turn, numbered anew. Categories stay categories."""
    columns = {at: _joined([frame[at] for frame in frames]) for at in frames[0]}
    return pd.DataFrame(columns, copy=False)


def _type(column: pd.Series) -> str:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return str(column.cat.categories.dtype if categorical else column.dtype)


def _joined(columns: list[pd.Series]) -> pd.Series:
    are_categories = all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns)
    if are_categories and len(set(map(_type, columns))) == 1:
        return pd.Series(pd.api.types.union_categoricals(columns))
    return pd.concat(columns, ignore_index=True)
