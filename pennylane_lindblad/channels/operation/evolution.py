"""The operation that `evolve` queues."""

from __future__ import annotations

from typing import Any

import pennylane as qp

from pennylane_lindblad.channels.operation import decomposition
from pennylane_lindblad.channels.operation.schedule import Schedule
from pennylane_lindblad.utils.arrays import Array


class Evolution(qp.operation.Operation):
    """The evolution under a master equation, as a PennyLane operation. `evolve` makes it.

    Its parameters are those numbers of the model and of the time that are being traced. Its wires
    are the spins, and then any ancillas. It decomposes into Trotter steps.

    Examples:
        >>> import pennylane as qp
        >>> import pennylane_lindblad as qlb
        >>> op = qlb.evolve(qlb.Lindbladian(qp.X(0), qlb.models.decay(1, 0.5)), 2)
        >>> op.steps, op.error < 0.01
        (8, True)
    """

    grad_method = None

    def __init__(
        self, *values: Array, wires: Any, schedule: Schedule, ancillas: int | None, reset: bool
    ) -> None:
        self._hyperparameters = {"schedule": schedule, "ancillas": ancillas, "reset": reset}
        super().__init__(*values, wires=wires)

    @property
    def schedule(self) -> Schedule:
        """The model, the times and the steps."""
        return self.hyperparameters["schedule"]

    @property
    def steps(self) -> int:
        """The number of Trotter steps. It is found when it is first needed."""
        return len(self.schedule.grid.times) - 1

    @property
    def error(self) -> float:
        """An estimate from above of what `tol` bounds, for any state. NaN if values are traced."""
        return self.schedule.error

    def __hash__(self) -> int:
        return self.hash

    @property
    def hash(self) -> int:
        """Equal for equal operations."""
        return hash((super().hash, self.schedule))

    def __repr__(self) -> str:
        return f"Evolution(wires={self.wires.tolist()})"

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        """The text in its box."""
        return base_label or "Evolution"

    @staticmethod
    def compute_decomposition(
        *values: Array, wires: Any, schedule: Schedule, ancillas: int | None, reset: bool
    ) -> list[qp.operation.Operator]:
        """Its gates, and its channels or resets."""
        num_spins = len(wires) - (ancillas or 0)
        gates = decomposition.gates_for(schedule, values, num_spins, ancillas, reset)
        return [decomposition.operation_of(gate, wires) for gate in gates]


# PennyLane finds an operation's rules by this name, and has an "Evolution" of its own.
Evolution.__name__ = "LindbladEvolution"
