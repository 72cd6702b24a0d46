"""The noise around one bond or channel on a chip, as a row of numbers. Saved files hold such rows.

Each qubit is depolarised before the block, and the pair together after it. Then each qubit's
Bloch vector (x, y, z) becomes (a x, a y, b z + c), which stands for all that happens to it until
its next block: relaxation, dephasing, and the depolarising errors of swaps.
"""

import numpy as np

PAIR = 0
"""The column of the factor on all the pair's Pauli words but the identity."""

BEFORE = (1, 2)
"""For each qubit, the column of the factor on its Bloch vector before the block."""

AFTER = (slice(3, 6), slice(6, 9))
"""For each qubit, the columns of a, b and c."""

NO_NOISE = np.array([1.0, 1, 1, 1, 1, 0, 1, 1, 0])


def transfer_matrices(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The 16 × 16 matrices that act before the block and after it."""
    before = [_one_qubit(row[column], row[column], 0) for column in BEFORE]
    after = [_one_qubit(*row[columns]) for columns in AFTER]
    pair = np.diag([1, *[row[PAIR]] * 15])
    return np.kron(*before), np.kron(*after) @ pair


def _one_qubit(transverse: float, longitudinal: float, offset: float) -> np.ndarray:
    matrix = np.diag([1, transverse, transverse, longitudinal])
    matrix[3, 0] = offset
    return matrix
