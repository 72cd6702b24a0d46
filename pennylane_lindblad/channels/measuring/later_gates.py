"""How far the error of an evolution's steps reaches a word that is measured after further gates.

The steps' `error` bounds each word on one spin or within one term, where the evolution ends. In the
Heisenberg picture, the measured word is a sum of words there, whose errors add up.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from pennylane_lindblad.channels.chain.spin_channels import SpinChannels
from pennylane_lindblad.channels.circuits.blocks import Block
from pennylane_lindblad.channels.model.terms import Sites
from pennylane_lindblad.system.algebra.pauli import PauliSum

_WIDEST_LIGHT_CONE = 8
"""A word that the later gates spread over more spins has an error that is not known."""


class LaterGates:
    """The blocks that follow an evolution.

    Args:
        blocks: They.
        spins: The sites of the evolution.
        supports: The sites of each term of its model.
    """

    def __init__(self, blocks: Sequence[Block], spins: Sites, supports: Sequence[Sites]) -> None:
        self._channels = SpinChannels.of(blocks) if blocks else None
        self._spins = spins
        self._supports = list(map(set, supports))
        self._factors: dict[bytes, float] = {}

    def error_factor(self, observable: PauliSum) -> float:
        """Its error over that of the steps."""
        total = 0.0
        for word, coeff in zip(observable.codes, observable.coeffs, strict=True):
            if coeff and word.tobytes() not in self._factors:
                self._factors[word.tobytes()] = self._of_word(word)
            total += abs(coeff) * self._factors[word.tobytes()] if coeff else 0
        return total

    def _of_word(self, word: np.ndarray) -> float:
        sites = np.flatnonzero(word).tolist()
        channels = self._channels
        if channels is None or not any(set(own) & set(sites) for own in channels.sites):
            return self._of_support(sites)
        if len(sites) > _WIDEST_LIGHT_CONE:
            return np.inf
        # It has an axis for each of the sites, with the coefficient of each letter.
        operator = np.zeros((4,) * len(sites))
        operator[tuple(word[sites])] = 1
        for own, matrix in zip(channels.sites[::-1], channels.matrices[::-1], strict=True):
            added = [site for site in own if site not in sites]
            if len(added) == len(own):
                continue
            if len(sites) + len(added) > _WIDEST_LIGHT_CONE:
                return np.inf
            for site in added:
                operator = np.multiply.outer(operator, np.eye(4)[0])
                sites.append(site)
            moved = np.moveaxis(operator, list(map(sites.index, own)), range(len(own)))
            operator = (matrix.T @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
            sites = [*own, *(site for site in sites if site not in own)]
        # Σ |c| over the words that have a letter on just these sites.
        sizes = np.abs(operator)
        for _ in sites:
            sizes = np.tensordot(sizes, [[1, 0], [0, 1], [0, 1], [0, 1]], (0, 0))
        return sum(
            sizes[tuple(acts)] * self._of_support(list(itertools.compress(sites, acts)))
            for acts in np.argwhere(sizes > 1e-12)
        )

    def _of_support(self, sites: Sequence[int]) -> int:
        """A word outside any one term counts once for each letter on the evolution's spins.

        One that goes on to other sites counts so too, since those may be entangled with the spins.
        """
        inside = set(sites).intersection(self._spins)
        is_within_a_term = len(inside) == len(sites) and any(
            inside <= own for own in self._supports
        )
        return min(len(inside), 1) if is_within_a_term else len(inside)
