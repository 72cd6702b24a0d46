"""The TEBD steps of a model on a chain: exact channels on each bond, in Strang's order."""

import collections
import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pennylane_lindblad.circuits.mps.line import WIDEST_TERM, Chain
from pennylane_lindblad.circuits.tensors import commutator, dissipator, embedded
from pennylane_lindblad.model.local.terms import LocalTerm, Terms
from pennylane_lindblad.utils.arrays import TINY


class TebdSteps(NamedTuple):
    """The sites and the transfer matrix of each step, in the order in which they act."""

    sites: list[tuple[int, ...]]
    matrices: list[np.ndarray]


class BondLiouvillians:
    """A chain's Liouvillian, as a sum over its bonds.

    A bond is a run of two neighbours, or of three if any term spans three. Each term is shared
    between the bonds that hold it. Every second or third bond belongs to the same group, so a
    group's bonds do not overlap. Those that are left over in a ring have a group each.
    """

    def __init__(self, terms: Terms, chain: Chain) -> None:
        self._timeline = terms.timeline
        num_spins = len(chain.order)
        # A lone spin counts as a bond.
        width = min(WIDEST_TERM if chain.is_wide else 2, num_spins)
        num_bonds = num_spins if chain.is_ring else num_spins - width + 1
        twice_round = chain.order * 2
        self._bonds = [tuple(sorted(twice_round[k : k + width])) for k in range(num_bonds)]

        group_of = np.arange(num_bonds) % width
        if chain.is_ring:
            group_of[num_spins - num_spins % width :] += width
        self._groups = [np.flatnonzero(group_of == group) for group in range(group_of.max() + 1)]

        self._bonds_with: dict[tuple[int, ...], list[int]] = {}
        for k, sites in enumerate(self._bonds):
            for size in range(1, width + 1):
                for subset in itertools.combinations(sites, size):
                    self._bonds_with.setdefault(subset, []).append(k)

        self._constant = np.zeros((num_bonds, 4**width, 4**width))
        self._varying = [part for part in terms.parts if not part.is_constant]
        constant = [part for part in terms.parts if part.is_constant]
        self._add_hamiltonian([part for part in constant if not part.is_jump])
        for part in constant:
            if part.is_jump:
                self._add(self._constant, part, dissipator(part.dense(part.table[0])))
        self._cache: dict[tuple[int, float], np.ndarray] = {}

    def _on_bond(self, k: int, part: LocalTerm, generator: np.ndarray) -> np.ndarray:
        sites = self._bonds[k]
        return embedded(generator, [sites.index(site) for site in part.sites], len(sites))

    def _add(self, by_bond: np.ndarray, part: LocalTerm, generator: np.ndarray) -> None:
        """Share a term's generator equally between the bonds that hold its sites."""
        bonds = self._bonds_with[part.sites]
        for k in bonds:
            by_bond[k] += self._on_bond(k, part, generator / len(bonds))

    def _add_hamiltonian(self, parts: list[LocalTerm]) -> None:
        """Share each word as those with one more letter are, or equally if H has none of them.

        A kinetic constraint such as (1 + Z₀) X₁ then stays whole within a bond. If its words were
        parted, the steps would lead out of the states that it freezes.
        """
        # A word is given as pairs of a site and a letter. It has a weight for each bond, which is
        # the sum of the shares of its longer words there.
        longer: dict[tuple[tuple[int, int], ...], dict[int, float]] = collections.defaultdict(
            lambda: collections.defaultdict(float)
        )
        for part in sorted(parts, key=lambda part: -len(part.sites)):
            bonds = self._bonds_with[part.sites]
            shared = np.zeros((len(bonds), len(part.codes)), complex)
            for column, (letters, coeff) in enumerate(zip(part.codes, part.table[0], strict=True)):
                word = tuple(zip(part.sites, letters.tolist(), strict=True))
                weights = np.array([longer[word][k] for k in bonds]) + TINY
                shared[:, column] = coeff * weights / weights.sum()
                for shorter in itertools.combinations(word, len(word) - 1):
                    for k, share in zip(bonds, shared[:, column], strict=True):
                        longer[shorter][k] += abs(share)
            for k, coeffs in zip(bonds, shared, strict=True):
                self._constant[k] += self._on_bond(k, part, commutator(part.dense(coeffs)))

    def _integral(self, start: float, end: float) -> np.ndarray:
        """∫ ℒ dt for each bond."""
        by_bond = self._constant * (end - start)
        for part in self._varying:
            if part.is_jump:
                jumps = part.jumps(self._timeline, start, end)
                generator = np.sum([dissipator(part.dense(jump)) for jump in jumps], axis=0)
            else:
                generator = commutator(part.dense(part.hamiltonian(self._timeline, start, end)))
            self._add(by_bond, part, generator)
        return by_bond

    def _propagators(self, group: int, start: float, end: float) -> np.ndarray:
        """exp(∫ ℒ dt) for each bond of a group."""
        # A constant model keeps the last 16. The key drops the rounding in a step's length.
        key = group, float(f"{end - start:.12e}")
        if not self._varying and key in self._cache:
            return self._cache[key]
        propagators = scipy.linalg.expm(self._integral(start, end)[self._groups[group]])
        if len(self._cache) == 16:
            oldest = next(iter(self._cache))
            del self._cache[oldest]
        self._cache[key] = propagators
        return propagators

    def strang_steps(self, grid: np.ndarray) -> TebdSteps:
        """All steps between the times of a grid. Adjacent half steps of one group are merged."""
        groups = range(len(self._groups))
        layers: list[tuple[int, np.ndarray]] = []
        for start, end in itertools.pairwise(grid.tolist()):
            middle = (start + end) / 2
            first_half = [(group, start, middle) for group in groups]
            second_half = [(group, middle, end) for group in reversed(groups)]
            for group, begins, ends in first_half + second_half:
                matrices = self._propagators(group, begins, ends)
                if layers and layers[-1][0] == group:
                    _, earlier = layers.pop()
                    matrices = matrices @ earlier
                layers.append((group, matrices))
        sites = [self._bonds[k] for group, _ in layers for k in self._groups[group]]
        return TebdSteps(sites, [matrix for _, matrices in layers for matrix in matrices])
