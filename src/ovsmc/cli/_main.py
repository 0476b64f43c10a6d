"""Run a command, and turn however it ends into an exit status."""

import os
import signal
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module

from ovsmc._core import _cache
from ovsmc.cli._arguments import parse
from ovsmc.cli._console import explain, lacks_memory, quiet, say


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line with these arguments, or the process's own. Returns the exit status."""
    args, stdout = parse(argv), sys.stdout
    _cache.start(default="1")
    debug = bool(os.environ.get("OVSMC_DEBUG"))
    # A print in a user's model must not end up among the results.
    with quiet(not debug), redirect_stdout(sys.stderr):
        try:
            status = import_module(f"ovsmc.cli._{args.command}").run(args, stdout)
            stdout.flush()
        except BrokenPipeError:
            # Python flushes once more on its way out, and would complain then.
            with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), stdout.fileno())
            return 0
        except KeyboardInterrupt:
            say("Interrupted.")
            return 128 + signal.SIGINT
        except Exception as error:
            message = None if debug else explain(error, getattr(args, "model", None))
            if message is None:
                raise
            say(f"ovsmc: {message}")
            if argv is None and lacks_memory(error):
                os._exit(2)  # After a failed allocation, TensorFlow may crash as it shuts down.
            return 2
    return status
