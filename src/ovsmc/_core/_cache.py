"""Compiled code on disk, from one process to the next. `OVSMC_CACHE` turns it on.

TensorFlow's own cache trusts every file, knows nothing of processors, and grows for ever. So it is
pointed at a scratch folder of this process alone. A program's files are put there just before it
compiles, from a store whose entries are checked, replaced whole and bounded.
"""

from __future__ import annotations

import atexit
import hashlib
import io
import os
import platform
import re
import shutil
import sys
import tempfile
import threading
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ovsmc._core._files import replacing

MOST_BYTES = 2**28
_FLAG = "--tf_xla_persistent_cache_directory"
_INHERITED = re.compile(rf' ?{_FLAG}="(\\.|[^"\\])*ovsmc-xla-[^"]*"')
_ENTRY = re.compile(r"\.?[0-9a-f]{64}\.xla(\.\d+\.tmp)?")

_folders: tuple[Path, Path] | None = None  # The store and the scratch folder.
_lock = threading.RLock()


class Rejected(Exception):
    """A program failed with code from the store. That entry is gone now."""


def start(default: str = "0") -> None:
    """Obey `OVSMC_CACHE`: 0, 1 or a folder. TensorFlow reads its flags once, as it loads."""
    global _folders
    if _folders or "tensorflow" in sys.modules:
        return
    flags = _INHERITED.sub("", os.environ.get("TF_XLA_FLAGS", ""))
    if "TF_XLA_FLAGS" in os.environ:  # A parent's scratch folder is not this process's.
        os.environ["TF_XLA_FLAGS"] = flags
    wanted = os.environ.get("OVSMC_CACHE") or default
    if wanted == "0" or _FLAG in flags or flags.strip()[:1] not in ("", "-") or not _processor():
        return
    from platformdirs import user_cache_path

    with suppress(OSError, RuntimeError):
        store = user_cache_path("ovsmc") if wanted == "1" else Path(wanted).expanduser().resolve()
        # TensorFlow fails a compilation whose result it cannot write.
        if shutil.disk_usage(tempfile.gettempdir()).free > MOST_BYTES:
            scratch = tempfile.mkdtemp(prefix="ovsmc-xla-")
            atexit.register(_remove, scratch, os.getpid())
            # Between double quotes, XLA takes a backslash as an escape.
            escaped = re.sub(r'[\\"]', r"\\\g<0>", scratch)
            os.environ["TF_XLA_FLAGS"] = f'{flags} {_FLAG}="{escaped}"'.strip()
            _folders = store, Path(scratch)


@contextmanager
def serving(program: str, *, stored: bool) -> Iterator[None]:
    """Offer TensorFlow the code that is stored for a program, and store what it compiles."""
    if _folders is None:
        yield
        return
    store, scratch = _folders
    entry = store / f"{hashlib.sha256(f'{program}{_platform()}'.encode()).hexdigest()}.xla"
    with _lock:
        _empty(scratch)
        offered = _load(entry, scratch) if stored else set()
        try:
            yield
            with suppress(OSError):
                if (files := set(scratch.glob("*.pb"))) - offered:
                    _save(entry, files)
        except Exception as error:
            if not offered:
                raise
            with suppress(OSError):
                entry.unlink()
            raise Rejected from error
        finally:
            _empty(scratch)


def _load(entry: Path, scratch: Path) -> set[Path]:
    try:
        content = entry.read_bytes()
        # An entry is machine code, so another user's is never run.
        foreign = hasattr(os, "getuid") and entry.stat().st_uid != os.getuid()
        if foreign or content[:32] != _checksum(entry, content[32:]):
            return set()
        zipfile.ZipFile(io.BytesIO(content[32:])).extractall(scratch)
    except OSError:
        _empty(scratch)
        return set()
    with suppress(OSError):
        entry.touch()
    return set(scratch.iterdir())


def _save(entry: Path, files: set[Path]) -> None:
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, file.name)
    entry.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with replacing(entry) as target:
        target.write(_checksum(entry, packed.getvalue()) + packed.getvalue())
    entries = [(p.stat(), p) for p in entry.parent.iterdir() if _ENTRY.fullmatch(p.name)]
    total = 0
    for status, path in sorted(entries, key=lambda pair: -pair[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def _checksum(entry: Path, content: bytes) -> bytes:
    """It covers the name, so an entry that was renamed is no more trusted than a cut one."""
    return hashlib.sha256(entry.name.encode() + content).digest()


def _platform() -> str:
    """All that machine code depends on, beside its graph."""
    version = sys.modules["tensorflow"].version
    flags = os.environ.get("XLA_FLAGS"), _INHERITED.sub("", " " + os.environ["TF_XLA_FLAGS"])
    return f"{version.VERSION}{version.GIT_VERSION}{flags}{_processor()}{os.cpu_count()}"


def _processor() -> str:
    """Its kind and its instruction sets, or nothing if they cannot be told."""
    try:
        from numpy._core._multiarray_umath import __cpu_features__ as features
    except ImportError:
        return ""
    described = f"{sys.platform}{platform.machine()}{features}"
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        described += str(re.findall(r"^(?:model name|flags|Features|CPU part).*", first, re.M))
    return described


def _empty(scratch: Path) -> None:
    with suppress(OSError):
        for file in scratch.iterdir():
            file.unlink()


def _remove(scratch: str, owner: int) -> None:
    if os.getpid() == owner:  # A forked child inherits what is to be done at exit.
        shutil.rmtree(scratch, ignore_errors=True)
