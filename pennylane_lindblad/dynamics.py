"""The entry points for dynamics: convert, check, run."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from pennylane_lindblad import checks
from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.answer import answer
from pennylane_lindblad.arrays import is_traced
from pennylane_lindblad.evolution.options import Options, read_times
from pennylane_lindblad.methods.base import Method
from pennylane_lindblad.model import operators
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.pauli import PauliSum
from pennylane_lindblad.model.states import to_superstate, to_superstates
from pennylane_lindblad.model.superstate import Superstate
from pennylane_lindblad.query import Query, labels_of, read_observables
from pennylane_lindblad.result import Result
from pennylane_lindblad.tracing.answer import answer_traced
from pennylane_lindblad.tracing.lifting import lift_drives, lift_landmarks, untraceable_drive


def solve(
    model: Lindbladian,
    state: Any,
    times: Any,
    observables: Any = (),
    *,
    tol: float = 1e-2,
    ansatz: Ansatz | None = None,
    method: Method | None = None,
    device: Any = None,
    shots: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    execution: Any = None,
    max_params: int | None = None,
    max_cnots: int | None = None,
    max_steps: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Solve dρ/dt = 𝓛ρ with a variational circuit.

    If `tol` is not met, the result has `converged=False` and an `AccuracyWarning` says why. If
    Ctrl-C or a device's failure ends the run, the exception has the finished times as `result`.

    Args:
        model: The master equation.
        state: ρ at `times[0]`: a string such as "01+", a ket, a density matrix, a `Qobj`, a list
            of one state per spin, or PennyLane operations that prepare it from |0…0⟩.
        times: Any non-decreasing sequence.
        observables: Operators whose expectation values are wanted. A dict's keys name them.
        tol: The bound on the Frobenius distance to the exact density matrix, at each time.
        ansatz: The circuit, used as it is. None lets the solver choose and grow one.
        method: `TDVA(...)`, which is the default, or `VTC(...)`.
        device: A PennyLane device, on which every number that moves the parameters and every
            expectation value is then measured. None uses the built-in JAX simulator.
        shots: Shots for each circuit on the device. None asks it for exact values.
        seed: Makes the sampling repeatable.
        progress: Show a progress bar. By default, long solves do in a terminal or a notebook.
        execution: An `Execution`: how the device measures, its budgets, mitigation and Dask.
        max_params: The most parameters that a circuit may grow to. Default 600.
        max_cnots: The most CNOTs that it may grow to. Default: no limit.
        max_steps: The most steps to try, besides one for each time. Default 20,000.
        checkpoint: A file that is kept up to date, and from which the same call goes on.
    """
    options = Options.read(
        model,
        tol=checks.positive_number(tol, "tol"),
        ansatz=ansatz,
        method=method,
        device=device,
        shots=shots,
        seed=seed,
        progress=progress,
        execution=execution,
        max_params=max_params,
        max_cnots=max_cnots,
        max_steps=max_steps,
        checkpoint=checkpoint,
    )
    return dispatch([density_query(model, state, times, observables)], options)


def solve_adjoint(
    model: Lindbladian, observable: Any, times: Any, states: Any = (), **options: Any
) -> Result:
    """Solve the adjoint equation, so that Tr[O(t) ρ(t₀)] = Tr[O ρ(t)] for every state.

    A model that depends on time takes one run for each time, since its late times act on O first.

    Args:
        model: The master equation.
        observable: O at `times[0]`. A non-Hermitian one takes two runs; see `Result.parts`.
        times: Any non-decreasing sequence.
        states: Initial states in which expectation values are wanted. A dict's keys name them.
        **options: As for `solve`. `tol` is relative to the Frobenius norm of `observable`.
    """
    checked = Options.read(model, **options)
    return dispatch(adjoint_queries(model, observable, times, states), checked)


def density_query(model: Lindbladian, state: Any, times: Any, observables: Any) -> Query:
    """Read the arguments of `solve`."""
    targets, labels = read_observables(observables, model.space)
    initial = to_superstate(state, model.space)
    return Query(model, initial, read_times(times), targets, labels).covered()


def adjoint_queries(model: Lindbladian, observable: Any, times: Any, states: Any) -> list[Query]:
    """Read the arguments of `solve_adjoint`."""
    parts = hermitian_parts(
        operators.to_pauli_sum(observable, model.space, "observable"), "observable"
    )
    if isinstance(states, Mapping):
        targets = tuple(to_superstate(s, model.space, f"states[{k!r}]") for k, s in states.items())
        labels = tuple(map(str, states))
    else:
        targets = tuple(to_superstates(states, model.space))
        named = isinstance(states, list | tuple) and len(states) == len(targets)
        labels = labels_of(states if named else [states] * len(targets), "state")
    first = Query(model, parts[0], read_times(times), targets, labels, False, True).covered()
    return [first, *(dataclasses.replace(first, initial=part) for part in parts[1:])]


def hermitian_parts(operator: PauliSum, name: str) -> list[Superstate]:
    """The superstate of a Hermitian operator, or those of A and B for the operator A + iB."""
    if not operator.words:
        raise ValueError(f"{name} is zero, so it has no superstate.")
    coeffs = [operator.coeffs.real] + ([] if operator.is_hermitian() else [operator.coeffs.imag])
    return [Superstate.from_pauli_sum(PauliSum.from_codes(operator.codes, part)) for part in coeffs]


def dispatch(queries: Sequence[Query], options: Options) -> Result:
    """Solve with numbers if the input has them, and inside the caller's JAX program if not."""
    model = queries[0].model
    lifted = lift_drives(model) if model.is_time_dependent else model
    if is_traced(lifted, queries):
        marks = lift_landmarks(model, queries[0].times) if model.is_time_dependent else None
        queries = [dataclasses.replace(query, model=lifted, landmarks=marks) for query in queries]
        return answer_traced(queries, options)
    try:
        return answer(queries, options)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise untraceable_drive() from error
