import os

import pytest

# Tests run in one process for each core, so more threads would only compete.
for name in ("TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
os.environ.setdefault("MPLBACKEND", "agg")
# The commands under test must neither fill the user's cache nor depend on what it holds.
os.environ.setdefault("OVSMC_CACHE", "0")


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "experiments":
            item.add_marker(pytest.mark.slow)
