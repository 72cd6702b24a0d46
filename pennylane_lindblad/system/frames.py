"""Rotating frames: taking a large one-spin part H₀ out of the Hamiltonian, with no term dropped.

In the frame of H₀, an operator is the sum of its parts that change the energy by ω, each times
e^(iωt). A frame helps if the parts that then oscillate quickly are weak.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.system import drives, liouvillian
from pennylane_lindblad.system.drives import Bundle, Drive, Term
from pennylane_lindblad.system.liouvillian import Jump, Liouvillian
from pennylane_lindblad.system.pauli import PauliSum
from pennylane_lindblad.system.reach import cleaned

_MOST_COMPONENTS = 200
_GAIN = 0.6
"""A frame must lower the pace of the dynamics to this share."""


class Piece(NamedTuple):
    """A matrix, its function of time, that function's mean size, and its frequency in a frame."""

    matrix: np.ndarray
    drive: Drive | None = None
    size: float = 1.0
    frequency: float = 0.0


class Matrices(NamedTuple):
    """A model as matrices: the pieces of H, and for each jump its pieces and its rate."""

    hamiltonian: list[Piece]
    jumps: list[tuple[list[Piece], Jump, float]]
    """With each, its `Jump`, and the mean of its rate."""

    @property
    def constant(self) -> np.ndarray:
        """The part of H that does not depend on time."""
        return self.hamiltonian[0].matrix

    def count_components(self) -> int:
        """About how many amplitudes the Liouvillian has."""
        varied = (pieces for pieces, _, _ in self.jumps if len(pieces) > 1)
        return 2 * len(self.hamiltonian) + sum(len(pieces) ** 2 for pieces in varied)

    def pace(self) -> float:
        """The rate that sets the length of a step.

        A step of third order errs by a (ω + r)³ δt⁴ for a term of size a and frequency ω, where r
        is the size of all terms.
        """
        root = len(self.constant) ** 0.5
        terms = [
            (2**0.5 * piece.size * np.linalg.norm(_traceless(piece.matrix)) / root, piece.frequency)
            for piece in self.hamiltonian
        ]
        for pieces, _, rate in self.jumps:
            sizes = [(p.size * np.linalg.norm(p.matrix) / root, p.frequency) for p in pieces]
            terms += [(rate * a * b, high - low) for a, high in sizes for b, low in sizes]
        amplitudes, frequencies = np.array(terms).T
        total = np.linalg.norm(amplitudes)
        squares = amplitudes * (np.abs(frequencies) + total) ** 3
        return float(np.linalg.norm(squares) ** 0.25)


def _traceless(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))


def rotated(model: Matrices, generator: np.ndarray) -> Matrices | None:
    """The model in the frame of the matrix `generator`, unless that takes too many terms."""
    energies, basis = np.linalg.eigh(generator)
    gaps, unit = energies[:, None] - energies, 1e-12 * np.abs(energies).max()

    def split(piece: Piece, scale: float = 0.0) -> list[Piece]:
        turned = cleaned(basis.conj().T @ piece.matrix @ basis, scale)
        found = np.sort(gaps[turned != 0])
        firsts = found[np.diff(found, prepend=-np.inf) > unit][: _MOST_COMPONENTS + 1]
        labels = np.searchsorted(firsts, gaps, side="right") - 1
        return [
            piece._replace(
                matrix=basis @ (turned * (labels == k)) @ basis.conj().T,
                frequency=float(frequency * (abs(frequency) > unit)),
            )
            for k, frequency in enumerate(firsts)
        ]

    rest = Piece(_traceless(model.constant - generator))
    scale = float(np.abs(model.constant).max())
    parts = split(rest, scale)
    still = sum((part.matrix for part in parts if not part.frequency), 0 * generator)
    hamiltonian = [Piece(still), *(part for part in parts if part.frequency)]
    hamiltonian += [part for piece in model.hamiltonian[1:] for part in split(piece)]
    jumps = []
    for pieces, jump, rate in model.jumps:
        parts = [part for piece in pieces for part in split(piece)]
        # A jump's overall phase does nothing, so one of a single frequency stays constant.
        main = max(parts, key=lambda part: np.linalg.norm(part.matrix)).frequency if parts else 0
        shifts = [part.frequency - main for part in parts]
        pairs = zip(parts, shifts, strict=True)
        jumps.append(([p._replace(frequency=s * (abs(s) > unit)) for p, s in pairs], jump, rate))
    result = Matrices(hamiltonian, jumps)
    return result if result.count_components() <= _MOST_COMPONENTS else None


