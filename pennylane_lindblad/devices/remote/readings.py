"""What `lindblad.remote` measures for a circuit, and the results that it makes of that.

Each measurement has some *rows* in the circuit's `MeasuredResult`: one for an expectation value or
a variance, one for each probability, and for samples or counts the mean of their eigenvalues.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP, VarianceMP
from pennylane.operation import Operator
from pennylane.wires import Wires

from pennylane_lindblad.devices import feedback, word_sums
from pennylane_lindblad.devices.front import AVERAGES
from pennylane_lindblad.devices.sampling import Sampling
from pennylane_lindblad.devices.tapes import kind_of
from pennylane_lindblad.measuring.batch import Sampled, whole_shots
from pennylane_lindblad.measuring.result import Judged
from pennylane_lindblad.model.algebra import pauli
from pennylane_lindblad.model.algebra.pauli import PauliSum
from pennylane_lindblad.utils import limits

_MOST_PROBABILITY_WIRES = 10
"""Each outcome is an observable with as many words as there are outcomes."""


class Setting(NamedTuple):
    """Observables that are read after the circuit and some further gates.

    Attributes:
        gates: They turn the wires into the basis that is read.
        observables: Only the first setting may have none.
        keeps_bits: Whether the observables are all read by one circuit, whose bits are wanted.
    """

    gates: Sequence[Operator]
    observables: list[PauliSum]
    keeps_bits: bool = False


class _Rows(NamedTuple):
    """A measurement's observables, as a run among those of one of the settings."""

    setting: int
    places: slice
    labels: list[str]


def _pauli_sum(codes: np.ndarray, coeffs: Any) -> PauliSum:
    return PauliSum.from_codes(codes, np.asarray(coeffs, float))


def _projectors(letters: np.ndarray, sites: Sequence[int]) -> list[PauliSum]:
    """Π (1 ± σ) / 2 over the sites, for each string of bits."""
    what, advice = "qp.probs would read {} wires", "Use qp.counts."
    limits.check_limit(len(sites), _MOST_PROBABILITY_WIRES, what, advice)
    size = 2 ** len(sites)
    codes = np.zeros((size, len(letters)), np.uint8)
    codes[:, sites] = (np.arange(size)[:, None] >> np.arange(len(sites))[::-1] & 1) * letters[sites]
    words = pauli.to_words(codes)
    return [PauliSum(words, signs / size, len(letters)) for signs in scipy.linalg.hadamard(size)]


class TapeReadout:
    """The measurements of one circuit.

    Args:
        measurements: Each without a shot vector.
        wires: Those of the whole batch.
        own_wires: Those that a measurement of all wires reads.

    Attributes:
        settings: What is to be measured. The first has no gates, and may have no observables.
    """

    def __init__(
        self, measurements: Sequence[MeasurementProcess], wires: Wires, own_wires: Wires
    ) -> None:
        self._wires = wires
        self._measurements = [feedback.on_outcome_wires(mp, own_wires) for mp in measurements]
        self.settings = [Setting((), [])]
        sampled = [mp for mp in self._measurements if not isinstance(mp, AVERAGES)]
        self._sampling = Sampling(sampled, wires)
        for letters, gates in self._sampling.bases:
            words = word_sums.single_words(np.diag(letters)[letters > 0])
            self.settings.append(Setting(gates, [_pauli_sum(*word) for word in words], True))
        self._rows = list(map(self._rows_of, self._measurements))

    def _add(self, setting: int, observables: list[PauliSum], labels: list[str]) -> _Rows:
        listed = self.settings[setting].observables
        listed += observables
        return _Rows(setting, slice(len(listed) - len(observables), len(listed)), labels)

    def _rows_of(self, mp: MeasurementProcess) -> _Rows:
        name = f"{kind_of(mp).lower()} of {mp.obs or mp.wires.tolist()}"
        if isinstance(mp, ExpectationMP | VarianceMP):
            sums = word_sums.reading_of(mp, self._wires).sums
            label = str(mp.obs) if isinstance(mp, ExpectationMP) else name
            return self._add(0, [_pauli_sum(*total) for total in sums], [label])
        sites = self._wires.indices(mp.wires)
        if isinstance(mp, ProbabilityMP):
            ((letters, gates),) = Sampling([mp], self._wires).bases
            projectors = _projectors(letters, sites)
            if gates:
                self.settings.append(Setting(gates, []))
            labels = [f"{name}: {k:0{len(sites)}b}" for k in range(len(projectors))]
            return self._add(len(self.settings) - 1 if gates else 0, projectors, labels)
        basis = self._sampling.basis_of(mp)
        letters, gates = self._sampling.bases[basis]
        if mp.obs is not None and not gates:
            total = _pauli_sum(*word_sums.word_sum(mp.obs, self._wires))
            return self._add(1 + basis, [total], [str(mp.obs)])
        words = word_sums.single_words(np.diag(letters)[sites])
        labels = [f"{name}: mean sign of wire {wire}" for wire in mp.wires]
        return self._add(1 + basis, [_pauli_sum(*word) for word in words], labels)

    @property
    def labels(self) -> tuple[str, ...]:
        """One for each row."""
        return tuple(label for rows in self._rows for label in rows.labels)

    def judged(self, by_setting: Sequence[Judged]) -> Judged:
        """The rows, from the observables of each setting."""
        columns = []
        for mp, (setting, places, _) in zip(self._measurements, self._rows, strict=True):
            table = np.real(by_setting[setting])[:, places]
            if isinstance(mp, VarianceMP):
                (square, mean), *errors = table
                # δ(⟨O²⟩ − ⟨O⟩²) ≤ δ⟨O²⟩ + (2 |⟨O⟩| + δ⟨O⟩) δ⟨O⟩.
                of_variance = [a + (2 * abs(mean) + b) * b for a, b in errors]
                table = np.array([[square - mean**2, *of_variance]]).T
            columns.append(table)
        return Judged(*np.hstack(columns))

    def results(
        self,
        rows: np.ndarray,
        samples: Sequence[Sampled],
        shots: int | None,
        rng: np.random.Generator,
    ) -> Any:
        """As a device returns them, from the values of the rows and what each setting gave."""
        sampled: Any = ()
        if self._sampling.bases:
            assert shots is not None
            of_bases = samples[1 : 1 + len(self._sampling.bases)]
            bits = [_bits(sample, shots, rng) for sample in of_bases]
            sampled = self._sampling.results_of(bits)
        remaining = iter(sampled)
        stops = np.cumsum([len(of_one.labels) for of_one in self._rows])
        results = []
        for mp, values in zip(self._measurements, np.split(rows, stops), strict=False):
            if isinstance(mp, AVERAGES):
                results.append(values if isinstance(mp, ProbabilityMP) else values[0])
            else:
                results.append(next(remaining))
        return results[0] if len(results) == 1 else tuple(results)


def _bits(sample: Sampled, shots: int, rng: np.random.Generator) -> np.ndarray:
    """A backend's counts have lost the order of the shots, so they get a random one."""
    if not sample.outcomes:
        return np.zeros((shots, 0), int)
    (outcome,) = sample.outcomes
    result = np.sum([weight * run.corrected for weight, run in outcome.runs], axis=0)
    bits, counts = whole_shots(result, shots)
    return rng.permutation(np.repeat(bits, counts, axis=0)).astype(int)
