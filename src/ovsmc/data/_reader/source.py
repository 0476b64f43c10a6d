"""From a path to bytes. An archive is known by its content, whatever its name."""

import gzip
import io
import zipfile
import zlib
from lzma import LZMAError
from pathlib import Path
from typing import IO

from ovsmc._core._errors import DataError
from ovsmc.data._reader.limits import check_bytes
from ovsmc.data._reader.messages import listing

ZIP, PARQUET = (b"PK\x03\x04", b"PK\x05\x06"), b"PAR1\x15"
_GZIP = b"\x1f\x8b"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# zipfile raises RuntimeError for a password or a compression method that it lacks.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, LZMAError, zipfile.BadZipFile)


def load(path: Path) -> bytes:
    """Return the file's content, unpacked. What still begins like a zip file is a workbook."""
    if path.is_dir():
        raise DataError(f"{path} is a directory. Name a file in it.")
    try:
        check_bytes(path.stat().st_size)
        with path.open("rb") as file:
            content = _read_within_limit(file)
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        if content.startswith(_GZIP):
            content = _read_within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)))
        if content.startswith(ZIP) and not _is_workbook(content):
            content = _only_member(zipfile.ZipFile(io.BytesIO(content)))
            if content.startswith(ZIP) and not _is_workbook(content):
                raise DataError("The archive holds another archive. Unpack it first.")
    except DataError:
        raise
    except _DAMAGE:
        raise DataError(f"Cannot unpack {path}: it is damaged, cut short or encrypted.") from None
    if content.startswith(_OLD_EXCEL):
        raise DataError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return content


def _is_workbook(content: bytes) -> bool:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "xl/workbook.xml" not in archive.namelist():
        return False
    check_bytes(sum(member.file_size for member in archive.infolist()))
    return True


def _only_member(archive: zipfile.ZipFile) -> bytes:
    # macOS adds hidden files of its own to the archives that it makes.
    names = [n for n in archive.namelist() if not (n.endswith("/") or Path(n).name.startswith("."))]
    if len(names) != 1:
        found = f"several files: {listing(names)}. Unpack the one to read" if names else "no file"
        raise DataError(f"The archive holds {found}.")
    check_bytes(archive.getinfo(names[0]).file_size)
    with archive.open(names[0]) as member:
        return _read_within_limit(member)


def _read_within_limit(file: io.BufferedIOBase | IO[bytes]) -> bytes:
    content = io.BytesIO()
    while block := file.read(1 << 16):
        content.write(block)
        check_bytes(content.tell())
    return content.getvalue()
