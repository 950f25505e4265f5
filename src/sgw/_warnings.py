"""The warnings that sgw gives."""

import warnings
from inspect import currentframe


class SgwWarning(UserWarning):
    """Something about the data or the result deserves a look. The base of all our warnings."""


class ConvergenceWarning(SgwWarning):
    """A solver ran out of iterations. Its coupling is feasible, but may not be optimal."""


class AmbiguityWarning(SgwWarning):
    """The data do not settle the alignment: a clearly different one fits about as well, or none fits."""


def warn(message: str, category: type[SgwWarning] = SgwWarning) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "sgw":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
