"""Holds the output that a page shows, in its `text` blocks, to what its commands print."""

import math
import re

_NUMBER = re.compile(r"(?<![\w:.-])([-+]?\d+(?:\.\d+)?(?:e-?\d+)?)(?![\w:-])")
_LEFT_OUT = "…"
# Another CPU rounds otherwise, so its training ends a little elsewhere.
_SHARE, _NEAR_ZERO = 0.1, 0.02


def _parts(line):
    """A line's words, and its numbers."""
    parts = _NUMBER.split(" ".join(line.split()))
    return parts[::2], [float(number) for number in parts[1::2]]


def _is_same(shown, printed):
    (words, numbers), (printed_words, printed_numbers) = _parts(shown), _parts(printed)
    leeway = min(_NEAR_ZERO, _SHARE * max(map(abs, numbers), default=0))
    return words == printed_words and all(
        math.isclose(*pair, rel_tol=_SHARE, abs_tol=leeway)
        for pair in zip(numbers, printed_numbers, strict=True)
    )


def untrue(blocks, printed):
    """The shown lines that were not printed, or not in that order."""
    lines, found = printed.splitlines(), []
    for shown in "".join(blocks).splitlines():
        if shown.strip() not in ("", _LEFT_OUT):
            at = next((at for at, line in enumerate(lines) if _is_same(shown, line)), None)
            if at is None:
                found.append(shown)
            else:
                lines = lines[at + 1 :]
    return found
