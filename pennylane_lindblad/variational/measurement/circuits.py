"""An ansatz in segments, and the pieces that a step's tapes are joined from.

A *layout* divides the circuit into segments, and *cut* k is the end of segment k. A *direction* is
the vector U_after K U_before |ψ₀⟩, for a fixed generator K at some cut. Each tangent ∂ψ/∂θ is a
linear combination of directions. A device measures their inner products, and the combination is
classical. `layer_layout` serves the model's own gates, and `gate_layout` any others.

In a Hadamard test, *branch* b is the part of the state in which the ancilla is |b⟩.
"""

import abc
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pennylane as qp

from pennylane_lindblad.circuits.synthesis.builder import ROTATION_TO_Z, Builder, Gate, Word
from pennylane_lindblad.model.algebra.liouvillian import Liouvillian
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import AnyRotation, Rotation, anticommute
from pennylane_lindblad.variational.ansatz.synthesis import apply_rotation
from pennylane_lindblad.variational.measurement.settings import Setting, SiteBasis
from pennylane_lindblad.variational.measurement.statistics import DENSE_WIRES
from pennylane_lindblad.variational.measurement.sums import Symmetries, WordSum

Operations = list[qp.operation.Operator]
Tape: TypeAlias = qp.tape.QuantumScript

START = -1
"""The cut before the first gate, where all wires are in |0⟩."""


class Register:
    """Turns gates on numbered wires into tapes for one device.

    Args:
        labels: The device's name for each wire.
        shots: The shots of each tape.
        whole: Keep site gates and Pauli rotations whole. Otherwise there are only CNOTs and
            one-qubit rotations, so that a noise model sees every gate.
        samples: Read many wires as samples, since their probabilities would fill the memory.
    """

    def __init__(
        self, labels: Sequence[Hashable], shots: int | None, *, whole: bool, samples: bool = True
    ) -> None:
        self.labels = labels
        self.shots = qp.measurements.Shots(shots)
        self.whole = whole
        self._samples = samples and shots is not None
        self._pieces: dict[Hashable, Operations] = {}
        self._measurements: dict[tuple[int, ...], qp.measurements.MeasurementProcess] = {}

    def builder(self, fresh: Iterable[int] = ()) -> Builder:
        return Builder(fresh, whole=self.whole)

    def operations(self, gates: Iterable[Gate]) -> Operations:
        """Gates as operations on the device's wires."""
        return [gate.operation(self.labels) for gate in gates]

    def prepare_ancilla(self, ancilla: int) -> Operations:
        """Put the ancilla in |+⟩."""
        return self._fixed(Gate("RY", (ancilla,), (np.pi / 2,)))

    def controlled_word(self, word: Word, ancilla: int) -> Operations:
        """Apply a Pauli word where the ancilla is 1."""
        key = (*word.items(), ancilla)
        if key not in self._pieces:
            circuit = self.builder()
            circuit.controlled_word(ancilla, word)
            self._pieces[key] = self.operations(circuit.finish())
        return self._pieces[key]

    def bases(self, setting: Setting) -> Operations:
        """The change of basis on all sites, as gates of its own."""
        circuit = self.builder()
        for site, basis in enumerate(setting.bases):
            circuit.site(basis.gate, site)
        return self.operations(circuit.finish())

    def tape(self, operations: Operations, setting: Setting, ancilla: int) -> Tape:
        """Measure after `operations`, which end with the sites' change of basis."""
        wires = tuple(range(2 * len(setting.bases)))
        if setting.ancilla:
            wires += (ancilla,)
            name, angle = ROTATION_TO_Z[setting.ancilla]
            operations = operations + self._fixed(Gate(name, (ancilla,), (angle,)))
        if wires not in self._measurements:
            kind = qp.sample if self._samples and len(wires) > DENSE_WIRES else qp.probs
            self._measurements[wires] = kind(wires=[self.labels[k] for k in wires])
        return Tape(operations, [self._measurements[wires]], self.shots)

    def _fixed(self, gate: Gate) -> Operations:
        if gate not in self._pieces:
            self._pieces[gate] = self.operations([gate])
        return self._pieces[gate]


class Direction(NamedTuple):
    """The vector made by applying `operator` at `cut`, and then the rest of the circuit."""

    cut: int
    operator: WordSum


class Layout:
    """The segments of an ansatz on a state.

    Attributes:
        last_cut: The cut at the end of the circuit.
        permutations: The symmetries of the final state.
    """

    last_cut: int
    permutations: Symmetries

    def __init__(self, ansatz: Ansatz, state: Superstate) -> None:
        self.ansatz = ansatz
        self.state = state
        self.num_spins = ansatz.num_spins

    def symmetries_at(self, cut: int) -> Symmetries:
        """The symmetries of the state at a cut."""
        return self.permutations

    def dimension(self, liouvillian: Liouvillian) -> int:
        """The rank of A at which the circuit can follow this model. It can have no higher one."""
        return self.ansatz.vector_size - 1


