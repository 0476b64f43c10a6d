"""From bytes in any encoding to lines of UTF-8."""

import codecs

from ovsmc._core._errors import DataError
from ovsmc.data._reader.messages import ASK_ENCODING, note

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_NOT_CONTROLS = bytes([*range(9, 14), *range(26, 256)])


def declared_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    head = content[:1000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > max(len(head) / 4, 1):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """Return UTF-8 in which every line ends in one line feed."""
    encoding, assumed = encoding or declared_encoding(content), False
    try:
        if encoding or not content.isascii():
            content = content.decode(encoding or "utf-8").encode()
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r} in encoding= (--encoding).") from None
    except UnicodeError:
        if encoding:
            raise DataError(f"The input is not valid {encoding}. {ASK_ENCODING}") from None
        # Code pages agree on digits and separators, so a wrong one can garble only the names.
        content, assumed = content.decode("cp1252", errors="replace").encode(), True
    if content.translate(None, _NOT_CONTROLS):
        raise DataError("The input is not text. Save the table as CSV, .xlsx or Parquet.")
    if assumed:
        note(f"The input is not UTF-8 and was read as Windows-1252. Names garbled? {ASK_ENCODING}")
    # Joined files have byte-order marks inside them, and DOS ends a file with Ctrl-Z.
    content = content.replace(codecs.BOM_UTF8, b"").rstrip(b"\x1a")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n"
