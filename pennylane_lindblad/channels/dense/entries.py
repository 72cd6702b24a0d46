"""A constant model's Liouvillian, on those entries of ρ that it can reach from a given state.

A frozen start, a kinetic constraint or a conserved charge leaves most entries at zero for ever.
The others form a real vector, with Re ρ_ab for a ≤ b and Im ρ_ab for a > b. Unlike the Pauli
coefficients, these keep a tiny current apart from the large populations between which it flows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pennylane_lindblad.channels.generic_model import flipped_spins, operators_of, words_and_coeffs
from pennylane_lindblad.channels.model.terms import Local, Terms
from pennylane_lindblad.system.algebra import pauli
from pennylane_lindblad.system.reach import Sparse, cleaned
from pennylane_lindblad.utils.arrays import sum_by


def _matrix(parts: Sequence[Local], num_spins: int) -> Sparse:
    """An operator's matrix, with an exact zero wherever its words cancel."""
    codes, coeffs = words_and_coeffs(parts, num_spins)
    matrix = pauli.coeffs_to_matrix(sum_by(coeffs, pauli.to_index(codes), 4**num_spins))
    # The entry (a, b) is a sum over the words that flip the spins a ⊕ b.
    flips = flipped_spins(codes) @ 2 ** np.arange(num_spins)[::-1]
    levels = np.arange(len(matrix))
    summed = np.bincount(flips, np.abs(coeffs), len(matrix))[levels[:, None] ^ levels]
    return Sparse(np.where(np.abs(matrix) > pauli.ROUNDING * summed, matrix, 0))


class Operators(NamedTuple):
    """H and the jumps, as matrices."""

    hamiltonian: Sparse
    jumps: list[Sparse]

    @classmethod
    def of(cls, terms: Terms) -> "Operators":
        hamiltonian = Sparse((2**terms.num_spins,) * 2)
        jumps = []
        for parts in operators_of(terms):
            if parts[0].is_jump:
                jumps.append(_matrix(parts, terms.num_spins))
            else:
                hamiltonian = _matrix(parts, terms.num_spins)
        return cls(hamiltonian, jumps)


class Entries:
    """Some entries of a Hermitian matrix, where the symmetric array `is_held` is true.

    Attributes:
        is_population: Whether each component of the vector is on the diagonal.
    """

    def __init__(self, is_held: np.ndarray) -> None:
        self._levels = len(is_held)
        self._rows, self._columns = np.nonzero(is_held)
        self.is_population = self._rows == self._columns
        # A component is Re(phase · ρ_ab).
        self._phases = np.where(self._rows <= self._columns, 1, -1j)
        # Conversely, ρ_ab = x_ab − i x_ba for a < b, and ρ_ba is its conjugate.
        transposed = np.lexsort((self._rows, self._columns))
        self._transposition = scipy.sparse.eye_array(len(self), format="csr")[transposed]
        partner_weights = np.where(self._rows < self._columns, -1j, 1) * ~self.is_population
        from_partner = scipy.sparse.diags_array(partner_weights) @ self._transposition
        self._to_complex = scipy.sparse.diags_array(self._phases.conj()) + from_partner

    def __len__(self) -> int:
        return len(self._rows)

    @classmethod
    def reached(cls, operators: Operators, coeffs: np.ndarray, most: int) -> "Entries | None":
        """Those that can become nonzero from a state's Pauli coefficients, if `most` will do."""
        jumps = [Sparse(jump != 0, dtype=float) for jump in operators.jumps]
        drift = abs(operators.hamiltonian) + sum(jump.T @ jump for jump in jumps)
        is_reached = cleaned(pauli.coeffs_to_matrix(coeffs)) != 0
        count = 0
        while count < is_reached.sum() <= most:
            count = is_reached.sum()
            rho = Sparse(is_reached, dtype=float)
            change = drift @ rho + sum(jump @ rho @ jump.T for jump in jumps)
            is_reached |= (change + change.T).toarray() > 0
        return cls(is_reached) if is_reached.sum() <= most else None

    def vector(self, coeffs: np.ndarray) -> np.ndarray:
        """From the expectation values ⟨P⟩, where ρ = Σ ⟨P⟩ P / 2^N."""
        rho = pauli.coeffs_to_matrix(coeffs) / self._levels
        return (self._phases * rho[self._rows, self._columns]).real

    def coeffs(self, vector: np.ndarray) -> np.ndarray:
        """The inverse of `vector`."""
        rho = np.zeros((self._levels, self._levels), complex)
        rho[self._rows, self._columns] = self._to_complex @ vector
        return self._levels * pauli.matrix_to_coeffs(rho).real

    def _sandwich(self, left: Sparse, right: Sparse) -> Sparse:
        """The matrix of ρ → (AρB† + BρA†) / 2, for A on the `left` and B on the `right`."""
        rows, columns = self._rows, self._columns

        def one_order(first: Sparse, second: Sparse) -> Sparse:
            return first[rows][:, rows] * second[columns][:, columns].conj()

        on_entries = (one_order(left, right) + one_order(right, left)) / 2
        return Sparse((scipy.sparse.diags_array(self._phases) @ on_entries @ self._to_complex).real)

    def liouvillian(self, operators: Operators) -> tuple[Sparse, Sparse]:
        """ℒ on the vector, and for each of its entries the size of what was summed to give it."""
        identity = scipy.sparse.eye_array(self._levels, format="csr")
        summands = [self._sandwich(-2j * operators.hamiltonian, identity)]
        for jump in operators.jumps:
            summands.append(self._sandwich(jump, jump))
            summands.append(self._sandwich(Sparse(-jump.conj().T @ jump), identity))
        # A detuning, which joins Re ρ_ab and Im ρ_ab, is the difference of two energies.
        largest_energy = np.abs(operators.hamiltonian.diagonal()).max()
        energies = scipy.sparse.diags_array(2.0 * largest_energy * ~self.is_population)
        return sum(summands), sum(map(abs, summands)) + energies @ self._transposition
