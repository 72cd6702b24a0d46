"""From the outcomes of circuits to linear estimates and their sampling errors."""

import collections
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pennylane_lindblad.execution.outcome import Outcome
from pennylane_lindblad.execution.readout_errors import tabulate
from pennylane_lindblad.model.algebra.pauli import unique_rows
from pennylane_lindblad.variational.measurement import settings, sums
from pennylane_lindblad.variational.measurement.settings import ANCILLA, DIFFERENCE, Setting
from pennylane_lindblad.variational.measurement.sums import Symmetries, WordSum

DENSE_WIRES = 13
"""Up to this many measured wires, all outcomes are tabulated."""


class ObservableGroup:
    """Observables that one setting reads, each a row of `weights` times the terms.

    An observable's *score* is its value for one outcome, so its estimate is the mean score.

    Attributes:
        rows: The rows of `weights` that are not zero. The others are dropped.
    """

    def __init__(self, setting: Setting, terms: np.ndarray, weights: Any) -> None:
        weights = scipy.sparse.csr_array(weights)
        self.setting = setting
        self.rows = np.flatnonzero(np.diff(weights.indptr))
        self._terms = terms
        self._weights = weights[self.rows]

    @functools.cached_property
    def table(self) -> np.ndarray:
        """Each estimate's score for every outcome."""
        return self._scores(tabulate(np.ones(2**self.setting.num_wires))[0])

    def score(self, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """The scores of the outcomes in some samples or probabilities, and their frequencies."""
        result = np.asarray(result)
        if result.ndim == 2:
            first, inverse = unique_rows(result.astype(np.uint8))
            return self._scores(result[first].astype(np.uint8)), np.bincount(inverse) / len(result)
        wires = self.setting.num_wires
        if wires <= DENSE_WIRES or len(self.rows) * 2**wires <= 2**20:
            return self.table, result
        bits, frequencies = tabulate(result)
        return self._scores(bits), frequencies

    def _scores(self, bits: np.ndarray) -> np.ndarray:
        # At most about 2^22 values of terms are held at once.
        chunks = np.array_split(bits, 1 + len(bits) * len(self._terms) // 2**22)
        return np.hstack([self._weights @ self.setting.values(self._terms, b) for b in chunks])


class Contribution(NamedTuple):
    """One circuit's share of a vector of estimates: `scale` times its group's, added at `rows`."""

    group: ObservableGroup
    rows: np.ndarray
    scale: float = 1.0


class LinearEstimates(NamedTuple):
    """A vector of `size` estimates, summed over independent circuits."""

    size: int
    contributions: Sequence[Contribution]

    @classmethod
    def of(cls, size: int, groups: Sequence[ObservableGroup]) -> "LinearEstimates":
        """One circuit for each group."""
        return cls(size, [Contribution(group, group.rows) for group in groups])

    def mean(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        total = np.zeros(self.size)
        for (group, rows, scale), outcome in zip(self.contributions, outcomes, strict=True):
            scores, frequencies = group.score(outcome.result)
            total[rows] += scale * (scores @ frequencies)
        return total

    def covariance(self, outcomes: Sequence[Outcome], shots: int | None) -> np.ndarray:
        """The covariance of their sampling errors."""
        total = np.zeros((self.size, self.size))
        if not shots:
            return total
        for rows, root in self._roots(outcomes, shots):
            total[np.ix_(rows, rows)] += root @ root.T
        return total

    def fluctuations(
        self, outcomes: Sequence[Outcome], shots: int, rng: np.random.Generator, count: int
    ) -> np.ndarray:
        """`count` Gaussian draws with that covariance, as columns."""
        total = np.zeros((self.size, count))
        for rows, root in self._roots(outcomes, shots):
            total[rows] += root @ rng.standard_normal((root.shape[1], count))
        return total

    def _roots(
        self, outcomes: Sequence[Outcome], shots: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Independent errors: that of each run, then that of each qubit's calibration.

        Each comes as the rows that it affects, and a matrix R whose RRᵀ is its covariance there.
        """
        # A calibration has two error rates, and all circuits that read its qubit share them.
        shared: dict[Hashable, np.ndarray] = collections.defaultdict(
            lambda: np.zeros((self.size, 2))
        )
        for (group, rows, scale), outcome in zip(self.contributions, outcomes, strict=True):
            for weight, run in outcome.runs:
                scores, frequencies = group.score(run.raw)
                if run.readout_errors is not None:
                    shifts = scale * weight * scores @ run.readout_errors.shifts(run.corrected).mT
                    for source, shift in zip(run.readout_errors.sources, shifts, strict=True):
                        shared[source][rows] += shift
                    scores = run.readout_errors.rescore(scores)
                weights = abs(scale * weight) * np.sqrt(np.abs(frequencies) / max(shots - 1, 1))
                yield rows, (scores - (scores @ frequencies)[:, None]) * weights
        yield from ((np.arange(self.size), root) for root in shared.values())


Grouping = Callable[[np.ndarray, np.ndarray], list[tuple[Setting, np.ndarray]]]
"""Finds the settings for terms and their labels, as `settings.group` does."""


def observable_groups(
    terms: np.ndarray, labels: np.ndarray, weights: Any, grouping: Grouping
) -> list[ObservableGroup]:
    """Estimate `weights` @ v, where v[label] is the mean of all measured terms with that label."""
    if not len(terms):
        return []
    settings = grouping(terms, labels)
    readings = np.bincount(np.concatenate([labels[read] for _, read in settings]))
    shares = scipy.sparse.csc_array(scipy.sparse.csc_array(weights).multiply(1 / readings))
    return [
        ObservableGroup(setting, terms[read], shares[:, labels[read]]) for setting, read in settings
    ]


def _stacked(operators: Sequence[WordSum]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The words of all operators, their coefficients, and the operator that each comes from."""
    owners = np.repeat(np.arange(len(operators)), [len(op.words) for op in operators])
    coeffs = np.concatenate([op.coeffs for op in operators])
    return np.vstack([op.words for op in operators]), coeffs, owners


def with_ancilla(words: np.ndarray, letter: str | None) -> np.ndarray:
    """Words as terms, with this letter on the ancilla."""
    return np.pad(words, ((0, 0), (0, 1)), constant_values=ANCILLA[letter] if letter else 0)


def expectations(
    operators: Sequence[WordSum],
    permutations: Symmetries,
    grouping: Grouping = settings.group,
) -> tuple[np.ndarray, list[ObservableGroup]]:
    """Re ⟨ψ|O|ψ⟩ for a symmetric real ψ: a constant for each operator, and groups for the rest."""
    words, coeffs, owners = _stacked(operators)
    acts = words.any(axis=1)
    constants = np.bincount(owners[~acts], coeffs.real[~acts], len(operators))
    used = acts & (coeffs.real != 0)
    terms = owners[used], words[used], coeffs.real[used]
    return constants, symmetric_groups(len(operators), *terms, permutations, grouping)


def symmetric_groups(
    size: int,
    rows: np.ndarray,
    words: np.ndarray,
    coeffs: np.ndarray,
    permutations: Symmetries,
    grouping: Grouping,
    ancilla: str | None = None,
) -> list[ObservableGroup]:
    """Estimate `size` sums, where coeffs[k] · words[k] belongs to sum rows[k].

    Words that a symmetry maps to each other have the same value, so any of them can be measured.
    """
    if not len(words):
        return []
    members, labels = sums.orbits(words, permutations)
    places = rows, labels[sums.find(members, words)]
    weights = scipy.sparse.coo_array((coeffs, places), shape=(size, labels.max() + 1))
    return observable_groups(with_ancilla(members, ancilla), labels, weights, grouping)


def interference_terms(operators: Sequence[WordSum]) -> tuple[np.ndarray, np.ndarray]:
    """Terms, and weights that give Re ⟨x|O|y⟩ in the state (|0⟩|x⟩ + |1⟩|y⟩) / √2."""
    words, coeffs, owners = _stacked(operators)
    terms = np.vstack([with_ancilla(words, "X"), with_ancilla(words, "Y")])
    values = np.concatenate([coeffs.real, -coeffs.imag])
    is_used = values != 0
    terms = terms[is_used]
    owners = np.tile(owners, 2)[is_used]
    values = values[is_used]
    first, inverse = unique_rows(terms)
    weights = np.zeros((len(operators), len(first)))
    weights[owners, inverse] = values
    return terms[first], weights


def interferences(
    operators: Sequence[WordSum], grouping: Grouping = settings.group, *, pair: bool = True
) -> list[ObservableGroup]:
    """The groups for `interference_terms`. With `pair`, they are first `_paired`."""
    terms, weights = interference_terms(operators)
    if pair:
        terms, weights = _paired(terms, weights)
    return observable_groups(terms, np.arange(len(terms)), weights, grouping)


def _paired(terms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure w · P ⊗ Qᵀ − w · Q ⊗ Pᵀ on one site as one term, and not as two.

    For three layers on a decaying Ising pair, this takes 166 circuits in place of 207.
    """
    words = terms[:, :-1]
    ancillas = terms[:, -1]
    mirrors = sums.find(terms, np.column_stack([sums.mirror(words), ancillas]))
    is_local = np.count_nonzero(words, axis=1) == 1
    paired = terms.copy()
    keep = np.ones(len(terms), dtype=bool)
    for k in np.flatnonzero(is_local & (mirrors >= 0)):
        site = words[k].argmax()
        other = mirrors[k]
        opposite = np.abs(weights[:, k] + weights[:, other]) <= 1e-12 * np.abs(weights[:, k])
        if words[k, site] in DIFFERENCE and opposite.all():
            paired[k, site] = DIFFERENCE[words[k, site]]
            keep[other] = False
    return paired[keep], weights[:, keep]


def interferences_by_site(operators: Sequence[WordSum]) -> list[ObservableGroup]:
    """Like `interferences`, with all terms on single sites in two settings for each operator.

    The Hermitian and the anti-Hermitian part on a site are each read in their own eigenbasis. For
    bricks on a decaying Ising pair, this takes 146 circuits in place of 194.
    """
    groups: list[ObservableGroup] = []
    couplings = []
    for row, operator in enumerate(operators):
        is_local = np.count_nonzero(operator.words, axis=1) == 1
        couplings.append(WordSum(operator.words[~is_local], operator.coeffs[~is_local]))
        words = operator.words[is_local]
        coeffs = operator.coeffs[is_local]
        for letter, weights in (("X", coeffs.real), ("Y", -coeffs.imag)):
            if not weights.any():
                continue
            bases = tuple(settings.eigenbasis(codes, weights) for codes in words.T)
            terms = with_ancilla(np.eye(len(bases), dtype=int), letter)
            shares = np.zeros((len(operators), len(bases)))
            shares[row] = 1
            groups.append(ObservableGroup(Setting(bases, letter), terms, shares))
    if any(len(operator.words) for operator in couplings):
        groups += interferences(couplings)
    return groups
