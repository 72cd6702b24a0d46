"""Qiskit's fake chips, a spy on their jobs, and simulators that misread."""

import collections
import copy
import dataclasses
import functools
import itertools

import numpy as np
import pennylane as qp
import qiskit_ibm_runtime
from qiskit.circuit import Instruction, QuantumCircuit, Qubit
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.transpiler import PassManager, Target
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDelay
from qiskit_aer import AerSimulator
from qiskit_aer.noise import thermal_relaxation_error
from qiskit_aer.noise.device import basic_device_gate_errors, basic_device_readout_errors
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pennylane_lindblad.execution.chips import submission


class Manila(FakeManilaV2):
    def __deepcopy__(self, memo):
        """IBM's sampler copies its backend for each job, and a copy builds its noise model anew."""
        return self


class SmallJobs(Manila):
    """Takes four circuits in a job."""

    max_circuits = 4


class FewShots(Manila):
    """Takes 300 shots for a circuit."""

    def configuration(self):
        configuration = copy.copy(super().configuration())
        configuration.max_shots = 300
        return configuration


class Waiting:
    """Put before a fake backend, it lets qubits decay while they wait, as they do on hardware.

    Qiskit schedules each circuit as late as possible, and Aer gives the delays their noise.
    """

    def __deepcopy__(self, memo):
        """IBM's sampler copies its backend for each job, which would lose the noise model."""
        return self

    @functools.cached_property
    def errors(self):
        """Aer's own noise for this chip, by an instruction's name and qubits."""
        found = basic_device_gate_errors(target=self.target)
        found += [("measure", *own) for own in basic_device_readout_errors(target=self.target)]
        return {(name, tuple(qubits)): error for name, qubits, error in found}

    @functools.cached_property
    def superoperator(self):
        return functools.cache(lambda name, qubits: SuperOp(self.errors[name, qubits]))

    def noisy(self, circuit):
        """Each operation with its qubits and bits, and its noise."""
        target = self.target
        padding = PassManager([ALAPScheduleAnalysis(target=target), PadDelay(target=target)])
        padded = padding.run(circuit)
        for gate in padded.data:
            qubits = tuple(padded.find_bit(qubit).index for qubit in gate.qubits)
            bits = [padded.find_bit(bit).index for bit in gate.clbits]
            error = self.errors.get((gate.name, qubits))
            if gate.name == "delay":
                own = target.qubit_properties[qubits[0]]
                # A calibration may state T2 > 2 T1, which no channel has.
                times = own.t1, min(own.t2, 2 * own.t1), gate.operation.duration * target.dt
                yield functools.partial(thermal_relaxation_error, *times), qubits, []
            elif gate.name == "measure":
                yield functools.partial(as_channel, error), qubits, []
                yield gate.operation, qubits, bits
            elif gate.name != "barrier":
                yield gate.operation, qubits, []
                if error is not None:
                    yield functools.partial(self.superoperator, gate.name, qubits), qubits, []

    def run(self, run_input, **options):
        circuits = [on_few_qubits(list(self.noisy(own)), own) for own in run_input]
        return AerSimulator(method="density_matrix", precision="single").run(circuits, **options)


def as_channel(readout):
    """A read-out error, as what happens to the qubit just before a perfect measurement."""
    basis, chances = np.eye(2), readout.probabilities
    pairs = itertools.product(range(2), repeat=2)
    return Kraus([chances[a][b] ** 0.5 * np.outer(basis[b], basis[a]) for a, b in pairs])


def on_few_qubits(operations, original):
    """The same circuit, with a qubit simulated only from its first two-qubit gate to its last.

    Six spins and their ancillas would else take minutes. Noise is given as a function, and is built
    only if it can matter.
    """
    last_use = {}
    for k, (_, qubits, bits) in enumerate(operations):
        if len(qubits) == 2 or bits:
            last_use.update(dict.fromkeys(qubits, k))
    circuit = QuantumCircuit(*original.cregs)
    slots, free, held, measurements = {}, [], collections.defaultdict(list), []

    def append(operation, qubits):
        if not isinstance(operation, Instruction):
            # Aer multiplies superoperators together, and so takes far fewer passes over the state.
            operation = Instruction("superop", len(qubits), 0, [SuperOp(operation()).data])
        circuit.append(operation, [slots[qubit] for qubit in qubits])

    def release(qubit):
        held.pop(qubit, None)
        if qubit in slots:
            free.append(slots.pop(qubit))
            circuit.reset(free[-1])

    for k, (operation, qubits, bits) in enumerate(operations):
        if getattr(operation, "name", None) == "reset":
            release(*qubits)
        elif len(qubits) == 1 and not bits:
            held[qubits[0]].append(operation)
        else:
            for qubit in qubits:
                if qubit not in slots and not free:
                    circuit.add_bits([Qubit()])
                    free.append(circuit.num_qubits - 1)
                if qubit not in slots:
                    slots[qubit] = free.pop()
                for earlier in held.pop(qubit, []):
                    append(earlier, [qubit])
            if bits:
                measurements.append((operation, [slots[qubit] for qubit in qubits], bits))
                continue
            append(operation, qubits)
            for qubit in qubits:
                if last_use[qubit] == k:
                    release(qubit)
    for measurement in measurements:
        circuit.append(*measurement)
    return circuit


