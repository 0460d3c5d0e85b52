"""Checks of arguments. Each raises a ValueError that names the argument, or returns the value."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from .wording import option

Choice = TypeVar("Choice")


def check_number(
    name: str, value: Any, *, above: float | None = None, at_least: float | None = None, at_most: float | None = None
) -> float:
    """Return ``value`` as a finite float within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{option(name)} must be a finite number, got {value!r}.")
    number = float(value)
    if above is not None and number <= above:
        raise ValueError(f"{option(name)} must be above {above:g}, got {value}.")
    if at_least is not None and number < at_least:
        raise ValueError(f"{option(name)} must be at least {at_least:g}, got {value}.")
    if at_most is not None and number > at_most:
        raise ValueError(f"{option(name)} must be at most {at_most:g}, got {value}.")
    return number


def check_integer(name: str, value: Any, *, at_least: int | None = None, at_most: int | None = None) -> int:
    """Return ``value`` as an int within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{option(name)} must be an integer, got {value!r}.")
    check_number(name, value, at_least=at_least, at_most=at_most)
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool; strings such as "False" are refused."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{option(name)} must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: Any, choices: Collection[Choice]) -> Choice:
    """Return the one of ``choices`` that ``value`` equals."""
    for choice in choices:
        if isinstance(value, type(choice)) and value == choice:
            return choice
    raise ValueError(f"{option(name)} must be one of {', '.join(map(repr, choices))}, got {value!r}.")


def check_real_dtype(name: str, dtype: np.dtype) -> None:
    if np.dtype(dtype).kind not in "iuf":
        raise ValueError(f"{name} must contain real numbers, got dtype {dtype}.")


def is_auto(value: Any) -> bool:
    """Return whether an argument is "auto". A plain comparison would give an array if the argument is one."""
    return isinstance(value, str) and value == "auto"
