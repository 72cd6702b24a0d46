"""Circuits that gather a subspace on few qubits, and leave the others in |0⟩.

Qubit 0 is the most significant. Only the subspace as a whole must arrive, so phases and the order
of its states are free.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import pennylane as qp

from pennylane_lindblad.synthesis.builder import Builder, Gate
from pennylane_lindblad.synthesis.multiplexers import multiplex
from pennylane_lindblad.synthesis.unitaries import rotation
from pennylane_lindblad.system.pauli import on_spin


def gather_levels(bits: np.ndarray, keep: int) -> tuple[list[Gate], list[int]]:
    """Gates that move basis states, given as rows of bits, onto `keep` qubits, and those qubits."""
    bits, active, gates = bits.astype(bool), list(range(bits.shape[1])), []
    while len(active) > keep:
        options = [_clear(bits, active, wire) for wire in active]
        if not any(options):
            options = [
                _clear_after_cnots(bits, active, wires) for wires in _directions(bits, active)
            ]
        best = min(filter(None, options), key=lambda option: _cnots(option[0]), default=None)
        more, bits, wire = best or _clear_after_moves(bits, active)
        gates += more
        active.remove(wire)
    return gates, active


_Cleared = tuple[list[Gate], np.ndarray, int]
"""Gates that leave one more qubit in |0⟩, the states after them, and that qubit."""


def _cnots(gates: Iterable[Gate]) -> int:
    return sum(gate.name == "CNOT" for gate in gates)


def _collisions(bits: np.ndarray, others: Sequence[int]) -> int:
    return len(bits) - len(np.unique(bits[:, others], axis=0))


def _flip(bits: np.ndarray, where: np.ndarray, target: int, controls: list[int]) -> list[Gate]:
    """Flip `target` in the rows `where`, up to signs. No other states occur."""
    for dropped in list(controls):
        rest = [wire for wire in controls if wire != dropped]
        both = np.column_stack([bits[:, rest], where])
        if len(np.unique(both, axis=0)) == (len(np.unique(bits[:, rest], axis=0)) if rest else 1):
            controls = rest
    parity = bits[:, controls].sum(axis=1) % 2 != where
    if parity.all() or not parity.any():
        turn = [Gate("RY", (target,), (np.pi,))] if parity[0] else []
        return [Gate("CNOT", (wire, target)) for wire in controls] + turn
    angles = np.full(2 ** len(controls), np.nan)
    angles[bits[:, controls] @ 2 ** np.arange(len(controls))[::-1]] = np.pi * where
    circuit = Builder()
    multiplex(circuit, "Y", angles, controls, target, fresh=False)
    return circuit.finish()


def _clear(bits: np.ndarray, active: list[int], wire: int) -> _Cleared | None:
    """Undo a qubit whose value follows from the others."""
    others = [other for other in active if other != wire]
    if _collisions(bits, others):
        return None
    after = bits & (np.arange(bits.shape[1]) != wire)
    return _flip(bits, bits[:, wire], wire, others), after, wire


def _directions(bits: np.ndarray, active: list[int]) -> Iterable[tuple[int, ...]]:
    """A few of the smallest sets of qubits in which no two states differ exactly."""
    index = bits @ 2 ** np.arange(bits.shape[1])
    differences = set((index[:, None] ^ index).ravel().tolist())
    sets = (s for size in range(2, len(active) + 1) for s in itertools.combinations(active, size))
    return itertools.islice((s for s in sets if sum(2**w for w in s) not in differences), 8)


def _clear_after_cnots(
    bits: np.ndarray, active: list[int], wires: tuple[int, ...]
) -> _Cleared | None:
    bits = bits.copy()
    bits[:, wires[1:]] ^= bits[:, wires[:1]]
    cleared = _clear(bits, active, wires[0])
    gates = [Gate("CNOT", (wires[0], wire)) for wire in wires[1:]]
    return cleared and (gates + cleared[0], *cleared[1:])


def _clear_after_moves(bits: np.ndarray, active: list[int]) -> _Cleared:
    """Move states one by one to free places, until no two differ in one chosen qubit alone."""
    wire = min(active, key=lambda w: _collisions(bits, [o for o in active if o != w]))
    others = [other for other in active if other != wire]
    places = np.array(list(itertools.product([False, True], repeat=len(others))))
    bits, gates = bits.copy(), []
    while (cleared := _clear(bits, active, wire)) is None:
        distances = (bits[:, None, others] != places).sum(axis=2)
        crowd = (distances == 0).sum(axis=0)
        shares = crowd[distances.argmin(axis=1)] > 1
        costs = np.where(shares[:, None] & (crowd == 0), distances, np.inf)
        row, place = np.unravel_index(costs.argmin(), costs.shape)
        state = bits[row].copy()
        for target in np.array(others)[state[others] != places[place]].tolist():
            # If the next state is taken too, the exchange would leave the set as it is.
            controls = [other for other in active if other != target]
            where = (bits[:, controls] == state[controls]).all(axis=1)
            if where.sum() == 1:
                gates += _flip(bits, where, target, controls)
                bits[where, target] ^= True
            state[target] ^= True
    return gates + cleared[0], *cleared[1:]


def spread_subspace(basis: np.ndarray, wires: Sequence[int]) -> list[Gate]:
    """Gates that take the first basis states of `wires` to the orthonormal columns of `basis`."""
    unitary = np.linalg.qr(basis, mode="complete")[0]
    with qp.QueuingManager.stop_recording():
        tape = qp.tape.QuantumScript([qp.QubitUnitary(unitary, wires)])
        (tape,), _ = qp.decompose(tape, gate_set={"CNOT", "RX", "RY", "RZ", "GlobalPhase"})
    parts = (op for op in tape.operations if op.name != "GlobalPhase")
    return [Gate(op.name, op.wires.labels, tuple(map(float, op.data))) for op in parts]


def tilt(site: int, field: Sequence[float]) -> list[Gate]:
    """The rotations that turn Z into the direction of a field, if that is another axis."""
    x, y, z = field
    is_tilted = np.hypot(x, y) > 1e-14 * abs(z)
    angles = ("RY", np.arctan2(np.hypot(x, y), z)), ("RZ", np.arctan2(y, x))
    return [Gate(name, (site,), (float(angle),)) for name, angle in angles if angle and is_tilted]


def inverse(gates: Sequence[Gate]) -> list[Gate]:
    """The inverse of CNOTs and rotations."""
    return [gate._replace(args=tuple(-angle for angle in gate.args)) for gate in gates[::-1]]


def apply_gates(gates: Iterable[Gate], kets: np.ndarray) -> np.ndarray:
    """CNOTs and rotations applied to each column."""
    qubits = len(kets).bit_length() - 1
    index = np.arange(len(kets))
    for name, wires, args in gates:
        if name == "CNOT":
            control, target = (qubits - 1 - wire for wire in wires)
            kets = kets[index ^ (index >> control & 1) << target]
        else:
            kets = on_spin(rotation(name[1], *args), wires[0], kets)
    return kets
