"""Saying when and why a solve missed its tolerance, and what to change."""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

import numpy as np

from pennylane_lindblad.errors import AccuracyWarning, warn_user
from pennylane_lindblad.evolution.options import Options
from pennylane_lindblad.evolution.problem import Progress
from pennylane_lindblad.methods.growth import is_budget

SHORT_CIRCUIT = (
    "The given ansatz cannot follow the dynamics: use more layers, or ansatz=None to grow one."
)

_QUIET = contextvars.ContextVar("quiet", default=False)


def missed(times: np.ndarray, error: np.ndarray, tol: float) -> str:
    """When the estimate passed `tol`, or nothing if it did not."""
    over = np.flatnonzero(~(error <= tol))
    if not len(over):
        return ""
    return (
        f"The error estimate passes tol={tol:g} at t = {times[over[0]]:g}, "
        f"and reaches {np.max(error):.2g}. "
    )


def explain(
    times: np.ndarray,
    error: np.ndarray,
    legs: Sequence[Progress],
    options: Options,
    repair: float = 0.0,
) -> str | None:
    """The text of the warning, or None if all `times` were reached within the tolerance."""
    text = missed(times, error, options.tol)
    if text and repair > 0.5 * options.tol:
        text += (
            f"A given state has negative eigenvalues, and making it a density matrix counts "
            f"{repair:.2g}: raise tol, or take the state from a solve with a smaller one. "
        )
    elif text:
        text += _cause(max(legs, key=lambda leg: leg.worst_error), options) + " "
    if len(error) < len(times):
        reason = next((leg.stopped for leg in legs if leg.stopped), "it was interrupted")
        text += (
            f"The run stopped before t = {times[len(error)]:g} because {reason}, so the result has "
            f"only the first {len(error)} of {len(times)} times. Raise that budget or tol, or "
            "shorten the run."
        )
    return text.strip() or None


def _cause(leg: Progress, options: Options) -> str:
    if leg.noise_level > 0.05 * min(leg.worst_error, 1):
        mitigated = options.execution is not None and options.execution.mitigation is not None
        cure = "a better device" if mitigated else "Execution(mitigation='zne')"
        return (
            f"The device is noisy: a circuit and its inverse miss their start by "
            f"{leg.noise_level:.2g}. Use a shorter ansatz, or {cure}."
        )
    if leg.usage.shots:
        return "Sampling noise is part of that: use more shots, a shorter run or a larger tol."
    if leg.unsettled:
        return (
            f"The optimizer did not converge in {leg.unsettled} step(s): raise max_iterations, "
            "use another optimizer, or lower dt."
        )
    if leg.step_errors > 0.3 * leg.worst_error:
        return "Much of it comes from the steps: lower dt, raise the order, or leave dt=None."
    if options.ansatz is not None:
        fixed = " Fixed steps may also have strayed: lower dt." if options.method.dt else ""
        return SHORT_CIRCUIT + fixed
    if is_budget(leg.obstacle):
        return f"The circuit could not grow, as {leg.obstacle}."
    if leg.planned:
        return "The device strayed from the planned run; if it is noisy, try mitigation."
    reason = leg.obstacle or "gates were added too late"
    return f"Growth stalled, as {reason}: raise tol, shorten the run, or give an ansatz."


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