@functools.cache
def waiting(kind):
    """A fake backend of this kind, whose waiting qubits decay."""
    return type(kind.__name__, (Waiting, kind), {})()


@functools.cache
def manila(kind=Manila):
    return kind()


class Spy:
    """Records what reaches `SamplerV2.run`. `fails(k)` says whether the k-th call raises."""

    def __init__(self, monkeypatch):
        self.forget()
        run = qiskit_ibm_runtime.SamplerV2.run

        def counted(sampler, circuits, *, shots):
            self.calls += 1
            if self.fails(self.calls - 1):
                raise ConnectionError("the queue closed")
            self.samplers.append(sampler)
            self.jobs.append(circuits)
            self.shots += shots * len(circuits)
            return run(sampler, circuits, shots=shots)

        monkeypatch.setattr(qiskit_ibm_runtime.SamplerV2, "run", counted)
        monkeypatch.setattr(submission, "PAUSES", (0, 0))

    def forget(self, fails=lambda k: False):
        self.calls, self.jobs, self.samplers, self.shots, self.fails = 0, [], [], 0, fails

    @property
    def usage(self):
        return sum(map(len, self.jobs)), self.shots, len(self.jobs)


class Cloud:
    """Stands in for IBM's service behind a backend, with a connection that can be lost.

    Attributes:
        backend: Its jobs go through here. Those of other backends do not.
        accepted: Each job that reached the service, by its id.
        verdicts: For the id of a job that is to fail, its status and its exception.
        hooks: For a stage, a function that is called there.
        failing: How many more calls the present outage spoils.
    """

    def __init__(self, monkeypatch):
        self.backend = SmallJobs()
        self.backend.service = self
        self.accepted, self.verdicts, self.hooks = {}, {}, {}
        self.mend()
        run = qiskit_ibm_runtime.SamplerV2.run

        def submit(sampler, circuits, *, shots):
            if sampler.backend() is not self.backend:
                return run(sampler, circuits, shots=shots)
            self.connect("request")
            name = f"job-{len(self.accepted)}"
            local = run(sampler, circuits, shots=shots)
            self.accepted[name] = CloudJob(self, name, local, sampler.options, len(circuits), shots)
            self.connect("reply")
            return self.accepted[name]

        monkeypatch.setattr(qiskit_ibm_runtime.SamplerV2, "run", submit)
        monkeypatch.setattr(submission, "PAUSES", (0,) * len(submission.PAUSES))

    def __deepcopy__(self, memo):
        return self

    def break_at(self, stage, error, calls, after_jobs=0):
        """Lose the connection at a job's "request", "reply", "queue" or "fetch"."""
        self._stage, self._error, self.failing, self._after = stage, error, calls, after_jobs

    def mend(self):
        self._stage, self.failing, self._is_down = None, 0, False

    def connect(self, stage):
        self.hooks.get(stage, lambda: None)()
        self._is_down |= stage == self._stage and len(self.accepted) >= self._after
        if self._is_down and self.failing:
            self.failing -= 1
            raise self._error

    def job(self, job_id):
        self.connect("lookup")
        return self.accepted[job_id]

    def jobs(self, job_tags):
        self.connect("lookup")
        tags = set(job_tags)
        return [
            job for job in self.accepted.values() if tags <= {*job.options.environment.job_tags}
        ]

    @property
    def usage(self):
        jobs = self.accepted.values()
        return sum(j.circuits for j in jobs), sum(j.circuits * j.shots for j in jobs), len(jobs)


@dataclasses.dataclass
class CloudJob:
    cloud: Cloud
    name: str
    local: object
    options: object
    circuits: int
    shots: int

    def job_id(self):
        return self.name

    def status(self):
        self.cloud.connect("status")
        return self.cloud.verdicts.get(self.name, ["DONE"])[0]

    def result(self):
        self.cloud.connect("queue")
        result = self.local.result()
        if self.name in self.cloud.verdicts:
            raise self.cloud.verdicts[self.name][1]
        self.cloud.connect("fetch")
        return result


def usage(counts):
    return counts.circuits, counts.shots, counts.jobs


def misreading(up=0.03, down=0.12):
    """A simulator that reads a 0 as 1 with the chance `up`, and a 1 as 0 with `down`."""

    def noise(op, **_):
        for wire in op.wires:
            qp.GeneralizedAmplitudeDamping(up + down, up / (up + down), wire)

    read = qp.noise.meas_eq(qp.probs) | qp.noise.meas_eq(qp.sample)
    return qp.add_noise(qp.device("default.mixed"), qp.NoiseModel({}, {read: noise}))


@functools.cache
def without_reset(kind):
    """A waiting fake backend of this kind that cannot reset."""
    backend = type(kind.__name__, (Waiting, kind), {})()
    old = backend.target
    backend._target = Target(num_qubits=old.num_qubits, dt=old.dt)
    backend._target.qubit_properties = old.qubit_properties
    for name in ("cx", "sx", "x", "rz", "measure", "delay"):
        backend._target.add_instruction(old.operation_from_name(name), dict(old[name]))
    return backend
