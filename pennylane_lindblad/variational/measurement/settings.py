"""Measurement settings: few bases in which many terms are read at once.

A *setting* is the basis in which one circuit is measured. A *term* is a product of one Hermitian
operator on each site, and X, Y or nothing on the ancilla. It is a row of codes, with the ancilla's
last. Terms share a setting if they commute site by site. The change of basis is then one gate on
each site, which merges into the circuit's last one.

A site has two wires, so this lies between the qubit-wise and the general commutation of
`qp.pauli.group_observables`. For the 358 words of 𝓛†𝓛 of a decaying Ising chain of four spins,
those two give 31 and 21 groups with the method "rlf", and the second needs entangling gates across
sites. `group` gives 22. It gives 14 when it may measure Q ⊗ Pᵀ in place of P ⊗ Qᵀ, which has the
same value. PennyLane's grouping cannot make such a choice.
"""

import functools
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits.synthesis.builder import TO_Z
from pennylane_lindblad.model.algebra.pauli import LETTERS, MATRICES
from pennylane_lindblad.variational.ansatz.gates import SITE_WORDS

_WORDS = [np.kron(p, q.T) for p in MATRICES for q in MATRICES]
_PAIRS = [(LETTERS.index(left), LETTERS.index(right)) for left, right in SITE_WORDS]
_OPERATORS = np.array([*_WORDS, *(_WORDS[4 * p + q] - _WORDS[4 * q + p] for p, q in _PAIRS)])
"""The 4 × 4 matrix of each code: the 16 words P ⊗ Qᵀ, and then the six differences."""


DIFFERENCE = {4 * p + q: code for code, (p, q) in enumerate(_PAIRS, 16)}
"""Codes below 16 are words. These codes stand for the differences P ⊗ Qᵀ − Q ⊗ Pᵀ."""

ANCILLA = {"X": 4, "Y": 8}
"""The ancilla's codes: those of X ⊗ I and Y ⊗ I, so that the same tables serve."""

_LOCAL_BASES = {(p, q): np.kron(TO_Z[p], TO_Z[q]) for p in "ZXY" for q in (p, *"ZXY")}
"""The bases that take no CNOT, by the letter on each wire. Those with equal letters lead."""

_ROUNDING = 1e-9


