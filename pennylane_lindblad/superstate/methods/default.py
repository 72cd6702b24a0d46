"""The method of a solve that is given none."""

from typing import Any

from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.estimator import Estimator
from pennylane_lindblad.superstate.methods.base import Method
from pennylane_lindblad.superstate.methods.tdva import TDVA
from pennylane_lindblad.superstate.methods.vtc import VTC
from pennylane_lindblad.superstate.simulator.estimator import Simulator

_MANY_SPINS = 3
"""From here on, the tangents of a circuit that can follow any state are most of the work."""


class DefaultMethod(TDVA):
    """TDVA, except for a large circuit on the simulator that can follow any state.

    There VTC takes the tangents about a tenth as often, as its fit removes each step's error.
    """

    def resolved(self, estimator: Estimator) -> Method:
        if isinstance(estimator, Simulator) and prefers_vtc(estimator):
            return VTC(norm="purity").resolved(estimator)
        return TDVA().resolved(estimator)


def prefers_vtc(circuit: Ansatz | Simulator) -> bool:
    """Whether the default on the simulator is VTC for this circuit."""
    return circuit.num_spins >= _MANY_SPINS and circuit.is_complete


def name_of(method: Method, circuit: Ansatz, device: Any) -> str:
    """The method that moves this circuit, and what gives it its numbers."""
    name = type(method).__name__
    if isinstance(method, DefaultMethod):
        name = "VTC" if device is None and prefers_vtc(circuit) else "TDVA"
    return f"{name} on {'the built-in simulator' if device is None else device.name}"
