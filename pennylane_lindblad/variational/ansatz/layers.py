"""The model's own terms as groups of gates, from which layers are stacked."""

import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.model.algebra.liouvillian import Liouvillian
from pennylane_lindblad.model.algebra.pauli import LETTERS
from pennylane_lindblad.model.lindbladian import Lindbladian
from pennylane_lindblad.utils.arrays import ROUNDING, is_traced
from pennylane_lindblad.variational.ansatz.gates import SITE_WORDS, Generator, Rotation

Group = tuple[tuple[Generator, float], ...]
"""Generators that move with one parameter, each with its weight."""


class ModelTerm(NamedTuple):
    """A generator and its coefficient in one component. A traced coefficient is None."""

    generator: Generator
    coeff: float | None
    component: int


def structure_of(model: Lindbladian) -> Liouvillian:
    """The Liouvillian that shapes a circuit. A jump whose rate is zero counts as a weak one."""
    if is_traced(model) or all(jump.rate != 0 for jump in model.jumps):
        return model.liouvillian()
    weak = 1e-3 * (model.liouvillian().strengths().max() or 1.0)
    jumps = tuple(jump._replace(rate=jump.rate or weak) for jump in model.jumps)
    return Lindbladian.tree_unflatten(model.space, (model.hamiltonian_terms, jumps)).liouvillian()


def unitary_terms(liouvillian: Liouvillian) -> list[ModelTerm]:
    """The antisymmetric part of 𝓛: the Hamiltonian, and the unitary part of the dissipator."""
    terms = []
    for component, (left, right, coeffs) in enumerate(liouvillian.parts):
        traced = is_traced(coeffs)
        for k in range(len(left)):
            if not traced and abs(coeffs[k].imag) <= ROUNDING * abs(coeffs[k]):
                continue
            sites = np.flatnonzero(left[k] | right[k]).tolist()
            letters = {j: (LETTERS[left[k, j]], LETTERS[right[k, j]]) for j in sites}
            generator, sign = Generator.ordered(letters)
            if sign > 0:  # The conjugate term gives the same generator again.
                coeff = None if traced else -coeffs[k].imag
                terms.append(ModelTerm(generator, coeff, component))
    return terms


def commuting_groups(terms: Iterable[ModelTerm]) -> list[Group]:
    """Partition terms into few commuting groups, each scaled to a largest weight of 1.

    Each term joins the first group that it fits. The grouping of `qp.pauli` does not apply: a
    generator is two Pauli words that must stay together, and a group shares one parameter.
    Terms whose ratio is not a known constant, being traced or driven apart, never share a group.
    """
    groups: list[list[ModelTerm]] = []
    on_site: dict[int, list[tuple[Generator, int]]] = collections.defaultdict(list)

    def first_group_for(term: ModelTerm) -> int | None:
        if term.coeff is None:
            return None
        neighbours = [entry for site in term.generator.sites for entry in on_site[site]]
        barred = {index for other, index in neighbours if not term.generator.commutes_with(other)}
        for index, group in enumerate(groups):
            if index not in barred and group[0].component == term.component:
                return index
        return None

    for term in sorted(terms, key=lambda term: (term.generator.left, term.generator.right)):
        index = first_group_for(term)
        if index is None:
            index = len(groups)
            groups.append([])
        groups[index].append(term)
        for site in term.generator.sites:
            on_site[site].append((term.generator, index))
    return [_scaled(group) for group in groups]


def _scaled(terms: Sequence[ModelTerm]) -> Group:
    coeffs = [1.0 if term.coeff is None else float(term.coeff) for term in terms]
    largest = max(map(abs, coeffs))
    return tuple(
        (term.generator, coeff / largest) for term, coeff in zip(terms, coeffs, strict=True)
    )


def site_groups(classes: Iterable[Sequence[int]]) -> list[Group]:
    """A general SO(4) gate on each site, with six parameters shared within each class of sites."""
    return [
        tuple((Generator((site,), left, right), 1.0) for site in sites)
        for sites in classes
        for left, right in SITE_WORDS
    ]


def to_rotations(groups: Iterable[Group], first_param: int) -> list[Rotation]:
    """Give each group the next parameter."""
    return [
        Rotation(generator, param, weight)
        for param, group in enumerate(groups, first_param)
        for generator, weight in group
    ]
