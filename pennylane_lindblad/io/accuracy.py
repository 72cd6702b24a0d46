"""Telling the user that a run missed its tolerance, or was interrupted."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from pennylane_lindblad.errors import AccuracyWarning, warn_user

_QUIET = contextvars.ContextVar("quiet", default=False)

_Result = TypeVar("_Result")


def missed(times: np.ndarray, error: np.ndarray, tol: float) -> str:
    """A sentence on when the estimate first exceeds `tol`. It is empty if that never happens."""
    over = np.flatnonzero(~(error <= tol))  # NaN counts as over.
    if len(over) == 0:
        return ""
    return (
        f"The error estimate exceeds tol={tol:g} at t = {times[over[0]]:g}, "
        f"and reaches {np.max(error):.2g}. "
    )


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Hold back `warn` in this thread. Python's filters would silence other threads' solves too."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's line."""
    if not _QUIET.get():
        warn_user(message, AccuracyWarning)


def run_and_report(run: Callable[[], Any], collect: Callable[[], _Result]) -> _Result:
    """Call `run`, and return the result that `collect` then makes. Its `message` is the warning.

    An exception that interrupts `run` is raised again, with the finished times as its `result`.
    `collect` must therefore work at any moment. If nothing is finished, it may return None.
    """
    try:
        run()
    except BaseException as error:
        partial: Any = collect()
        if partial is not None and len(partial.times):
            error.result = partial  # type: ignore[attr-defined]
            error.add_note("The times that were finished are in this exception's `result`.")
        raise
    result: Any = collect()
    if result.message:
        warn(result.message)
    return result
