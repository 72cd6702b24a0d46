"""Checks of plain options. Each error names the argument, what was found and what would do."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "shape", None) == () else value


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, got {value!r}.")
    if not (math.isfinite(value) and float(value) > 0):
        raise ValueError(f"{name} must be positive and finite, got {value!r}.")
    return float(value)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int of at least `least`. A float such as `1e4` will do."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)  # type: ignore[call-overload]


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def real_array(values: Any, name: str) -> np.ndarray:
    """Return `values` as a new array of doubles."""
    try:
        if np.asarray(values).dtype.kind in "biufO":  # A timedelta would lose its unit.
            return np.array(values, dtype=float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a sequence of real numbers, got {values!r}.")


def finite(values: np.ndarray, name: str) -> None:
    """Refuse NaN and infinity."""
    if not np.all(np.isfinite(values)):
        raise ValueError(f"{name} holds NaN or infinity; every entry must be finite.")
