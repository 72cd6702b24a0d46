"""McLachlan's equation at given parameters, for callers who step the time themselves."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz, check_ansatz
from pennylane_lindblad.superstate.ansatz.function import flattened
from pennylane_lindblad.superstate.estimator import Estimator
from pennylane_lindblad.superstate.evolution.options import Options
from pennylane_lindblad.superstate.plan import Plan
from pennylane_lindblad.superstate.simulator.direct import DirectGeometry
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.system.algebra.liouvillian import is_concrete
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.reading import operators
from pennylane_lindblad.system.reading.inputs import (
    DeviceLike,
    Numbers,
    OperatorLike,
    StateLike,
)
from pennylane_lindblad.system.reading.observables import hermitian_superstate
from pennylane_lindblad.system.reading.states import to_superstate
from pennylane_lindblad.utils import checks
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, is_traced

_Evaluate = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]
"""Gives A and C for parameters and amplitudes, which are None for a constant model."""

_DOUBLE = np.dtype(float)
_UNTRACEABLE = "mclachlan takes plain numbers; under a JAX transform, use solve."


def mclachlan(
    model: Lindbladian,
    state: StateLike | OperatorLike,
    ansatz: Ansatz,
    params: Numbers,
    *,
    adjoint: bool = False,
    device: DeviceLike | None = None,
    shots: int | None = None,
    seed: int | None = None,
    execution: Execution | None = None,
    t: float | None = None,
) -> tuple[Array, Array]:
    r"""Evaluate McLachlan's equation Aθ' = C for the unit superstate ψ(params).

    $$
    A_{ij} = \langle\partial_i\psi|\partial_j\psi\rangle, \qquad
    C_i = \langle\partial_i\psi|(\mathcal{L} - \langle\mathcal{L}\rangle)|\psi\rangle
    $$

    If the ansatz has complex gates, A and C are the real parts of these.

    Args:
        model: The master equation.
        state: The initial state, or with `adjoint` a Hermitian observable.
        ansatz: The circuit.
        params: Its parameters.
        adjoint: Put 𝓛† in the place of 𝓛.
        device: As for `solve`.
        shots: As for `solve`.
        seed: As for `solve`.
        execution: As for `solve`.
        t: The time, for a model that depends on it.

    Returns:
        The metric A and the force C.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(qp.X(0))
        >>> A, C = qlb.mclachlan(model, "0", qlb.TrotterAnsatz(model, 1), [0.3])
        >>> (C / A).round(6)
        array([[1.]])
    """
    if t is not None and isinstance(model, Lindbladian):
        model = model.at(t)
    # A loop over `params` reads the other arguments once, if they are of kinds that cannot change.
    is_fixed = type(state) is str and isinstance(model, Lindbladian) and isinstance(ansatz, Ansatz)
    has_no_options = device is None and shots is None and seed is None and execution is None
    if is_fixed and has_no_options:
        evaluate, is_driven = _cached_prepare(model, state, ansatz, bool(adjoint))
    else:
        options = {"device": device, "shots": shots, "seed": seed, "execution": execution}
        evaluate, is_driven = _prepare(model, state, ansatz, adjoint, **options)
    params = _read_params(params, ansatz)
    return evaluate(params, model.amplitudes_at(t) if is_driven else None)


def _read_params(params: Any, ansatz: Ansatz) -> np.ndarray:
    count = ansatz.num_params
    if type(params) is not np.ndarray or params.dtype is not _DOUBLE:
        if is_traced(params):
            raise ValueError(_UNTRACEABLE)
        params = checks.real_array(params, "params")
    if params.ndim != 1:
        params = flattened(params, ansatz)
    if params.ndim != 1 or len(params) != count:
        raise ValueError(f"params must have shape ({count},), got {params.shape}.")
    if not math.isfinite(sum(params.tolist())):  # For a few numbers this is quicker than NumPy.
        checks.finite(params, "params")
    return params


def _prepare(
    model: Lindbladian, state: Any, ansatz: Ansatz, adjoint: bool, **given: Any
) -> tuple[_Evaluate, bool]:
    """How to evaluate a problem, and whether it depends on time."""
    check_ansatz(ansatz)
    options = Options.read(model, given | {"ansatz": ansatz})
    if adjoint:
        observable = operators.to_pauli_sum(state, model.space, "state")
        initial = hermitian_superstate(observable, "state")
    else:
        initial = to_superstate(state, model.space)
    liouvillian = model.liouvillian().adjoint if adjoint else model.liouvillian()
    if is_traced(initial) or not is_concrete(liouvillian):
        raise ValueError(_UNTRACEABLE)
    with concrete_double_precision():
        estimator = Plan(options).estimator(liouvillian, initial, ansatz)
    if isinstance(estimator, Simulator) and DirectGeometry.suits(estimator):
        geometry = _cached_direct_geometry(estimator, ansatz.num_params)
        return geometry.evaluate, model.is_time_dependent
    return functools.partial(_evaluate_by_estimator, estimator), model.is_time_dependent


_cached_prepare: Any = functools.lru_cache(maxsize=2)(_prepare)
_cached_direct_geometry = functools.lru_cache(maxsize=2)(DirectGeometry)


def _evaluate_by_estimator(
    estimator: Estimator, params: np.ndarray, amplitudes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    count = len(params)
    padded = estimator.padded(params)
    active = estimator.padded(np.ones(count, bool))
    amplitudes = np.ones(1) if amplitudes is None else np.ascontiguousarray(amplitudes)
    with concrete_double_precision():
        metric, force = map(np.asarray, estimator.geometry(padded, amplitudes, active)[:2])
    return metric[:count, :count].copy(), force[:count].copy()
