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
    cuts = {content.find(b"\n", at) + 1 for at in range(start, len(content), _PIECE_BYTES)[1:]}
    edges = sorted({start, len(content)} | cuts - {0})
    if len(edges) > 2:
        with concurrent.futures.ThreadPoolExecutor(min(environment.cores(), _MAX_THREADS)) as pool:
            work = [
                pool.submit(lambda a, b: parse(content[a:b]), *e) for e in itertools.pairwise(edges)
            ]
        if not any(piece.exception() for piece in work):
            frames = [piece.result() for piece in work]
            if all(len({_type(frame[at]) for frame in frames}) == 1 for at in labels):
                return pd.DataFrame(
                    {at: _joined([f[at] for f in frames]) for at in frames[0]}, copy=False
                )
    return parse(content[start:])


def _type(column: pd.Series) -> str:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return str(column.cat.categories.dtype if categorical else column.dtype)


def _joined(columns: list[pd.Series]) -> pd.Series:
    if isinstance(columns[0].dtype, pd.CategoricalDtype):
        return pd.Series(pd.api.types.union_categoricals(columns))
    return pd.concat(columns, ignore_index=True)
