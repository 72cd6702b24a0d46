"""The overlap that variational Trotter compression maximises, for a caller's own optimiser."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.reading.inputs import DeviceLike, Numbers, StateLike
from pennylane_lindblad.model.reading.states import to_superstate
from pennylane_lindblad.utils import checks
from pennylane_lindblad.utils.arrays import Array, is_traced
from pennylane_lindblad.variational.ansatz.circuit import Ansatz, check_ansatz
from pennylane_lindblad.variational.estimator import Estimator
from pennylane_lindblad.variational.measurement.overlap import OVERLAPS
from pennylane_lindblad.variational.methods.vtc import VTC
from pennylane_lindblad.variational.solvers.points import read_number, read_params, read_time
from pennylane_lindblad.variational.stepping.options import Options
from pennylane_lindblad.variational.tracing.evaluation import Evaluator

_REFUSAL = (
    "overlap has only a first derivative, and only by params. Put jax.lax.stop_gradient around "
    "previous. For derivatives by the model or the state, differentiate solve."
)


def overlap(
    model: Lindbladian,
    state: StateLike,
    ansatz: Ansatz,
    params: Numbers,
    previous: Numbers,
    dt: float,
    *,
    order: int = 4,
    circuit: str = "hadamard",
    t: float | None = None,
    device: DeviceLike | None = None,
    shots: int | None = None,
    seed: int | None = None,
    execution: Execution | None = None,
) -> Array:
    r"""Evaluate what one step of variational Trotter compression maximises.

    $$
    \frac{\langle\psi(\theta)|V|\psi(\theta_\text{previous})\rangle}
    {|V\psi(\theta_\text{previous})|},
    \qquad V = \sum_{k=0}^{\text{order}} \frac{(\delta t\,\mathcal{L})^k}{k!}
    $$

    If the ansatz has complex gates, this is the real part. If the model depends on time, V is the
    Taylor series of its propagator from `t` to `t + dt`.

    It works under `jit`, `vmap` and `lax.scan` as `mclachlan` does. JAX can differentiate it once,
    by `params`. A device measures that gradient by shifts of the angles.

    Args:
        model: The master equation.
        state: The initial state.
        ansatz: The circuit.
        params: Its parameters after the step.
        previous: Its parameters before the step.
        dt: The length of the step.
        order: The order of the series, from 1 to 8.
        circuit: The circuit that measures it on a device: "hadamard", "swap" or "uncompute".
            The last two divide by ⟨ψ(params)|ψ(previous)⟩, and give way to the first below ½.
        t: The time before the step, for a model that depends on it.
        device: As for `solve`.
        shots: As for `solve`.
        seed: As for `mclachlan`.
        execution: As for `mclachlan`.

    Returns:
        The overlap, which is 1 if the circuit follows the step exactly.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(qp.X(0))
        >>> ansatz = qlb.TrotterAnsatz(model, 1)
        >>> print(f"{qlb.overlap(model, '0', ansatz, [0.4], [0.3], 0.1):.6f}")
        1.000000
    """
    check_ansatz(ansatz)
    checks.one_of(circuit, "circuit", OVERLAPS)
    method = VTC(order=checks.whole_number(order, "order"), overlap=circuit)
    options = Options.read(model, locals())
    params = read_params(params, ansatz, "params")
    previous = read_params(previous, ansatz, "previous")
    dt = read_number(dt, "dt")
    times = read_time(t, model) + dt * method.nodes()
    if not is_traced(times):
        model = model.covering(times)
    evaluator = Evaluator(model, to_superstate(state, model.space), options)
    (value,) = evaluator(
        _Overlap(method, has_gradient=False),
        times,
        params,
        (previous, dt),
        refusal=_REFUSAL,
        with_gradient=_Overlap(method, has_gradient=True),
    )
    return value


class _Overlap(NamedTuple):
    """The overlap as a `Quantity`, alone or with its gradient."""

    method: VTC
    has_gradient: bool

    def shapes(self, count: int) -> tuple[tuple[int, ...], ...]:
        return ((), (count,)) if self.has_gradient else ((),)

    def __call__(
        self, estimator: Estimator, amplitudes: Array, params: Array, others: tuple[Array, Array]
    ) -> tuple[Array, ...]:
        previous, dt = others
        target = self.method.target(estimator, estimator.padded(previous), dt, amplitudes)
        value = estimator.overlap(estimator.padded(params), target) / target.norm
        if not self.has_gradient:
            return (value,)
        active = np.arange(estimator.width) < len(params)
        gradient = estimator.overlap_gradient(estimator.padded(params), target, active)
        return value, gradient[: len(params)] / target.norm
