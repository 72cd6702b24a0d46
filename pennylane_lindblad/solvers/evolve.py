"""The evolution under a master equation, as a part of a user's circuit."""

from __future__ import annotations

from typing import Any

import pennylane as qp

from pennylane_lindblad.channels.circuits import template
from pennylane_lindblad.channels.operation.decomposition import gates_for
from pennylane_lindblad.channels.operation.evolution import Evolution
from pennylane_lindblad.channels.operation.operators import operation_of
from pennylane_lindblad.channels.operation.problem import StoredProblem
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.errors import brief
from pennylane_lindblad.solvers.compress import read_tol
from pennylane_lindblad.system.kinds import is_number
from pennylane_lindblad.system.lindbladian import Lindbladian, check_model
from pennylane_lindblad.system.reading.inputs import Numbers, WiresLike
from pennylane_lindblad.system.reading.rates import check_rate
from pennylane_lindblad.utils import checks
from pennylane_lindblad.utils.arrays import Array, is_traced
from pennylane_lindblad.utils.interfaces import is_complex, is_parameter, of_one_library, primal


def evolve(
    model: Lindbladian,
    t: Numbers,
    *,
    tol: float = 1e-2,
    steps: int | None = None,
    wires: WiresLike = None,
    ancillas: WiresLike = None,
    reset: bool = True,
) -> Evolution:
    r"""Queue the evolution under a master equation, for whatever state the wires hold.

    $$
    \rho \mapsto \mathcal{T} \exp\Big(\int_\text{start}^\text{end} \mathcal{L}(t)\,dt\Big)\,\rho
    $$

    It can be differentiated by the model's coefficients, its rates, the parameters of its pulses
    and the time, with JAX, autograd and Torch. `lindblad.variational` runs it by the paper's
    algorithm, and all other devices by Trotter steps.

    Args:
        model: The master equation.
        t: A duration from 0, or a pair `(start, end)`.
        tol: The bound on the error of every Pauli word on one spin, or on the spins of one term.
        steps: The Trotter steps, in place of those that `tol` would take. They are needed if the
            model or `t` is under `jit` or `vmap`. They are raised if the pulses need more.
        wires: A label for each spin. By default the model's own.
        ancillas: None gives gates and channels on the spins. A list of wires in |0⟩ gives only
            CNOTs, rotations and resets.
        reset: False gives gates alone. Each channel then takes the next of the `ancillas`.

    Returns:
        The operation.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> @qp.qnode(qp.device("lindblad.mixed", wires=1))
        ... def circuit(rate):
        ...     qlb.evolve(qlb.Lindbladian(None, qlb.models.decay(1, rate)), 1.0)
        ...     return qp.expval(qp.Z(0))
        >>> print(f"{circuit(1.0):.3f}, {qp.grad(circuit, argnums=0)(1.0):.3f}")
        -0.264, -0.736
    """
    if is_number(t) or not checks.is_collection(t):
        times = 0.0, _read_time(t, "t")
    elif len(t) == 2:  # type: ignore[arg-type]
        times = _read_time(t[0], "t[0]"), _read_time(t[1], "t[1]")  # type: ignore[index]
    else:
        raise ValueError(
            f"t must be a duration or a pair (start, end), got {brief(t)}. For many, use jax.vmap."
        )
    problem, values = _read_problem(model, *times)
    count = None if steps is None else checks.whole_number(steps, "steps")
    schedule = Schedule(problem, values, read_tol(tol), count)
    labels, spare, may_reset = template.read_labels(model.space.wires, wires, ancillas, reset)
    _check_catalyst(schedule, spare is not None and not may_reset)
    return Evolution(
        *values,
        wires=labels + (spare or ()),
        schedule=schedule,
        ancillas=None if spare is None else len(spare),
        reset=may_reset,
    )


def trotter_steps(
    model: Lindbladian,
    start: float,
    end: float,
    steps: int,
    wires: WiresLike = None,
    ancillas: WiresLike = None,
    *,
    reset: bool = True,
) -> None:
    r"""Queue the gates of equal second-order Trotter steps, from `start` to `end`.

    $$
    e^{\delta(\mathcal{A} + \mathcal{B})} \approx
    e^{\delta\mathcal{A}/2}\, e^{\delta\mathcal{B}}\, e^{\delta\mathcal{A}/2}
    $$

    This is `evolve` with `steps`, but with each gate on its own, and with steps that do not end at
    the edges of pulses. A step that is far too long, or longer than a pulse, gives an
    `AccuracyWarning`.

    Args:
        model: The master equation.
        start: The first time.
        end: The last, which is not earlier.
        steps: How many equal steps to take.
        wires: As in `evolve`.
        ancillas: As in `evolve`.
        reset: As in `evolve`.

    Returns:
        Nothing: the operations are queued.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(qp.X(0), qlb.models.decay(1, 0.5))
        >>> @qp.qnode(qp.device("default.mixed", wires=1))
        ... def circuit():
        ...     qlb.trotter_steps(model, 0, 2, steps=40)
        ...     return qp.expval(qp.Z(0))
        >>> print(f"{circuit():.2f}")
        -0.24
    """
    problem, values = _read_problem(model, _read_time(start, "start"), _read_time(end, "end"))
    # This tolerance serves only the scan of the model's functions of time.
    schedule = Schedule(problem, values, 1e-4, checks.whole_number(steps, "steps"), is_even=True)
    labels, spare, may_reset = template.read_labels(model.space.wires, wires, ancillas, reset)
    _check_catalyst(schedule, spare is not None and not may_reset)
    count = None if spare is None else len(spare)
    for gate in gates_for(schedule, values, count, may_reset, as_rotations=True):
        operation_of(gate, labels + (spare or ()), is_decomposition=False)


def _read_time(value: Any, name: str) -> Array:
    if not is_parameter(value):
        return checks.real_number(value, name)
    if qp.math.ndim(value) or is_complex(value):
        raise TypeError(f"{name} must be a finite real number, got {brief(value)}.")
    known = primal(value)
    if known is not None:
        checks.real_number(known, name)
    return value * 1.0


def _check_catalyst(schedule: Schedule, is_unitary: bool) -> None:
    if qp.compiler.active() and (schedule.is_traced or not (is_unitary or schedule.is_closed)):
        raise TypeError(
            "Under qp.qjit, an evolution takes no traced model or time, no channel and no reset. "
            "Give it plain numbers, ancillas=[...] and reset=False, or use jax.jit."
        )


def _read_problem(
    model: Lindbladian, start: Array, end: Array
) -> tuple[StoredProblem, list[Array]]:
    """The problem as it is now, and its parameters."""
    check_model(model, any_library=True)
    first, last = primal(start), primal(end)
    if first is not None and last is not None and last < first:
        raise ValueError(
            f"end = {last:g} is before start = {first:g}; dissipation cannot be undone."
        )
    model = model.current(keep_parameters=not is_traced(start, end))
    for k, jump in enumerate(model.jumps):
        rate = primal(jump.rate)
        if is_parameter(jump.rate) and rate is not None:
            checks.finite(rate, f"rates[{k}]")
            check_rate(rate, f"rates[{k}]")
    return StoredProblem.of(*of_one_library((model, start, end)))
