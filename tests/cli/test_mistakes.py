from pathlib import Path

import pytest

from ovsmc.cli._arguments import parse
from ovsmc.cli._input import read_file

FILES = {
    "y.csv": "y\n1\n-2\n4\n",
    "two.csv": "a,b\n1.5,2.5\n3.5,1.5\n",
    "flat.csv": "y\n7\nNA\n7\n",
    "void.csv": "a,y\n1,NA\n5,NA\n",
    "huge.csv": "y\n1e200\n3e200\n",
    "days.csv": "date,y\n01/02/2024,1\n02/01/2024,2\n",
    "model.py": "import ovsmc\nclass M(:\n",
    "fine.py": "",
}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("learn y.csv", "required: --model"),
        ("learn y.csv --model garch", "'garch' is not sv, ar1, local-level,"),
        ("learn y.csv --model sv --particles 0", "'0' is not a whole number of at least 1"),
        ("fit y.csv --model sv --seed 1.5", "'1.5' is not a whole number"),
        ("learn none.csv --model sv", "Cannot read none.csv"),
        ("fit two.csv --model sv", "Choose with --column."),
        ("fit days.csv --model sv", "--dayfirst or --monthfirst."),
        ("fit y.csv --model sv --sheet a", "Leave out --sheet."),
        ("fit y.csv --model sv --log-returns", "Line 3: -2 in column 'y'"),
        ("fit flat.csv --model ar1", "Column 'y' holds only the value 7."),
        ("learn flat.csv --model sv --log-returns", "only the value 0 as log returns."),
        ("learn void.csv --model local-level --column y", "only missing values"),
        ("fit huge.csv --model ar1", "near 2e+200"),
        ("learn - --model sv --demean", "--demean needs a file"),
        ("fit - --model sv", "fit needs a file"),
        ("learn y.csv --model none.py:M", "Cannot read the model's file none.py"),
        ("learn y.csv --model model.py:M", "model.py, line 2: "),
        ("learn y.csv --model sv --out ./y.csv", "would overwrite the input file"),
        ("fit y.csv --model sv --out link.csv", "would overwrite the input file"),
        ("learn - --model sv --out stdin", "would overwrite the input file"),
        ("learn y.csv --model sv --checkpoint y.csv", "would overwrite the input file"),
        ("fit y.csv --model fine.py:M --out fine.py", "would overwrite the model's file"),
        ("learn y.csv --model sv --checkpoint a --out a", "overwrite the file of --checkpoint"),
        ("learn y.csv --model sv --checkpoint no/a", "there is no directory"),
        ("fit y.csv --model sv --out .", "it is a directory"),
        ("fit y.csv --model sv --plot figure.doc", "must end in one of .png"),
        ("fit y.csv --model sv --diagnostics figure.doc", "must end in one of .png"),
        ("fit y.csv --model sv --plot a.png --diagnostics a.png", "overwrite the file of --plot"),
        ("fit y.csv --model sv --forecast 0", "'0' is not a whole number of at least 1"),
        ("fit y.csv --model sv --forecast 1e12", "Ask for a shorter --forecast."),
        ("demo --out y.csv", "Cannot make the directory y.csv"),
    ],
)
def test_a_mistake_ends_with_status_2_and_two_lines_and_changes_no_file(command, line, message):
    for name, text in FILES.items():
        Path(name).write_text(text)
    Path("link.csv").symlink_to("y.csv")
    result = command(line, status=2)
    assert message in result.err
    assert result.out == ""
    assert result.err.count("\n") <= 2
    assert {path.name for path in Path().iterdir()} == {*FILES, "link.csv", "stdin"}
    assert all(Path(name).read_text() == text for name, text in FILES.items())


def test_the_flags_that_settle_an_ambiguous_file_reach_the_reader(tmp_path):
    path = tmp_path / "file.csv"
    path.write_bytes("date;цена;b\n01/02/2024;1,250;1\n02/01/2024;2,500;2\n".encode("cp1251"))
    common = ["fit", str(path), "--model", "ar1", "--encoding", "cp1251", "--column", "цена"]
    assert read_file(parse([*common, "--monthfirst", "--decimal", "."]))["цена"].tolist() == [
        1250,
        2500,
    ]
    with pytest.warns(UserWarning, match="order|newest"):
        series = read_file(parse([*common, "--dayfirst", "--decimal", ","]))
    assert series["цена"].tolist() == [2.5, 1.25]


@pytest.mark.slow
def test_prices_given_to_the_model_of_returns_get_a_note(command, prices):
    Path("prices.csv").write_text("".join(prices))
    note = command("learn prices.csv --model sv --particles 200").err
    assert note.startswith("Note: Column 'Close' is always positive")