class BoundCircuit(abc.ABC):
    """A layout at given parameters. Each piece of it is built once, and shared between tapes."""

    def __init__(self, layout: Layout, params: np.ndarray, register: Register) -> None:
        self.layout = layout
        self.params = params
        self.register = register
        self._pieces: dict[Hashable, Operations] = {}

    @property
    def plan_key(self) -> Hashable:
        """Circuits with the same key have the same directions."""
        return self.layout

    @abc.abstractmethod
    def directions(self) -> list[Direction]:
        """The vectors of which each tangent is a combination."""

    @abc.abstractmethod
    def jacobian(self) -> np.ndarray:
        """The tangent of each parameter, as a column of weights for the directions."""

    @abc.abstractmethod
    def distance_bound(self, other: Self) -> float:
        """How far this circuit's state can be from that of the same layout at other parameters."""

    @abc.abstractmethod
    def add_two_segments(self, circuit: Builder, other: Self, cut: int, ancilla: int) -> None:
        """Apply a segment without the preparation: this circuit's in branch 0, the other's in 1."""

    @abc.abstractmethod
    def add_against_identity(self, circuit: Builder, ancilla: int) -> None:
        """Prepare ψ in branch 1, and the identity's superstate in branch 0.

        Only the gates that would change the identity are controlled. Unitary dynamics keeps it, and
        so does a CNOT in the Pauli basis, where it is |0…0⟩.
        """

    def add_segment(self, circuit: Builder, cut: int) -> None:
        """Apply one segment. The first includes the preparation."""
        self._add_shared(circuit, cut)
        for site in range(self.layout.num_spins):
            self._add_site(circuit, cut, site)

    def gates(self) -> list[Gate]:
        """The whole circuit, from |0…0⟩."""
        circuit = self.register.builder(range(2 * self.layout.num_spins))
        for cut in range(self.layout.last_cut + 1):
            self.add_segment(circuit, cut)
        return circuit.finish()

    def span(self, start: int, stop: int, setting: Setting | None = None) -> Operations:
        """From cut `start`, which may be `START`, to cut `stop` and into a setting's bases."""
        key = (start, stop, id(setting))
        if key not in self._pieces:
            operations = []
            if start < stop:
                bases = setting.bases if setting else [None] * self.layout.num_spins
                operations = self.span(start, stop - 1) + self._shared(stop)
                for site, basis in enumerate(bases):
                    operations += self._site(stop, site, basis)
            self._pieces[key] = operations
        return self._pieces[key]

    def _rotations_distance(self, gates: Iterable[AnyRotation], other: Self) -> float:
        """The part of `distance_bound` from these gates. No generator has a norm above 2."""
        change = np.abs(self.params - other.params)
        return sum(2 * abs(gate.weight) * change[gate.param] for gate in gates)

    def _shared(self, cut: int) -> Operations:
        if cut not in self._pieces:
            fresh = range(2 * self.layout.num_spins) if cut == 0 else ()
            circuit = self.register.builder(fresh)
            self._add_shared(circuit, cut)
            self._pieces[cut] = self.register.operations(circuit.finish())
        return self._pieces[cut]

    def _site(self, cut: int, site: int, basis: SiteBasis | None) -> Operations:
        key = ("site", cut, site, basis and basis.key)
        if key not in self._pieces:
            fresh = cut == 0 and self._is_prepared_late(site)
            circuit = self.register.builder((2 * site, 2 * site + 1) if fresh else ())
            self._add_site(circuit, cut, site)
            if basis:
                circuit.site(basis.gate, site)
            self._pieces[key] = self.register.operations(circuit.finish())
        return self._pieces[key]

    def _is_prepared_late(self, site: int) -> bool:
        """Whether the site is still in |00⟩ after the first segment's shared part."""
        return False

    @abc.abstractmethod
    def _add_shared(self, circuit: Builder, cut: int) -> None:
        """The part of a segment that is the same for every setting."""

    @abc.abstractmethod
    def _add_site(self, circuit: Builder, cut: int, site: int) -> None:
        """A segment's last gate on a site, with which a setting's change of basis merges."""


def rotate_apart(
    circuit: Builder, gate: AnyRotation, angles: tuple[float, float], ancilla: int
) -> None:
    """Apply the rotation by angles[b] in branch b."""
    apply_rotation(circuit, gate, float(angles[0] + angles[1]) / 2)
    apply_rotation(circuit, gate, float(angles[0] - angles[1]) / 2, parity=ancilla)


def rotate_against_identity(
    circuit: Builder, gate: AnyRotation, angle: float, ancilla: int
) -> None:
    """Rotate branch 1, and keep the identity in branch 0.

    The generator takes the identity to −i[P, Q], so it needs no control if its two words commute.
    """
    keeps_identity = False
    if isinstance(gate, Rotation):
        pairs = gate.generator.letters().values()
        keeps_identity = sum(anticommute(p, q) for p, q in pairs) % 2 == 0
    rotate_apart(circuit, gate, (angle if keeps_identity else 0.0, angle), ancilla)
