"""From a path to bytes, and from bytes to UTF-8. The content decides, whatever the file's name."""

import codecs
import gzip
import io
import zipfile
import zlib
from lzma import LZMAError
from pathlib import Path
from typing import IO

from ovsmc._core._errors import DataError
from ovsmc.data._reader.limits import check_bytes
from ovsmc.data._reader.messages import ASK_ENCODING, listing, note

ZIP, PARQUET = (b"PK\x03\x04", b"PK\x05\x06"), b"PAR1\x15"
_GZIP, _OLD_EXCEL = b"\x1f\x8b", b"\xd0\xcf\x11\xe0"
# zipfile raises RuntimeError for a password or a compression method that it lacks.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, LZMAError, zipfile.BadZipFile)
# UTF-32 comes first, because its mark begins with that of UTF-16.
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
_MARKS |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_NOT_CONTROLS = bytes([*range(9, 14), *range(26, 256)])


def load(path: Path) -> bytes:
    """Return the file's content, unpacked. What still begins like a zip file is a workbook."""
    if path.is_dir():
        raise DataError(f"{path} is a directory. Name a file in it.")
    try:
        check_bytes(path.stat().st_size)
        content = _read_within_limit(path.open("rb"))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if content.startswith(_GZIP):
            content = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if _is_archive(content) and _is_archive(content := _only_member(content)):
            raise DataError("The archive holds another archive. Unpack it first.")
    except DataError:
        raise
    except _DAMAGE:
        raise DataError(f"Cannot unpack {path}: it is damaged, cut short or encrypted.") from None
    if content.startswith(_OLD_EXCEL):
        raise DataError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return content


def _is_archive(content: bytes) -> bool:
    members = zipfile.ZipFile(io.BytesIO(content)).infolist() if content.startswith(ZIP) else []
    check_bytes(sum(member.file_size for member in members))
    return content.startswith(ZIP) and all(each.filename != "xl/workbook.xml" for each in members)


def _only_member(content: bytes) -> bytes:
    archive = zipfile.ZipFile(io.BytesIO(content))
    # macOS adds hidden files of its own to the archives that it makes.
    names = [n for n in archive.namelist() if not (n.endswith("/") or Path(n).name.startswith("."))]
    if len(names) != 1:
        found = f"several files: {listing(names)}. Unpack the one to read" if names else "no file"
        raise DataError(f"The archive holds {found}.")
    return _read_within_limit(archive.open(names[0]))


def _read_within_limit(file: io.BufferedIOBase | IO[bytes]) -> bytes:
    with file, io.BytesIO() as content:
        while content.write(file.read(1 << 16)):
            check_bytes(content.tell())
        return content.getvalue()


def declared_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    excess = content[1:1000:2].count(0) - content[:1000:2].count(0)
    wide = abs(excess) > max(len(content[:1000]) / 4, 1)
    unmarked = ("utf-16-le" if excess > 0 else "utf-16-be") if wide else None
    return next((name for mark, name in _MARKS.items() if content.startswith(mark)), unmarked)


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
