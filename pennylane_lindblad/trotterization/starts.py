"""The state that the steps start from: its circuit, and its reduced state on a few spins."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits import preparation
from pennylane_lindblad.circuits.blocks import Block, Circuit
from pennylane_lindblad.circuits.dense_pass import simulate
from pennylane_lindblad.circuits.mps.expectations import whole_windows
from pennylane_lindblad.circuits.mps.line import WINDOW, Chain
from pennylane_lindblad.circuits.tensors import NOISELESS
from pennylane_lindblad.measuring.bias import read_chain
from pennylane_lindblad.model.algebra.superstate import Superstate
from pennylane_lindblad.utils import limits

_Factor = tuple[Sequence[int], np.ndarray]
"""Some spins, and the expectation values of all their Pauli words."""


class Start(NamedTuple):
    """An initial state.

    Attributes:
        blocks: Its circuit, from |0…0⟩.
        error: How far that circuit's local words may be from those of the state that is meant.
        factors: For some spins, gives the factors of the state that contain them. It is None if the
            state is not known, because the wires hold it already.
    """

    blocks: tuple[Block, ...]
    error: float
    factors: Callable[[Sequence[int]], list[_Factor]] | None

    @classmethod
    def of_state(cls, state: Superstate) -> "Start":
        """For a product of small states, each of which is prepared exactly."""
        mixtures = preparation.mixtures_of(state)
        cnots = sum(mixture.rough_cnots for mixture in mixtures)
        advice = "Start from a simpler state, or from a result of compress."
        limits.check_limit(cnots, limits.GATES, "The state takes about {} CNOTs", advice)
        firsts = itertools.accumulate(state.sizes, initial=0)
        factor_of: dict[int, _Factor] = {}
        for first, size, vector in zip(firsts, state.sizes, state.factors, strict=False):
            spins = range(first, first + size)
            factor_of.update(dict.fromkeys(spins, (spins, np.asarray(vector / vector[0]))))

        def factors(spins: Sequence[int]) -> list[_Factor]:
            return [factor_of[first] for first in {factor_of[spin][0][0] for spin in spins}]

        blocks = tuple(preparation.product_of(mixtures))
        return cls(blocks, preparation.initial_error(state), factors)

    @classmethod
    def of_fit(
        cls, circuit: Circuit, error: float, num_spins: int, chain: Chain | None, tol: float
    ) -> "Start":
        """For a circuit of `compress`."""
        if chain is None or num_spins <= limits.SIMULATOR_SPINS:
            whole = range(num_spins), simulate(circuit.blocks, num_spins)
            return cls(circuit.blocks, error, lambda _: [whole])
        windows = whole_windows(read_chain(chain, circuit, NOISELESS, [], tol).windows, chain)
        return cls(circuit.blocks, error, functools.partial(_chain_factors, windows, chain))

    def reduced(self, spins: Sequence[int]) -> np.ndarray:
        """The expectation values of all words on these spins, which ascend."""
        assert self.factors is not None
        tensor, order = np.ones(()), []
        for factor_spins, values in self.factors(spins):
            # Tracing out a spin keeps the words that have the identity there.
            kept = tuple(slice(None) if spin in spins else 0 for spin in factor_spins)
            tensor = np.multiply.outer(tensor, values.reshape((4,) * len(factor_spins))[kept])
            order += [spin for spin in factor_spins if spin in spins]
        return tensor.transpose(np.argsort(order)).ravel()


def _chain_factors(windows: np.ndarray, chain: Chain, spins: Sequence[int]) -> list[_Factor]:
    """Spins that share a window keep their correlations, and the others lose them."""
    count = len(chain.order)
    left = set(spins)
    factors: list[_Factor] = []
    members = [[chain.order[(k + j) % count] for j in range(WINDOW)] for k in range(len(windows))]
    while left:
        best = max(range(len(windows)), key=lambda k: len(left.intersection(members[k])))
        kept = tuple(slice(None) if spin in left else 0 for spin in members[best])
        values = windows[best].reshape((4,) * WINDOW)[kept]
        factors.append(([spin for spin in members[best] if spin in left], values))
        left -= set(members[best])
    return factors