def _diagonal(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of each site operator in a basis, and whether the operator is diagonal."""
    in_basis = basis @ _OPERATORS @ basis.conj().T
    fits = np.abs(in_basis * (1 - np.eye(4))).max(axis=(1, 2)) < _ROUNDING
    return in_basis.diagonal(axis1=1, axis2=2).real.round(), fits


def _masks(table: np.ndarray) -> np.ndarray:
    """Each row of a Boolean table as an integer, with bit k for the operator with the code k."""
    return table @ (1 << np.arange(len(_OPERATORS)))


# For each code, the mask of those that commute with it, and of those that share a local basis.
_PRODUCTS = _OPERATORS[:, None] @ _OPERATORS
_COMMUTE = _masks(np.abs(_PRODUCTS - _PRODUCTS.swapaxes(0, 1)).max(axis=(2, 3)) < _ROUNDING)
_LOCAL_FITS = np.array([_diagonal(basis)[1] for basis in _LOCAL_BASES.values()])
_COMMUTE_BY_WIRE = _masks(_LOCAL_FITS.T @ _LOCAL_FITS)


class SiteBasis(NamedTuple):
    """A gate before a site is measured, and each operator's value for the four outcomes."""

    key: Hashable
    gate: np.ndarray
    values: np.ndarray


class Setting(NamedTuple):
    """A basis for each measured site, and the Pauli read on the ancilla, if any."""

    bases: tuple[SiteBasis, ...]
    ancilla: str | None

    @property
    def num_wires(self) -> int:
        """How many wires are measured: the sites' and then the ancilla."""
        return 2 * len(self.bases) + (1 if self.ancilla else 0)

    def values(self, terms: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """The value of each term for each row of measured bits."""
        values = np.ones((len(terms), len(bits)))
        for site, basis in enumerate(self.bases):
            acts = np.flatnonzero(terms[:, site])
            outcomes = 2 * bits[:, 2 * site] + bits[:, 2 * site + 1]
            values[acts] *= basis.values[terms[acts, site]][:, outcomes]
        if self.ancilla:
            return values * (1.0 - 2 * bits[:, -1])
        return values


@functools.cache
def _site_basis(mask: int) -> tuple[SiteBasis, np.ndarray]:
    """A joint eigenbasis of the operators in a bit mask, without a CNOT if there is one."""
    wanted = ((mask >> np.arange(len(_OPERATORS))) & 1).astype(bool)
    local = np.flatnonzero(_LOCAL_FITS[:, wanted].all(axis=1))
    if len(local):
        # Where a wire is free, the same letter on both lets P ⊗ I and I ⊗ P share the setting.
        key = min((list(_LOCAL_BASES)[k] for k in local), key=lambda pair: pair[0] != pair[1])
        gate = _LOCAL_BASES[key]
    else:
        # The eigenvalues are integers from −2 to 2, so Σ 5^k O_k tells all joint eigenspaces apart.
        mixture = np.tensordot(5.0 ** np.arange(wanted.sum()), _OPERATORS[wanted], 1)
        gate = np.linalg.eigh(mixture)[1].conj().T
    values, fits = _diagonal(gate)
    return SiteBasis(gate.tobytes(), gate, values), fits


def eigenbasis(codes: np.ndarray, weights: np.ndarray) -> SiteBasis:
    """The basis in which Σ weight · word on one site is read, as the term with the code 1.

    A word whose code is 0 acts on another site, and is left out.
    """
    on_site = np.where(codes > 0, weights, 0.0)
    values, vectors = np.linalg.eigh(np.tensordot(on_site, _OPERATORS[codes], 1))
    gate = vectors.conj().T
    return SiteBasis(gate.tobytes(), gate, np.array([np.ones(4), values]))


def group(
    terms: np.ndarray,
    labels: np.ndarray,
    *,
    by_wire: bool = False,
    seeds: np.ndarray | None = None,
) -> list[tuple[Setting, np.ndarray]]:
    """Settings that measure at least one term of each label, with the terms that each measures.

    Args:
        terms: Rows of codes. Those with the same label have the same expectation value.
        labels: A label for each term.
        by_wire: Use only bases of single wires.
        seeds: Terms that open a setting each, before any other is placed.
    """
    commute = _COMMUTE_BY_WIRE if by_wire else _COMMUTE
    chosen = np.zeros((0, terms.shape[1]), dtype=np.int64) if seeds is None else seeds
    # For each setting and site: the mask of the operators that it holds, and of those it can take.
    held = 1 << chosen.astype(np.int64)
    allowed = commute[chosen]

    # One term of each label is placed, greedily.
    order = np.argsort(labels, kind="stable")
    label_starts = np.flatnonzero(np.diff(labels[order])) + 1
    classes = np.split(terms[order].astype(np.int64), label_starts)
    for members in sorted(filter(len, classes), key=_difficulty):
        fits = ((allowed[:, None] >> members) & 1).all(axis=2)
        if fits.any():
            # The place where the term narrows the choice of bases least.
            narrows = ((allowed[:, None] & ~commute[members]) != 0).sum(axis=2)
            place, pick = np.unravel_index(np.where(fits, narrows, np.inf).argmin(), fits.shape)
            held[place] |= 1 << members[pick]
            allowed[place] &= commute[members[pick]]
        else:
            held = np.vstack([held, 1 << members[0]])
            allowed = np.vstack([allowed, commute[members[0]]])
    settings = [_setting(masks, terms) for masks in held.tolist()]
    return [(setting, read) for setting, read in settings if len(read)]


def _setting(masks: list[int], terms: np.ndarray) -> tuple[Setting, np.ndarray]:
    """The setting that holds these operators, and the indices of all terms that it reads."""
    *site_masks, ancilla_mask = masks
    letter = next((name for name, code in ANCILLA.items() if (ancilla_mask >> code) & 1), None)
    is_read = terms[:, -1] == (ANCILLA[letter] if letter else 0)
    bases = []
    for site, mask in enumerate(site_masks):
        basis, is_diagonal = _site_basis(mask)
        bases.append(basis)
        is_read &= is_diagonal[terms[:, site]]
    return Setting(tuple(bases), letter), np.flatnonzero(is_read)


def _difficulty(members: np.ndarray) -> tuple[int, int]:
    """A sorting key, by which terms on more sites, and then on more wires, are placed first."""
    sites = members[0, :-1]
    left, right = np.divmod(sites, 4)
    on_both_wires = (left > 0) & (right > 0)
    return -int(np.count_nonzero(sites)), -int(np.count_nonzero(on_both_wires))


def random_seeds(rng: np.random.Generator, terms: np.ndarray, count: int) -> np.ndarray:
    """`count` settings with a random Pauli on each wire, for each basis of the ancilla in use."""
    ancillas = np.repeat(np.unique(terms[:, -1]), count)
    left, right = rng.integers(1, 4, size=(2, len(ancillas), terms.shape[1] - 1))
    return np.column_stack([4 * left + right, ancillas])
