"""The warning and the exceptions of the package."""

import importlib
import reprlib
import sys
import traceback
import warnings
from collections.abc import Iterator
from types import FrameType, ModuleType
from typing import Any

import numpy as np


class AccuracyWarning(UserWarning):
    """The result may be further from the exact solution than `tol`."""


class BudgetSpent(Exception):  # noqa: N818 (a signal to stop, never seen by users)
    """The next batch would pass the budget of circuits or shots. The text says which."""


def calling_frames() -> Iterator[FrameType]:
    """The calls that have led here, from the latest back to the first."""
    return (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))


def warn_user(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line."""
    libraries = "pennylane_lindblad", "pennylane", "jax"
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in libraries:
        frame = frame.f_back
    warnings.warn_explicit(
        message,
        category,
        frame.f_code.co_filename,
        frame.f_lineno,
        module=frame.f_globals.get("__name__"),
        # A registry of its own keeps Python from hiding the second inaccurate solve in a loop.
        registry={},
    )


class _BriefRepr(reprlib.Repr):
    """Shows an array of any library by its shape alone."""

    def repr_instance(self, x: Any, level: int) -> str:
        shape = getattr(x, "shape", ())
        if isinstance(shape, tuple) and shape:
            return f"<{type(x).__name__} of shape {shape}>"
        return repr(x.item() if isinstance(x, np.generic) else x)


def brief(value: Any) -> str:
    """A user's value in a message: one short line, however large the value is."""
    text = " ".join(_BriefRepr().repr(value).split("\n"))
    return text if len(text) <= 70 else text[:69] + "…"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs the optional package {module!r}. From the pennylane-lindblad checkout, "
            f'install it with: pip install ".[{extra}]"'
        ) from error


def private_attribute(owner: object, name: str, package: str) -> Any:
    """An attribute that another package does not promise to keep."""
    if not hasattr(owner, name):
        raise RuntimeError(
            f"This version of {package} has no {type(owner).__name__}.{name}, which "
            f"pennylane-lindblad needs. Update pennylane-lindblad, or install an earlier {package}."
        )
    return getattr(owner, name)
