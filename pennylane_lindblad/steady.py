"""The steady state."""

from typing import Any

import numpy as np

from pennylane_lindblad.arrays import concrete_double_precision, is_traced
from pennylane_lindblad.dynamics import density_query
from pennylane_lindblad.evolution import diagnosis
from pennylane_lindblad.evolution.options import Options
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.result import Result
from pennylane_lindblad.stationary.search import Search, drained


def steady_state(model: Lindbladian, observables: Any = (), **options: Any) -> Result:
    """Find the state with 𝓛ρ = 0, by a circuit that minimises |𝓛ρ|.

    `error` is the bound |𝓛ρ|/σ, where σ is the least singular value of 𝓛 on traceless operators.
    If σ is zero the steady state is not unique. Then, or if σ is out of reach, the result has
    `converged=False` and an `AccuracyWarning` says so. Its one time, ln(1/tol)/σ, is about how long
    the model takes to relax.

    Args:
        model: A master equation that does not depend on time.
        observables: Operators whose expectation values are wanted.
        **options: As for `solve`, except for `checkpoint`.
    """
    checked = Options.read(model, **options)
    if checked.checkpoint is not None:
        raise ValueError("steady_state keeps no checkpoint; leave that option out.")
    with concrete_double_precision():
        result = begin_search(model, observables, checked).result(checked.tol)
    if result.message:
        diagnosis.warn(result.message)
    return result


def begin_search(model: Lindbladian, observables: Any, options: Options) -> Search:
    """Check that the model can have a steady state, and study it."""
    if model.is_time_dependent:
        raise ValueError("model depends on time, so it has no steady state; use solve.")
    if is_traced(model):
        raise ValueError("steady_state cannot run under a JAX transform; solve to a late time.")
    terms = (term for jump in model.jumps if jump.rate for term in jump.terms)
    if not any(term.operator.codes.any() for term in terms):
        raise ValueError("model has no dissipation, so its steady state is not unique.")
    mixed = [np.eye(size) / size for size in model.space.dims]
    return Search(density_query(drained(model), mixed, [0.0], observables), options)
