"""A model as a function of parameters: how its functions of time change with them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from pennylane_lindblad.superstate.request import Request
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.time_dependence import moving_edges
from pennylane_lindblad.system.time_dependence.time_grid import amplitudes_along, find_stops, shapes
from pennylane_lindblad.utils.arrays import Array

Build = Callable[[Any], Lindbladian]


def check_differentiable(build: Build, params: Any, request: Request) -> None:
    """Find out what JAX cannot differentiate, before any circuit runs."""
    try:
        jax.jvp(lambda p: amplitudes_of(build(p), request, np.zeros(1)), [params], [params])
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot differentiate build: it turns params into plain numbers. Use PennyLane "
            "operators and jax.numpy on them, in place of float, math, NumPy or QuTiP."
        ) from error
    if not request.model.is_time_dependent:
        return
    point, unravel = ravel_pytree(params)

    def values(shift: Array) -> Array:
        return build(unravel(point + shift)).drive_values(request.scan_times, traced=True)

    moving_edges.report(moving_edges.missed_share(values, point, request.scan_grid))


def nearby(build: Build, params: Any, request: Request, seed: int = 0) -> Request:
    """The request at parameters that differ by about 1%, none of which is zero."""
    point, unravel = ravel_pytree(params)
    perturbation = (
        0.01 * np.where(point == 0, 1, point) * moving_edges.generic_mix(len(point), seed)
    )

    def checked(point: Array) -> Request:
        model = build(jax.tree.map(np.asarray, unravel(point)))
        found = dataclasses.replace(request, model=model).covered()
        if found.model.is_time_dependent:
            found.model.check_drives(found.scan_times)
        return found

    try:
        return checked(point + perturbation)
    except ValueError:  # A rate may have turned negative.
        return checked(point - perturbation)


def stops_nearby(build: Build, params: Any, request: Request) -> np.ndarray:
    """Times that resolve the functions of the model at slightly different parameters."""
    if not request.model.is_time_dependent:
        return np.empty(0)
    other = nearby(build, params, request)
    amplitudes = amplitudes_along(other.model.liouvillian(), *request.times[[0, -1]])
    grid = other.scan_grid
    found = find_stops(grid, shapes(grid, amplitudes(grid)), 1e-4)
    return found[np.isfinite(found)]


def amplitudes_of(model: Lindbladian, request: Request, elapsed: np.ndarray) -> Array:
    """The amplitudes of a model that may hold tracers, within the times of `request`."""
    start, end = request.times[[0, -1]]
    amplitudes = amplitudes_along(model.liouvillian(), start, end, traced=True)
    return amplitudes(elapsed)
