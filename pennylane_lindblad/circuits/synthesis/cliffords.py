"""A short Clifford circuit that turns one or two commuting Pauli words into one-qubit Paulis.

The words are written one above the other. A wire's column is then the string of its letters, one
from each word, and a column's weight is the number of those that are not I.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.synthesis.unitaries import PAULI, kron


class ControlledPauli(NamedTuple):
    """Apply the Pauli `flip` to `target` where the Pauli `test` on `control` is −1: one CNOT."""

    test: str
    control: int
    flip: str
    target: int


class CliffordReduction(NamedTuple):
    """After the `gates`, word k has become `sign` · `letter` on `position`, for `ends[k]`."""

    gates: tuple[ControlledPauli, ...]
    ends: tuple[tuple[int, str, int], ...]


@functools.lru_cache(maxsize=4096)
def reduce_words(words: tuple[str, ...]) -> CliffordReduction:
    """Shorten the words greedily. Two commuting words can always lose a letter to one gate."""
    columns = ["".join(letters) for letters in zip(*words, strict=True)]
    signs = [1] * len(words)
    gates = []
    depths = [0] * len(columns)
    while sum(map(_weight, columns)) > len(words):
        gate = _next_gate(columns, depths)
        test, i, flip, j = gate
        columns[i], columns[j], changes = _conjugate(test, flip, columns[i], columns[j])
        signs = [sign * change for sign, change in zip(signs, changes, strict=True)]
        depth = max(depths[i], depths[j]) + 1
        depths[i] = depth
        depths[j] = depth
        gates.append(gate)
    ends = tuple(
        (sign, column[k], position)
        for k, sign in enumerate(signs)
        for position, column in enumerate(columns)
        if column[k] != "I"
    )
    return CliffordReduction(tuple(gates), ends)


def _weight(column: str) -> int:
    return len(column) - column.count("I")


def _next_gate(columns: list[str], depths: list[int]) -> ControlledPauli:
    """The best gate. Among equals, the one that can run earliest keeps the circuit shallow."""
    used = [k for k, column in enumerate(columns) if _weight(column) > 0]
    candidates = []
    for i, j in itertools.combinations(used, 2):
        choice = _best_choice(columns[i], columns[j])
        if choice:
            cost, test, flip = choice
            candidates.append((cost, max(depths[i], depths[j]), i, j, test, flip))
    _, _, control, target, test, flip = min(candidates)
    return ControlledPauli(test, control, flip, target)


@functools.cache
def _best_choice(first: str, second: str) -> tuple[tuple[int, int], str, str] | None:
    """The cost, `test` and `flip` of the best gate on two columns, if any removes a letter.

    The best leaves the most columns with only I, and among those removes the most letters.
    """
    choices = []
    # The plain CNOT comes first, and so wins a tie.
    for test, flip in itertools.product("ZXY", "XZY"):
        new_first, new_second, _ = _conjugate(test, flip, first, second)
        weights = [_weight(new_first), _weight(new_second)]
        change = sum(weights) - _weight(first) - _weight(second)
        if change < 0:
            choices.append(((-weights.count(0), change), test, flip))
    return min(choices, key=lambda choice: choice[0], default=None)


def _conjugate(test: str, flip: str, first: str, second: str) -> tuple[str, str, tuple[int, ...]]:
    """Two columns after a gate on them, and the sign that each word gains."""
    images = [pauli_images(test, flip)[pair] for pair in zip(first, second, strict=True)]
    controls, targets, signs = zip(*images, strict=True)
    return "".join(controls), "".join(targets), signs


@functools.cache
def pauli_images(test: str, flip: str) -> dict[tuple[str, str], tuple[str, str, int]]:
    """What a controlled Pauli makes of each pair of letters, and with which sign."""
    identity = PAULI["I"]
    gate = np.eye(4) - kron(identity - PAULI[test], identity - PAULI[flip]) / 2
    words = {(p, q): kron(PAULI[p], PAULI[q]) for p in PAULI for q in PAULI}
    images = {}
    for letters, word in words.items():
        conjugated = gate @ word @ gate
        for other_letters, other in words.items():
            overlap = round(np.vdot(other, conjugated).real / 4)
            if overlap != 0:
                images[letters] = (*other_letters, overlap)
    return images
