"""Rotating frames: taking a large one-spin part H₀ out of the Hamiltonian, with no term dropped.

In the frame of H₀, an operator is the sum of its parts that change the energy by ω, each times
e^(iωt). A frame helps if the parts that then oscillate quickly are weak.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pennylane_lindblad.model.algebra import liouvillian
from pennylane_lindblad.model.algebra.liouvillian import Drive, Jump, Liouvillian, Term
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.model.reach import cleaned
from pennylane_lindblad.model.time_dependence import drives
from pennylane_lindblad.model.time_dependence.drives import JointDrives

_MOST_COMPONENTS = 200
"""A frame that gives the Liouvillian more amplitudes than this is not used."""


class Piece(NamedTuple):
    """The term `matrix` · `drive`(t) · e^(i · `frequency` · t). `size` is the drive's mean size."""

    matrix: np.ndarray
    drive: Drive | None = None
    size: float = 1.0
    frequency: float = 0.0


class Matrices(NamedTuple):
    """A model as matrices.

    Attributes:
        hamiltonian: The pieces of H. The first is its constant part.
        jumps: For each jump, its pieces, its `Jump`, and the mean of its rate.
    """

    hamiltonian: list[Piece]
    jumps: list[tuple[list[Piece], Jump, float]]

    @property
    def constant(self) -> np.ndarray:
        """The part of H that does not depend on time."""
        return self.hamiltonian[0].matrix

    def count_components(self) -> int:
        """About how many amplitudes the Liouvillian has."""
        varied = (pieces for pieces, _, _ in self.jumps if len(pieces) > 1)
        return 2 * len(self.hamiltonian) + sum(len(pieces) ** 2 for pieces in varied)

    def step_rate(self) -> float:
        """The rate whose inverse sets the length of a time step.

        A step of third order errs by a (ω + r)³ δt⁴ for a term of size a and frequency ω, where r
        is the size of all terms.
        """
        root_dimension = len(self.constant) ** 0.5
        terms = []
        for piece in self.hamiltonian:
            # The commutator with a traceless H has √2 times the root mean square of H.
            norm = np.linalg.norm(_traceless(piece.matrix))
            terms.append((2**0.5 * piece.size * norm / root_dimension, piece.frequency))
        for pieces, _, rate in self.jumps:
            sizes = [piece.size * np.linalg.norm(piece.matrix) / root_dimension for piece in pieces]
            # Each pair of pieces A and B gives a term AρB†, at the difference of their frequencies.
            sized = list(zip(sizes, pieces, strict=True))
            for (a, first), (b, second) in itertools.product(sized, sized):
                terms.append((rate * a * b, first.frequency - second.frequency))
        amplitudes, frequencies = np.array(terms).T
        total = np.linalg.norm(amplitudes)
        step_errors = amplitudes * (np.abs(frequencies) + total) ** 3
        return float(np.linalg.norm(step_errors) ** 0.25)


def _traceless(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))


class _Frame:
    """The eigenbasis of H₀, in which each entry of an operator has one frequency."""

    def __init__(self, generator: np.ndarray) -> None:
        energies, self._basis = np.linalg.eigh(generator)
        self._gaps = energies[:, None] - energies
        self._resolution = 1e-12 * np.abs(energies).max()

    def _rounded(self, frequency: float) -> float:
        return float(frequency) if abs(frequency) > self._resolution else 0.0

    def split(self, piece: Piece, scale: float = 0.0) -> list[Piece]:
        """A piece as a sum of parts of one frequency each. `scale` is that of `reach.cleaned`."""
        basis = self._basis
        entries = cleaned(basis.conj().T @ piece.matrix @ basis, scale)
        gaps = np.sort(self._gaps[entries != 0])
        is_new = np.diff(gaps, prepend=-np.inf) > self._resolution
        # With more frequencies than this, the frame is refused in any case.
        frequencies = gaps[is_new][: _MOST_COMPONENTS + 1]
        labels = np.searchsorted(frequencies, self._gaps, side="right") - 1
        return [
            piece._replace(
                matrix=basis @ np.where(labels == k, entries, 0) @ basis.conj().T,
                frequency=self._rounded(frequency),
            )
            for k, frequency in enumerate(frequencies)
        ]

    def split_jump(self, pieces: list[Piece]) -> list[Piece]:
        """A jump's overall phase does nothing, so its largest part is given the frequency zero."""
        parts = [part for piece in pieces for part in self.split(piece)]
        if not parts:
            return []
        main = max(parts, key=lambda part: np.linalg.norm(part.matrix)).frequency
        return [part._replace(frequency=self._rounded(part.frequency - main)) for part in parts]


def rotated(model: Matrices, generator: np.ndarray) -> Matrices | None:
    """The model in the frame of the matrix `generator`, unless that takes too many terms."""
    frame = _Frame(generator)
    remainder = Piece(_traceless(model.constant - generator))
    parts = frame.split(remainder, scale=float(np.abs(model.constant).max()))
    constant = sum((part.matrix for part in parts if part.frequency == 0), 0 * generator)
    hamiltonian = [Piece(constant), *(part for part in parts if part.frequency != 0)]
    for piece in model.hamiltonian[1:]:
        hamiltonian += frame.split(piece)
    jumps = [(frame.split_jump(pieces), jump, rate) for pieces, jump, rate in model.jumps]
    result = Matrices(hamiltonian, jumps)
    return result if result.count_components() <= _MOST_COMPONENTS else None


