"""The one place where circuits reach a device: its checks, the budget and the count."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qp

from pennylane_lindblad.circuits import resets
from pennylane_lindblad.errors import BudgetSpent, brief
from pennylane_lindblad.execution import backend, cluster, mitigation, readout_errors
from pennylane_lindblad.execution.backend import Tape
from pennylane_lindblad.execution.chips.access import access_of, as_device, is_backend
from pennylane_lindblad.execution.chips.jobs import ChipRunner
from pennylane_lindblad.execution.chips.journal import Journal
from pennylane_lindblad.execution.options import Execution
from pennylane_lindblad.execution.outcome import Needs, Outcome, Run, Usage
from pennylane_lindblad.utils import checks, limits


def read_sampling(device: Any, shots: Any, seed: Any) -> tuple[Any, int | None, int | None]:
    """Check a device, a Qiskit backend, or None for the simulator, with its shots and its seed."""
    device = as_device(device) if is_backend(device) else device
    if not isinstance(device, qp.devices.Device | None):
        raise TypeError(
            "device must be a PennyLane device, such as qp.device('lightning.qubit'), or a Qiskit "
            f"backend; got {brief(device)}."
        )
    if shots is not None:
        shots = checks.whole_number(shots, "shots", 2)  # A variance takes two or more.
    return device, shots, None if seed is None else checks.whole_number(seed, "seed", 0)


def read_execution(execution: Any) -> Execution:
    """Check the user's choices, for which None gives the defaults."""
    if not isinstance(execution, Execution | None):
        raise TypeError(f"execution must be an Execution(...), got {brief(execution)}.")
    return execution or Execution()


def is_noiseless(device: qp.devices.Device) -> bool:
    """Whether a device is known to have no noise."""
    access = access_of(device)
    return access.is_noiseless if access else backend.is_noiseless(device)


def _labels(device: qp.devices.Device, needs: Needs, is_chip: bool) -> list[Hashable]:
    """A name for each wire of the state, and then for each scratch wire."""
    count = needs.least_qubits
    if device.wires is None:
        labels = list(needs.labels or range(count))[:count]
    elif len(device.wires) < count:
        raise ValueError(
            f"device has {len(device.wires)} wires, but this run needs {count}: {needs.why}."
        )
    elif is_chip or not needs.labels:
        labels = list(device.wires[:count])
    else:
        # The state and one spare wire get the names that were asked for, if the device has them.
        state = list(needs.labels[: needs.wires])
        if not all(wire in device.wires for wire in state):
            state = list(device.wires[: needs.wires])
        candidates = [*needs.labels[needs.wires : count], *device.wires]
        labels = (
            state + [wire for wire in candidates if wire in device.wires and wire not in state][:1]
        )
    if is_chip:
        # Its compiler decides which of them share a qubit. The keys of jobs hold these labels.
        scratch: list[Hashable] = [f"lindblad scratch {k}" for k in range(needs.scratch)]
    else:
        scratch = [labels[-1]] * needs.scratch
    return labels[: needs.wires] + scratch


def _fresh_wires(device: qp.devices.Device, needs: Needs) -> tuple[list[Hashable], list[Hashable]]:
    """For a device that cannot reset: the state's wires, and an ancilla for each reset."""
    count = needs.wires + needs.resets
    if device.wires is not None and len(device.wires) < count:
        raise ValueError(
            f"device {device.name!r} cannot reset a wire, so each of the {needs.resets} channels "
            f"of the longest circuit takes a fresh ancilla. That needs {count} wires, and it has "
            f"{len(device.wires)}."
        )
    state = _labels(device, needs, is_chip=False)[: needs.wires]
    spare = (wire for wire in device.wires or itertools.count() if wire not in state)
    return state, list(itertools.islice(spare, needs.resets))


