"""Turning a solver's arguments into requests, and sending those where they can be solved."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from pennylane_lindblad.model.algebra.space import Space
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.reading import operators
from pennylane_lindblad.model.reading.observables import (
    hermitian_parts,
    labels_of,
    read_observables,
)
from pennylane_lindblad.model.reading.states import to_superstate, to_superstates
from pennylane_lindblad.model.reading.times import read_times
from pennylane_lindblad.model.time_dependence.breakpoints import warn_of_extrapolation
from pennylane_lindblad.model.time_dependence.lifting import untraceable_drive
from pennylane_lindblad.utils.arrays import is_traced
from pennylane_lindblad.variational.execute import execute
from pennylane_lindblad.variational.plan import SolvePlan
from pennylane_lindblad.variational.request import Request
from pennylane_lindblad.variational.result import Result
from pennylane_lindblad.variational.stepping.options import Options
from pennylane_lindblad.variational.tracing.execute import execute_traced
from pennylane_lindblad.variational.tracing.lifting import lift_breakpoints, lift_drives


def density_request(model: Lindbladian, state: Any, times: Any, observables: Any) -> Request:
    """Read the arguments of `solve`."""
    targets, labels = read_observables(observables, model.space)
    initial = to_superstate(state, model.space)
    return Request(model, initial, read_times(times), targets, labels).covered()


def adjoint_requests(model: Lindbladian, observable: Any, times: Any, states: Any) -> list[Request]:
    """Read the arguments of `solve_adjoint`."""
    operator = operators.to_pauli_sum(observable, model.space, "observable")
    parts = hermitian_parts(operator, "observable")
    targets, labels = _read_states(states, model.space)
    request = Request(
        model, parts[0], read_times(times), targets, labels, is_density=False, adjoint=True
    )
    return requests_for_parts(request.covered(), parts[1:])


def _read_states(states: Any, space: Space) -> tuple[tuple[Superstate, ...], tuple[str, ...]]:
    """The states of a list or a dict, or a lone one, and their names."""
    if isinstance(states, Mapping):
        superstates = tuple(
            to_superstate(state, space, f"states[{key!r}]") for key, state in states.items()
        )
        return superstates, tuple(map(str, states))
    superstates = tuple(to_superstates(states, space))
    has_entry_for_each = isinstance(states, list | tuple) and len(states) == len(superstates)
    entries = states if has_entry_for_each else [states] * len(superstates)
    return superstates, labels_of(entries, "state")


def requests_for_parts(first: Request, other_parts: Sequence[Superstate]) -> list[Request]:
    """A request for A, and the same one for B if its initial operator is A + iB."""
    return [first, *(dataclasses.replace(first, initial=part) for part in other_parts)]


def dispatch(requests: Sequence[Request], options: Options) -> Result:
    """Solve with numbers if the input has them, and inside the caller's JAX program if not."""
    model = requests[0].model
    lifted = lift_drives(model) if model.is_time_dependent else model
    if is_traced(lifted, requests) or (options.device is not None and is_traced(options.seed)):
        breakpoints = None
        if model.is_time_dependent:
            times = requests[0].times
            breakpoints = lift_breakpoints(model, times)
            if not is_traced(times):
                warn_of_extrapolation(model.drives, times[0], times[-1])
        requests = [
            dataclasses.replace(request, model=lifted, breakpoints=breakpoints)
            for request in requests
        ]
        return execute_traced(requests, options)
    try:
        return execute(requests, SolvePlan(options))
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise untraceable_drive() from error
