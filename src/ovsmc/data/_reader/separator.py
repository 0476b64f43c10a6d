"""Which separator a table uses: the one that leaves the most numbers and dates whole.

`csv.Sniffer` counts characters, so decimal commas and titles mislead it.
"""

from collections.abc import Sequence

from ovsmc.data._reader.cells import Kind, kind_of
from ovsmc.data._reader.messages import note, quote
from ovsmc.data._reader.rows import SPACE, SPACES, split

_NEVER_IN_NUMBERS = ("\t", ";", "|")
# The weights keep a title full of words and years from tipping the scale towards spaces.
_ALSO_IN_NUMBERS = {",": 1.0, SPACES: 0.9, SPACE: 0.8}


def find_separator(lines: Sequence[str], decimal: str | None) -> str | None:
    """Return the separator of these non-blank lines, or None if they are a single column."""
    lines = [line[:2000].rstrip(" ") for line in lines]
    scores = {
        separator: _score(lines, separator)
        for separator in (*_NEVER_IN_NUMBERS, *_ALSO_IN_NUMBERS, None)
    }
    best = max(scores.values())
    if not best:
        return None
    for separator in _NEVER_IN_NUMBERS:
        # Text columns lower the score of the right separator, so these get the benefit of doubt.
        pads_commas = any("," + separator in line for line in lines)
        if scores[separator] >= best * (0.9 if pads_commas else 0.25):
            return separator
    splitter = max(_ALSO_IN_NUMBERS, key=lambda option: scores[option] * _ALSO_IN_NUMBERS[option])
    if scores[None] < 0.75 * best:
        return splitter
    if not scores[splitter]:
        return None
    return splitter if _really_splits(lines, splitter, decimal) else None


def _share_of_values(cells: Sequence[str]) -> float:
    kinds = [kind_of(cell) for cell in cells[:50] if cell]
    return 1 - kinds.count(Kind.TEXT) / len(kinds) if kinds else 0.0


def _score(lines: Sequence[str], separator: str | None) -> float:
    rows = [split(line, separator) for line in lines]
    shares = [_share_of_values(cells) for cells in rows]
    divided = sum(share for share, cells in zip(shares, rows, strict=True) if len(cells) > 1)
    return sum(shares) if separator is None or 2 * divided >= sum(shares) else 0.0


def _really_splits(lines: Sequence[str], separator: str, decimal: str | None) -> bool:
    """Decide whether lines such as `1,5` or `1 234` hold two numbers or one."""
    rows = [split(line, separator) for line in lines]
    data = [n for n, cells in enumerate(rows) if _share_of_values(cells) == 1]
    if not data:
        return False
    widths = {len(rows[n]) for n in data}
    if len(data) == 1 and max(widths) > 2:
        return True
    if data[0]:
        splits = len(rows[data[0] - 1]) >= max(widths)
    else:
        splits = len(widths) == 1 and not (separator == decimal == ",")
    if not splits and separator == "," and decimal is None:
        example = next(lines[n] for n in data if len(rows[n]) == max(widths))
        note(f"Read {quote(example.strip())} as one number, not as two columns.")
    return splits
