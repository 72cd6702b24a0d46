"""Reading the returned times."""

from typing import Any

import numpy as np

from pennylane_lindblad.utils import checks, limits
from pennylane_lindblad.utils.arrays import Array, as_double, is_traced


def read_times(times: Any, may_be_infinite: bool = False) -> Array:
    """Read a non-decreasing sequence of times, or a single one."""
    if hasattr(times, "__len__") and getattr(times, "shape", None) != ():
        limits.check_limit(len(times), limits.TIMES, "times has {} entries", "Ask for fewer.")
    array = as_double(times) if is_traced(times) else checks.real_array(times, "times")
    if array.ndim > 1 or array.size == 0:
        raise ValueError(f"times must be a flat sequence of one or more, got shape {array.shape}.")
    array = array.reshape(-1)
    if not is_traced(array):
        is_limit = np.isposinf(array)
        if is_limit.any() and not may_be_infinite:
            raise ValueError(
                "times holds infinity, but every entry must be finite here. For the steady state, "
                "give such a time to qlb.compress, or use qlb.steady_state."
            )
        checks.finite(array[~is_limit], "times")
        decreases = np.flatnonzero(array[1:] < array[:-1])
        if len(decreases) > 0:
            k = decreases[0]
            raise ValueError(
                f"times must not go back, but times[{k + 1}] = {array[k + 1]:g} "
                f"follows {array[k]:g}."
            )
    return array
