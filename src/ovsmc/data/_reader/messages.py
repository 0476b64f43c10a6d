"""Notes to the user, and the wording that the readers' messages share."""

import warnings
from collections.abc import Sequence

ASK_DECIMAL = 'Pass decimal="." or decimal="," (--decimal).'
ASK_DAY_ORDER = "Pass dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)."
ASK_COLUMN = "Choose with columns= (--column)."
ASK_ENCODING = "Name its encoding with encoding= (--encoding)."


class DataNote(UserWarning):
    """The data were read, but with a change or an assumption that the user should know of."""


def note(message: str) -> None:
    warnings.warn(message, DataNote, stacklevel=2)


def quote(text: str) -> str:
    """Return a short, printable form of text from a file."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def listing(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(map(quote, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def name_lines(lines: Sequence[int]) -> str:
    return f"line {lines[0]}" + (f" and {len(lines) - 1} more" if len(lines) > 1 else "")
