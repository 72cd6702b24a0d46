"""One batch with a circuit for each state and group of words, and the values that it gives."""

import collections
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qp
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.circuits import resets, template
from pennylane_lindblad.circuits.synthesis.builder import Gate
from pennylane_lindblad.circuits.template import WHY_WIRES, labels_with_ancilla
from pennylane_lindblad.execution.backend import cost_of, is_plain_mixed, truncates
from pennylane_lindblad.execution.outcome import Needs, Outcome, Places, Run, Usage, regrouped
from pennylane_lindblad.execution.readout_errors import tabulate
from pennylane_lindblad.execution.runner import Runner
from pennylane_lindblad.measuring.groups import Group, WordList, grouped, listed
from pennylane_lindblad.measuring.result import MeasuredResources
from pennylane_lindblad.model.algebra.pauli import PauliSum, unique_rows
from pennylane_lindblad.utils import limits
from pennylane_lindblad.utils.arrays import nearest_distribution

MOST_TABULATED_WIRES = 12
"""Up to this many measured wires, a circuit returns probabilities, and beyond it samples."""


class Readings(NamedTuple):
    """Circuits, each of which is to be read for the same observables."""

    circuits: Sequence[Sequence[Gate]]
    observables: Sequence[PauliSum]


class Sampled(NamedTuple):
    """The observables after one circuit. The real parts of all come before the imaginary ones.

    Attributes:
        mean: Their values.
        variance: That of the values, from the circuit's own shots.
        shifts: How far the errors of each read-out calibration move them. Circuits share those.
        outcomes: What each group of words gave.
    """

    mean: np.ndarray
    variance: np.ndarray
    shifts: dict[Hashable, np.ndarray]
    outcomes: Sequence[Outcome] = ()


