"""Checks of plain options. Each error names the argument, what was found and what would do."""

import math
import numbers
import operator
from collections.abc import Collection, Iterable
from typing import Any

import jax
import numpy as np

from pennylane_lindblad.errors import brief
from pennylane_lindblad.utils.arrays import Array, as_double, is_foreign, is_traced


def untraced(value: Any, name: str) -> None:
    """Refuse a value whose derivative would be lost if it were read as a plain number."""
    if is_traced(value) or any(map(is_foreign, jax.tree.leaves(value))):
        raise TypeError(
            f"{name} is traced, but cannot be differentiated or compiled for. Give a plain value."
        )


def _scalar(value: Any, name: str) -> Any:
    if not isinstance(value, numbers.Number | None):
        untraced(value, name)
    return value.item() if getattr(value, "shape", None) == () else value


def positive_number(value: Any, name: str) -> float:
    """Return `value` as a finite float above zero."""
    value = _scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a positive number, got {brief(value)}.")
    if not (math.isfinite(value) and float(value) > 0):
        raise ValueError(f"{name} must be positive and finite, got {brief(value)}.")
    return float(value)


def real_number(value: Any, name: str) -> float:
    """Return `value` as a finite float."""
    value = _scalar(value, name)
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"{name} must be a finite real number, got {brief(value)}.")
    return float(value)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """Return `value` as an int of at least `least`. A float such as `1e4` will do."""
    value = _scalar(value, name)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {brief(value)}.")
    if not float(value).is_integer() or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {brief(value)}.")
    return int(value)  # type: ignore[call-overload]


def is_collection(value: Any) -> bool:
    """Whether `value` lists things in an order."""
    unordered = isinstance(value, str | dict | set) or getattr(value, "shape", None) == ()
    return isinstance(value, Iterable) and not unordered


def index(value: Any, name: str, count: int, what: str) -> int:
    """Return `value` as an index among `count` things, which are called `what`."""
    untraced(value, name)
    try:
        value = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {brief(value)}.") from None
    if not -count <= value < count:
        raise IndexError(f"{name} = {value} is out of range for {count} {what}.")
    return value


def switch(value: Any, name: str) -> bool | None:
    """Return `value` if it is True, False or None."""
    value = _scalar(value, name)
    if not isinstance(value, numbers.Number | None) or value not in (None, True, False):
        raise TypeError(f"{name} must be True, False or None, got {brief(value)}.")
    return None if value is None else bool(value)


def one_of(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, choices))}, got {brief(value)}."
        )
    return value


def real_array(values: Any, name: str) -> np.ndarray:
    """Return `values` as a new array of doubles."""
    untraced(values, name)
    try:
        if np.asarray(values).dtype.kind in "biufO":  # A timedelta would lose its unit.
            return np.array(values, dtype=float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be a sequence of real numbers, got {brief(values)}.")


def real_or_traced_array(values: Any, name: str) -> Array:
    """As `real_array`, where real tracers of JAX stay as they are."""
    if not is_traced(values):
        return real_array(values, name)
    if any(map(np.iscomplexobj, jax.tree.leaves(values))):
        raise TypeError(f"{name} must be real, but it is complex.")
    return as_double(values)


def finite(values: np.ndarray, name: str) -> None:
    """Refuse NaN and infinity."""
    if not np.all(np.isfinite(values)):
        raise ValueError(f"{name} holds NaN or infinity; every entry must be finite.")
