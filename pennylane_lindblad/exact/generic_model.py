"""A model with the same structure as a given one, but with generic coefficients of order 1.

No simulation tells a conserved quantity from a mode that is slow enough. A spin behind two
detunings of 10⁴ decays 10²⁴ times more slowly than they turn. But such a mode is slow because of
the sizes of the coefficients, whereas a symmetry, a dark state or a kinetic constraint comes from
their structure. So the generic model keeps the second kind, and makes the first kind fast.

The structure that is kept is which Pauli coefficients are zero, which are equal up to a sign, and
which matrix elements are zero. These relations are linear, and the given model obeys them. So it
has at least as many conserved quantities as the generic one. That holds in any basis of the spins,
but only a fitting one shows the structure.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg

from pennylane_lindblad.circuits.conversion import frame
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.local.terms import LocalTerm, Terms
from pennylane_lindblad.utils.arrays import ROUNDING

_GOLDEN_RATIO = (1 + 5**0.5) / 2


def operators_of(terms: Terms) -> list[list[LocalTerm]]:
    """The parts of H, if there are any, and then each jump by itself."""
    hamiltonian = [part for part in terms.parts if not part.is_jump]
    jumps = [[part] for part in terms.parts if part.is_jump]
    return [hamiltonian, *jumps] if hamiltonian else jumps


def words_and_coeffs(parts: Sequence[LocalTerm], num_spins: int) -> tuple[np.ndarray, np.ndarray]:
    """A constant operator's words on all spins, and their coefficients without rounding errors."""
    codes = []
    for part in parts:
        on_all_spins = np.zeros((len(part.codes), num_spins), np.uint8)
        on_all_spins[:, list(part.sites)] = part.codes
        codes.append(on_all_spins)
    coeffs = np.concatenate([part.table[0] for part in parts])
    is_rounding = np.abs(coeffs) <= pauli.ROUNDING * np.abs(coeffs).max()
    return np.concatenate(codes), np.where(is_rounding, 0, coeffs)


def flipped_spins(codes: np.ndarray) -> np.ndarray:
    """Where words have X or Y. Only those that flip the same spins share matrix elements."""
    return (codes == 1) | (codes == 2)


def _generic_values(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Give each distinct magnitude up to 1 a new one near 1, and keep the signs and the zeros."""
    order = np.argsort(np.abs(values))
    is_new_magnitude = np.diff(np.abs(values[order]), prepend=0) > pauli.ROUNDING
    ranks = np.empty(len(values), int)
    ranks[order] = np.cumsum(is_new_magnitude)
    # Multiples of the golden ratio put magnitudes that were nearly equal far apart.
    count = ranks.max() + 1
    magnitudes = 0.5 + np.arange(count) * _GOLDEN_RATIO % 1 + rng.uniform(0, 0.1, count)
    magnitudes[0] = 0
    return np.sign(values) * magnitudes[ranks]


def _matrix_elements(codes: np.ndarray) -> np.ndarray:
    """⟨z ⊕ f|P|z⟩ for words P that flip the same spins f, with a row for each bit string z."""
    # Each letter's one entry in the column of |0⟩ and in that of |1⟩.
    letter_entries = pauli.MATRICES.sum(axis=1)
    elements = np.ones((1, len(codes)), complex)
    for letters in codes.T[codes.any(axis=0)]:
        elements = (elements[:, None] * letter_entries[letters].T).reshape(-1, len(codes))
    return elements


def _with_same_zeros(
    generic: np.ndarray, codes: np.ndarray, coeffs: np.ndarray, is_jump: bool
) -> np.ndarray:
    """The coefficients nearest to `generic` whose matrix is zero wherever that of `coeffs` is."""
    projected = generic.copy()
    present = np.flatnonzero(coeffs)
    rounding = ROUNDING * np.abs(coeffs).max()
    flips, flip_index = np.unique(flipped_spins(codes[present]), axis=0, return_inverse=True)
    for k, flip in enumerate(flips):
        # An energy of zero is no constraint.
        if not (is_jump or flip.any()):
            continue
        words = present[flip_index == k]
        elements = _matrix_elements(codes[words])
        constraints = elements[np.abs(elements @ coeffs[words]) <= rounding]
        projected[words] -= np.linalg.lstsq(constraints, constraints @ generic[words])[0]
    return projected if is_jump else projected.real.astype(complex)


def _generic(terms: Terms) -> Terms:
    """The generic model in the computational basis. Each jump also gets a rate of its own."""
    rng = np.random.default_rng(0)
    operators = operators_of(terms)
    expansions = [words_and_coeffs(parts, terms.num_spins) for parts in operators]
    # An operator's overall size is no part of its structure.
    scaled = np.concatenate([coeffs / np.abs(coeffs).max() for _, coeffs in expansions])
    real, imaginary = np.split(_generic_values(np.append(scaled.real, scaled.imag), rng), 2)
    ends = np.cumsum([len(coeffs) for _, coeffs in expansions])
    by_operator = np.split(real + 1j * imaginary, ends[:-1])

    generic_parts = []
    for parts, (codes, coeffs), generic in zip(operators, expansions, by_operator, strict=True):
        is_jump = parts[0].is_jump
        generic = _with_same_zeros(generic, codes, coeffs, is_jump)
        if is_jump:
            generic *= rng.uniform(0.7, 1.3) / np.linalg.norm(generic)
        ends = np.cumsum([len(part.codes) for part in parts])
        for part, row in zip(parts, np.split(generic, ends[:-1]), strict=True):
            generic_parts.append(part._replace(table=row[None]))
    return dataclasses.replace(terms, parts=generic_parts)


def _rotated(terms: Terms, rotations: Sequence[np.ndarray]) -> Terms:
    """The model with each spin's Bloch sphere turned by a 3 × 3 matrix."""
    on_letters = [scipy.linalg.block_diag(1, rotation) for rotation in rotations]
    parts = []
    for part in terms.parts:
        matrices = [on_letters[site] for site in part.sites]
        coeffs = pauli.on_each_spin(matrices, part.dense(part.table[0]))
        words = np.flatnonzero(coeffs)
        if len(words):
            codes = pauli.from_index(words, len(part.sites))
            parts.append(part._replace(codes=codes, table=coeffs[None, words]))
    return dataclasses.replace(terms, parts=parts)


def generic_models(terms: Terms, bloch_vectors: np.ndarray) -> Iterator[Terms]:
    """For a constant model: in the computational basis, and in that of the start's spins."""
    yield _generic(terms)
    is_tilted = np.linalg.norm(bloch_vectors[:, :2], axis=1) > 1e-6
    if is_tilted.any():
        onto_z = [
            np.roll(frame(vector), -1, axis=0) if tilted else np.eye(3)
            for vector, tilted in zip(bloch_vectors, is_tilted, strict=True)
        ]
        yield _rotated(_generic(_rotated(terms, onto_z)), [rotation.T for rotation in onto_z])