def best_weights(
    model: Matrices, spins: Sequence[np.ndarray], leaks: np.ndarray, populations: np.ndarray
) -> np.ndarray | None:
    """The weights of the one-spin operators `spins` in the frame that helps most, if any does.

    Two frames H₀ = Σ w · spin are tried: the one nearest to H among those in which the model stays
    constant, and the nearest of all. H₀ must keep the space of the matrices invariant, and `leaks`
    is the Gram matrix of the parts of `spins` that lead out of it. `populations` is the initial
    operator's weight on each level.
    """
    # The model stays constant if H commutes with H₀, and each jump has a single frequency.
    strict = leaks + _commutator_gram(model.constant, spins, may_scale=False)
    for pieces, _, _ in model.jumps:
        grams = [_commutator_gram(piece.matrix, spins, may_scale=True) for piece in pieces]
        strict = strict + sum(grams)

    even = np.full(len(populations), 1 / len(populations))
    best = None
    # The factors by which a frame must lower the step rate, here and below, are empirical.
    rate_to_beat = 0.6 * model.step_rate()
    for penalty in (strict, leaks):
        weights = _nearest_weights(model.constant, spins, penalty, even)
        if not weights.any():
            continue
        in_frame = rotated(model, np.tensordot(weights, spins, 1))
        if in_frame is None or in_frame.step_rate() >= rate_to_beat:
            continue
        best = weights
        rate_to_beat = 0.5 * in_frame.step_rate()
        if penalty is strict and len(model.hamiltonian) == 1:
            # For unevenly spaced levels, fit the frame mainly to those that the state starts on.
            shares = 0.98 * populations + 0.02 * even
            best = _nearest_weights(model.constant, spins, penalty, shares)
    return best


def _nearest_weights(
    hamiltonian: np.ndarray, spins: Sequence[np.ndarray], penalty: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """The least-squares fit of Σ w · spin to H, among the w in the null space of `penalty`.

    It minimises the variance of their difference, in a state with these `shares` of the levels.
    """

    def centred(matrix: np.ndarray) -> np.ndarray:
        shifted = matrix - (shares @ matrix.diagonal()) * np.eye(len(matrix))
        return (shifted * np.sqrt(shares * len(shares))).ravel()

    penalties, directions = np.linalg.eigh(penalty)
    allowed = directions[:, penalties < 1e-14 * max(penalties.max(), 1)]
    generators = allowed.T @ np.array([centred(spin) for spin in spins])
    # The normal equations are solved in the eigenbasis of their matrix, without its null space.
    values, vectors = np.linalg.eigh((generators.conj() @ generators.T).real)
    kept = values > 1e-6  # The others are constant on these levels, and rotate nothing.
    values = values[kept]
    vectors = vectors[:, kept]
    overlaps = (generators.conj() @ centred(hamiltonian)).real
    return allowed @ vectors @ (overlaps @ vectors / values)


def _commutator_gram(
    matrix: np.ndarray, spins: Sequence[np.ndarray], may_scale: bool
) -> np.ndarray:
    """The Gram matrix of each spin's commutator with a matrix.

    With `may_scale`, any multiple of the matrix itself is first taken out of the commutators.
    """
    unit = matrix / (np.linalg.norm(matrix) or 1)
    rows = np.array([(spin @ unit - unit @ spin).ravel() for spin in spins])
    if may_scale:
        rows -= np.outer(rows @ unit.ravel().conj(), unit.ravel())
    return (rows.conj() @ rows.T).real


class Rotating:
    """The Liouvillian of a model in a rotating frame, for runs forwards or backwards in time.

    Args:
        model: The pieces.
        to_sum: Turns a matrix into a Pauli sum.
        num_spins: The spins of those sums.
    """

    def __init__(
        self, model: Matrices, to_sum: Callable[[np.ndarray], PauliSum], num_spins: int
    ) -> None:
        # The Liouvillian is built once, with a placeholder for each pair of drive and frequency.
        self._placeholders: dict[Any, Drive] = {}
        self._sources: dict[Any, tuple[Drive | None, float]] = {}

        def terms_of(pieces: list[Piece]) -> tuple[Term, ...]:
            return tuple(
                Term(to_sum(piece.matrix), self._placeholder(piece.drive, piece.frequency))
                for piece in pieces
            )

        hamiltonian = terms_of(model.hamiltonian)
        jumps = tuple(
            Jump(terms_of(pieces), jump.rate, self._placeholder(jump.drive, 0.0))
            for pieces, jump, _ in model.jumps
        )
        self.terms = hamiltonian, jumps
        self._built = liouvillian.build(hamiltonian, jumps, num_spins)

    def _placeholder(self, drive: Drive | None, frequency: float) -> Drive | None:
        """The same object for the same drive and frequency. It returns their key in `_sources`."""
        if drive is None and frequency == 0:
            return None
        key = _identity(drive), frequency
        self._sources[key] = drive, frequency
        return self._placeholders.setdefault(key, lambda _: key)

    def along(self, user_time: Callable[[np.ndarray], np.ndarray], sign: int) -> Liouvillian:
        """𝓛 as a function of a run's elapsed time s, with the phases e^(i · sign · ωs)."""
        sources = [self._sources[placeholder(None)] for placeholder in self._built.drives]
        names = self._built.drive_names

        def values(elapsed: np.ndarray) -> np.ndarray:
            times = user_time(elapsed)
            samples: dict[Any, Any] = {}
            columns = []
            for (drive, frequency), name in zip(sources, names, strict=True):
                key = _identity(drive)
                if key not in samples:
                    samples[key] = 1 if drive is None else drives.sample(drive, times, name)
                columns.append(samples[key] * np.exp(1j * sign * frequency * elapsed))
            return np.stack(columns, axis=1)

        joint_drives = JointDrives(values, ())
        with_phases = tuple(joint_drives.drive(column) for column in range(len(sources)))
        return dataclasses.replace(self._built, drives=with_phases)


def _identity(drive: Drive | None) -> tuple[int, ...] | None:
    return None if drive is None else liouvillian.identity_of(drive)
