"""The user's choices for a run on a device."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from pennylane_lindblad.errors import brief
from pennylane_lindblad.execution import cluster
from pennylane_lindblad.utils import checks

_Mitigation = str | Callable[..., Any]


@dataclasses.dataclass(frozen=True)
class Execution:
    """How circuits are made and run on a device. Pass it as `solve(..., execution=...)`.

    Attributes:
        measurement: The circuits for A and C. "grouped" needs fewest. "standard" and "simplified"
            are the paper's Hadamard tests, "shadows" measures in random Pauli bases, and "stock"
            uses PennyLane's `metric_tensor` and `hadamard_grad`.
        mitigation: "readout" corrects misread qubits, with two more circuits in each job. "zne"
            extrapolates linearly to zero noise from circuits folded once, and any PennyLane tape
            transform with its arguments bound can stand in its place. A list has one of each.
        client: A `distributed.Client`, whose workers then run the circuits. It is never closed.
            Qiskit's backends have queues of their own, and do not use it.
        max_circuits: Stop, and return the times reached, before passing this many circuits.
        max_shots: The same for the shots of all circuits together.
        shadow_bases: With "shadows", how many random bases each state is measured in.
        growth: Whose numbers choose the gates when no ansatz is given: those of the "simulator",
            before the run, or those of the "device", during it. By default the simulator's up to
            six spins, and the device's above that.
    """

    measurement: str = "grouped"
    mitigation: _Mitigation | Sequence[_Mitigation] | None = None
    client: Any = None
    max_circuits: int | None = None
    max_shots: int | None = None
    shadow_bases: int = 16
    growth: str | None = None

    def __post_init__(self) -> None:
        routes = "grouped", "simplified", "standard", "shadows", "stock"
        checks.one_of(self.measurement, "measurement", routes)
        if self.growth is not None:
            checks.one_of(self.growth, "growth", ("simulator", "device"))
        object.__setattr__(self, "mitigation", _read_mitigation(self.mitigation))
        if self.calibrates and self.measurement == "stock":
            raise ValueError(
                'mitigation="readout" needs the bits that were read, which measurement="stock" '
                "does not give. Choose another measurement."
            )
        cluster.check_client(self.client)
        budgets = [
            name for name in ("max_circuits", "max_shots") if getattr(self, name) is not None
        ]
        for name in [*budgets, "shadow_bases"]:
            object.__setattr__(self, name, checks.whole_number(getattr(self, name), name))

    @property
    def _mitigations(self) -> tuple[Any, ...]:
        return self.mitigation if isinstance(self.mitigation, tuple) else (self.mitigation,)

    @property
    def calibrates(self) -> bool:
        """Whether read-out errors are corrected."""
        return self._mitigations[0] == "readout"

    @property
    def transform(self) -> _Mitigation | None:
        """The rest of `mitigation`."""
        return None if self._mitigations[-1] == "readout" else self._mitigations[-1]


def _read_mitigation(given: Any) -> Any:
    """None, one item, or the pair of "readout" and another."""
    if given is None:
        return None
    items = list(given) if isinstance(given, list | tuple | set | frozenset) else [given]
    for item in items:
        if isinstance(item, str):
            checks.one_of(item, "mitigation", ["readout", "zne"])
        elif not callable(item):
            raise TypeError(
                "mitigation must be 'readout', 'zne', a PennyLane transform with its arguments "
                f"bound, or a list of those; got {brief(item)}."
            )
    others = [item for item in items if item != "readout"]
    if any(item != others[0] for item in others):
        raise ValueError("mitigation can have 'readout' and one other item; got two others.")
    has_readout = len(others) < len(items)
    if not others:
        return "readout" if has_readout else None
    return ("readout", others[0]) if has_readout else others[0]
