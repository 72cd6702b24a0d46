"""What a solve would cost on a device, found without executing anything there."""

import dataclasses
from typing import Any

import pennylane as qp

from pennylane_lindblad.ansatz.circuit import Ansatz
from pennylane_lindblad.answer import answer
from pennylane_lindblad.dynamics import adjoint_queries, density_query
from pennylane_lindblad.estimators.base import Estimator
from pennylane_lindblad.estimators.device import DeviceEstimator
from pennylane_lindblad.estimators.device.rehearsal import Rehearsal
from pennylane_lindblad.estimators.simulator import Simulator
from pennylane_lindblad.evolution import diagnosis
from pennylane_lindblad.evolution.driver import PLANNED_SPINS
from pennylane_lindblad.evolution.options import Options
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.model.liouvillian import Liouvillian
from pennylane_lindblad.model.superstate import Superstate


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


@dataclasses.dataclass(frozen=True, eq=False)
class _Rehearsed(Options):
    """Options whose device is only counted."""

    rehearsals: list[Rehearsal] = dataclasses.field(default_factory=list)

    def estimator(self, liouvillian: Liouvillian, state: Superstate, ansatz: Ansatz) -> Estimator:
        estimator = super().estimator(liouvillian, state, ansatz)
        if not isinstance(estimator, DeviceEstimator):
            return estimator
        simulator = None
        if state.num_spins <= PLANNED_SPINS:
            simulator = Simulator.build(liouvillian, state, ansatz)
        elif not (estimator.shots or (self.method.dt and not self.method.overlap_circuit)):
            raise ValueError(
                f"Above {PLANNED_SPINS} spins, only a run with fixed steps can be forecast: give "
                "shots=..., or method=TDVA(dt=...)."
            )
        self.rehearsals.append(Rehearsal(estimator, simulator))
        return self.rehearsals[-1]


def forecast(
    model: Lindbladian,
    state: Any,
    times: Any,
    observables: Any = (),
    *,
    adjoint: bool = False,
    **options: Any,
) -> Forecast:
    """Count the circuits of a solve by rehearsing it, with the device left idle.

    Args:
        model: As for `solve`.
        state: As for `solve`, or with `adjoint` the observable.
        times: As for `solve`.
        observables: As for `solve`, or with `adjoint` the states.
        adjoint: Forecast `solve_adjoint`.
        **options: As for `solve`. Without a `device`, an ideal one of any size is assumed. The
            budgets in `execution` are not applied, and no checkpoint is read or written.
    """
    if options.get("device") is None:
        options["device"] = qp.device("default.qubit")
    checked = Options.read(model, **options | {"checkpoint": None, "progress": False})
    rehearsed = _Rehearsed(**vars(checked))
    arguments = model, state, times, observables
    queries = adjoint_queries(*arguments) if adjoint else [density_query(*arguments)]
    with diagnosis.quiet():
        result = answer(queries, rehearsed)
    resources, rehearsals = result.resources, rehearsed.rehearsals
    return Forecast(
        wires=rehearsals[-1].num_wires,
        parameters=resources.parameters,
        cnots=resources.cnots,
        depth=resources.depth,
        longest_cnots=max(rehearsal.counter.longest[0] for rehearsal in rehearsals),
        longest_depth=max(rehearsal.counter.longest[1] for rehearsal in rehearsals),
        circuits=resources.circuits,
        shots=resources.shots,
        ansatz=result.ansatz,
    )
