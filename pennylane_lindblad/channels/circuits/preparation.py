"""Exact circuits for a given state. They are short for a product, and grow as 4^N at worst."""

import numpy as np

from pennylane_lindblad.channels.circuits import conversion
from pennylane_lindblad.channels.circuits.blocks import Block
from pennylane_lindblad.channels.circuits.rewriting import shorten
from pennylane_lindblad.synthesis import multiplexers
from pennylane_lindblad.synthesis.builder import Builder
from pennylane_lindblad.system.pauli import coeffs_to_matrix
from pennylane_lindblad.system.superstate import Superstate

_ROUNDING = 1e-12


class Mixture:
    """A density matrix on consecutive spins, as weights of orthogonal kets.

    Args:
        coeffs: Its Pauli coefficients, in any scale.
        slack: The total weight of the faintest kets that may be left out.
    """

    def __init__(self, coeffs: np.ndarray, slack: float = _ROUNDING) -> None:
        self._bloch = coeffs[1:4] / coeffs[0]
        matrix = coeffs_to_matrix(coeffs / coeffs[0])
        matrix = matrix / len(matrix)
        self.spins = len(matrix).bit_length() - 1
        self._kets: np.ndarray | None = None
        weights = matrix.diagonal().real
        if np.abs(matrix - np.diag(weights)).max() > _ROUNDING:
            weights, kets = np.linalg.eigh(matrix)
            weights, self._kets = (weights * (np.cumsum(weights) > slack))[::-1], kets[:, ::-1]
        self._weights = np.where(weights > _ROUNDING, weights, 0)

    @property
    def is_cheap(self) -> bool:
        """Whether it takes about 2^N CNOTs, as a ket or a classical mixture does, and not 4^N."""
        return self._kets is None or not self._weights[1]

    @property
    def rough_cnots(self) -> int:
        """About what `blocks` takes, if the state has no structure."""
        return 2 ** (self.spins + 1) + (0 if self.is_cheap else 3 * 4**self.spins // 4)

    def blocks(self, first: int = 0) -> list[Block]:
        """The circuit, on the spins from `first` on."""
        if self.spins == 1:
            return conversion.spin_state(self._bloch, first)
        wires, sites = range(self.spins), range(first, first + self.spins)
        start, turn = Builder(wires), Builder()
        if self._kets is not None and self.is_cheap:
            multiplexers.prepare_vector(start, self._kets[:, 0], wires)
            return shorten(conversion.from_gates(start.finish(), sites), from_zero=True)
        multiplexers.prepare_vector(start, np.sqrt(self._weights / self._weights.sum()), wires)
        blocks = conversion.from_gates(start.finish(), sites)
        onto_x = conversion.frame(np.array([0, 0, 1.0]))
        for spin, site in enumerate(sites):
            if self._weights.reshape(2**spin, 2, -1).sum(axis=(0, 2)).all():
                dephase = Block("flip", (site,), (np.pi / 2,))
                blocks += [conversion.turn(onto_x, site), dephase, conversion.turn(onto_x.T, site)]
        if self._kets is not None:
            multiplexers.apply_unitary(turn, self._kets, list(wires))
        return shorten(blocks + conversion.from_gates(turn.finish(), sites), from_zero=True)


def mixtures_of(state: Superstate) -> list[Mixture]:
    """One for each factor of a state."""
    return [Mixture(np.asarray(factor)) for factor in state.factors]


def product_of(mixtures: list[Mixture]) -> list[Block]:
    """The circuits of consecutive factors."""
    firsts = np.cumsum([0] + [mixture.spins for mixture in mixtures]).tolist()
    return [b for mixture, k in zip(mixtures, firsts, strict=False) for b in mixture.blocks(k)]
