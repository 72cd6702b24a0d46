"""The subspace that holds a steady state, and a rotating frame in which the model is constant."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.model import reach
from pennylane_lindblad.model.algebra.liouvillian import Jump, Term
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.algebra.space import qubits_for
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.variational.ansatz.embedded import Encoding
from pennylane_lindblad.variational.ansatz.layers import structure_of
from pennylane_lindblad.variational.plan import choose_encoding
from pennylane_lindblad.variational.reduction.reduced import ReducedProblem
from pennylane_lindblad.variational.request import Request
from pennylane_lindblad.variational.stepping.options import Options
from pennylane_lindblad.variational.stepping.problem import Problem


def drained(model: Lindbladian) -> Lindbladian:
    """Add decay out of the qubits' unused levels, each of which would else be a steady state."""
    sizes = [2 ** qubits_for(levels) for levels in model.space.dims]
    drains = []
    for k, (levels, size) in enumerate(zip(model.space.dims, sizes, strict=True)):
        for unused in range(levels, size):
            factors: list[Any] = [np.eye(other) for other in sizes]
            factors[k] = np.outer(factors[k][0], factors[k][unused])
            drains.append(functools.reduce(np.kron, factors))
    return _with_jumps(model, drains, model.liouvillian().strengths()[0])


def _with_jumps(model: Lindbladian, matrices: Iterable[np.ndarray], rate: float) -> Lindbladian:
    terms = (Term(PauliSum.from_matrix(matrix), None) for matrix in matrices)
    jumps = tuple(Jump((term,), np.float64(rate), None) for term in terms)
    children = model.hamiltonian_terms, model.jumps + jumps
    return Lindbladian.tree_unflatten(model.space, children) if jumps else model


class ReducedSteadyProblem(NamedTuple):
    """A smaller or slower problem with the same steady state, and the way back from it."""

    problem: Problem
    reduction: ReducedProblem


def smaller_problem(
    request: Request, options: Options, relaxation: float
) -> ReducedSteadyProblem | None:
    """What `solve` would run for the time `relaxation`, from the levels that are never left.

    The steady state must be known to be unique. A frame's rotation then leaves it as it is, if
    the model is constant in that frame: the rotation would else make other steady states of it.
    """
    levels = reach.final_levels(reach.generators(request.model, adjoint=False))
    mixed = Superstate.from_matrix(np.diag(levels / levels.sum()))
    relaxing = dataclasses.replace(request, initial=mixed, times=np.array([0, relaxation]))
    encoding = choose_encoding([relaxing], options)
    reduction = ReducedProblem.of(encoding, [relaxing], options.tol) if encoding else None
    if reduction is not None and reduction.model.is_time_dependent:
        without_frame = reduction.encoding._replace(frame=())
        spins = without_frame.num_spins
        if without_frame == Encoding(spins, tuple(range(spins))):
            return None
        reduction = ReducedProblem.of(without_frame, [relaxing], options.tol)
    if reduction is None:
        return None

    one = np.eye(len(reduction.levels))
    lowest = one[reduction.levels.argmax()]
    drains = [np.outer(lowest, unused) for unused in one[~reduction.levels]]
    rate = reduction.model.liouvillian().strengths()[0] or 1 / relaxation
    model = _with_jumps(reduction.model, drains, rate)
    ((problem, _),) = reduction.runs(0, relaxing, options.tol)
    problem = dataclasses.replace(
        problem,
        liouvillian=model.liouvillian(),
        structure=structure_of(model),
        elapsed=np.zeros(1),
        rotating_probes=None,
    )
    return ReducedSteadyProblem(problem, reduction)
