"""Text in any usual encoding to UTF-8 with plain line ends."""

import codecs
import contextlib
import re

from wx_jax.errors import InputError
from wx_jax.io.context import NotDataError, ReadContext

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_STRAY = re.compile("[\udc80-\udcff]")  # How Python keeps a byte that is not UTF-8.
_STRAY_OFFSET = 0xDC00  # What it adds to that byte.
_SIGNS = "°º²³µ\xa0".encode("cp1252")  # The same in the usual code pages.


def utf8(content: bytes, context: ReadContext) -> bytes:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or _unmarked_utf16(content[:400]) or context.hints.encoding
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise InputError(
                f"it is not text in {encoding}. Check that the file is intact, and that any "
                "--encoding is right."
            ) from None
    if re.search(rb"[\0-\x08\x0e-\x19]", content[:256].partition(b"\n")[0]):
        raise NotDataError("it is not text, nor a kind of file that can be read.")
    if not content.isascii():
        content = _from_code_page(content, context).replace("\ufeff".encode(), b"")
    if content[-1:] in b"\0\x1a":  # Padding, or DOS's mark for the end of a file.
        content = content.rstrip(b"\0\x1a")
    first_zero = content.find(b"\0")
    if first_zero >= 0:
        line = content.count(b"\n", 0, first_zero) + 1
        raise InputError(f"line {line}: it is damaged, with zero bytes.")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _unmarked_utf16(start: bytes) -> str | None:
    """UTF-16 without a byte order mark shows in that every other byte of Latin text is zero."""
    even_are_zero = start[0::2].count(0) > len(start) / 3
    odd_are_zero = start[1::2].count(0) > len(start) / 3
    if even_are_zero == odd_are_zero:
        return None
    return "utf-16-be" if even_are_zero else "utf-16-le"


def _from_code_page(content: bytes, context: ReadContext) -> bytes:
    """A text that is mostly UTF-8 stays so, and only its stray bytes are taken from the page."""
    with contextlib.suppress(UnicodeError):
        content.decode()
        return content
    text = content.decode(errors="surrogateescape")
    stray = _STRAY.findall(text)
    mixed = len(re.findall("[^\0-\x7f]", text)) > 2 * len(stray)
    if mixed:
        text = _STRAY.sub(lambda byte: _western(byte[0].encode(errors="surrogateescape")), text)
    else:
        text = _western(content)
    context.assume(
        "Text that is not UTF-8 is taken as Windows-1252. If it is not, give --encoding.",
        quietly={ord(byte) - _STRAY_OFFSET for byte in stray} <= set(_SIGNS),
    )
    return text.encode()


def _western(content: bytes) -> str:
    return content.decode("cp1252", "replace")
