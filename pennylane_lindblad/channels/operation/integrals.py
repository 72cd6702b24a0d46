"""The integrals of a model's functions of time over each half step, with their derivatives.

A step depends on the model only through the numbers of its terms, and through the integrals
∫ f_k f_l* f_m dt. Both are computed here from the operation's parameters, which may be traced.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from pennylane_lindblad.channels.model.pulses import edge_motion
from pennylane_lindblad.channels.model.timeline import (
    distinct_drives,
    gauss_nodes,
    integrands,
    integrate,
    subdivided,
)
from pennylane_lindblad.channels.operation import run_time_checks
from pennylane_lindblad.channels.operation.problem import Problem
from pennylane_lindblad.channels.operation.run_time_checks import Run
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.system.algebra.liouvillian import Drive
from pennylane_lindblad.system.time_dependence import drives, moving_edges
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced, namespace
from pennylane_lindblad.utils.interfaces import Constants, primal

_EVEN_PIECES = 512
"""A traced function is integrated on at least so many pieces, since no scan may have seen it."""


def _held(value: Array) -> Array:
    """The value with no derivative, and as a plain number if it has one."""
    known = primal(value)
    return jax.lax.stop_gradient(value) if known is None else known


def _sample(drive: Drive, times: Array) -> np.ndarray:
    with concrete_double_precision():
        values = drives.sample(drive, np.asarray(times, float).ravel(), "the model")
    return values.reshape(times.shape)


def _values(drive: Drive, times: Array) -> Array:
    """One function at some times. Either may be traced."""
    if not is_traced(drive, times):
        return _sample(drive, times)
    if not drives.bundle_of(drive):
        try:
            return jax.vmap(lambda t: jnp.reshape(drive(t), ()) + 0j)(jnp.asarray(times))
        except (TypeError, IndexError, ValueError):
            if is_traced(drive):
                raise
    # The function wants plain times.
    dtype = jnp.result_type(times, 1j)
    return jax.pure_callback(
        lambda plain_times: _sample(drive, plain_times).astype(dtype),
        jax.ShapeDtypeStruct(times.shape, dtype),
        jax.lax.stop_gradient(times),
        vmap_method="expand_dims",
    )


def _samples(functions: Sequence[Drive], times: Array) -> Array:
    """The constant 1 and all functions, of shape (times, columns)."""
    columns = [np.ones(len(times)), *(_values(function, times) for function in functions)]
    return namespace(*columns).stack(columns, axis=1)


def _watched(drive: Drive, start: Array, end: Array) -> Drive:
    """The same drive, which warns if it is differentiated by the place of a sudden step.

    JAX gives such a step no derivative. So the derivative is compared with a finite difference.
    """
    constants, leaves = Constants.of(drive)

    def rule(args: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        values, first, last = args
        moving = [k for k, own in enumerate(tangents[0]) if not isinstance(own, SymbolicZero)]
        if not moving:
            return values, tangents[0]
        held, first, last = jax.lax.stop_gradient((values, first, last))
        point, unravel = ravel_pytree([held[k].real for k in moving])
        grid = np.linspace(0, 1, 4001) * (last - first)

        def moved(shift: Array) -> Array:
            shifts = dict(zip(moving, unravel(shift), strict=True))
            shifted = [x + shifts[k] if k in shifts else x for k, x in enumerate(held)]
            return _values(constants.filled(shifted), first + grid)[:, None]

        jax.debug.callback(moving_edges.report, moving_edges.missed_share(moved, point, grid))
        return values, tangents[0]

    identity = jax.custom_jvp(lambda values, first, last: values)
    identity.defjvp(rule, symbolic_zeros=True)
    return constants.filled(identity(leaves, start, end)) if leaves else drive


def _half_steps(schedule: Schedule, problem: Problem) -> tuple[Array, Array]:
    """The times between half steps, with no derivative, and their shifts, which carry it.

    The shifts are zero, but change with the start and the end. The shape is (half steps + 1,).
    """
    grid, fixed, _ = schedule.grid
    halves = subdivided(grid, 2)
    start, end = _held(problem.start), _held(problem.end)
    with_start, with_end = edge_motion(halves, fixed)
    shifts = (problem.start - start) * with_start + (problem.end - end) * with_end
    shares = (halves - grid[0]) / (grid[-1] - grid[0])
    return start + shares * (end - start), shifts


def _cuts(schedule: Schedule, problem: Problem, edges: Array) -> Array:
    """Ascending times between which all functions are smooth, with the edges among them."""
    start, end = edges[0], edges[-1]
    stops = [edges, _held(problem.breakpoints), schedule.stops]
    if schedule.is_traced:
        stops.append(start + np.linspace(0, 1, _EVEN_PIECES + 1) * (end - start))
    xp = namespace(*stops)
    return xp.sort(xp.clip(xp.nan_to_num(xp.concatenate(stops)), start, end))


def _warn_of_coarse_times(start: Array, end: Array, steps: Array) -> None:
    """In single precision, late times may be too far apart to follow a function."""
    spacing = np.spacing(np.float32(max(abs(start), abs(end))))
    if spacing > 0.01 * (end - start) / steps and end > start:
        accuracy.warn(
            f"Near t = {float(end):g}, JAX's times are {spacing:.2g} apart, which is too coarse to "
            "follow the functions of time. Count the time from the start of the run, or enable "
            "JAX's 64 bits."
        )


def _driven_integrals(schedule: Schedule, problem: Problem) -> tuple[Array, Array, Array, Array]:
    """The integrals, and the `grid`, the `cuts` and the `samples` of a `Run`."""
    edges, shifts = _half_steps(schedule, problem)
    start, end = edges[0], edges[-1]
    functions = [_watched(drive, start, end) for drive in distinct_drives(problem.model)]
    cuts = _cuts(schedule, problem, edges)
    samples = _samples(functions, gauss_nodes(cuts))
    if is_traced(samples) and samples.dtype == np.complex64:
        if is_traced(start, end):
            jax.debug.callback(_warn_of_coarse_times, start, end, len(edges) // 2)
        else:
            _warn_of_coarse_times(start, end, len(edges) // 2)
    integrals = integrate(integrands(samples, schedule.products), cuts, edges)
    if is_traced(shifts):
        # Leibniz's rule. A pulse may stop with the run, so the values are taken just inside it.
        margin = 8 * jnp.finfo(shifts.dtype).eps * (abs(start) + abs(end))
        inside = namespace(edges).clip(edges, start + margin, end - margin)
        # Taking them half way along each shift makes the second derivative right too.
        at_edges = integrands(_samples(functions, inside + shifts / 2), schedule.products)
        integrals += jnp.diff(shifts[:, None] * at_edges, axis=0)
    return integrals, edges[::2], cuts, samples


def traced_numbers(schedule: Schedule, values: Sequence[Array]) -> tuple[Array, Array]:
    """The numbers of the schedule's terms, and the integrals, of shape (half steps, products)."""
    problem = schedule.problem(values)
    numbers = schedule.terms.numbers_of(problem.model)
    if problem.model.is_time_dependent:
        integrals, *sampled = _driven_integrals(schedule, problem)
    else:
        steps = len(schedule.grid.times) - 1
        duration = problem.end - problem.start
        integrals = duration / (2 * steps) * np.ones((2 * steps, 1), complex)
        sampled = [duration * np.linspace(0, 1, steps + 1), np.zeros(0), np.ones((1, 1))]
    if schedule.has_values or not schedule.terms.splitting.order:
        return numbers, integrals

    def samples_of(moved: Sequence[Array], times: Array) -> Array:
        return _samples(distinct_drives(schedule.stored.filled(moved).model), times)

    run_time_checks.check(schedule, values, Run(numbers, *sampled), samples_of)
    return numbers, integrals