def combined(
    samples: Sequence[Sampled], weights: Sequence[float] | np.ndarray = (1.0,)
) -> tuple[np.ndarray, np.ndarray]:
    """A weighted sum of the observables after several circuits, and its standard error."""
    mean = np.zeros(len(samples[0].mean) // 2, complex)
    variance = np.zeros(len(mean))
    shifts: dict[Hashable, Any] = collections.defaultdict(complex)
    for weight, sample in zip(weights, samples, strict=True):
        mean += weight * _as_complex(sample.mean)
        variance += abs(weight) ** 2 * sample.variance.reshape(2, -1).sum(axis=0)
        for source, shift in sample.shifts.items():
            shifts[source] += weight * _as_complex(shift)
    # Within one calibration the shifts have added up. Different error rates are independent.
    variance += sum((np.abs(shift) ** 2).sum(axis=1) for shift in shifts.values())
    return mean, np.sqrt(variance)


def _as_complex(rows: np.ndarray) -> np.ndarray:
    real, imaginary = np.split(rows, 2)
    return real + 1j * imaginary


def gets_channels(device: Any, spins: int) -> bool:
    """Whether it is a simulator of this package, or `default.mixed` with no wire to spare."""
    return is_plain_mixed(device) and (
        len(device.wires or ()) == spins or device.name.startswith("lindblad.")
    )


class CircuitBatch:
    """All circuits of one measurement.

    Args:
        readings: What is to be read. Each has at least one observable.
        wires: The model's.
        places: The qubits that the circuits were fitted for.
        device: It decides whether there are ancillas, by `gets_channels`.
        shots: If there are none, `lindblad.tensor` reads all words after one simulation.
    """

    def __init__(
        self,
        readings: Sequence[Readings],
        wires: Sequence[Hashable],
        places: Places | None = None,
        device: Any = None,
        shots: int | None = None,
    ) -> None:
        self._readings = readings
        self._circuits = [gates for reading in readings for gates in reading.circuits]
        # For each circuit, the constants and the groups of its observables.
        self._groupings = []
        split = listed if truncates(device) and not (shots or device.shots) else grouped
        distinct = {id(reading.observables): reading.observables for reading in readings}
        grouping_of = {key: split(observables) for key, observables in distinct.items()}
        for reading in readings:
            self._groupings += [grouping_of[id(reading.observables)]] * len(reading.circuits)
        self._groups = [group for _, groups in self._groupings for group in groups]
        advice = "Ask for fewer times or observables."
        limits.check_limit(
            len(self._groups), limits.BATCH, "The observables take {} circuits", advice
        )
        spins = len(wires)
        self._has_channels = gets_channels(device, spins)
        self._with_ancillas = [
            template.with_ancillas(gates, spins, spins) for gates in self._circuits
        ]
        most_resets = max(map(template.count_resets, self._circuits), default=0)
        self.needs = Needs(
            wires=spins,
            why=WHY_WIRES,
            couplings=_couplings(self._with_ancillas),
            scratch=spins if most_resets and not self._has_channels else 0,
            labels=labels_with_ancilla(wires),
            places=places,
            resets=most_resets,
        )

    @property
    def is_wide(self) -> bool:
        """Whether so many spins are measured that the circuits return samples."""
        return len({spin for group in self._groups for spin in group.spins}) > MOST_TABULATED_WIRES

    def tapes(self, runner: Runner) -> list[Tape]:
        """On the runner's wires, circuit by circuit."""
        labels = runner.labels
        read_out = qp.sample if runner.shots and self.is_wide else qp.probs
        tapes = []
        for body, (_, groups) in zip(self._bodies(labels), self._groupings, strict=True):
            for group in groups:
                if isinstance(group, WordList):
                    tapes.append(Tape(body, group.expvals(labels)))
                    continue
                rotations = [gate.operation(labels) for gate in group.diagonalizing_gates()]
                measurement = read_out(wires=[labels[spin] for spin in group.spins])
                tapes.append(Tape([*body, *rotations], [measurement], runner.shots))
        return tapes

    def _bodies(self, labels: Sequence[Hashable]) -> list[list[Any]]:
        """The operations of each circuit."""
        if self._has_channels:
            queue = qp.tape.make_qscript(template.queue)
            return [queue(gates, tuple(labels), None).operations for gates in self._circuits]

        @functools.cache
        def operation(gate: Gate) -> Any:
            is_reset = gate.name == "Reset"
            return resets.reset(labels[gate.wires[0]]) if is_reset else gate.operation(labels)

        return [list(map(operation, gates)) for gates in self._with_ancillas]

    def run(self, runner: Runner) -> tuple[Sequence[Sequence[Sampled]], MeasuredResources]:
        """For each of the readings, what each of its circuits gave. Then what they took."""
        _check_size(runner)

        def mean(index: int, run: Run) -> np.ndarray:
            return self._groups[index].estimate(run).mean

        tapes = self.tapes(runner)
        outcomes = runner.run(tapes, native=False, value=mean)
        by_circuit = regrouped(outcomes, (groups for _, groups in self._groupings))
        samples = [
            _sampled(constants, groups, own_outcomes, runner.shots)
            for (constants, groups), own_outcomes in zip(self._groupings, by_circuit, strict=True)
        ]
        size = runner.compiled or _size(runner.expand(tapes)[0])
        resources = MeasuredResources(*size, **_usage(runner)._asdict())
        return regrouped(samples, (reading.circuits for reading in self._readings)), resources

    def forecast(self, runner: Runner) -> MeasuredResources:
        """What `run` would take, before any routing."""
        tapes, _ = runner.expand(self.tapes(runner))
        return MeasuredResources(*_size(tapes), **runner.usage_after(tapes)._asdict())

    def counts(self, runner: Runner, spins: Sequence[int]) -> list[dict[str, int]]:
        """The bit strings of these spins after each circuit, if the observable is their Zs."""
        if runner.shots is None:
            raise ValueError("counts needs shots.")
        if runner.execution.mitigation is not None:
            advice = "Count fewer wires, or leave out the mitigation."
            limits.check_limit(
                len(spins), MOST_TABULATED_WIRES, "Mitigated counts are of {} wires", advice
            )
        _check_size(runner)
        columns = [sorted(spins).index(spin) for spin in spins]
        outcomes = runner.run(self.tapes(runner), native=False)
        return [_to_counts(outcome.result, columns, runner.shots) for outcome in outcomes]


def _couplings(circuits: Sequence[Sequence[Gate]]) -> collections.Counter[Any]:
    """For each pair of wires, the most CNOTs in any circuit."""
    most: collections.Counter[Any] = collections.Counter()
    for gates in circuits:
        pairs = (tuple(sorted(gate.wires)) for gate in gates if gate.name == "CNOT")
        most |= collections.Counter(pairs)
    return most


def _sampled(
    constants: np.ndarray,
    groups: list[Group | WordList],
    outcomes: Sequence[Outcome],
    shots: int | None,
) -> Sampled:
    """One circuit's observables, from the outcome of each of its groups."""
    mean = constants + sum(outcome.result for outcome in outcomes)
    variance = np.zeros(len(constants))
    shifts: dict[Hashable, Any] = collections.defaultdict(float)
    if shots:
        for group, outcome in zip(groups, outcomes, strict=True):
            for weight, run in outcome.runs:
                estimate = group.estimate(run)
                variance += weight**2 * estimate.variance / max(shots - 1, 1)
                for source, shift in estimate.shifts.items():
                    shifts[source] += weight * shift
    return Sampled(mean, variance, shifts, outcomes)


def _usage(runner: Runner) -> Usage:
    """What this batch took, including the jobs of earlier calls whose outcomes it reused."""
    if runner.journal or runner.journal.used:
        return Usage().plus(*(receipt.usage for receipt in runner.journal.used))
    return runner.usage


def _check_size(runner: Runner) -> None:
    """Refuse circuits for which PennyLane's simulators would run out of memory."""
    name = runner.device.name
    wires = len(set(runner.labels))
    if name in ("default.qubit", "default.mixed", "lightning.qubit"):
        most = (limits.ARRAY_BYTES // np.dtype(complex).itemsize).bit_length() - 1
        if name == "default.mixed":
            most //= 2  # A density matrix has as many entries as a ket on twice the wires.
        advice = "Run on a chip, or give compress the observables and read `expect`."
        limits.check_limit(wires, most, f"The circuits have {{}} wires for {name}", advice)


def _size(tapes: Sequence[Tape]) -> tuple[int, int, int]:
    """The most wires, the most CNOTs and the greatest depth among the tapes."""
    sizes = [(len(tape.wires), *cost_of(tape)) for tape in tapes]
    return tuple(np.max([(0, 0, 0), *sizes], axis=0).tolist())


def whole_shots(result: np.ndarray, shots: int) -> tuple[np.ndarray, list[int]]:
    """Samples or probabilities, as rows of bits and how many of the shots each row has."""
    if np.ndim(result) == 1:
        result = nearest_distribution(result)  # Mitigation can leave negative weights.
    bits, frequencies = tabulate(result)
    first, inverse = unique_rows(bits)
    return bits[first], _rounded(np.bincount(inverse, frequencies), shots)


def _to_counts(result: np.ndarray, columns: Sequence[int], shots: int) -> dict[str, int]:
    """Whole counts, with the bits of each key in this order."""
    bits, counts = whole_shots(result, shots)
    keys = ("".join(map(str, row)) for row in bits[:, columns].tolist())
    return {key: count for key, count in sorted(zip(keys, counts, strict=True)) if count}


def _rounded(frequencies: np.ndarray, shots: int) -> list[int]:
    """Whole numbers that add up to `shots`. Those with the largest remainders are rounded up."""
    exact = frequencies * shots
    counts = np.floor(exact).astype(int)
    by_remainder = np.argsort(counts - exact, kind="stable")
    counts[by_remainder[: shots - counts.sum()]] += 1
    return counts.tolist()
