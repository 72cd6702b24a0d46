"""The Liouvillian in the Pauli basis, as a PennyLane Hamiltonian on doubled wires."""

from collections.abc import Hashable, Sequence

import numpy as np
import pennylane as qp

from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.liouvillian import Sandwiches
from pennylane_lindblad.model.algebra.space import read_wires
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import is_traced, namespace, sum_by


def _site_tables() -> tuple[np.ndarray, np.ndarray]:
    """The map ρ → σ_p ρ σ_q on one spin, as a sum of four Pauli words on its two wires.

    Which words these are depends only on the mask p XOR q. The first table has their codes for each
    mask. The second has their coefficients for each mask, word and p.
    """
    words = np.zeros((4, 4, 2), dtype=np.uint8)
    weights = np.zeros((4, 4, 4), dtype=complex)
    for mask in range(4):
        coeffs = np.array([pauli.matrix_to_coeffs(pauli.SANDWICH[p, p ^ mask]) for p in range(4)])
        used = np.flatnonzero(np.abs(coeffs).sum(axis=0))
        words[mask] = pauli.from_index(used, 2)
        weights[mask] = coeffs[:, used].T
    return words, weights


_WORDS, _WEIGHTS = _site_tables()


def doubled_wires(wires: object, num_spins: int) -> tuple[Hashable, ...]:
    """Read the 2N wires of a superstate. Spin j sits on entries 2j and 2j + 1."""
    labels = read_wires(range(2 * num_spins) if wires is None else wires)
    if len(labels) != 2 * num_spins:
        raise ValueError(f"wires must name {2 * num_spins} wires, two per spin; got {len(labels)}.")
    return labels


def to_hamiltonian(terms: Sandwiches, wires: Sequence[Hashable]) -> qp.Hamiltonian:
    """Expand the terms PρQ into Pauli words.

    Terms that touch the same spins with the same masks give the same words, and are expanded
    together on those few spins.
    """
    masks = terms.left ^ terms.right
    touched = (terms.left | terms.right) > 0
    first, group = pauli.unique_rows(np.hstack([masks, touched]))
    limits.check_limit(
        sum(4 ** int(weight) for weight in touched[first].sum(axis=1)),
        min(limits.PAULI_TERMS, limits.ARRAY_BYTES // (8 * len(wires))),
        "The superoperator has up to {} Pauli terms",
        "A term on k spins gives up to 4^k of them; use more local operators.",
    )
    rows = [np.zeros((0, len(wires)), dtype=np.uint8)]
    values = [np.zeros(0, dtype=complex)]
    group_ends = np.cumsum(np.bincount(group))
    members_of = np.split(np.argsort(group, kind="stable"), group_ends[:-1])
    for example, members in zip(first, members_of, strict=False):
        sites = np.flatnonzero(touched[example])
        site_masks = masks[example, sites]
        size = 4 ** len(sites)
        left_words = pauli.to_index(terms.left[members][:, sites])
        by_left_word = sum_by(terms.coeffs[members], left_words, size)
        values.append(pauli.on_each_spin(list(_WEIGHTS[site_masks]), by_left_word))
        codes = np.zeros((size, len(wires) // 2, 2), dtype=np.uint8)
        codes[:, sites] = _WORDS[site_masks, pauli.from_index(np.arange(size), len(sites))]
        rows.append(codes.reshape(size, -1))
    words, coeffs = pauli.collect(np.concatenate(rows), namespace(*values).concatenate(values))
    if not is_traced(coeffs):
        keep = np.abs(coeffs) > pauli.ROUNDING * np.abs(coeffs).max(initial=0)
        words = words[keep]
        coeffs = coeffs[keep]
    with qp.QueuingManager.stop_recording():
        if len(words) == 0:
            return qp.Hamiltonian([0j], [qp.Identity(wires)])
        return qp.Hamiltonian(coeffs, [_operator(word, wires) for word in words])


def _operator(codes: np.ndarray, wires: Sequence[Hashable]) -> qp.operation.Operator:
    acting = np.flatnonzero(codes).tolist()
    word = qp.pauli.PauliWord({wires[k]: pauli.LETTERS[codes[k]] for k in acting})
    if any(isinstance(wire, tuple | None) for wire in word):  # `operation` would misread these.
        return qp.prod(*(getattr(qp, letter)([wire]) for wire, letter in word.items()))
    return word.operation() if word else qp.Identity(wires)
