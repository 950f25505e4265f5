"""The warnings that sgw gives."""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from inspect import currentframe
from typing import Any, cast


class SgwWarning(UserWarning):
    """Something about the data or the result deserves a look. The base of all our warnings."""


class ConvergenceWarning(SgwWarning):
    """A solver ran out of iterations. Its coupling is feasible, but may not be optimal."""


class AmbiguityWarning(SgwWarning):
    """The data do not settle the alignment: a clearly different one fits about as well, or none fits."""


SKIPPED_PACKAGES = "sgw", "contextlib"  # a warning points at the first caller outside these
Held = list[tuple[str, type[SgwWarning]]]  # the text and category of warnings that are held back
_held: ContextVar[Held | None] = ContextVar("held", default=None)
_noted: ContextVar[list[str] | None] = ContextVar("noted", default=None)


@contextmanager
def holding_warnings() -> Iterator[Held]:
    """Gather this thread's warnings rather than give them, as on a worker that the user does not see."""
    token = _held.set(held := Held())
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Gather the texts of this thread's warnings, which are still given."""
    token = _noted.set(noted := list[str]())
    try:
        yield noted
    finally:
        _noted.reset(token)


@contextmanager
def ignoring(category: type[Warning], message: str = "") -> Iterator[None]:
    """Add one filter, and take just that out again: `catch_warnings` would undo other threads' changes."""
    # The regex comment makes this filter unique, so that an equal one of the user's is never removed.
    rule = "ignore", re.compile(f"{message}(?#sgw {threading.get_ident()})"), category, None, 0
    filters = cast(list[Any], warnings.filters)
    filters.insert(0, rule)
    try:
        yield
    finally:
        # Meanwhile `catch_warnings` may have swapped in a copy of the list, which has the rule too.
        current_filters = cast(list[Any], warnings.filters)
        for rules in [filters] if current_filters is filters else [filters, current_filters]:
            with suppress(ValueError):
                rules.remove(rule)


def warn(message: str, category: type[SgwWarning] = SgwWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    if (noted := _noted.get()) is not None:
        noted.append(message)
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in SKIPPED_PACKAGES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
