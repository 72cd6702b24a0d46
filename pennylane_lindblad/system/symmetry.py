"""Permutations of the spins that leave a model and its initial state unchanged."""

import collections
from collections.abc import Iterator

import numpy as np

from pennylane_lindblad.system.liouvillian import Liouvillian
from pennylane_lindblad.system.superstate import Superstate

Permutation = tuple[int, ...]
"""Spin j goes to spin `permutation[j]`."""

_Term = tuple[int, frozenset[tuple[int, int]]]

# A missed symmetry only costs parameters, so the search gives up on hard cases.
_MAX_SPINS = 24
_MAX_TERMS = 5000
_MAX_TRIALS = 5000


def symmetries(liouvillian: Liouvillian, state: Superstate) -> list[Permutation]:
    """Generators of the permutations that keep the state and every component of the Liouvillian."""
    spins = liouvillian.num_spins
    if spins > _MAX_SPINS or sum(len(part.coeffs) for part in liouvillian.parts) > _MAX_TERMS:
        return []
    terms = _terms(liouvillian)
    closed_by = collections.defaultdict(list)
    for term in terms:
        closed_by[max((site for site, _ in term[1]), default=0)].append(term)
    anchors = state.anchors()
    alike = np.abs(anchors @ anchors.T) > 1 - 1e-12
    entangled = max(state.sizes) > 1
    if entangled and spins > 8:
        return []
    tensor = state.vector().reshape((4,) * spins) if entangled else None
    trials = iter(range(_MAX_TRIALS))

    def keeps(term: _Term, images: Permutation) -> bool:
        image = (term[0], frozenset((images[site], code) for site, code in term[1]))
        return abs(terms.get(image, 0) - terms[term]) <= 1e-12 * abs(terms[term])

    def completions(images: Permutation) -> Iterator[Permutation]:
        site = len(images) - 1
        if next(trials, None) is None or not alike[site, images[site]]:
            return
        if not all(keeps(term, images) for term in closed_by[site]):
            return
        if len(images) < spins:
            for image in sorted(set(range(spins)) - set(images)):
                yield from completions((*images, image))
        elif tensor is None or np.allclose(tensor.transpose(images), tensor, 0, 1e-12):
            yield images

    found: list[Permutation] = []
    for site in reversed(range(spins)):
        for image in range(site + 1, spins):
            if not any(site in orbit and image in orbit for orbit in site_orbits(found, spins)):
                found += filter(None, [next(completions((*range(site), image)), None)])
    return found


def _terms(liouvillian: Liouvillian) -> dict[_Term, complex]:
    terms = {}
    for component, (left, right, coeffs) in enumerate(liouvillian.parts):
        for row, coeff in zip((4 * left + right).tolist(), coeffs.tolist(), strict=True):
            terms[component, frozenset((j, code) for j, code in enumerate(row) if code)] = coeff
    return terms


def site_orbits(permutations: list[Permutation], num_spins: int) -> list[list[int]]:
    """The classes of spins that the permutations carry into each other."""
    label = list(range(num_spins))
    for permutation in permutations:
        for site, image in enumerate(permutation):
            old, new = max(label[site], label[image]), min(label[site], label[image])
            label = [new if value == old else value for value in label]
    return [[j for j in range(num_spins) if label[j] == value] for value in sorted(set(label))]
