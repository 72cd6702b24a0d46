"""From tapes of CNOTs, rotations and resets to circuits in a backend's own gates and qubits."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.devices import resets
from pennylane_lindblad.devices.chips.access import Access
from pennylane_lindblad.devices.chips.placement import place
from pennylane_lindblad.devices.chips.routing import Router
from pennylane_lindblad.devices.chips.topology import Topology
from pennylane_lindblad.devices.needs import Needs
from pennylane_lindblad.errors import import_extra

_METHODS = {"CNOT": "cx", "RX": "rx", "RY": "ry", "RZ": "rz"}
_OWN_LAYOUT = {"initial_layout", "layout_method", "coupling_map", "target"}
"""With any of these settings, the user has chosen how wires become qubits."""


class Compiler:
    """Keeps all circuits of a run on the same qubits, unless the user's settings say otherwise."""

    def __init__(
        self, access: Access, needs: Needs, labels: Sequence[Hashable], calibrates: bool
    ) -> None:
        self._calibrates = calibrates
        self._access, self._needs, self._labels = access, needs, labels
        self._qiskit = import_extra("qiskit", "qiskit")
        # A process that has used JAX hangs once it is forked.
        self._settings = {"seed_transpiler": 0} | access.settings | {"num_processes": 1}
        self._is_own = bool(_OWN_LAYOUT & {k for k, v in access.settings.items() if v is not None})
        if needs.scratch and "reset" not in access.target.target.operation_names:
            raise ValueError(f"Backend {access.target.name!r} has no reset, which jumps need.")

    @functools.cached_property
    def _placed(self) -> tuple[Router, list[int]] | None:
        """The router, and its number for each wire's qubit."""
        backend, needs = self._access.target, self._needs
        if self._is_own or backend.target.build_coupling_map() is None:
            return None
        topology, (name, places) = Topology(backend, self._calibrates), needs.places or ("", ())
        places = places[: (count := needs.wires + needs.scratch)]
        if name != backend.name or len(places) < count or not set(places) <= set(topology.graph):
            places = place(needs, topology)
        patch = topology.patch(places, needs.couplings)
        router = Router(topology, patch, self._settings["seed_transpiler"])
        return router, list(map(router.qubits.index, places))

    def compile(self, tapes: Sequence[Tape]) -> list[Any]:
        """Bit k of each circuit is the k-th wire that its tape measures."""
        settings, (count, spare) = self._settings, (self._needs.wires, self._needs.scratch)
        if self._placed is None:
            width = self._access.width if self._is_own else count + bool(spare)
            width = width if "initial_layout" in settings else min(width, count + spare)
            router, slots = (
                None,
                [*range(count), *(count + k % (width - count) for k in range(spare))],
            )
        else:
            router, slots = self._placed
            width, settings = len(router.qubits), settings | {"initial_layout": router.qubits}
            router = None if settings.get("routing_method") else router
            # With any other method, the transpiler takes the swaps out and routes anew.
            settings |= {"routing_method": "none"} if router else {}
        slot, circuits = dict(zip(self._labels, slots, strict=True)), []
        for tape in tapes:
            read: Sequence[int] = [slot[wire] for wire in measured_wires(tape)]
            circuit = self._circuit(tape, slot, width, len(read))
            if router:
                circuit, read = router.route(circuit, read)
            circuit.barrier(*read)
            circuit.measure(list(read), range(len(read)))
            circuits.append(circuit)
        return self._qiskit.transpile(circuits, self._access.target, **settings)

    def _circuit(self, tape: Tape, slot: dict[Hashable, int], width: int, bits: int) -> Any:
        circuit = self._qiskit.QuantumCircuit(width, bits)
        for op in tape.operations:
            qubits = [slot[wire] for wire in op.wires]
            if op.name in _METHODS:
                getattr(circuit, _METHODS[op.name])(*map(float, op.data), *qubits)
            elif op.name == "Barrier":
                circuit.barrier(sorted(set(qubits)))
            elif resets.is_reset(op):
                circuit.reset(qubits)
            else:
                raise ValueError(f"A Qiskit backend cannot run {op.name}.")
        return circuit

    def calibrations(self, qubits: Sequence[int]) -> list[Any]:
        """Circuits that read the backend's own `qubits` in |0…0⟩ and in |1…1⟩."""
        circuits = [self._qiskit.QuantumCircuit(max(qubits) + 1, len(qubits)) for _ in range(2)]
        circuits[1].x(qubits)
        for circuit in circuits:
            circuit.measure(qubits, range(len(qubits)))
        settings = {"optimization_level": 0, "layout_method": "trivial", "num_processes": 1}
        return self._qiskit.transpile(circuits, self._access.target, **settings)


def measured_wires(tape: Tape) -> list[Hashable]:
    """The wires of all its measurements, in the order in which they first appear."""
    return list(dict.fromkeys(wire for kind in tape.measurements for wire in kind.wires))


def measured_qubits(circuit: Any) -> list[int]:
    """The qubit that each bit of a compiled circuit is read from."""
    pairs = [(*gate.clbits, *gate.qubits) for gate in circuit.data if gate.name == "measure"]
    indices = sorted([circuit.find_bit(bit).index for bit in pair] for pair in pairs)
    return [qubit for _, qubit in indices]


def size_of(circuit: Any) -> tuple[int, int, int]:
    """The qubits, the two-qubit gates and the depth of a compiled circuit."""
    steps = [gate for gate in circuit.data if gate.name not in ("barrier", "delay")]
    depth = circuit.depth(lambda gate: gate.name not in ("barrier", "delay", "measure"))
    qubits = {qubit for gate in steps for qubit in gate.qubits}
    return len(qubits), sum(len(gate.qubits) == 2 for gate in steps), depth
