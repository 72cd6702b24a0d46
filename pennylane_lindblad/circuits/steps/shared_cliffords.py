"""Clifford gates that shorten several commuting three-spin words at once.

Alone, the exponential of such a word takes four CNOTs. For a Clifford gate C,
Π exp(−i c P) = C† Π exp(−i c C P C†) C. If C takes a letter off two words, its two CNOTs save four.
The terms Z X Z of a cluster chain all become X in this way, at two CNOTs for each spin.
"""

import collections
import functools
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from pennylane_lindblad.circuits import conversion
from pennylane_lindblad.circuits.blocks import Block
from pennylane_lindblad.circuits.synthesis.cliffords import pauli_images
from pennylane_lindblad.model.algebra.pauli import LETTERS, PauliSum, coeffs_to_matrix
from pennylane_lindblad.model.local.terms import LocalTerm

_Pair = tuple[int, int]

_GATES = [(p, q) for p in "XYZ" for q in "XYZ"]
"""The P and Q of each controlled Pauli, (1 + P ⊗ 1 + 1 ⊗ Q − P ⊗ Q) / 2. It is its own inverse."""


@functools.cache
def _blocks_of(gate: tuple[str, str]) -> list[Block]:
    """The gate on the sites 0 and 1, which takes one CNOT."""
    words = "II", gate[0] + "I", "I" + gate[1], "".join(gate)
    coeffs = PauliSum(words, np.array([0.5, 0.5, 0.5, -0.5]), 2).dense()
    return conversion.pair_gate(coeffs_to_matrix(coeffs), (0, 1))


def _letters_on(word: LocalTerm, pair: _Pair) -> tuple[str, str]:
    codes = dict(zip(word.sites, word.codes[0], strict=True))
    return LETTERS[codes.get(pair[0], 0)], LETTERS[codes.get(pair[1], 0)]


def _gain(gate: tuple[str, str], all_letters: list[tuple[str, str]]) -> int:
    """How many letters a gate takes off. Zero if it lengthens any word, which could then spread."""
    gains = [
        pauli_images(*gate)[letters].count("I") - letters.count("I") for letters in all_letters
    ]
    return sum(gains) if min(gains) >= 0 else 0


def _conjugated(word: LocalTerm, gate: tuple[str, str], pair: _Pair) -> LocalTerm:
    first, second, sign = pauli_images(*gate)[_letters_on(word, pair)]
    letters = dict(zip(word.sites, word.codes[0].tolist(), strict=True))
    letters |= {pair[0]: LETTERS.index(first), pair[1]: LETTERS.index(second)}
    sites = tuple(sorted(site for site, code in letters.items() if code))
    codes = np.array([[letters[site] for site in sites]], word.codes.dtype)
    return word._replace(sites=sites, codes=codes, table=sign * word.table)


def _pairs_within(
    words: Sequence[LocalTerm], rank: Mapping[int, int], num_spins: int
) -> list[_Pair]:
    """Neighbours come first, and of those the even pairs, which keeps the circuit shallow."""
    places_of: dict[_Pair, tuple[int, int, int]] = {}
    for word in words:
        for first, second in itertools.permutations(word.sites, 2):
            distance = (rank[second] - rank[first]) % num_spins
            if 2 * distance <= num_spins:
                places_of[first, second] = distance, rank[first] % 2, rank[first]
    return sorted(places_of, key=places_of.__getitem__)


def shortened(
    words: Sequence[LocalTerm], rank: Mapping[int, int], num_spins: int
) -> list[Block | LocalTerm]:
    """The blocks of C, the terms C P C†, and the blocks of C†. `rank` is each spin's place."""
    parts = list(words)
    words_on = collections.defaultdict(list)
    for k, word in enumerate(words):
        for site in word.sites:
            words_on[site].append(k)

    before: list[Block] = []
    after: list[Block] = []
    for pair in _pairs_within(words, rank, num_spins):
        touched = sorted({*words_on[pair[0]], *words_on[pair[1]]})
        letters = [_letters_on(parts[k], pair) for k in touched]
        gate = max(_GATES, key=functools.partial(_gain, all_letters=letters))
        if _gain(gate, letters) < 2:  # For one letter, the gate would only pay for itself.
            continue
        blocks = [block.moved(pair) for block in _blocks_of(gate)]
        before += blocks
        after = blocks + after
        for k in touched:
            parts[k] = _conjugated(parts[k], gate, pair)
    return [*before, *parts, *after]
