"""What reaches standard error: notes and plain errors, and none of TensorFlow's logs."""

import logging
import os
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, suppress
from pathlib import Path

from ovsmc._core._errors import OvsmcError
from ovsmc.cli._arguments import ModelChoice

# The library's advice, as it applies on the command line.
_FLAGS = {
    'decimal="." or decimal="," (--decimal)': "--decimal . or --decimal ,",
    "dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)": "--dayfirst or --monthfirst",
    " num_particles": " --particles",
    "Pass inputs=, a row a step.": "The command line has none to give: use the Python library.",
}
_ARGUMENT_AND_FLAG = re.compile(r"""\b\w+(?:=(?:\[\]|",")?)? \((--[a-z-]+(?: [^)]+)?)\)""")
_NO_MEMORY = re.compile(r"RESOURCE_EXHAUSTED|Out of memory|OOM when allocating|bad_alloc")


def say(text: str) -> None:
    for advice, flag in _FLAGS.items():
        text = text.replace(advice, flag)
    text = _ARGUMENT_AND_FLAG.sub(r"\1", text)
    with suppress(OSError):  # Nobody may be listening any more.
        print(text, file=sys.stderr, flush=True)


def explain(error: Exception, model: ModelChoice | None) -> str | None:
    """One or two lines for a user's mistake, and `None` for a fault of ours."""
    own = model.path if model else None
    line = _last_line_in(own, error) if own else None
    place = f"{own}, line {line}: " if line else ""
    text = " ".join(str(error).split())[:300]
    if lacks_memory(error):
        smaller = ", or make the model's arrays smaller" if own else ""
        return f"{place}There is not enough memory. Use fewer --particles{smaller}."
    if "YNNPACK operation failed" in text:  # All that XLA says when a kernel gets no workspace.
        return "XLA failed, most likely for lack of memory. Use fewer --particles."
    if isinstance(error, OvsmcError):
        first, *rest = str(error).splitlines()
        return f"{place}{first}\n{' '.join(rest)}".strip()
    if isinstance(error, OSError) and not line:
        return f"{error.filename or 'Cannot read or write'}: {error.strerror or text}."
    if own:
        return (
            f"{place or f'{own}: '}{type(error).__name__}: {text}\n"
            "Set OVSMC_DEBUG=1 to see the traceback."
        )
    return None


def lacks_memory(error: BaseException | None) -> bool:
    """XLA reports it under several types, and a failure in a user's method comes wrapped."""
    if error is None or isinstance(error, OvsmcError):
        return error is not None and lacks_memory(error.__cause__)
    named = isinstance(error, MemoryError) or type(error).__name__ == "ResourceExhaustedError"
    return named or bool(_NO_MEMORY.search(str(error)))


def _last_line_in(path: Path, error: BaseException | None) -> int | None:
    found = None
    while error is not None:
        for frame, line in traceback.walk_tb(error.__traceback__):
            if frame.f_code.co_filename == str(path):
                found = line
        error = error.__cause__
    return found


@contextmanager
def quiet(wanted: bool) -> Iterator[None]:
    """Print each warning once, as a plain line, and drop the libraries' logs."""
    seen = set()

    def show(message: Warning | str, category: type[Warning], *_: object) -> None:
        if (text := str(message)) not in seen:
            seen.add(text)
            say(f"{'Note' if category.__name__ == 'DataNote' else 'Warning'}: {text}")

    with ExitStack() as stack:
        if wanted:
            stack.enter_context(_without_native_logs())
            stack.enter_context(warnings.catch_warnings())
            warnings.showwarning = show  # type: ignore[assignment]
            for category in (DeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            warnings.filterwarnings("ignore", module=r"(tensorflow|tf_keras|keras|matplotlib).*")
            logging.disable(logging.WARNING)
            stack.callback(logging.disable, logging.NOTSET)
        yield


@contextmanager
def _without_native_logs() -> Iterator[None]:
    """TensorFlow's C++ writes to descriptor 2 whatever its settings, so Python moves to a copy."""
    with ExitStack() as stack:
        copy = stack.enter_context(
            open(os.dup(2), "w", 1, sys.stderr.encoding, "backslashreplace")  # noqa: PTH123
        )
        if sys.stderr is sys.__stderr__:
            stack.enter_context(redirect_stderr(copy))
        stack.callback(os.dup2, copy.fileno(), 2)
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
