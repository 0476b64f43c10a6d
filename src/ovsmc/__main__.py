"""`python -m ovsmc`."""

import sys

from ovsmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
