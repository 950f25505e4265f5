"""Check arguments that are single numbers."""

from numbers import Integral, Real
from typing import Any

import numpy as np


def positive(value: Any, name: str, *, at_most: float = float(np.finfo(float).max)) -> float:
    """Return a number in (0, at_most]."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}. Pass a positive one.")
    if not 0 < float(value) <= at_most:
        limit = "" if np.isinf(at_most) else " and finite"
        if at_most <= 1:
            limit = f" and at most {at_most:g}"
        raise ValueError(f"`{name}` is {value}, which is out of range. Pass a number above 0{limit}.")
    return float(value)


def non_negative_number(value: Any, name: str) -> float:
    """Return a finite number of at least 0."""
    return 0.0 if isinstance(value, Real) and value == 0 else positive(value, name)


def positive_integer(value: Any, name: str) -> int:
    """Return a whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer, not {value!r}. Pass 1 or more.")
    if int(value) < 1:
        raise ValueError(f"`{name}` is {value}, which is out of range. Pass 1 or more.")
    return int(value)


def generator(rng: Any) -> np.random.Generator:
    """Return the generator for a seed."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(f"`rng` is {rng!r}. Pass a non-negative integer or a NumPy Generator.") from None
