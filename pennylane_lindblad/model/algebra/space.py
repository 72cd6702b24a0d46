"""The user's Hilbert space, and how it sits inside qubits."""

import dataclasses
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.errors import brief
from pennylane_lindblad.utils.arrays import Array, namespace


def read_wires(wires: Any, name: str = "wires") -> tuple[Hashable, ...]:
    """Read wire labels. As for a PennyLane operator, a lone label stands for one wire."""
    if isinstance(wires, set | frozenset):
        raise TypeError(f"{name} must have an order, got the set {brief(wires)}; use a list.")
    try:
        labels = qp.wires.Wires(wires).labels
    except qp.exceptions.WireError:
        raise ValueError(f"{name} must be distinct, hashable labels; got {brief(wires)}.") from None
    return tuple(map(_plain_label, labels))


def _plain_label(label: Hashable) -> Hashable:
    """PennyLane's Bravyi–Kitaev mapping names some wires by floats, such as 1.0 for wire 1."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, float) and label.is_integer() else label


def qubits_for(levels: int) -> int:
    """Qubits that hold a subsystem with this many levels."""
    return max(1, (levels - 1).bit_length())


@dataclasses.dataclass(frozen=True)
class Space:
    """Subsystems of sizes `dims`, each on the lowest levels of its own group of `wires`.

    `has_bosons` tells modes of two levels from spins, on which a bosonic operator means nothing.
    """

    wires: tuple[Hashable, ...]
    dims: tuple[int, ...]
    has_bosons: bool = dataclasses.field(default=False, compare=False)

    @classmethod
    def of_qubits(cls, wires: Sequence[Hashable]) -> "Space":
        return cls(tuple(wires), (2,) * len(wires))

    @property
    def num_spins(self) -> int:
        """Number of qubits that hold the system."""
        return len(self.wires)

    @property
    def dimension(self) -> int:
        """Size of the user's matrices."""
        return math.prod(self.dims)

    @property
    def is_padded(self) -> bool:
        """Whether some levels of the qubits are unused."""
        return self.dimension != 2**self.num_spins

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """The qubit basis state that holds each of the user's."""
        index = np.zeros(1, dtype=int)
        for size in self.dims:
            index = (index[:, None] * 2 ** qubits_for(size) + np.arange(size)).ravel()
        return index

    def spins_of(self, wires: Sequence[Hashable], name: str) -> list[int]:
        """The place of each wire. `name` says what acts on them, in case one is unknown."""
        unknown = [wire for wire in wires if wire not in self._places]
        if unknown:
            raise ValueError(
                f"{name} acts on wire {brief(unknown[0])}, which is not among the model's wires "
                f"{brief(list(self.wires))}. To add an idle spin, use Lindbladian(wires=...)."
            )
        return [self._places[wire] for wire in wires]

    @functools.cached_property
    def _places(self) -> dict[Hashable, int]:
        return {wire: spin for spin, wire in enumerate(self.wires)}

    def embed(self, matrix: Array) -> Array:
        """Pad a matrix with zeros on the unused levels."""
        if not self.is_padded:
            return matrix
        # The matrix gets one more row and column of zeros, which all unused levels are read from.
        source = np.full(2**self.num_spins, self.dimension)
        source[self.levels] = np.arange(self.dimension)
        return namespace(matrix).pad(matrix, (0, 1))[np.ix_(source, source)]

    def restrict(self, matrix: Array) -> Array:
        """Cut the unused levels out of a matrix."""
        return matrix[np.ix_(self.levels, self.levels)] if self.is_padded else matrix

    def restrict_state(self, matrix: Array) -> Array:
        """The nearest matrix of trace 1 on the used levels. It is no further from any state."""
        block = self.restrict(matrix)
        return block + (1 - block.trace().real) * np.eye(self.dimension) / self.dimension

    def embed_observable(self, matrix: Array) -> Array:
        """Pad an observable so that its value on ρ is that of `matrix` on `restrict_state(ρ)`."""
        unused = np.eye(2**self.num_spins) - self.embed(np.eye(self.dimension))
        return self.embed(matrix) + unused * matrix.trace() / self.dimension
