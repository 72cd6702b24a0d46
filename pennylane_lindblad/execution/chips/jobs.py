"""Batches as jobs: splitting them at a backend's limits, and reading the counts."""

import collections
import functools
import hashlib
import math
import sys
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qp
from pennylane.tape import QuantumScript as Tape

from pennylane_lindblad.execution import mitigation
from pennylane_lindblad.execution.chips import compiling, old_journals
from pennylane_lindblad.execution.chips.access import Access
from pennylane_lindblad.execution.chips.journal import Receipt
from pennylane_lindblad.execution.chips.submission import Account, Submission
from pennylane_lindblad.execution.outcome import Needs, Run, Usage, regrouped
from pennylane_lindblad.execution.readout_errors import Calibration
from pennylane_lindblad.model.algebra.pauli import unique_rows

_Postprocess = Callable[[Sequence[Any]], Sequence[Any]]
"""As from a PennyLane transform: it maps the results of some tapes to that of their original."""


_KEY_PREFIX = "4:"
"""It tells a job's key from one of the older formats."""


def _key_of(settings: Any, job: Sequence[Tape], reads: Sequence[list[Hashable]]) -> str:
    """The angles are rounded, since their last bits differ from one processor to another."""
    # The tapes of a batch share most of their operations.
    distinct = {id(op): op for tape in job for op in tape.operations}
    texts = {
        key: repr((op.name, op.wires.labels, [round(float(x) * 1e6) for x in op.data]))
        for key, op in distinct.items()
    }
    total = hashlib.sha256(repr((settings, reads)).encode())
    for tape in job:
        total.update("".join([*(texts[id(op)] for op in tape.operations), "end"]).encode())
    return _KEY_PREFIX + total.hexdigest()


