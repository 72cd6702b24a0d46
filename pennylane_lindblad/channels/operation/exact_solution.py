"""An evolution's exact solution: its problem, with the traced numbers, as the solver's inputs."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from pennylane_lindblad.channels.exact import pieces
from pennylane_lindblad.channels.exact.operators import Operators
from pennylane_lindblad.channels.exact.solvers import LimitSolver, TransientSolver, constant_run
from pennylane_lindblad.channels.model.timeline import distinct_drives, integrands
from pennylane_lindblad.channels.operation.problem import Problem
from pennylane_lindblad.channels.operation.samples import held, samples_at, watched
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.system.algebra.liouvillian import Component, Drive, component_amplitudes
from pennylane_lindblad.system.time_dependence import moving_edges
from pennylane_lindblad.system.time_dependence.breakpoints import (
    find_breakpoints,
    warn_of_extrapolation,
)
from pennylane_lindblad.system.time_dependence.time_grid import SCAN_LEVELS, scan_grid
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import (
    Array,
    concrete_double_precision,
    is_traced,
    namespace,
    padded_size,
)
from pennylane_lindblad.utils.host_derivatives import call_on_host
from pennylane_lindblad.utils.interfaces import Constants

_TRACED_SCAN_LEVELS = 12
"""Under `jit` the scan is repeated at each call, so it has fewer points than `SCAN_LEVELS`."""

_SINGLE_TOL = 1e-4
"""The least tolerance for functions of time that JAX computes in 32 bits."""


def _in_parts(values: Array) -> Array:
    """Real and imaginary parts in turn, along the last axis."""
    parts = namespace(values).stack([values.real, values.imag], axis=-1)
    return parts.reshape(*values.shape[:-1], 2 * values.shape[-1])


def _sampler(functions: Sequence[Drive], components: Sequence[Component]) -> pieces.Sampler:
    """The products of functions in the amplitudes, and their slopes if any function is traced."""
    products = [component[1:] for component in components]
    constants, leaves = Constants.of(list(functions), _is_differentiable)
    leaves = list(map(held, leaves))
    # Signs that alternate give equal bins of a pulse edges between them.
    weights = np.split(
        moving_edges.generic_mix(sum(leaf.size for leaf in leaves)),
        np.cumsum([leaf.size for leaf in leaves]),
    )
    direction = [
        namespace(leaf).where(leaf == 0, 1, abs(leaf)) * own.reshape(leaf.shape)
        for leaf, own in zip(leaves, weights, strict=False)
    ]

    def products_at(times: Array, shift: Array) -> Array:
        moved = [leaf + shift * own for leaf, own in zip(leaves, direction, strict=True)]
        return integrands(samples_at(constants.filled(moved), times), products)

    def sample(times: Array) -> Array:
        if not leaves:
            return products_at(times, 0.0)[:, None]

        def with_slope(shift: Array) -> tuple[Array, Array]:
            return jax.jvp(functools.partial(products_at, times), [shift], [1.0])

        # The second derivative is mixed into the slope, since it may have a shape of its own.
        (values, slope), (_, curvature) = jax.jvp(with_slope, [0.0], [1.0])
        return jnp.stack([values, jnp.nan_to_num(slope + 0.3 * curvature, posinf=0, neginf=0)], 1)

    def sample_now(times: np.ndarray) -> np.ndarray:
        """JAX compiles each operation for each number of times, so that is rounded up."""
        padded = np.resize(times, padded_size(len(times), 512))
        with jax.core.eval_context():
            return np.asarray(sample(padded), complex)[: len(times)]

    def either(times: Array) -> Array:
        return sample_now(times) if leaves and not is_traced(leaves, times) else sample(times)

    return either


def _is_differentiable(leaf: Array) -> bool:
    return is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact)


class _Run:
    """The solver's inputs for a model with functions of time, between times without derivatives."""

    def __init__(self, problem: Problem, operators: Operators, tol: float) -> None:
        self._components = operators.components
        self.start, self.times = held(problem.start), held(problem.times)
        end = self.times[-1]
        given = distinct_drives(problem.model)
        self._functions = [watched(drive, self.start, end) for drive in given]
        is_single = is_traced(given, self.start, end) and not jax.config.read("jax_enable_x64")
        self._eps = float(np.finfo(np.float32 if is_single else float).eps)
        self.tol = max(tol, _SINGLE_TOL) if is_single else tol

        known = jax.tree.map(held, problem)
        breakpoints = known.breakpoints
        if not is_traced(self.start, end):
            plain = [drive for drive in distinct_drives(known.model) if not is_traced(drive)]
            with concrete_double_precision():
                warn_of_extrapolation(plain, self.start, end)
                found = find_breakpoints(plain, self.start, end)
            breakpoints = namespace(breakpoints).concatenate([breakpoints, found])
        is_known = not is_traced(distinct_drives(known.model), self.start, end, breakpoints)
        levels = SCAN_LEVELS if is_known and not is_traced(given) else _TRACED_SCAN_LEVELS
        xp = namespace(self.start, end, breakpoints)
        elapsed = scan_grid(xp.stack([0 * end, end - self.start]), breakpoints - self.start, levels)
        scan = xp.append(xp.minimum(self.start + elapsed[:-1], end), end)
        if is_known and not is_traced(known.model):
            with concrete_double_precision():
                known.model.check_drives(scan)

        accuracy = max(1e-3 * self.tol if not is_single else 0, 10 * self._eps)
        sample = _sampler(given, self._components)
        found_pieces = pieces.find_pieces(sample, scan, breakpoints, accuracy, self._eps)
        nodes = pieces.nodes_of(found_pieces.cuts[:-1], found_pieces.cuts[1:])
        self.inputs = found_pieces._asdict() | {
            "amplitudes": self.amplitudes(nodes.ravel()).reshape(*nodes.shape, -1),
            "times": self.times,
            "functions": _in_parts(samples_at(distinct_drives(known.model), scan[::8])),
        }

    def amplitudes(self, times: Array) -> Array:
        """Of shape (times, components)."""
        values = _padded_samples(self._functions, times)
        return component_amplitudes(self._components, values[:, 1:])

    def shift_amplitudes(self, times: Array, shifts: Array) -> Array:
        """∫ a dt over a shift of each time, to second order.

        A pulse may stop with the run, so the values are taken just inside it.
        """
        end = self.times[-1]
        margin = 8 * self._eps * (abs(self.start) + abs(end))
        inside = namespace(times).maximum(times - margin, self.start + margin)
        return shifts[:, None] * self.amplitudes(inside + shifts / 2)