def best_weights(
    model: Matrices, spins: Sequence[np.ndarray], leaks: np.ndarray
) -> np.ndarray | None:
    """The weights of the one-spin operators `spins` in the frame that helps most, if any does.

    Two are tried: the nearest to H, and the nearest under which the model stays constant. A frame
    may not lead out of the matrices' space, and `leaks` is the Gram matrix of what each would lose.
    """
    flat = np.array([_traceless(spin).ravel() for spin in spins])
    strict = leaks + _breaking(model.constant, spins, may_scale=False)
    for pieces, _, _ in model.jumps:
        strict = strict + sum(_breaking(piece.matrix, spins, may_scale=True) for piece in pieces)
    best, least = None, _GAIN * model.pace()
    for penalty in (strict, leaks):
        values, vectors = np.linalg.eigh(penalty)
        allowed = vectors[:, values < 1e-14 * max(values.max(), 1)]
        columns = allowed.T @ flat
        sizes, mixes = np.linalg.eigh((columns.conj() @ columns.T).real)
        # A sum of spins that is constant on these levels turns nothing, and gets no weight.
        sizes, mixes = sizes[sizes > 1e-6], mixes[:, sizes > 1e-6]
        weights = allowed @ mixes @ ((columns.conj() @ model.constant.ravel()).real @ mixes / sizes)
        turned = rotated(model, np.tensordot(weights, spins, 1)) if weights.any() else None
        if turned and turned.pace() < least:
            best, least = weights, 0.5 * turned.pace()  # The second must be worth its drives.
    return best


def _breaking(matrix: np.ndarray, spins: Sequence[np.ndarray], may_scale: bool) -> np.ndarray:
    """The Gram matrix of each spin's commutator with a matrix, less any multiple of that matrix."""
    unit = matrix / (np.linalg.norm(matrix) or 1)
    rows = np.array([(spin @ unit - unit @ spin).ravel() for spin in spins])
    if may_scale:
        rows -= np.outer(rows @ unit.ravel().conj(), unit.ravel())
    return (rows.conj() @ rows.T).real


class Rotating:
    """A model's Liouvillian, whose phases follow a run's own time, whichever way that goes.

    Args:
        model: The pieces.
        to_sum: Turns a matrix into a Pauli sum.
        num_spins: The spins of those sums.
    """

    def __init__(
        self, model: Matrices, to_sum: Callable[[np.ndarray], PauliSum], num_spins: int
    ) -> None:
        self._sources: dict[Any, tuple[Drive | None, float]] = {}
        self._marks: dict[Any, Drive] = {}

        def terms(pieces: list[Piece]) -> tuple[Term, ...]:
            return tuple(Term(to_sum(p.matrix), self._mark(p.drive, p.frequency)) for p in pieces)

        hamiltonian = terms(model.hamiltonian)
        jumps = [
            Jump(terms(p), jump.rate, self._mark(jump.drive, 0.0)) for p, jump, _ in model.jumps
        ]
        self.terms = hamiltonian, tuple(jumps)
        self._built = liouvillian.build(*self.terms, num_spins)

    def _mark(self, drive: Drive | None, frequency: float) -> Drive | None:
        """A stand-in for a drive and its phase, which is the same object for the same two."""
        if drive is None and not frequency:
            return None
        key = drive and liouvillian.identity_of(drive), frequency
        self._sources[key] = drive, frequency
        return self._marks.setdefault(key, lambda _: key)

    def along(self, user_time: Callable[[np.ndarray], np.ndarray], sign: int) -> Liouvillian:
        """𝓛 as a function of a run's elapsed time s, with the phases e^(i · sign · ωs)."""
        sources = [self._sources[mark(None)] for mark in self._built.drives]
        names = self._built.drive_names

        def values(elapsed: np.ndarray) -> np.ndarray:
            times, known, columns = user_time(elapsed), {}, []
            for (drive, frequency), name in zip(sources, names, strict=True):
                key = drive and liouvillian.identity_of(drive)
                if key not in known:
                    known[key] = 1 if drive is None else drives.sample(drive, times, name)
                columns.append(known[key] * np.exp(1j * sign * frequency * elapsed))
            return np.stack(columns, axis=1)

        bundle = Bundle(values, ())
        return dataclasses.replace(
            self._built, drives=tuple(map(bundle.drive, range(len(sources))))
        )
