"""Blocks from rotations, unitaries and gates, and back."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from pennylane_lindblad.channels.circuits.blocks import TURNS, Block, gates_of
from pennylane_lindblad.channels.circuits.tensors import transfer_matrix
from pennylane_lindblad.synthesis import unitaries
from pennylane_lindblad.synthesis.builder import TO_X, TO_Z, Gate
from pennylane_lindblad.synthesis.subspaces import apply_gates
from pennylane_lindblad.synthesis.unitaries import NEGLIGIBLE, kron, rotation

_AXES = {kind: tuple(map("XYZ".index, kind)) for kind in TURNS}
_ONTO_X_AND_Z = {"X": rotation("Z", np.pi / 2), "Y": np.eye(2), "Z": rotation("X", np.pi / 2)}
"""For the axis that a bond lacks, a gate that takes the other two to X and Z."""


def idle(site: int) -> Block:
    """A turn by nothing."""
    return Block("XYZ", (site,), (0.0, 0.0, 0.0))


def turn(matrix: np.ndarray, site: int) -> Block:
    """A rotation of the Bloch vector, in the order of axes that is furthest from gimbal lock."""
    rows = matrix.tolist()
    kind = min(TURNS, key=lambda kind: round(abs(rows[_AXES[kind][2]][_AXES[kind][0]]), 6))
    i, j, k = _AXES[kind]
    sign = 1 if (j - i) % 3 == 1 else -1
    first = math.atan2(sign * rows[k][j], rows[k][k])
    last = math.atan2(sign * rows[j][i], rows[i][i])
    return Block(kind, (site,), (first, math.asin(-sign * rows[k][i]), last))


def rotation_of(block: Block) -> np.ndarray:
    """The 3 × 3 matrix of a turn."""
    rows = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]]
    for axis, angle in zip(_AXES[block.kind], block.angles, strict=True):
        cos, sin = math.cos(angle), math.sin(angle)
        pairs = list(zip(rows[axis - 2], rows[axis - 1], strict=True))
        rows[axis - 2] = [cos * a - sin * b for a, b in pairs]
        rows[axis - 1] = [sin * a + cos * b for a, b in pairs]
    return np.array(rows)


def frame(first: np.ndarray, second: np.ndarray | None = None) -> np.ndarray:
    """A rotation whose first row is along `first`, and whose second leans towards `second`."""
    x = first / np.linalg.norm(first)
    y = np.eye(3)[np.abs(x).argmin()] if second is None else second
    y = y - (y @ x) * x
    y /= np.linalg.norm(y)
    return np.array([x, y, np.cross(x, y)])


def spin_state(bloch: np.ndarray, site: int) -> list[Block]:
    """Blocks that take |0⟩ to a Bloch vector."""
    length = float(np.linalg.norm(bloch))
    blocks = [Block("flip", (site,), (math.acos(length),))] if length < 1 - NEGLIGIBLE else []
    if length < NEGLIGIBLE or bloch[2] == length:
        return blocks
    return [*blocks, turn(np.roll(frame(bloch), -1, axis=0).T, site)]


def _local(matrix: np.ndarray, site: int) -> Block:
    return turn(transfer_matrix([matrix])[1:, 1:], site)


def _locals(matrix: np.ndarray, sites: Sequence[int]) -> list[Block]:
    return list(map(_local, unitaries.split_product(matrix), sites))


def pair_state(ket: np.ndarray, sites: tuple[int, ...]) -> list[Block]:
    """Blocks that take |00⟩ to a ket, with one CNOT at most."""
    left, (large, small), right = np.linalg.svd(ket.reshape(2, 2))
    tilt = Block("XYZ", sites[:1], (0.0, 2 * math.atan2(small, large), 0.0))
    start = [tilt, Block("link", sites)] if small > NEGLIGIBLE else []
    return [*start, _local(left, sites[0]), _local(right.T, sites[1])]


def pair_gate(unitary: np.ndarray, sites: tuple[int, ...]) -> list[Block]:
    """A two-qubit gate, with the fewest CNOTs."""
    before, angles, after = unitaries.cartan(unitary)
    if not angles:
        return _locals(unitary, sites)
    (axis, angle), *others = angles.items()
    if not others and abs(abs(angle) - np.pi / 4) < NEGLIGIBLE:
        basis, bond = kron(TO_Z[axis], TO_X[axis]), Block("link", sites)
        before = kron(rotation("Z", -2 * angle), rotation("X", -2 * angle)) @ basis @ before
    elif len(angles) == 3:
        basis, bond = np.eye(4), Block("bond3", sites, tuple(-2 * x for x in angles.values()))
    else:
        lacking = next(axis for axis in "YXZ" if axis not in angles)
        pair = tuple(-2 * angles.get(axis, 0.0) for axis in "XYZ" if axis != lacking)
        basis, bond = kron(*[_ONTO_X_AND_Z[lacking]] * 2), Block("bond2", sites, pair)
        before = basis @ before
    return [*_locals(before, sites), bond, *_locals(after @ basis.conj().T, sites)]


def unitary_of(blocks: Iterable[Block], sites: Sequence[int]) -> np.ndarray:
    """The matrix of turns and bonds on these sites."""
    gates = (g._replace(wires=tuple(map(sites.index, g.wires))) for g in gates_of(blocks))
    return apply_gates(gates, np.eye(2 ** len(sites), dtype=complex))


def from_gates(gates: Iterable[Gate], sites: Sequence[int]) -> list[Block]:
    """CNOTs and rotations, whose wire k is `sites[k]`."""
    blocks = []
    for name, wires, args in gates:
        angles = tuple(float(args[0]) * (name[1] == axis) for axis in "XYZ") if args else ()
        blocks.append(Block("XYZ" if args else "link", tuple(sites[k] for k in wires), angles))
    return blocks
