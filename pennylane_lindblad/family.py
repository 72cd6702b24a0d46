"""A model as a function of parameters: how its functions of time change with them."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from pennylane_lindblad.arrays import Array
from pennylane_lindblad.evolution import clock as clocks
from pennylane_lindblad.evolution import diagnosis, edges
from pennylane_lindblad.model import drives
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.liouvillian import Liouvillian
from pennylane_lindblad.query import Query

Build = Callable[[Any], Lindbladian]

_NUDGE = 1e-2


def _flattened(build: Build, params: Any, query: Query) -> tuple[Array, Callable[[Array], Query]]:
    """The parameters as one vector, and the query at any such vector."""
    point, unravel = ravel_pytree(params)

    def query_at(point: Array) -> Query:
        return dataclasses.replace(query, model=build(jax.tree.map(np.asarray, unravel(point))))

    return point, query_at


def check_differentiable(build: Build, params: Any, query: Query) -> None:
    """Find out what JAX cannot differentiate, before any circuit runs."""
    try:
        jax.jvp(
            lambda p: amplitudes_of(build(p).liouvillian(), query.times[:1]), [params], [params]
        )
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(
            "JAX cannot differentiate build: it turns params into plain numbers. Use PennyLane "
            "operators and jax.numpy on them, in place of float, math, NumPy or QuTiP."
        ) from error
    if not query.model.is_time_dependent:
        return
    point, query_at = _flattened(build, params, query)
    nudge = edges.NUDGE * edges.generic_mix(len(point))

    def values(nearby: Query, grid: np.ndarray) -> np.ndarray:
        times = np.minimum(query.times[0] + grid, query.times[-1])
        return np.stack([drives.sample(f, times, "build") for f in nearby.model._drives], axis=1)

    # One side may be out of range. The tiny nudge moves no edge across a point of the grid.
    for side in (1, -1):
        with contextlib.suppress(ValueError):
            far, near = (query_at(point * (1 + share * nudge)) for share in (side, side * 1e-5))
            grid = far.scan_grid
            here = values(query, grid)
            change, linear = values(far, grid) - here, (values(near, grid) - here) / 1e-5
            if edges.missed_share(grid, change, linear) > edges.MOST_MISSED:
                diagnosis.warn(edges.WARNING)
            return


def stops_nearby(build: Build, params: Any, query: Query) -> np.ndarray:
    """Times that resolve the functions of the model at slightly different parameters."""
    if not query.model.is_time_dependent:
        return np.empty(0)
    point, query_at = _flattened(build, params, query)
    nudge = _NUDGE * np.where(point == 0, 1, point) * edges.generic_mix(len(point))

    def stops(nearby: Query) -> np.ndarray:
        amplitudes = clocks.host_amplitudes(nearby.model.liouvillian(), *query.times[[0, -1]])
        grid = nearby.scan_grid
        found = clocks.find_stops(grid, clocks.shapes(grid, amplitudes(grid)), _NUDGE**2)
        return found[np.isfinite(found)]

    try:
        return stops(query_at(point + nudge))
    except ValueError:  # A rate may have turned negative.
        return stops(query_at(point - nudge))


def amplitudes_of(liouvillian: Liouvillian, times: np.ndarray) -> Array:
    """A row of amplitudes for each time, from functions that may hold tracers."""
    if not liouvillian.drives:
        return np.ones((len(times), 1))

    def values(t: Any) -> Array:
        return jnp.array([jnp.reshape(drive(t), ()) for drive in liouvillian.drives], complex)

    try:
        table = jax.vmap(values)(times)
    except (TypeError, IndexError):  # A function wants a plain time.
        table = jnp.stack([values(t) for t in times.tolist()])
    return liouvillian.amplitudes(table)
