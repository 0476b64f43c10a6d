"""The `ovsmc` command. `docs/command-line.md` describes it.

Each stage imports only what it needs: `--help` no library at all, and a file is read and checked
before TensorFlow loads.
"""

from ovsmc.cli._main import main

__all__ = ["main"]
