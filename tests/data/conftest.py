import pytest

from ovsmc.data import read_series


@pytest.fixture
def read(tmp_path):
    def read(text, *args, **options):
        path = tmp_path / "series.csv"
        path.write_bytes(text.encode())
        return read_series(path, *args, **options)

    return read
