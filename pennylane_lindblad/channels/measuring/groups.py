"""Observables as groups of words that one circuit reads, and their values from what was read."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pennylane_lindblad.devices.misreads import tabulate
from pennylane_lindblad.devices.outcome import Run
from pennylane_lindblad.synthesis.builder import Gate
from pennylane_lindblad.system import pauli
from pennylane_lindblad.system.pauli import PauliSum

_TO_Z = {1: ("RY", -np.pi / 2), 2: ("RX", np.pi / 2)}
_SIGNS = np.array([1.0, -1.0])


class Estimate(NamedTuple):
    """A run's means, the variances of one shot, and how each calibration's error moves them."""

    mean: np.ndarray
    variance: np.ndarray
    shifts: dict[Hashable, np.ndarray]


class Group(NamedTuple):
    """Words that have the same letter wherever they share a spin.

    Attributes:
        letters: That letter for each spin, as a code.
        words: For each word, whether it acts on each of the `spins`.
        coeffs: For the real part of each observable, and then for its imaginary part, a row of the
            words' coefficients.
    """

    letters: np.ndarray
    words: np.ndarray
    coeffs: scipy.sparse.csc_array

    @property
    def spins(self) -> list[int]:
        """Those that are read."""
        return np.flatnonzero(self.letters).tolist()

    def turns(self) -> list[Gate]:
        """The change of basis."""
        codes = enumerate(self.letters.tolist())
        return [Gate(_TO_Z[c][0], (spin,), _TO_Z[c][1:]) for spin, c in codes if c in _TO_Z]

    def estimate(self, run: Run) -> Estimate:
        """Misreads are undone in each bit's value, so the cost does not grow with the outcomes."""
        bits, frequencies = tabulate(run.raw)
        columns, misreads = np.arange(bits.shape[1]), run.misreads
        scores = (
            np.tile(_SIGNS, (len(columns), 1)) if misreads is None else _SIGNS @ misreads.inverses
        )
        seen = scores[columns, bits]
        values = np.array([seen[:, word].prod(axis=1) for word in self.words])
        totals = self.coeffs @ values
        mean, shifts = totals @ frequencies, {}
        if misreads is not None:
            changes = np.einsum("a,jkab,jbc->jck", _SIGNS, misreads.doubts, misreads.inverses)
            for bit, source in enumerate(misreads.sources):
                shares = changes[bit, bits[:, bit]] * (frequencies / seen[:, bit])[:, None]
                shifts[source] = self.coeffs @ (self.words[:, bit, None] * (values @ shares))
        return Estimate(mean, (totals - mean[:, None]) ** 2 @ frequencies, shifts)


def grouped(observables: Sequence[PauliSum]) -> tuple[np.ndarray, list[Group]]:
    """The constant of each row of `Group.coeffs`, and groups for the rest, longest words first."""
    codes, count = np.concatenate([op.codes for op in observables]), len(observables)
    coeffs = np.concatenate([op.coeffs for op in observables])
    owners = np.repeat(np.arange(count), [len(op.coeffs) for op in observables])
    first, inverse = pauli.unique_rows(codes)
    places = np.concatenate([owners, owners + count]), np.tile(inverse, 2)
    entries = np.concatenate([coeffs.real, coeffs.imag])
    table = scipy.sparse.csc_array((entries, places), shape=(2 * count, len(first)))
    words, lengths = codes[first], np.count_nonzero(codes[first], axis=1)
    is_read = (lengths > 0) & (abs(table).sum(axis=0) > 0)
    bases, members = np.zeros_like(words), list[list[int]]()
    for k in sorted(np.flatnonzero(is_read), key=lambda k: -lengths[k]):
        known = bases[: len(members) + 1]
        home = ((known == 0) | (words[k] == 0) | (known == words[k])).all(axis=1).argmax()
        members += [[]] * (int(home) == len(members))
        members[home].append(k)
        bases[home] |= words[k]
    groups = [
        Group(letters, words[own][:, letters > 0] > 0, table[:, own])
        for letters, own in zip(bases, members, strict=False)
    ]
    return table @ (lengths == 0).astype(float), groups
