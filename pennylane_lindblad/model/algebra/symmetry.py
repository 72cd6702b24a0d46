"""Permutations of the spins that leave a model and its initial state unchanged."""

import collections

import networkx as nx
import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Liouvillian
from pennylane_lindblad.model.algebra.superstate import Superstate

Permutation = tuple[int, ...]
"""Spin j goes to spin `permutation[j]`."""

_Term = tuple[int, frozenset[tuple[int, int]]]
"""A term PρQ: its component, and each spin that it acts on with a code for both letters there."""

_ROUNDING = 1e-12
"""Coefficients that differ by less than this fraction are equal."""


def symmetries(liouvillian: Liouvillian, state: Superstate) -> list[Permutation]:
    """Generators of the permutations that keep the state and every component of the Liouvillian."""
    num_spins = liouvillian.num_spins
    num_terms = sum(len(part.coeffs) for part in liouvillian.parts)
    # A missed symmetry only costs parameters, so the search gives up on hard cases.
    if num_spins > (24 if max(state.sizes) == 1 else 8) or num_terms > 5000:
        return []

    # A stabiliser chain: for each spin, from the last, seek symmetries that fix all spins before it
    # and take it to each place that is not yet in its orbit.
    search = _Backtracking(liouvillian, state)
    generators: list[Permutation] = []
    for site in reversed(range(num_spins)):
        for image in range(site + 1, num_spins):
            orbits = site_orbits(generators, num_spins)
            if any(site in orbit and image in orbit for orbit in orbits):
                continue
            symmetry = search.complete((*range(site), image))
            if symmetry is not None:
                generators.append(symmetry)
    return generators


class _Backtracking:
    """Builds a symmetry spin by spin, and checks each term once all its spins have their images."""

    def __init__(self, liouvillian: Liouvillian, state: Superstate) -> None:
        self._num_spins = liouvillian.num_spins
        self._coeffs = _coefficients(liouvillian)
        self._terms_ending_at: dict[int, list[_Term]] = collections.defaultdict(list)
        for term in self._coeffs:
            _, letters = term
            self._terms_ending_at[max((site for site, _ in letters), default=0)].append(term)

        # The spins' own states settle a product. An entangled state is also checked as a whole.
        spin_states = state.anchors()
        self._have_same_state = np.abs(spin_states @ spin_states.T) > 1 - _ROUNDING
        self._entangled_state = None
        if max(state.sizes) > 1:
            self._entangled_state = state.vector().reshape((4,) * self._num_spins)
        self._trials_left = 5000

    def complete(self, images: Permutation) -> Permutation | None:
        """A symmetry that gives the first spins these images, if one is found."""
        if self._trials_left == 0:
            return None
        self._trials_left -= 1
        site = len(images) - 1
        if not self._have_same_state[site, images[site]]:
            return None
        if not all(self._keeps_term(images, term) for term in self._terms_ending_at[site]):
            return None
        if len(images) == self._num_spins:
            return images if self._keeps_state(images) else None
        for image in sorted(set(range(self._num_spins)) - set(images)):
            symmetry = self.complete((*images, image))
            if symmetry is not None:
                return symmetry
        return None

    def _keeps_term(self, images: Permutation, term: _Term) -> bool:
        component, letters = term
        moved = component, frozenset((images[site], code) for site, code in letters)
        coeff = self._coeffs[term]
        return abs(self._coeffs.get(moved, 0) - coeff) <= _ROUNDING * abs(coeff)

    def _keeps_state(self, images: Permutation) -> bool:
        state = self._entangled_state
        return state is None or np.allclose(state.transpose(images), state, rtol=0, atol=_ROUNDING)


def _coefficients(liouvillian: Liouvillian) -> dict[_Term, complex]:
    by_term = {}
    for component, (left, right, coeffs) in enumerate(liouvillian.parts):
        for codes, coeff in zip((4 * left + right).tolist(), coeffs.tolist(), strict=True):
            letters = frozenset((site, code) for site, code in enumerate(codes) if code != 0)
            by_term[component, letters] = coeff
    return by_term


def site_orbits(permutations: list[Permutation], num_spins: int) -> list[list[int]]:
    """The classes of spins that the permutations carry into each other."""
    graph = nx.empty_graph(num_spins)
    for permutation in permutations:
        graph.add_edges_from(enumerate(permutation))
    return sorted(map(sorted, nx.connected_components(graph)))
