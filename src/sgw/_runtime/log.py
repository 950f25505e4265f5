"""Messages that follow scanpy's verbosity. Importing scanpy takes a second, so that is left to the user."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_silent = ContextVar("is_silent", default=False)


def info(message: str) -> None:
    """Say what was done, at `scanpy.settings.verbosity` "info" and above."""
    if (scanpy := sys.modules.get("scanpy")) is not None:
        scanpy.logging.info(f"sgw: {message}")


def say(message: str) -> None:
    """Say what the user must not miss, though nothing is amiss: at any verbosity above "error"."""
    scanpy = sys.modules.get("scanpy")
    if not _is_silent.get() and (scanpy is None or scanpy.settings.verbosity > 0):
        print(f"sgw: {message}", file=sys.stderr if scanpy is None else scanpy.settings.logfile, flush=True)


@contextmanager
def silenced() -> Iterator[None]:
    """Keep this thread from saying anything, where the caller reports in its own words."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)
