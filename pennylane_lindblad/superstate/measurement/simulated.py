"""Asking the simulator, whose arrays are padded, on behalf of a forecast or an error estimate."""

import functools
from typing import Any

import jax

from pennylane_lindblad.superstate.estimator import Estimator, Geometry
from pennylane_lindblad.utils.arrays import Array, to_host


def simulate(simulator: Estimator, request: str, params: Array, *args: Any) -> Any:
    """Call a method of the simulator, compiled."""
    with jax.disable_jit(False):
        return to_host(_ask(request, simulator, simulator.padded(params), *args))


def simulated_geometry(
    simulator: Estimator, params: Array, amplitudes: Array, active: Array
) -> Geometry:
    """McLachlan's equation without the padding."""
    found = simulate(simulator, "geometry", params, amplitudes, simulator.padded(active))
    count = len(params)
    return found._replace(metric=found.metric[:count, :count], force=found.force[:count])


@functools.partial(jax.jit, static_argnums=0)
def _ask(request: str, simulator: Estimator, *args: Any) -> Any:
    return getattr(simulator, request)(*args)