class ChipRunner:
    """Runs tapes that all have the same `shots` as jobs on a Qiskit backend.

    If it `calibrates`, each job also has the circuits that measure the read-out errors.

    Attributes:
        repeats: How often each job is sent, with its share of the shots.
    """

    def __init__(
        self, access: Access, needs: Needs, labels: Sequence[Hashable], shots: int, calibrates: bool
    ) -> None:
        self._access = access
        self._compiler = compiling.Compiler(access, needs, labels, calibrates)
        self._shots = shots
        self._num_calibrations = 2 if calibrates else 0
        least = 1 + self._num_calibrations
        if access.max_circuits(1) < least:
            raise ValueError(
                f"Backend {access.backend.name!r} takes {access.max_circuits(1):,} circuit(s) in a "
                "job, which cannot hold one and the calibration of its read-out."
            )
        # Shots past the backend's limits are taken in equal copies of each circuit, and if one job
        # cannot hold those, in equal jobs.
        self.repeats = self._tapes_per_job = 0
        while self._tapes_per_job < 1:
            self.repeats += 1
            self._copies = max(math.ceil(shots / self.repeats / access.max_shots), 1)
            self._shots_per_copy = math.ceil(shots / self.repeats / self._copies)
            most = int(min(access.max_circuits(self._shots_per_copy), sys.maxsize))
            self._tapes_per_job = most // self._copies - self._num_calibrations

    def prepare(self, tapes: Sequence[Tape]) -> tuple[list[Tape], Callable[[list[Run]], list[Run]]]:
        """Apply the device's transforms, and turn observables into plain read-outs."""
        program = self._access.transforms + qp.transforms.split_non_commuting
        parts = [self._parts(tape, program) for tape in tapes]

        def join(runs: list[Run]) -> list[Run]:
            by_tape = regrouped(runs, (own_tapes for own_tapes, _ in parts))
            return list(map(_joined, by_tape, (postprocess for _, postprocess in parts)))

        return [tape for own_tapes, _ in parts for tape in own_tapes], join

    def _parts(
        self, tape: Tape, program: qp.CompilePipeline
    ) -> tuple[list[Tape], _Postprocess | None]:
        """The tapes that stand for one. If that is the tape itself, nothing is to be combined."""
        reads_only_bits = all(measurement.obs is None for measurement in tape.measurements)
        if reads_only_bits and not self._access.transforms:
            return [tape], None
        tapes, postprocess = program((tape,))
        parts = []
        for part in tapes:
            diagonalized = part.copy(operations=part.operations + part.diagonalizing_gates)
            parts.append(mitigation.to_basic_gates(diagonalized))
        return parts, postprocess

    def split(self, tapes: Sequence[Tape]) -> list[Sequence[Tape]]:
        """The fewest jobs that hold a batch."""
        size = min(self._tapes_per_job, len(tapes))
        return [tapes[first : first + size] for first in range(0, len(tapes), size)]

    def cost(self, job: Sequence[Tape]) -> Usage:
        """What one attempt at a job takes, with its calibration and its copies."""
        count = (len(job) + self._num_calibrations) * self._copies
        return Usage(count, count * self._shots_per_copy, 1)

    def keys(self, job: Sequence[Tape], offered: Collection[str]) -> list[str]:
        """A digest for each repeat. It leaves out the qubits, which a calibration may change.

        A job that an old checkpoint has `offered` keeps the key that it has there.
        """
        settings = self._access.backend.name, self._shots, self._num_calibrations
        reads = list(map(compiling.measured_wires, job))
        keys = self._for_each_repeat(_key_of(settings, job, reads))
        if all(key.startswith(_KEY_PREFIX) for key in offered):
            return keys
        old_keys = self._for_each_repeat(old_journals.key_of(settings, job, reads))
        return [old if old in offered else key for old, key in zip(old_keys, keys, strict=True)]

    def _for_each_repeat(self, key: str) -> list[str]:
        return [key, *(f"{key}-{number}" for number in range(1, self.repeats))]

    def run(self, job: Sequence[Tape], seed: int, receipt: Receipt, account: Account) -> None:
        """Put a job's counts into its receipt. It is compiled and sent only if it must be."""

        @functools.cache
        def circuits() -> list[Any]:
            return self._compile(job, receipt)

        def send(tag: str | None) -> Any:
            copies = [circuit for circuit in circuits() for _ in range(self._copies)]
            sampler = self._access.sampler(seed, tag)
            if tag:
                # The process may end before the id is known.
                account.journal.on_job()
            return sampler.run(copies, shots=self._shots_per_copy)

        read = functools.partial(self._counts_of, receipt)
        submission = Submission(self._access, account, receipt, self.cost(job), send, read)
        receipt.counts = submission.result()
        receipt.is_pending = False
        account.journal.on_job()

    def _counts_of(self, receipt: Receipt, results: Any) -> list[dict[str, int]]:
        """Each circuit's counts in a sampler's results, with those of its copies added up."""
        expected = len(receipt.qubits) * self._copies
        if results is None or len(results) != expected:
            raise ValueError(f"it does not have the samples of {expected} circuits")
        counts: list[Any] = [collections.Counter() for _ in receipt.qubits]
        for index, result in enumerate(results):
            circuit = index // self._copies
            bits = result.join_data()
            if not bits.num_shots or bits.num_bits != len(receipt.qubits[circuit]):
                raise ValueError(f"circuit {index} lacks the bits that it measures")
            counts[circuit].update(_counts(bits))
        return counts

    def _compile(self, job: Sequence[Tape], receipt: Receipt) -> list[Any]:
        """The job's circuits, with those of the calibration. The receipt gets their sizes."""
        compiled = self._compiler.compile(job)
        circuits = [transpiled.circuit for transpiled in compiled]
        qubits = [transpiled.qubits for transpiled in compiled]
        if self._num_calibrations:
            all_measured = sorted(set().union(*qubits))
            qubits += [all_measured] * self._num_calibrations
            circuits += self._compiler.calibrations(all_measured)
        receipt.qubits = qubits
        receipt.size = tuple(np.max([transpiled.size for transpiled in compiled], axis=0).tolist())
        receipt.usage = receipt.usage._replace(
            duration=max(transpiled.duration for transpiled in compiled)
        )
        return circuits

    def read(self, job: Sequence[Tape], receipts: Sequence[Receipt]) -> list[Run]:
        """What each tape's measurements give, in all repeats together."""
        by_circuit = zip(*(receipt.counts or () for receipt in receipts), strict=True)
        samples = [np.vstack(list(map(_samples, repeats))) for repeats in by_circuit]
        receipt = receipts[0]
        calibration = None
        if self._num_calibrations:
            calibration = Calibration(receipt.qubits[-1], samples[len(job) :], self._shots)
        runs = []
        for tape, bits, qubits in zip(job, samples, receipt.qubits, strict=False):
            wires = qp.wires.Wires(compiling.measured_wires(tape))
            values = tuple(
                measurement.process_samples(bits, wires) for measurement in tape.measurements
            )
            readout_errors = calibration.of(qubits) if calibration else None
            runs.append(Run(values[0] if len(values) == 1 else values, readout_errors))
        return runs


def _joined(runs: Sequence[Run], postprocess: _Postprocess | None) -> Run:
    """One tape's run, from those of its parts."""
    if postprocess is None:
        return runs[0]
    if len(runs) == 1 and runs[0].readout_errors is not None:
        # A lone run keeps its read-out errors, whose own uncertainty is needed later.
        (run,) = runs
        return run._replace(raw=postprocess((run.raw,))[0])
    return Run(postprocess(tuple(run.corrected for run in runs))[0])


def _counts(bits: Any) -> dict[str, int]:
    """As `bits.get_counts()`, which takes a step of Python for each shot."""
    first, inverse = unique_rows(bits.array)
    digits = np.unpackbits(bits.array[first], axis=1)[:, -bits.num_bits :] + ord("0")
    pairs = zip(digits, np.bincount(inverse).tolist(), strict=True)
    return {row.tobytes().decode(): count for row, count in pairs}


def _samples(counts: dict[str, int]) -> np.ndarray:
    """A row of bits for each shot. Qiskit writes bit 0 last, so each string is reversed."""
    text = np.frombuffer("".join(counts).encode(), np.uint8).reshape(len(counts), -1)
    return np.repeat(text[:, ::-1] - ord("0"), list(counts.values()), axis=0)
