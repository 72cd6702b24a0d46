"""A circuit that starts away from zero angles, and yet is the identity at zero parameters.

With U(θ) a circuit and θ₀ angles at which it keeps one state, this is U(θ₀ + θ) U(θ₀)†. So it can
start from any state without a fit. On the state that U(θ₀) keeps, the second factor is left out.
"""

import jax
import numpy as np

from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils.arrays import is_traced
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import FIXED, AnyGate, AnyRotation, is_movable

SAME_STATE = 1e-11
"""The distance within which two unit superstates differ only by rounding."""


@jax.tree_util.register_static
class AnchoredAnsatz(Ansatz):
    """`short`, after the inverse of what it is at zero parameters.

    Attributes:
        short: U(θ₀ + θ).
        anchor: The amplitudes of the unit superstate that `short` keeps at zero.
    """

    short: Ansatz
    anchor: tuple[float, ...]

    def __init__(self, short: Ansatz, anchor: tuple[float, ...]) -> None:
        fixed_gates = [gate for gate in short.rotations if not is_movable(gate)]
        undo = [_inverse(gate) for gate in reversed(fixed_gates)]
        super().__init__(short.num_spins, (*undo, *short.rotations), short.starts)
        # The dataclass is frozen, so its attributes cannot be assigned.
        vars(self).update(short=short, anchor=anchor)

    @classmethod
    def at(cls, ansatz: Ansatz, angles: np.ndarray, state: Superstate) -> "AnchoredAnsatz":
        """From a circuit and the parameters at which it keeps `state`."""
        gates: list[AnyGate] = []
        for gate in ansatz.rotations:
            if is_movable(gate):
                offset = float(gate.weight * angles[gate.param])
                gates.append(gate._replace(param=FIXED, weight=offset))
            gates.append(gate)
        short = Ansatz(ansatz.num_spins, tuple(gates), ansatz.starts)
        return cls(short, tuple(state.vector().tolist()))

    def all_at_once(self) -> Ansatz:
        return AnchoredAnsatz(self.short.all_at_once(), self.anchor)

    def shortened_for(self, state: Superstate | None) -> Ansatz:
        if state is None or is_traced(state.factors):
            return self
        distance = np.linalg.norm(np.asarray(state.vector()) - self.anchor)
        return self.short if distance < SAME_STATE else self


def _inverse(gate: AnyGate) -> AnyGate:
    """A controlled X is its own inverse."""
    return gate._replace(weight=-gate.weight) if isinstance(gate, AnyRotation) else gate