class Runner:
    """Runs batches on a device.

    Attributes:
        labels: The device's name for each wire. Scratch wires may all have the same one.
        whole: Whether gates may stay whole. If not, they become CNOTs and one-qubit rotations, so
            that a noise model sees each.
        ideal: Whether it is a state-vector simulator with no noise.
        compiles: Whether it may rewrite circuits, as any but the known simulators may.
        journal: The jobs that were sent to a Qiskit backend.
        prepaid: The part of `usage` that the budgets leave out.
        compiled: The most qubits, two-qubit gates and depth that such a backend was given.
    """

    def __init__(
        self, device: Any, needs: Needs, shots: int | None, seed: int | None, execution: Any
    ) -> None:
        device, shots, self.seed = read_sampling(device, shots, seed)
        self.execution = read_execution(execution)
        self.device = device
        self.journal = Journal()
        self.usage = Usage()
        self.prepaid = Usage()
        self.shots: int | None = shots or device.shots.total_shots
        access = access_of(device) if self.shots else None
        backend.check_shots(device, self.shots)
        self._fresh: list[Hashable] = []
        if needs.scratch and access is None and not backend.can_reset(device, self.shots):
            state, self._fresh = _fresh_wires(device, needs)
            self.labels = state + self._fresh[:1] * needs.scratch
        else:
            self.labels = _labels(device, needs, is_chip=access is not None)
        advice = "Take fewer, and average several runs with different seeds."
        limits.check_limit(self.shots or 0, limits.SHOTS, "shots is {}", advice)
        if access is None:
            bits = (self.shots or 0) * len({*self.labels, *self._fresh})
            limits.check_limit(bits, limits.SHOTS, "The shots of one circuit hold {} bits", advice)
        if self.execution.max_shots is not None and self.shots is None:
            raise ValueError("max_shots needs shots=...; without shots, use max_circuits.")
        self.ideal = backend.is_ideal(device)
        self.compiles = backend.may_compile(device)
        self.whole = self.ideal and self.execution.mitigation is None
        self.compiled: tuple[int, int, int] | None = None
        self._chip = None
        if access and self.shots:
            self._chip = ChipRunner(
                access, needs, self.labels, self.shots, self.execution.calibrates
            )
        self._check_device(needs)

    def start_again(self, seed: int | None) -> None:
        """Begin another run on the same qubits, with its own seed, count and jobs."""
        self.seed = seed
        self.usage = Usage()
        self.journal = Journal()

    @property
    def has_jobs(self) -> bool:
        """Whether circuits go to a Qiskit backend, as jobs that the journal keeps."""
        return self._chip is not None

    @property
    def truncation(self) -> float:
        """What `lindblad.tensor` has added to each word of the last batch, or else zero."""
        if not backend.truncates(self.device) or not self.usage.circuits:
            return 0.0
        # The workers of a cluster keep their estimates to themselves.
        return self.device.error if self.execution.client is None else self.device.tol

    @property
    def entropy(self) -> int:
        """The seed. If none was given, the device's own generator is asked for one, once."""
        if self.seed is None:
            source = backend.generator_of(self.device) or np.random.default_rng()
            self.seed = int(source.integers(2**63))
        return self.seed

    @property
    def position(self) -> int:
        """The circuits that come before the next one. With the seed, it fixes random numbers."""
        return self.usage.circuits - self.journal.unused.circuits

    def expand(
        self, tapes: Sequence[Tape], raw: bool = False, value: mitigation.Value | None = None
    ) -> tuple[list[Tape], Callable[[list[Run]], list[Outcome]]]:
        """The tapes that the device will see, and the map from their runs to outcomes."""
        if not self.whole:
            tapes = [mitigation.to_basic_gates(tape) for tape in tapes]
        transform = None if raw else self.execution.transform
        tapes, combine = mitigation.mitigate(tapes, transform, self.compiles, value)
        if self._fresh:
            tapes = [resets.without_resets(tape, self._fresh) for tape in tapes]
        if self._chip is None:
            return self._never_empty(tapes), combine
        tapes, join = self._chip.prepare(tapes)
        return tapes, lambda runs: combine(join(runs))

    def _never_empty(self, tapes: Sequence[Tape]) -> list[Tape]:
        """A service may refuse a circuit with no gate, so it gets one that leaves |0⟩ as it is."""
        if backend.takes_empty_circuits(self.device):
            return list(tapes)
        filled = []
        for tape in tapes:
            if all(op.name == "Barrier" for op in tape.operations):
                with qp.QueuingManager.stop_recording():
                    tape = tape.copy(operations=[qp.RZ(np.pi, self.labels[0])])
            filled.append(tape)
        return filled

    def usage_after(self, tapes: Sequence[Tape]) -> Usage:
        """What `usage` would be after these tapes from `expand`."""
        return self.usage.plus(self._cost(tapes))

    def _cost(self, tapes: Sequence[Tape]) -> Usage:
        """The cost of tapes from `expand`, without the jobs that an interrupted run has sent."""
        if self._chip is None:
            return Usage.of([*tapes, *self._calibrations(tapes)])
        costs = []
        for job in self._chip.split(tapes):
            keys = self._chip.keys(job, self.journal.offered_keys) if self.journal else []
            paid = sum(map(self.journal.is_paid, keys))
            costs += [self._chip.cost(job)] * (self._chip.repeats - paid)
        return Usage().plus(*costs)

    def check_budget(self, cost: Usage) -> None:
        """Raise `BudgetSpent` if this much more is too much."""
        after = self.usage.plus(cost)
        for name in ("circuits", "shots"):
            spent = getattr(after, name) - getattr(self.prepaid, name)
            budget = getattr(self.execution, f"max_{name}")
            if getattr(cost, name) and budget is not None and spent > budget:
                raise BudgetSpent(
                    f"the next batch would make {spent:,} {name}, past max_{name}={budget:,}"
                )

    def charge(self, cost: Usage) -> None:
        """Count a job that was sent to a Qiskit backend."""
        self.usage = self.usage.plus(cost)
        backend.track(self.device, cost)

    def run(
        self,
        tapes: Sequence[Tape],
        *,
        native: bool = True,
        raw: bool = False,
        lasts: bool = False,
        value: mitigation.Value | None = None,
    ) -> list[Outcome]:
        """Execute one batch.

        Args:
            tapes: They all have the runner's shots.
            native: Whether an ideal simulator can take them without preprocessing.
            raw: Skip the mitigation's transform. Read-out errors are still corrected.
            lasts: Whether the journal keeps its jobs after this step, since the next needs them.
            value: What is to be mitigated, if not the runs' own results.
        """
        if not tapes:
            return []
        tapes, combine = self.expand(tapes, raw, value)
        self.check_budget(self._cost(tapes))
        if self._chip is None:
            return combine(self._on_device(tapes, native and self.whole))
        runs = []
        for job in self._chip.split(tapes):
            runs += self._on_chip(self._chip, job, lasts)
        return combine(runs)

    def _calibrations(self, tapes: Sequence[Tape]) -> list[Tape]:
        if not self.execution.calibrates:
            return []
        return self._never_empty(readout_errors.calibration_tapes(tapes))

    def _on_device(self, tapes: list[Tape], native: bool) -> list[Run]:
        calibrations = self._calibrations(tapes)
        batch = [*tapes, *calibrations]
        seed = (self.entropy if self.shots else 0, self.position)
        if self.execution.client is None:
            results = backend.execute(self.device, batch, seed, native)
        else:
            results = cluster.execute(self.execution.client, self.device, batch, seed, native)
        self.usage = self.usage.plus(Usage.of(batch))
        if not calibrations:
            return list(map(Run, results))
        qubits = calibrations[0].measurements[0].wires
        calibration = readout_errors.Calibration(qubits, results[len(tapes) :], self.shots)
        pairs = zip(tapes, results, strict=False)
        return [Run(result, calibration.of(tape.measurements[0].wires)) for tape, result in pairs]

    def _on_chip(self, chip: ChipRunner, job: Sequence[Tape], lasts: bool) -> list[Run]:
        receipts = []
        for key in chip.keys(job, self.journal.offered_keys):
            number = np.random.SeedSequence([self.entropy, self.position]).generate_state(1)[0]
            # Aer takes a signed 32-bit seed, and IBM's sampler reads 0 as none.
            seed = int(number >> 2) + 1
            receipt = self.journal.receipt_for(key, lasts)
            if receipt.counts is None:
                chip.run(job, seed, receipt, self)
            self.usage = self.usage.plus(Usage(duration=receipt.usage.duration))
            self.compiled = tuple(np.maximum(self.compiled or 0, receipt.size).tolist())
            receipts.append(receipt)
        return chip.read(job, receipts)

    def _check_device(self, needs: Needs) -> None:
        """Pass a small tape through the mitigation and the device's preprocessing."""
        wires = list(dict.fromkeys(self.labels))[:2]
        with qp.QueuingManager.stop_recording():
            gates = [kind(1.0, wires[0]) for kind in (qp.RX, qp.RY, qp.RZ)]
            if len(wires) == 2:
                gates.append(qp.CNOT(wires))
            if needs.scratch:
                gates.append(resets.reset(self.labels[-1]))
            probes, _ = self.expand([Tape(gates, [qp.probs(wires=wires)], self.shots)])
            if self._chip is None:
                backend.check_probes(self.device, probes)
