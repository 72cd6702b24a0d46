"""From an ansatz and a model to circuits, with each plan made once."""

from collections.abc import Hashable

import numpy as np

from pennylane_lindblad.devices.execution import Execution
from pennylane_lindblad.superstate.ansatz.circuit import Ansatz
from pennylane_lindblad.superstate.measurement.circuits import BoundCircuit, Register
from pennylane_lindblad.superstate.measurement.gram import GramPlan
from pennylane_lindblad.superstate.measurement.layout import Layout
from pennylane_lindblad.superstate.measurement.mclachlan import Measurement, PennyLaneMeasurement
from pennylane_lindblad.superstate.measurement.sums import WordSum
from pennylane_lindblad.system.liouvillian import Liouvillian
from pennylane_lindblad.system.superstate import Superstate
from pennylane_lindblad.system.symmetry import symmetries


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
        self.liouvillian, self._state, self._ansatz = liouvillian, state, ansatz
        self._register, self._execution = register, execution
        self._components = [WordSum.of_sandwiches(part) for part in liouvillian.parts]
        self._symmetries = symmetries(liouvillian, state)
        self._layouts: dict[bytes, Layout] = {}
        self._plans: dict[Hashable, GramPlan] = {}

    def bind(self, params: np.ndarray, used: np.ndarray) -> BoundCircuit:
        """The circuit of the `used` parameters. The other gates are identities."""
        key = used.tobytes()
        if key not in self._layouts:
            self._layouts[key] = Layout(
                self._ansatz.restricted(used), self._state, self._symmetries
            )
        return BoundCircuit(self._layouts[key], params[used], self._register)

    def generator(self, amplitudes: np.ndarray) -> WordSum:
        """𝓛 with these amplitudes."""
        return WordSum.of_sandwiches(self.liouvillian.at(amplitudes))

    def measurement(
        self, circuit: BoundCircuit, amplitudes: np.ndarray, seed: int | None
    ) -> Measurement:
        """The circuits for McLachlan's equation. `seed` draws the bases of classical shadows."""
        layout = circuit.layout
        pivots = layout.pivots(circuit.site_gates)
        if (layout, pivots) not in self._plans:
            rng = np.random.default_rng(seed)
            self._plans[layout, pivots] = GramPlan(
                layout, pivots, self._components, self._execution, rng
            )
        plan = self._plans[layout, pivots]
        if self._execution.measurement != "stock":
            jacobian = layout.jacobian(circuit.site_gates, pivots)
        elif len(circuit.params):
            return PennyLaneMeasurement(plan, circuit, self.generator(amplitudes), amplitudes)
        else:
            jacobian = np.zeros((0, 0))
        return Measurement(plan, circuit, jacobian, amplitudes)
