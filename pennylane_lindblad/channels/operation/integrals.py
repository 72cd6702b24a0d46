"""The integrals of a model's functions of time over each half step, with their derivatives."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from pennylane_lindblad.channels.model.timeline import NODES, WEIGHTS
from pennylane_lindblad.channels.model.traced_splitting import TracedTerms
from pennylane_lindblad.channels.operation import long_steps
from pennylane_lindblad.channels.operation.schedule import Problem, Schedule
from pennylane_lindblad.system.algebra.liouvillian import Drive
from pennylane_lindblad.system.time_dependence import drives, moving_edges
from pennylane_lindblad.utils.arrays import (
    Array,
    concrete_double_precision,
    is_traced,
    namespace,
    sum_by,
)
from pennylane_lindblad.utils.interfaces import Constants, primal


def _frozen(value: Array) -> Array:
    """The value with no derivative, and as a plain number if it has one."""
    known = primal(value)
    return jax.lax.stop_gradient(value) if known is None else known


def _sample(drive: Drive, times: Array) -> np.ndarray:
    with concrete_double_precision():
        values = drives.sample(drive, np.asarray(times, float).ravel(), "the model")
    return values.reshape(times.shape)


def _values(drive: Drive, times: Array) -> Array:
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
        lambda own: _sample(drive, own).astype(dtype),
        jax.ShapeDtypeStruct(times.shape, dtype),
        jax.lax.stop_gradient(times),
        vmap_method="expand_dims",
    )


def _watched(drive: Drive, start: Array, end: Array) -> Drive:
    """The same drive, which warns if it is differentiated by the place of a sudden step."""
    constants, leaves = Constants.of(drive)

    def rule(args: Sequence[Any], tangents: Sequence[Any]) -> tuple[Any, Any]:
        values, first, last = args
        grid = np.linspace(0, 1, 4001)
        weights = moving_edges.PERTURBATION * moving_edges.generic_mix(len(values))
        is_still = [isinstance(tangent, SymbolicZero) for tangent in tangents[0]]

        def moved(share: Array) -> Array:
            own = zip(values, weights, is_still, strict=True)
            shifted = [x if still else x * (1 + share * weight) for x, weight, still in own]
            return _values(constants.filled(shifted), jnp.asarray(first + grid * (last - first)))

        change = (moved(1.0) - moved(-1.0)) / 2
        linear = jax.jvp(moved, [0.0], [1.0])[1]
        missed = moving_edges.missed_share(grid, change[:, None], linear[:, None])
        jax.debug.callback(moving_edges.report, jax.lax.stop_gradient(missed))
        return values, tangents[0]

    identity = jax.custom_jvp(lambda values, first, last: values)
    identity.defjvp(rule, symbolic_zeros=True)
    return constants.filled(identity(leaves, start, end)) if leaves else drive


def _integrands(functions: Sequence[Drive], products: np.ndarray, times: Array) -> Array:
    """A row of the products f_k f_l* f_m for each time."""
    columns = [np.ones(len(times)), *(_values(function, times) for function in functions)]
    values = namespace(*columns).stack(columns, axis=1)
    return values[:, products[:, 0]] * values[:, products[:, 1]].conj() * values[:, products[:, 2]]


def _half_steps(schedule: Schedule, problem: Problem) -> tuple[Array, Array]:
    """The times between half steps, frozen, and how each moves with the start and with the end.

    The edges of pulses stay where they are.
    """
    grid, fixed, _ = schedule.grid
    halves = np.interp(np.arange(2 * len(grid) - 1) / 2, np.arange(len(grid)), grid)
    start, end = _frozen(problem.start), _frozen(problem.end)
    with_start = np.interp(halves, fixed, np.arange(len(fixed)) == 0)
    with_end = np.interp(halves, fixed, np.arange(len(fixed)) == len(fixed) - 1)
    shifts = (problem.start - start) * with_start + (problem.end - end) * with_end
    shares = (halves - grid[0]) / (grid[-1] - grid[0])
    return start + shares * (end - start), shifts


def _integrals(schedule: Schedule, problem: Problem, terms: TracedTerms) -> Array:
    if not terms.drives:
        count = 2 * (len(schedule.grid.times) - 1)
        return (problem.end - problem.start) / count * np.ones((count, 1), complex)
    edges, shifts = _half_steps(schedule, problem)
    start, end = edges[0], edges[-1]
    functions = [_watched(drive, start, end) for drive in terms.drives]
    integrands = functools.partial(_integrands, functions, np.array(list(terms.structure.products)))

    stops = [edges, _frozen(problem.breakpoints)]
    if schedule.known is not None:
        stops.append(schedule.known[0].timeline.stops)
    if schedule.is_traced:
        # The scan may be missing, or may have seen a pulse of height zero.
        stops.append(start + np.linspace(0, 1, 513) * (end - start))
    xp = namespace(*stops)
    cuts = xp.sort(xp.clip(xp.nan_to_num(xp.concatenate(stops)), start, end))
    half_widths = xp.diff(cuts) / 2
    nodes = cuts[:-1, None] + half_widths[:, None] * (1 + NODES)
    values = integrands(nodes.ravel()).reshape(*nodes.shape, -1)
    pieces = (values * WEIGHTS[:, None]).sum(axis=1) * half_widths[:, None]
    owners = xp.searchsorted(edges[1:-1], cuts[:-1] + half_widths)
    integrals = sum_by(pieces if xp is np else jnp.asarray(pieces), owners, len(edges) - 1)
    if not is_traced(shifts):
        return integrals
    # Leibniz's rule. A pulse may stop with the run, so the values are taken just inside it.
    margin = 8 * jnp.finfo(shifts.dtype).eps * (abs(start) + abs(end))
    inside = xp.clip(edges, start + margin, end - margin)
    return integrals + jnp.diff(shifts[:, None] * integrands(inside + shifts / 2), axis=0)


def traced_numbers(schedule: Schedule, values: Sequence[Array]) -> tuple[TracedTerms, Array]:
    """The terms, and a row of integrals for each half step. A last row of zeros is added."""
    problem = schedule.problem(values)
    terms = TracedTerms(problem.model)
    integrals = _integrals(schedule, problem, terms)
    if not schedule.has_values:
        long_steps.warn_of_traced(terms.structure, terms.scalars, integrals)
    return terms, namespace(integrals).pad(integrals, ((0, 1), (0, 0)))
