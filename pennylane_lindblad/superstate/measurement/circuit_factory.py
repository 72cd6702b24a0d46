"""From an ansatz and a model to circuits, with each plan made once."""

import copy
from collections.abc import Hashable

import numpy as np

from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.ansatz.gates import is_layer_gate
from pennylane_lindblad.superstate.measurement.circuits import BoundCircuit, Layout, Register
from pennylane_lindblad.superstate.measurement.gate_layout import GateCircuit, GateLayout
from pennylane_lindblad.superstate.measurement.gram import GeometryMeasurement, GramPlan
from pennylane_lindblad.superstate.measurement.layer_circuit import LayerCircuit
from pennylane_lindblad.superstate.measurement.layer_layout import LayerLayout
from pennylane_lindblad.superstate.measurement.pennylane_metric import PennyLaneMeasurement
from pennylane_lindblad.superstate.measurement.sums import WordSum
from pennylane_lindblad.system.algebra.liouvillian import Liouvillian
from pennylane_lindblad.system.algebra.superstate import Superstate
from pennylane_lindblad.system.algebra.symmetry import symmetries


class CircuitFactory:
    """Makes the circuits for one ansatz and model, and keeps each plan for the next step."""

    def __init__(
        self,
        liouvillian: Liouvillian,
        state: Superstate,
        ansatz: Ansatz,
        register: Register,
        execution: Execution,
    ) -> None:
        self.liouvillian = liouvillian
        self._state = state
        self._ansatz = ansatz
        self._register = register
        self._execution = execution
        self._components = [WordSum.of_sandwiches(part) for part in liouvillian.parts]
        self._symmetries = symmetries(liouvillian, state)
        self._layouts: dict[bytes, Layout] = {}
        self._plans: dict[Hashable, GramPlan] = {}

    def with_ansatz(self, ansatz: Ansatz) -> "CircuitFactory":
        """The factory for another circuit on the same problem."""
        other = copy.copy(self)
        other._ansatz = ansatz
        other._layouts = {}
        other._plans = {}
        return other

    def bind(self, params: np.ndarray, used: np.ndarray) -> BoundCircuit:
        """The circuit of the `used` parameters. The other gates are identities."""
        key = used.tobytes()
        if key not in self._layouts:
            ansatz = self._ansatz.shortened_for(self._state).restricted(used)
            if all(map(is_layer_gate, ansatz.rotations)):
                self._layouts[key] = LayerLayout(ansatz, self._state, self._symmetries)
            else:
                self._layouts[key] = GateLayout(ansatz, self._state)
        layout = self._layouts[key]
        if isinstance(layout, LayerLayout):
            return LayerCircuit(layout, params[used], self._register)
        return GateCircuit(layout, params[used], self._register)

    def generator(self, amplitudes: np.ndarray) -> WordSum:
        """𝓛 with these amplitudes."""
        return WordSum.of_sandwiches(self.liouvillian.at(amplitudes))

    def measurement(
        self, circuit: BoundCircuit, amplitudes: np.ndarray, seed: int | None
    ) -> GeometryMeasurement:
        """The circuits for McLachlan's equation. `seed` draws the bases of classical shadows."""
        key = circuit.plan_key
        if key not in self._plans:
            rng = np.random.default_rng(seed)
            self._plans[key] = GramPlan(circuit, self._components, self._execution, rng)
        plan = self._plans[key]
        if self._execution.measurement != "stock":
            return GeometryMeasurement(plan, circuit, circuit.jacobian(), amplitudes)
        if len(circuit.params) == 0:
            return GeometryMeasurement(plan, circuit, np.zeros((0, 0)), amplitudes)
        return PennyLaneMeasurement(plan, circuit, self.generator(amplitudes), amplitudes)
