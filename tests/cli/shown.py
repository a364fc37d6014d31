"""Holds the output that a page shows, in its `text` blocks, to what its commands print."""

import math
import re

_NUMBER = re.compile(r"(?<![\w:.-])(-?\d+(?:\.\d+)?(?:e-?\d+)?)(?![\w:-])")
_LEFT_OUT = "…"
_SHARE = 0.1  # Another CPU rounds otherwise, so its training ends a little elsewhere.


def _parts(line):
    """A line's words, and its numbers."""
    parts = _NUMBER.split(" ".join(line.split()))
    return parts[::2], parts[1::2]


def _is_near(shown, printed):
    last_digit = 10 ** -len(shown.partition(".")[2])
    leeway = max(2 * last_digit, 0.02 if "." in shown else 0)
    return math.isclose(float(shown), float(printed), rel_tol=_SHARE, abs_tol=leeway)


def _is_same(shown, printed):
    (words, numbers), (printed_words, printed_numbers) = _parts(shown), _parts(printed)
    return words == printed_words and all(map(_is_near, numbers, printed_numbers))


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
