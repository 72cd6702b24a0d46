"""Two-time correlations ⟨a(t) b⟩ = Tr[a e^(tℒ) (b ρ)] from Trotter circuits.

For each Pauli word B of b, one more qubit controls B from the state |+⟩. It is at once turned from
the basis of X, or of Y, into that of Z. Weighted by that qubit's Z, the spins' state is then
(Bρ + ρB) / 2, or (Bρ − ρB) / 2i. So only a bit must last through the steps, and no coherence.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pennylane_lindblad.circuits import conversion
from pennylane_lindblad.circuits.blocks import Block, Circuit
from pennylane_lindblad.circuits.steps.splitting import Splitting
from pennylane_lindblad.circuits.synthesis.builder import TO_X
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.trotterization.planning import Planner, TrotterCircuits
from pennylane_lindblad.trotterization.schemes import Scheme
from pennylane_lindblad.trotterization.starts import Start
from pennylane_lindblad.utils import limits

_INTO_Z = {1: (0.0, -np.pi / 2, 0.0), 1j: (np.pi / 2, 0.0, 0.0)}
"""For the weight of the bit in Bρ, the angles about x, y and z that take X or Y to Z."""


class Recipe(NamedTuple):
    """What `trotter` was asked, from which the same steps are planned for another state."""

    splitting: Splitting
    start: tuple[Block, ...]
    start_error: float
    times: np.ndarray
    tol: float
    scheme: Scheme
    steps: list[int] | None
    fit: bool

    def plans_after_any_word(self) -> list[TrotterCircuits]:
        """The steps alone, with an error that holds whatever has been done to the start."""
        unknown = Start((), self.start_error, None)
        planner = Planner(self.splitting, unknown, self.times, self.tol, self.scheme)
        return planner.plans(self.steps, self.fit)


def _recorded(word: np.ndarray, weight: complex) -> list[Block]:
    """The blocks that record a word in the qubit after the spins."""
    record = len(word)
    blocks = [Block("XYZ", (record,), (0.0, np.pi / 2, 0.0))]
    for site in np.flatnonzero(word).tolist():
        into_x = TO_X[pauli.LETTERS[word[site]]]
        blocks.append(conversion.one_qubit_gate(into_x, site))
        blocks.append(Block("link", (record, site)))
        blocks.append(conversion.one_qubit_gate(into_x.conj().T, site))
    return [*blocks, Block("XYZ", (record,), _INTO_Z[weight])]


def _records(early: PauliSum) -> Iterator[tuple[complex, list[Block]]]:
    """Weights and blocks, whose weighted states add up to b ρ."""
    for word, coeff in zip(early.codes, early.coeffs, strict=True):
        if coeff and word.any():
            yield from ((coeff * weight, _recorded(word, weight)) for weight in _INTO_Z)
        elif coeff:
            yield coeff, []


def with_record(observables: Iterable[PauliSum]) -> list[PauliSum]:
    """Each observable, times the Z of the qubit after the spins."""
    return [
        PauliSum.from_codes(np.pad(op.codes, ((0, 0), (0, 1)), constant_values=3), op.coeffs)
        for op in observables
    ]


def correlated(
    plans: Sequence[TrotterCircuits], start: Sequence[Block], early: PauliSum
) -> list[TrotterCircuits]:
    """The plans that take b ρ through these steps, for observables `with_record`."""
    count = 2 * len(early.coeffs) * sum(len(plan.circuits) for plan in plans)
    advice = "Ask for fewer times, or for a b with fewer Pauli words."
    limits.check_limit(count, limits.BATCH, "The correlation takes {} circuits", advice)
    cnots = 2 * len(early.coeffs) * sum(plan.circuits[0].cnots for plan in plans)
    limits.check_limit(cnots, limits.PLANNED_GATES, "The correlation takes {} CNOTs", advice)
    factors, records = zip(*_records(early), strict=True)
    with_records = []
    for plan in plans:
        pairs = itertools.product(plan.circuits, records)
        circuits = tuple(
            Circuit((), (*start, *record, *circuit.blocks)) for circuit, record in pairs
        )
        steps = tuple(np.repeat(plan.steps, len(records)).tolist())
        weights, check = (np.kron(row, factors) for row in (plan.weights, plan.check))
        # A word B keeps the trace norm of ρ, so Bρ errs no more than the worst state does.
        error = plan.error * float(np.abs(early.coeffs).sum())
        with_records.append(TrotterCircuits(circuits, steps, weights, check, error))
    return with_records
