"""Sizes past which input is refused before it can exhaust the memory."""

from ovsmc._core._errors import DataError

MAX_BYTES = 200_000_000
MAX_LINE_LENGTH = 10_000_000
MAX_LINES = 10_000_000
MAX_CELLS = 50_000_000
_SPLIT = "Split it, or pipe it to 'ovsmc learn -'."


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(f"The file holds more than the limit of {MAX_BYTES:,} bytes. {_SPLIT}")


def check_line_length(length: int, line: int) -> None:
    if length > MAX_LINE_LENGTH:
        limit = f"the limit of {MAX_LINE_LENGTH:,} characters"
        raise DataError(f"Line {line} is longer than {limit}. Put one observation on each line.")


def check_table(lines: int, cells: int = 0) -> None:
    if lines > MAX_LINES or cells > MAX_CELLS:
        limit = f"the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells"
        raise DataError(f"The table is past {limit}. {_SPLIT}")
