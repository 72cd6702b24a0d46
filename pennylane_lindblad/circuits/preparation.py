"""Exact circuits for a given state. They are short for a product, and grow as 4^N at worst."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits import conversion
from pennylane_lindblad.circuits.blocks import Block
from pennylane_lindblad.circuits.rewriting import shorten
from pennylane_lindblad.circuits.synthesis import multiplexers
from pennylane_lindblad.circuits.synthesis.builder import Builder
from pennylane_lindblad.model.algebra.pauli import coeffs_to_matrix
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.model.reading.states import SpinGate

_NEGLIGIBLE = 1e-12
"""Entries and eigenvalues of a density matrix below this count as zero."""


class PreparedState(NamedTuple):
    """A state that was given as gates, which may join any number of spins. It is exact."""

    blocks: tuple[Block, ...]
    input_error: float = 0.0
    gates: tuple[SpinGate, ...] = ()

    @classmethod
    def of(cls, gates: Sequence[SpinGate]) -> "PreparedState":
        """From gates on one or two spins, which act on |0…0⟩."""
        blocks: list[Block] = []
        for unitary, sites in gates:
            if len(sites) == 1:
                blocks.append(conversion.one_qubit_gate(unitary, sites[0]))
            else:
                blocks += conversion.pair_gate(unitary, sites)
        return cls(tuple(shorten(blocks, from_zero=True)), gates=tuple(gates))


class Mixture:
    """A density matrix on consecutive spins, as Σ p_k |ψ_k⟩⟨ψ_k| with orthogonal kets.

    Args:
        coeffs: Its Pauli coefficients, in any scale.
        slack: The total weight of the faintest kets that may be left out.
    """

    def __init__(self, coeffs: np.ndarray, slack: float = _NEGLIGIBLE) -> None:
        self._bloch = coeffs[1:4] / coeffs[0]
        matrix = coeffs_to_matrix(coeffs / coeffs[0])
        matrix = matrix / len(matrix)
        self.spins = len(matrix).bit_length() - 1
        # The kets are None for a diagonal matrix, where they are the computational basis.
        self._kets: np.ndarray | None = None
        weights = matrix.diagonal().real
        if np.abs(matrix - np.diag(weights)).max() > _NEGLIGIBLE:
            ascending, kets = np.linalg.eigh(matrix)
            weights = np.where(np.cumsum(ascending) > slack, ascending, 0)[::-1]
            self._kets = kets[:, ::-1]
        self._weights = np.where(weights > _NEGLIGIBLE, weights, 0)

    @property
    def is_cheap(self) -> bool:
        """Whether it takes about 2^N CNOTs, as a ket or a classical mixture does, and not 4^N."""
        return self._kets is None or bool(self._weights[1] == 0)

    @property
    def rough_cnots(self) -> int:
        """About how many CNOTs `blocks` takes, if the state has no structure."""
        for_vector = 2 ** (self.spins + 1)
        for_unitary = 3 * 4**self.spins // 4
        return for_vector if self.is_cheap else for_vector + for_unitary

    def blocks(self, first: int = 0) -> list[Block]:
        """The circuit, on the spins from `first` on.

        In general it prepares Σ √p_k |k⟩, dephases that to Σ p_k |k⟩⟨k|, and maps |k⟩ to |ψ_k⟩.
        """
        if self.spins == 1:
            return conversion.spin_state(self._bloch, first)
        sites = range(first, first + self.spins)
        if self._kets is not None and self.is_cheap:
            return shorten(_ket_blocks(self._kets[:, 0], sites), from_zero=True)

        blocks = _ket_blocks(np.sqrt(self._weights / self._weights.sum()), sites)
        for spin, site in enumerate(sites):
            populations = self._weights.reshape(2**spin, 2, -1).sum(axis=(0, 2))
            # A spin that is always 0, or always 1, has no coherence to lose.
            if populations.all():
                blocks += _full_dephasing(site)
        if self._kets is not None:
            builder = Builder()
            multiplexers.apply_unitary(builder, self._kets, list(range(self.spins)))
            blocks += conversion.from_gates(builder.finish(), sites)
        return shorten(blocks, from_zero=True)


def _ket_blocks(ket: np.ndarray, sites: range) -> list[Block]:
    wires = range(len(sites))
    builder = Builder(wires)
    multiplexers.prepare_vector(builder, ket, wires)
    return conversion.from_gates(builder.finish(), sites)


def _full_dephasing(site: int) -> list[Block]:
    """A flip by π/2 keeps only x. With the axes changed, it keeps only z."""
    z_to_x = conversion.frame(np.array([0, 0, 1.0]))
    return conversion.in_frames(Block("flip", (site,), (np.pi / 2,)), [z_to_x])


def initial_error(state: Superstate | PreparedState) -> float:
    """The error in any word from the change that made the user's state a density matrix.

    A word's error is at most the trace norm of the change, which is √2 times `state.input_error`.
    """
    return 2**0.5 * float(state.input_error)


def mixtures_of(state: Superstate) -> list[Mixture]:
    return [Mixture(np.asarray(factor)) for factor in state.factors]


def product_of(mixtures: list[Mixture]) -> list[Block]:
    """The circuit for the product of some mixtures, on consecutive spins."""
    blocks: list[Block] = []
    first = 0
    for mixture in mixtures:
        blocks += mixture.blocks(first)
        first += mixture.spins
    return blocks
