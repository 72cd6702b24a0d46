"""An evolution's exact solution: its problem, with the traced numbers, as the solver's inputs."""

import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from pennylane_lindblad.channels.exact.limit_solver import LimitSolver
from pennylane_lindblad.channels.exact.operators import Operators
from pennylane_lindblad.channels.exact.solvers import TransientSolver, constant_run
from pennylane_lindblad.channels.model.timeline import distinct_drives
from pennylane_lindblad.channels.operation.amplitudes import DrivenRun, form_of, in_parts
from pennylane_lindblad.channels.operation.samples import held
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import Array, is_traced, namespace
from pennylane_lindblad.utils.host_derivatives import call_with_derivatives


def _constant_over_shifts(times: Array, shifts: Array) -> Array:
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
    forms = [(True, True), *map(form_of, distinct_drives(problem.model))]
    are_real, are_steps = zip(*forms, strict=True)
    operators = Operators(terms.blank.parts, schedule.num_spins, are_real)
    numbers = in_parts(terms.numbers_of(problem.model)[np.isnan(terms.numbers)])
    if schedule.has_values and not problem.model.is_time_dependent:
        known = schedule.stored.filled(schedule.known_values).model
        known.check_hermitian(np.ones((1, len(known.hamiltonian_terms))))
    if schedule.stored.is_limit:
        advice = "qlb.compress(model, state, [0, np.inf]) takes more."
        what = "The limit is asked of {} spins"
        limits.check_limit(schedule.num_spins, limits.LIMIT_SPINS, what, advice)
        rounding = float(np.finfo(numbers.dtype).eps)
        inputs = {"numbers": numbers, "words": words, "functions": constant_run()["functions"]}
        return call_with_derivatives(
            LimitSolver(operators, tol, terms.blank, rounding), inputs, words.shape
        )[None]

    start, times = held(problem.start), held(problem.times)
    if problem.model.is_time_dependent:
        run = DrivenRun(problem, operators.components, tol, all(are_steps))
        inputs, over_shifts, tol = run.inputs, run.over_shifts, run.tol
    else:
        inputs = constant_run() | {"start": start, "times": times}
        over_shifts = _constant_over_shifts

    solver = TransientSolver(operators, tol)
    of_model = {"numbers": numbers, "functions": inputs["functions"]}

    def solve(of_run: dict[str, Array]) -> Array:
        return call_with_derivatives(
            solver, of_run | of_model, (len(of_run["times"]), *words.shape)
        )

    # A time's derivative is that of a further evolution, whose length is zero.
    if is_traced(problem.start):
        first = namespace(start).reshape(start, (1,))
        words = _shifted(solve, words, -over_shifts(first, (problem.start - start)[None])[0])
    states = solve(inputs | {"words": words})
    if not is_traced(problem.times):
        return states
    amplitudes = over_shifts(times, problem.times - times)
    return jax.vmap(functools.partial(_shifted, solve))(states, amplitudes)
