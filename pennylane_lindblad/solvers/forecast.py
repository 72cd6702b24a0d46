"""What a solve would cost on a device, found without executing anything there."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Hashable, Sequence

import pennylane as qp

from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.output import accuracy
from pennylane_lindblad.solvers.requests import adjoint_requests, density_request
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.estimator import Estimator
from pennylane_lindblad.superstate.evolution.options import Options
from pennylane_lindblad.superstate.execute import execute
from pennylane_lindblad.superstate.measurement.dry_run import DryRun
from pennylane_lindblad.superstate.measurement.estimator import DeviceEstimator
from pennylane_lindblad.superstate.methods.base import Method
from pennylane_lindblad.superstate.plan import PLANNED_SPINS, Plan
from pennylane_lindblad.superstate.result import Result
from pennylane_lindblad.superstate.simulator.estimator import Simulator
from pennylane_lindblad.system.algebra.liouvillian import Liouvillian
from pennylane_lindblad.system.algebra.superstate import Superstate
from pennylane_lindblad.system.lindbladian import Lindbladian
from pennylane_lindblad.system.reading.inputs import (
    DeviceLike,
    ObservablesLike,
    OperatorLike,
    PathLike,
    StateLike,
    StatesLike,
    TimesLike,
)


@dataclasses.dataclass(frozen=True)
class Forecast:
    """The cost of a solve on a device. CNOTs and depths are before any routing.

    Attributes:
        wires: The wires that the device must have, ancilla included.
        parameters: The ansatz's parameters.
        cnots: The CNOTs of the last template, as in `result.resources`.
        depth: Its depth.
        longest_cnots: The most CNOTs in any circuit that would run.
        longest_depth: The greatest depth of any of them.
        circuits: All circuits. The count is exact for fixed steps, and close for adaptive ones.
        shots: All shots.
        ansatz: The circuit. Passing it to `solve` saves planning it again.
        jobs: The batches, which on a Qiskit backend are split at its limits.
    """

    wires: int
    parameters: int
    cnots: int
    depth: int
    longest_cnots: int
    longest_depth: int
    circuits: int
    shots: int
    ansatz: Ansatz = dataclasses.field(repr=False)
    jobs: int = 0


@dataclasses.dataclass(frozen=True)
class _DryPlan(Plan):
    """A plan whose device is only counted."""

    dry_runs: list[DryRun] = dataclasses.field(default_factory=list)

    def estimator(
        self,
        liouvillian: Liouvillian,
        state: Superstate,
        ansatz: Ansatz,
        wires: Sequence[Hashable] | None = None,
    ) -> Estimator:
        estimator = super().estimator(liouvillian, state, ansatz, wires)
        if not isinstance(estimator, DeviceEstimator):
            return estimator
        simulator = None
        if state.num_spins <= PLANNED_SPINS:
            simulator = Simulator.build(liouvillian, state, ansatz)
        elif not self._has_fixed_steps(estimator):
            raise ValueError(
                f"Above {PLANNED_SPINS} spins, only a run with fixed steps can be forecast: give "
                "shots=..., or method=TDVA(dt=...)."
            )
        dry_run = DryRun(estimator, simulator)
        self.dry_runs.append(dry_run)
        return dry_run

    def _has_fixed_steps(self, estimator: DeviceEstimator) -> bool:
        """Whether the circuits can be counted without knowing what they return."""
        if estimator.shots:
            return True
        return bool(self.options.method.dt) and not self.options.method.overlap_circuit


def forecast(
    model: Lindbladian,
    state: StateLike | OperatorLike,
    times: TimesLike,
    observables: ObservablesLike | StatesLike = (),
    *,
    adjoint: bool = False,
    tol: float = 1e-2,
    ansatz: Ansatz | None = None,
    method: Method | None = None,
    device: DeviceLike | None = None,
    shots: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    execution: Execution | None = None,
    max_params: int | None = None,
    max_cnots: int | None = None,
    max_steps: int | None = None,
    checkpoint: PathLike | None = None,
    callback: Callable[[Result], bool | None] | None = None,
) -> Forecast:
    """Count the circuits of a solve in a dry run, with the device left idle.

    The options are those of `solve`. Without a `device`, an ideal one of any size is assumed. The
    budgets in `execution` are not applied, no checkpoint is read or written, and no callback is
    called. Above six spins the count is that of the first circuit, before any growth.

    Args:
        model: As for `solve`.
        state: As for `solve`, or with `adjoint` the observable.
        times: As for `solve`.
        observables: As for `solve`, or with `adjoint` the states.
        adjoint: Forecast `solve_adjoint`.

    Returns:
        The wires, circuits, shots and jobs that the solve would take.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> model = qlb.Lindbladian(qp.X(0), qlb.models.decay(1, 0.5))
        >>> cost = qlb.forecast(model, "0", [0, 1], qp.Z(0), shots=1000, tol=0.1)
        >>> cost.wires, cost.shots // cost.circuits
        (3, 1000)
    """
    device = qp.device("default.qubit") if device is None else device
    arguments = locals() | {"checkpoint": None, "callback": None, "progress": False}
    plan = _DryPlan(Options.read(model, arguments))
    if adjoint:
        requests = adjoint_requests(model, state, times, observables)
    else:
        requests = [density_request(model, state, times, observables)]
    with accuracy.quiet():
        result = execute(requests, plan)
    resources = result.resources
    dry_runs = plan.dry_runs
    return Forecast(
        wires=dry_runs[-1].num_wires,
        parameters=resources.parameters,
        cnots=resources.cnots,
        depth=resources.depth,
        longest_cnots=max(dry_run.counter.longest[0] for dry_run in dry_runs),
        longest_depth=max(dry_run.counter.longest[1] for dry_run in dry_runs),
        circuits=resources.circuits,
        shots=resources.shots,
        ansatz=result.ansatz,
        jobs=resources.jobs,
    )
