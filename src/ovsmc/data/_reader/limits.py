"""Sizes past which input is refused before it can exhaust the memory."""

from ovsmc._core._errors import DataError

MAX_BYTES = 200_000_000
MAX_LINE_LENGTH = 10_000_000
MAX_LINES = 10_000_000
MAX_CELLS = 50_000_000


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"The file holds more than the limit of {MAX_BYTES:,} bytes. "
            "Split it, or pipe it to 'ovsmc learn -'."
        )


def check_line_length(length: int, line: int) -> None:
    if length > MAX_LINE_LENGTH:
        raise DataError(
            f"Line {line} is longer than the limit of {MAX_LINE_LENGTH:,} characters. "
            "Put one observation on each line."
        )


def check_table(lines: int, cells: int = 0) -> None:
    if lines > MAX_LINES or cells > MAX_CELLS:
        raise DataError(
            f"The table is past the limit of {MAX_LINES:,} lines or {MAX_CELLS:,} cells. "
            "Split it, or pipe it to 'ovsmc learn -'."
        )
