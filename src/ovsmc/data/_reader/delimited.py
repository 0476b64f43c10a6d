"""From the bytes of a text file to its rows."""

from ovsmc.data._reader.cells import spread
from ovsmc.data._reader.limits import check_table
from ovsmc.data._reader.messages import name_lines, note
from ovsmc.data._reader.rows import Row, comment_text, has_values, hinted_separator, split_rows
from ovsmc.data._reader.separator import find_separator
from ovsmc.data._reader.text import decode, note_code_page, split_lines


def read_rows(
    content: bytes, encoding: str | None, decimal: str | None
) -> tuple[list[Row], str | None]:
    """Return the rows, and the separator (None for a single column)."""
    text, assumed = decode(content, encoding)
    lines = split_lines(text)
    if assumed:
        note_code_page()
    hint = hinted_separator(lines[0])
    comments = {
        n: said for n, line in enumerate(lines, 1) if (said := comment_text(line)) is not None
    }
    numbers = [n for n in range(2 if hint else 1, len(lines) + 1) if n not in comments]
    lines = [lines[n - 1] for n in numbers]
    separator = hint or find_separator(spread([line for line in lines if line.strip()]), decimal)
    if separator:
        check_table(len(lines), sum(line.count(separator) for line in lines))
    rows = list(split_rows(lines, numbers, separator))
    # numpy.savetxt writes its header as a comment just above the numbers.
    if rows and (above := rows[0].line - 1) in comments and has_values(rows[0].cells):
        (header,) = split_rows([comments[above]], [above], separator)
        if header.width == rows[0].width and not has_values(header.cells):
            rows.insert(0, header)
            del comments[above]
    if comments:
        note(f"Passed over the comment on {name_lines(list(comments))}.")
    return rows, separator
