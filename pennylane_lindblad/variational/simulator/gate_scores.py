"""What gates that are not yet in a circuit would do for it, if inserted at angle zero.

These are entries of A and C for a longer circuit.
"""

import dataclasses
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.variational.ansatz.circuit import Ansatz
from pennylane_lindblad.variational.ansatz.gates import Generator, Rotation
from pennylane_lindblad.variational.ansatz.layers import Group
from pennylane_lindblad.variational.ansatz.pool import insert
from pennylane_lindblad.variational.simulator.estimator import SimulatedCircuit
from pennylane_lindblad.variational.simulator.tables import flips, tabulate_ansatz

_SANDWICH = pauli.SANDWICH.reshape(16, 16)


class GateScores:
    """Scores gates for a circuit at fixed parameters, whose superstate at the end is `final`."""

    def __init__(
        self, circuit: SimulatedCircuit, ansatz: Ansatz, params: np.ndarray, final: np.ndarray
    ) -> None:
        self.num_spins = ansatz.num_spins
        self._final = final
        self._circuit = circuit
        self._generators = [rotation.generator for rotation in ansatz.layer_rotations]
        self._angles = [2 * gate.weight * params[gate.param] for gate in ansatz.layer_rotations]
        self._flips: dict[Generator, tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _undo(self, index: int, block: np.ndarray) -> np.ndarray:
        """Apply the inverse of one rotation to each column, in place."""
        generator = self._generators[index]
        angle = self._angles[index]
        if generator not in self._flips:
            mask, signs = flips(generator, self.num_spins)
            rows = np.flatnonzero(signs).astype(np.int32)
            self._flips[generator] = rows, rows ^ mask, signs[rows, None]
        rows, partners, signs = self._flips[generator]
        block[rows] = np.cos(angle) * block[rows] - np.sin(angle) * signs * block[partners]
        return block

    def _rewind(
        self, block: np.ndarray, positions: Sequence[int]
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The columns of `block`, taken back through the circuit to each position in turn."""
        here = len(self._angles)
        for position in sorted(set(positions), reverse=True):
            for index in range(here - 1, position - 1, -1):
                block = self._undo(index, block)
            here = position
            yield position, block

    def best_overlaps(
        self,
        residual: np.ndarray,
        positions: Sequence[int],
        supports: Sequence[tuple[int, ...]],
        count: int,
    ) -> Iterator[tuple[int, Generator]]:
        """Positions and generators, by falling |r · tangent|² for each wire that they act on.

        Each position and support gives its best `count`.
        """
        places = []
        scores = []
        pair_indices = []
        vectors = np.stack([self._final, residual], axis=1)
        for position, block in self._rewind(vectors, positions):
            for support in supports:
                indices, weights = _ordered_pairs(len(support))
                score = self._overlaps(block, support)[indices] ** 2 / weights
                best = np.argpartition(-score, min(count, len(score) - 1))[:count]
                places += [(position, support)] * len(best)
                scores.append(score[best])
                pair_indices += indices[best].tolist()
        ranking = np.argsort(-np.concatenate(scores))
        for k in ranking[: 40 * count].tolist():  # The caller cannot use each gate.
            position, support = places[k]
            yield position, _generator(support, pair_indices[k])

    def _overlaps(self, block: np.ndarray, support: tuple[int, ...]) -> np.ndarray:
        """½ r · Kψ = Im r · (PψQ) for all words P and Q on `support`, from the columns ψ and r."""
        size = len(support)
        tensor = block.T.reshape((2,) + (4,) * self.num_spins)
        support_first = np.moveaxis(tensor, [site + 1 for site in support], range(1, size + 1))
        state, residual = support_first.reshape(2, 4**size, -1)
        # The partial trace of |r⟩⟨ψ| over the other sites, with each site's two axes together.
        paired_axes = [axis for site in range(size) for axis in (site, site + size)]
        reduced = (residual @ state.T).reshape((4,) * 2 * size).transpose(paired_axes)
        for _ in support:  # Contracts the first site, and puts its pair of letters last.
            reduced = reduced.reshape(16, -1).T @ _SANDWICH.T
        return reduced.imag.reshape(-1)

    def tangents(self, candidates: Sequence[tuple[int, Group]]) -> np.ndarray:
        """∂ψ/∂θ, as a column, for each group inserted before the rotation at its position."""
        # The present gates hold their angles as weights of one parameter, which is set to 1.
        pairs = zip(self._generators, self._angles, strict=True)
        frozen = tuple(Rotation(generator, 0, angle / 2) for generator, angle in pairs)
        longer = insert(Ansatz(self.num_spins, frozen, (0.0,)), candidates, 0.0)
        circuit = dataclasses.replace(self._circuit, program=tabulate_ansatz(longer))
        return circuit.jacobian(np.ones(1))[:, 1 : longer.num_params]


@functools.cache
def _ordered_pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Indices of the pairs of words with left > right, and the wires that each acts on."""
    codes = pauli.from_index(np.arange(16**size), 2 * size)
    index = np.flatnonzero(pauli.to_index(codes[:, ::2]) > pauli.to_index(codes[:, 1::2]))
    return index, (codes[index] > 0).sum(axis=1)


@functools.lru_cache(maxsize=2**14)
def _generator(support: tuple[int, ...], index: int) -> Generator:
    """The generator whose left and right letters, site by site, are `index` in base 4."""
    letters = {}
    for site in reversed(support):
        index, code = divmod(index, 16)
        left, right = divmod(code, 4)
        letters[site] = pauli.LETTERS[left], pauli.LETTERS[right]
    return Generator.ordered(letters)[0]
