"""The pieces that a step's tapes are joined from. Each is built once and shared between tapes."""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pennylane as qp

from pennylane_lindblad.superstate.ansatz import preparation
from pennylane_lindblad.superstate.ansatz.synthesis import rotate, row_major
from pennylane_lindblad.superstate.measurement import sums
from pennylane_lindblad.superstate.measurement.layout import Layout
from pennylane_lindblad.superstate.measurement.settings import Setting, SiteBasis
from pennylane_lindblad.superstate.measurement.statistics import DENSE_WIRES
from pennylane_lindblad.synthesis.builder import Builder, Gate

Operations = list[qp.operation.Operator]
Tape: TypeAlias = qp.tape.QuantumScript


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
        self.labels, self.shots, self.whole = labels, qp.measurements.Shots(shots), whole
        self._samples = samples and shots is not None
        self._pieces: dict[Hashable, Operations] = {}
        self._measurements: dict[tuple[int, ...], qp.measurements.MeasurementProcess] = {}

    def builder(self, fresh: Iterable[int] = ()) -> Builder:
        """An empty circuit."""
        return Builder(fresh, whole=self.whole)

    def operations(self, gates: Iterable[Gate]) -> Operations:
        """Gates as operations on the device's wires."""
        return [gate.operation(self.labels) for gate in gates]

    def opening(self, ancilla: int) -> Operations:
        """Put the ancilla in |+⟩."""
        return self._fixed(Gate("RY", (ancilla,), (np.pi / 2,)))

    def closing(self, letter: str | None, ancilla: int) -> Operations:
        """Turn the ancilla's X or Y into Z."""
        if letter is None:
            return []
        name, angle = {"X": ("RY", -np.pi / 2), "Y": ("RX", np.pi / 2)}[letter]
        return self._fixed(Gate(name, (ancilla,), (angle,)))

    def controlled_word(self, word: np.ndarray, ancilla: int) -> Operations:
        """A word, less the sign that `sums.on_wires` gives it, where the ancilla is 1."""
        key = (word.tobytes(), ancilla)
        if key not in self._pieces:
            circuit = self.builder()
            circuit.controlled_word(ancilla, sums.on_wires(word)[0])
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
        wires = (*range(2 * len(setting.bases)), *[ancilla] * bool(setting.ancilla))
        if wires not in self._measurements:
            kind = qp.sample if self._samples and len(wires) > DENSE_WIRES else qp.probs
            self._measurements[wires] = kind(wires=[self.labels[k] for k in wires])
        operations = operations + self.closing(setting.ancilla, ancilla)
        return Tape(operations, [self._measurements[wires]], self.shots)

    def _fixed(self, gate: Gate) -> Operations:
        if gate not in self._pieces:
            self._pieces[gate] = self.operations([gate])
        return self._pieces[gate]


class BoundCircuit:
    """A layout at given parameters. Segment k leads from cut k − 1 to cut k."""

    def __init__(self, layout: Layout, params: np.ndarray, register: Register) -> None:
        self.layout, self.params, self.register = layout, params, register
        self.site_gates = layout.site_gates(params)
        self._pieces: dict[Hashable, Operations] = {}

    @functools.cached_property
    def _matrices(self) -> dict[tuple[int, int], np.ndarray]:
        return {place: row_major(gate.matrix) for place, gate in self.site_gates.items()}

    def add_segment(self, circuit: Builder, cut: int) -> None:
        """Apply one segment. The first includes the preparation."""
        self._add_lead(circuit, cut)
        for site in range(self.layout.num_spins):
            self._add_site(circuit, cut, site)

    def gates(self) -> list[Gate]:
        """The whole circuit, from |0…0⟩."""
        circuit = self.register.builder(range(2 * self.layout.num_spins))
        for cut in range(len(self.layout.layers)):
            self.add_segment(circuit, cut)
        return circuit.finish()

    def span(self, start: int, stop: int, setting: Setting | None = None) -> Operations:
        """From cut `start`, or from |0…0⟩ if it is −1, to cut `stop` and into a setting's bases."""
        key = (start, stop, id(setting))
        if key not in self._pieces:
            operations = []
            if start < stop:
                bases = setting.bases if setting else [None] * self.layout.num_spins
                operations = self.span(start, stop - 1) + self._lead(stop)
                for site, basis in enumerate(bases):
                    operations += self._site(stop, site, basis)
            self._pieces[key] = operations
        return self._pieces[key]

    def _lead(self, cut: int) -> Operations:
        if cut not in self._pieces:
            circuit = self.register.builder(() if cut else range(2 * self.layout.num_spins))
            self._add_lead(circuit, cut)
            self._pieces[cut] = self.register.operations(circuit.finish())
        return self._pieces[cut]

    def _site(self, cut: int, site: int, basis: SiteBasis | None) -> Operations:
        key = ("site", cut, site, basis and basis.key)
        if key not in self._pieces:
            fresh = cut == 0 and site in self.layout.lone
            circuit = self.register.builder((2 * site, 2 * site + 1) if fresh else ())
            self._add_site(circuit, cut, site)
            if basis:
                circuit.site(basis.gate, site)
            self._pieces[key] = self.register.operations(circuit.finish())
        return self._pieces[key]

    def _add_lead(self, circuit: Builder, cut: int) -> None:
        """What comes before a segment's site gates: couplings, or an entangled start."""
        if cut:
            for generator, param, weight in self.layout.layers[cut - 1].couplings:
                rotate(circuit, generator, float(weight * self.params[param]))
            return
        for factor, sites in self.layout.factors:
            if len(sites) > 1:
                preparation.prepare_factor(circuit, factor, sites)

    def _add_site(self, circuit: Builder, cut: int, site: int) -> None:
        if cut == 0 and site in self.layout.lone:
            preparation.prepare_factor(circuit, self.layout.lone[site], range(site, site + 1))
        if (cut, site) in self._matrices:
            circuit.site(self._matrices[cut, site], site)


def inverse(gates: Sequence[Gate]) -> list[Gate]:
    """The gates that undo these."""

    def undo(gate: Gate) -> Gate:
        if not gate.args:
            return gate
        first, *rest = gate.args
        return gate._replace(args=(first.conj().T if np.ndim(first) else -first, *rest))

    return [undo(gate) for gate in reversed(gates)]
