"""What a family of circuits needs of a device."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple


class Places(NamedTuple):
    """Where circuits were fitted to run.

    Attributes:
        backend: The name of the chip.
        qubits: The qubit on which each wire starts.
        links: Those that the fit's routing could use. None if the fit knew nothing of routing.
    """

    backend: str
    qubits: tuple[int, ...]
    links: tuple[tuple[int, int], ...] | None = None


class Needs(NamedTuple):
    """The wires are numbered: first those that hold the state, then the scratch wires.

    Attributes:
        wires: How many hold the state.
        why: The reason for that number, for a device that has too few.
        couplings: For pairs of wires, about how many CNOTs a circuit has between them.
        scratch: How many are reset after each use, and are never in use together. So they can all
            be one qubit.
        labels: Names for the state's wires and one for scratch, used if the device allows them.
        places: Where the circuits were meant to run, if they were made for one chip.
        resets: The most resets in one circuit.
        shares_angles: Whether many circuits that differ only in angles may be compiled as one.
    """

    wires: int
    why: str
    couplings: Mapping[tuple[int, int], float]
    scratch: int = 0
    labels: tuple[Hashable, ...] | None = None
    places: Places | None = None
    resets: int = 0
    shares_angles: bool = False

    @property
    def least_qubits(self) -> int:
        """The qubits that are needed if all scratch wires share one."""
        return self.wires + 1 if self.scratch else self.wires