def _padded_samples(functions: Sequence[Drive], times: Array) -> Array:
    """Outside `jit`, JAX compiles each operation for each number of times."""
    if is_traced(times) or not is_traced(functions):
        return samples_at(functions, times)
    return samples_at(functions, np.resize(times, padded_size(len(times), 512)))[: len(times)]


def _constant_shift_amplitudes(times: Array, shifts: Array) -> Array:
    return shifts[:, None]


def _shifted(solve: Callable[..., Array], words: Array, amplitudes: Array) -> Array:
    """exp(Σ_c a_c 𝓛_c) applied to the words. The a_c are zero, but have derivatives."""
    return solve(constant_run() | {"amplitudes": amplitudes[None, None], "words": words})[0]


def exact_solution(schedule: Schedule, tol: float, words: Array, values: Sequence[Array]) -> Array:
    """Some operators after an evolution, at each of its times.

    Args:
        schedule: The evolution, without a batch of coefficients.
        tol: The bound on the error of every Pauli word.
        words: Their Pauli coefficients on the model's spins, of shape (columns, 4^N).
        values: The evolution's parameters.

    Returns:
        An array of shape (times, columns, 4^N).
    """
    problem = schedule.problem(values)
    terms = schedule.terms
    operators = Operators(terms.blank.parts, schedule.num_spins)
    numbers = _in_parts(terms.numbers_of(problem.model)[np.isnan(terms.numbers)])
    if schedule.has_values and not problem.model.is_time_dependent:
        known = schedule.stored.filled(schedule.known_values).model
        known.check_hermitian(np.ones((1, len(known.hamiltonian_terms))))
    if schedule.stored.is_limit:
        advice = "qlb.compress(model, state, [0, np.inf]) takes more."
        what = "The limit is asked of {} spins"
        limits.check_limit(schedule.num_spins, limits.LIMIT_SPINS, what, advice)
        inputs = {"numbers": numbers, "words": words, "functions": constant_run()["functions"]}
        return call_on_host(LimitSolver(operators, tol, terms.blank), inputs, words.shape)[None]

    start, times = held(problem.start), held(problem.times)
    if problem.model.is_time_dependent:
        run = _Run(problem, operators, tol)
        inputs, shift_amplitudes, tol = run.inputs, run.shift_amplitudes, run.tol
    else:
        cuts = namespace(start, times).stack([start, times[-1]])
        inputs = constant_run() | {"cuts": cuts, "times": times}
        shift_amplitudes = _constant_shift_amplitudes

    def solve(own: dict[str, Array]) -> Array:
        shape = len(own["times"]), *words.shape
        own = own | {"numbers": numbers, "functions": inputs["functions"]}
        return call_on_host(TransientSolver(operators, tol), own, shape)

    # A time's derivative is that of a further evolution, whose length is zero.
    if is_traced(problem.start):
        first = namespace(start).reshape(start, (1,))
        words = _shifted(solve, words, -shift_amplitudes(first, (problem.start - start)[None])[0])
    states = solve(inputs | {"words": words})
    if not is_traced(problem.times):
        return states
    amplitudes = shift_amplitudes(times, problem.times - times)
    return jax.vmap(functools.partial(_shifted, solve))(states, amplitudes)
