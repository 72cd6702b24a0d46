"""A short Clifford circuit that turns one or two commuting Pauli words into one-qubit Paulis."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.synthesis.unitaries import PAULI, kron


class Link(NamedTuple):
    """Apply the Pauli `flip` to `target` where the Pauli `test` on `control` is −1: one CNOT."""

    test: str
    control: int
    flip: str
    target: int


class Reduction(NamedTuple):
    """After the `links`, word k has become `sign` · `letter` on `position`, for `ends[k]`."""

    links: tuple[Link, ...]
    ends: tuple[tuple[int, str, int], ...]


@functools.lru_cache(maxsize=4096)
def reduce_words(words: tuple[str, ...]) -> Reduction:
    """Shorten the words greedily. Two commuting words can always lose a letter to one link."""
    columns = ["".join(letters) for letters in zip(*words, strict=True)]
    signs = [1] * len(words)
    links = []
    busy = [0] * len(columns)
    while sum(map(_weight, columns)) > len(words):
        used = [k for k, column in enumerate(columns) if _weight(column)]
        # Among equal gains, the link that can run earliest keeps the circuit shallow.
        _, _, i, j, (test, flip) = min(
            (move[0], max(busy[i], busy[j]), i, j, move[1])
            for i, j in itertools.combinations(used, 2)
            if (move := _best_link(columns[i], columns[j]))
        )
        columns[i], columns[j], changes = _conjugate(test, flip, columns[i], columns[j])
        signs = [sign * change for sign, change in zip(signs, changes, strict=True)]
        busy[i] = busy[j] = max(busy[i], busy[j]) + 1
        links.append(Link(test, i, flip, j))
    ends = tuple(
        (sign, column[k], position)
        for k, sign in enumerate(signs)
        for position, column in enumerate(columns)
        if column[k] != "I"
    )
    return Reduction(tuple(links), ends)


def _weight(column: str) -> int:
    return len(column) - column.count("I")


@functools.cache
def _best_link(first: str, second: str) -> tuple[tuple[int, int], tuple[str, str]] | None:
    """The link on two wires that frees most wires and then most letters, if any frees a letter."""
    moves = []
    for test, flip in itertools.product("ZXY", "XZY"):
        weights = [_weight(column) for column in _conjugate(test, flip, first, second)[:2]]
        change = sum(weights) - _weight(first) - _weight(second)
        if change < 0:
            moves.append(((-weights.count(0), change), (test, flip)))
    return min(moves, key=lambda move: move[0], default=None)


def _conjugate(test: str, flip: str, first: str, second: str) -> tuple[str, str, tuple[int, ...]]:
    images = [_images(test, flip)[pair] for pair in zip(first, second, strict=True)]
    controls, targets, signs = zip(*images, strict=True)
    return "".join(controls), "".join(targets), signs


@functools.cache
def _images(test: str, flip: str) -> dict[tuple[str, str], tuple[str, str, int]]:
    """What a link makes of each pair of letters, and with which sign."""
    one = PAULI["I"]
    link = np.eye(4) - kron(one - PAULI[test], one - PAULI[flip]) / 2
    words = {(p, q): kron(PAULI[p], PAULI[q]) for p in PAULI for q in PAULI}
    return {
        pair: (*image, sign)
        for pair, word in words.items()
        for image, other in words.items()
        if (sign := round(np.vdot(other, link @ word @ link).real / 4))
    }
