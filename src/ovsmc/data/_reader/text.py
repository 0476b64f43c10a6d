"""From bytes to lines of text."""

import codecs
import re

from ovsmc._core._errors import DataError
from ovsmc.data._reader.limits import check_line_length, check_table
from ovsmc.data._reader.messages import ASK_ENCODING, note

# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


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


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its code page had to be assumed."""
    encoding = encoding or declared_encoding(content)
    try:
        return content.decode(encoding or "utf-8"), False
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r} in encoding= (--encoding).") from None
    except UnicodeError:
        if encoding:
            raise DataError(f"The input is not valid {encoding}. {ASK_ENCODING}") from None
    # Code pages agree on digits and separators, so a wrong one can garble only the names.
    return content.decode("cp1252", errors="replace"), True


def note_code_page() -> None:
    note(f"The input is not UTF-8 and was read as Windows-1252. Names garbled? {ASK_ENCODING}")


def split_lines(text: str, first_line: int = 1) -> list[str]:
    if _CONTROL.search(text):
        raise DataError("The input is not text. Save the table as CSV or .xlsx.")
    # Joined files have byte-order marks inside them, and DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    text = re.sub(r"\r\r?\n|\r", "\n", text).removesuffix("\n")
    check_table(text.count("\n") + 1)
    lines = text.split("\n")
    longest = max(lines, key=len)
    check_line_length(len(longest), first_line + lines.index(longest))
    return lines
