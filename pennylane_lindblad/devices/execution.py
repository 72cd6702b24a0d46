"""The user's choices for a run on a device."""

import dataclasses
from collections.abc import Callable
from typing import Any

from pennylane_lindblad.devices import cluster
from pennylane_lindblad.errors import brief
from pennylane_lindblad.utils import checks

MEASUREMENTS = ("grouped", "simplified", "standard", "shadows", "stock")


@dataclasses.dataclass(frozen=True)
class Execution:
    """How circuits are made and run on a device. Pass it as `solve(..., execution=...)`.

    Attributes:
        measurement: The circuits for A and C. "grouped" needs fewest. "standard" and "simplified"
            are the paper's Hadamard tests, "shadows" measures in random Pauli bases, and "stock"
            uses PennyLane's `metric_tensor` and `hadamard_grad`.
        mitigation: "zne" for linear zero-noise extrapolation from circuits folded once, or any
            PennyLane tape transform with its arguments bound. It is applied to every circuit.
        client: A `distributed.Client`, whose workers then run the circuits. It is never closed.
        max_circuits: Stop, and return the times reached, before passing this many circuits.
        max_shots: The same for the shots of all circuits together.
        shadow_bases: With "shadows", how many random bases each state is measured in.
    """

    measurement: str = "grouped"
    mitigation: str | Callable[..., Any] | None = None
    client: Any = None
    max_circuits: int | None = None
    max_shots: int | None = None
    shadow_bases: int = 16

    def __post_init__(self) -> None:
        checks.one_of(self.measurement, "measurement", MEASUREMENTS)
        if isinstance(self.mitigation, str):
            checks.one_of(self.mitigation, "mitigation", ["zne"])
        elif self.mitigation is not None and not callable(self.mitigation):
            raise TypeError(
                "mitigation must be 'zne' or a PennyLane transform with its arguments bound, "
                f"got {brief(self.mitigation)}."
            )
        cluster.check_client(self.client)
        for name in ("max_circuits", "max_shots", "shadow_bases"):
            if getattr(self, name) is not None or name == "shadow_bases":
                object.__setattr__(self, name, checks.whole_number(getattr(self, name), name))
