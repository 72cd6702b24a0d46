"""McLachlan's equation at given parameters, for callers who step the time themselves."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.reading import operators
from pennylane_lindblad.model.reading.inputs import DeviceLike, Numbers, OperatorLike, StateLike
from pennylane_lindblad.model.reading.observables import hermitian_superstate
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.utils.arrays import Array, concrete_double_precision, to_host
from pennylane_lindblad.variational.ansatz.circuit import Ansatz, check_ansatz
from pennylane_lindblad.variational.estimator import Estimator
from pennylane_lindblad.variational.simulator.direct import DirectGeometry
from pennylane_lindblad.variational.simulator.estimator import Simulator
from pennylane_lindblad.variational.solvers.points import read_params, read_time
from pennylane_lindblad.variational.stepping.options import Options
from pennylane_lindblad.variational.tracing.evaluation import Evaluator

_Evaluate = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]
"""Gives A and C for plain parameters and amplitudes, which are None for a constant model."""

NO_DERIVATIVE = (
    "A and C have no derivatives. For those of the dynamics by the model or the state, "
    "differentiate solve."
)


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

    If the ansatz has complex gates, A and C are the real parts of these, and so is ⟨𝓛⟩ within C.

    It works under `jit`, `vmap` and `lax.scan`, where `params`, `t`, `seed`, the state and the
    model's numbers may be traced. It has no derivatives.

    Args:
        model: The master equation.
        state: The initial state, or with `adjoint` a Hermitian observable.
        ansatz: The circuit.
        params: Its parameters.
        adjoint: Put 𝓛† in the place of 𝓛.
        device: As for `solve`.
        shots: As for `solve`.
        seed: Makes the samples of a whole loop repeatable. Each of its steps still gets new ones.
        execution: As for `solve`. Its budgets limit each call.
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
        evaluator, direct, is_driven = _cached_prepare(model, state, ansatz, bool(adjoint))
    else:
        options = {"device": device, "shots": shots, "seed": seed, "execution": execution}
        evaluator, direct, is_driven = _prepare(model, state, ansatz, adjoint, **options)
    params = read_params(params, ansatz, "params")
    if direct is not None and type(params) is np.ndarray:
        if not is_driven:
            return direct(params, None)
        amplitudes = None if isinstance(t, jax.core.Tracer) else model.amplitudes_at(t)
        if type(amplitudes) is np.ndarray:
            return direct(params, amplitudes)
    return metric_and_force(evaluator, params, read_time(t, model))


def metric_and_force(evaluator: Evaluator, params: Array, t: Array) -> tuple[Array, Array]:
    """A and C, for arguments that have been read."""
    metric, force = evaluator(_Equation(), t + np.zeros(1), params, refusal=NO_DERIVATIVE)
    return metric, force


@dataclasses.dataclass(frozen=True)
class _Equation:
    """A and C as a `Quantity`."""

    def shapes(self, count: int) -> tuple[tuple[int, ...], ...]:
        return (count, count), (count,)

    def __call__(
        self, estimator: Estimator, amplitudes: Array, params: Array, others: Any
    ) -> tuple[Array, ...]:
        count = len(params)
        active = np.arange(estimator.width) < count
        geometry = estimator.geometry(estimator.padded(params), amplitudes[0], active)
        return to_host(geometry.metric)[:count, :count], to_host(geometry.force)[:count]


def _prepare(
    model: Lindbladian, state: Any, ansatz: Ansatz, adjoint: bool, **given: Any
) -> tuple[Evaluator, _Evaluate | None, bool]:
    """How to evaluate a problem, a shortcut for the simulator, and whether it depends on time."""
    check_ansatz(ansatz)
    options = Options.read(model, given | {"ansatz": ansatz})
    if adjoint:
        observable = operators.to_pauli_sum(state, model.space, "state")
        initial = hermitian_superstate(observable, "state")
    else:
        initial = to_superstate(state, model.space)
    evaluator = Evaluator(model, initial, options, bool(adjoint))
    direct = None
    if isinstance(evaluator.estimator, Simulator):
        direct = _direct(evaluator.estimator, ansatz.num_params)
    return evaluator, direct, model.is_time_dependent


_cached_prepare: Any = functools.lru_cache(maxsize=2)(_prepare)


@functools.lru_cache(maxsize=2)
def _direct(simulator: Simulator, count: int) -> _Evaluate:
    if DirectGeometry.suits(simulator):
        with concrete_double_precision():
            return DirectGeometry(simulator, count).evaluate

    def evaluate(params: np.ndarray, amplitudes: Any) -> tuple[np.ndarray, np.ndarray]:
        rows = [np.ones(1) if amplitudes is None else amplitudes]
        with concrete_double_precision():
            metric, force = _Equation()(simulator, rows, params, ())
        return metric.copy(), force.copy()

    return evaluate
