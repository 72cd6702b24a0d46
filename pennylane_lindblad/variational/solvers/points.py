"""Reading the point at which a caller's own loop stands: its angles and its time, traced or not."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.utils import checks
from pennylane_lindblad.utils.arrays import Array, is_traced
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.function import flattened

_DOUBLE = np.dtype(float)


def read_params(params: Any, ansatz: Ansatz, name: str) -> Array:
    """A vector with an entry for each parameter of the ansatz."""
    if type(params) is not np.ndarray or params.dtype is not _DOUBLE:
        params = checks.real_or_traced_array(params, name)
    if params.ndim != 1:
        params = flattened(params, ansatz)
    if params.ndim != 1 or len(params) != ansatz.num_params:
        raise ValueError(f"{name} must have shape ({ansatz.num_params},), got {params.shape}.")
    # For a few numbers, a sum in Python is quicker than NumPy.
    if type(params) is np.ndarray and not math.isfinite(sum(params.tolist())):
        checks.finite(params, name)
    return params


def read_number(value: Any, name: str) -> Array:
    """One real number."""
    if not is_traced(value):
        return checks.real_number(value, name)
    if jnp.shape(value) != ():
        raise ValueError(f"{name} must be one number, got shape {jnp.shape(value)}. Use jax.vmap.")
    return checks.real_or_traced_array(value, name)


def read_time(t: Any, model: Lindbladian) -> Array:
    """The time. A constant model needs none."""
    if t is None and model.is_time_dependent:
        raise ValueError("The model depends on time, so give the time as t=...")
    return 0.0 if t is None else read_number(t, "t")
