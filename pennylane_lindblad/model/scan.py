"""The scan of a model's functions of time with which every solver starts."""

import numpy as np

from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.time_dependence.breakpoints import warn_of_extrapolation
from pennylane_lindblad.model.time_dependence.time_grid import (
    TimeGrid,
    amplitudes_along,
    sharpened_time_grid,
)
from pennylane_lindblad.utils.arrays import Array, namespace


def absolute_times(times: Array, elapsed: Array) -> Array:
    """Times since `times[0]`, in the user's own time. Rounding must not lead past `times[-1]`."""
    return namespace(times, elapsed).minimum(times[0] + elapsed, times[-1])


def _check_resolution(times: np.ndarray, tol: float) -> None:
    spacing = np.spacing(np.abs(times).max())
    if spacing > 0.1 * tol * (times[-1] - times[0]) > 0:
        raise ValueError(
            f"Near t = {times[-1]:g}, numbers are {spacing:.2g} apart, which is too coarse to "
            "follow the functions of time. Count the time from the start of the run."
        )


def scan_model(model: Lindbladian, times: np.ndarray, grid: np.ndarray, tol: float) -> TimeGrid:
    """Check the model's functions at the elapsed times `grid`, and find where steps must end."""
    liouvillian = model.liouvillian()
    if liouvillian.drives:
        _check_resolution(times, tol)
        warn_of_extrapolation(liouvillian.drives, times[0], times[-1])
        model.check_drives(absolute_times(times, grid))
    amplitudes = amplitudes_along(liouvillian, times[0], times[-1])
    return sharpened_time_grid(liouvillian, amplitudes, grid, times - times[0], tol)
